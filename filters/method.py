"""A released import path of `filters.Method` and its companions."""

from filters.core.method import Belief, Estimate, Memo, Method, Series
from filters.models.states import States as Layout
from mrf.gaussian.terms import Terms

__all__ = ["Belief", "Estimate", "Layout", "Memo", "Method", "Series", "Terms"]
