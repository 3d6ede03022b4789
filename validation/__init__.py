"""Exact answers, error measures, and checks of any filter or sampler."""

from validation.checks.filter_check import assert_filter, check_filter
from validation.checks.problem import Problem
from validation.oracles.dispatch import exact

__all__ = ["Problem", "assert_filter", "check_filter", "exact"]
