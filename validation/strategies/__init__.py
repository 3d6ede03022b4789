"""Hypothesis strategies for graphs, fields and state-space models.

This loads Hypothesis, which `import validation` does not, so import it by name.
"""

from validation.strategies.dense_problems import filter_problems
from validation.strategies.gmrfs import gaussian_fields
from validation.strategies.markov_fields import discrete_fields, graphs
from validation.strategies.models import state_space_models

__all__ = ["discrete_fields", "filter_problems", "gaussian_fields", "graphs", "state_space_models"]
