"""Markov chains and exact draws for every kind of field, with their diagnostics."""

from samplers.chain import Chain
from samplers.diagnostics import autocorrelation_time, ess, r_hat

__all__ = ["Chain", "autocorrelation_time", "ess", "r_hat"]
