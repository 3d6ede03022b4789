"""Exact answers, error measures, and checks of any filter or sampler."""

from validation.oracles.dispatch import exact

__all__ = ["exact"]
