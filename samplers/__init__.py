"""Markov chains and exact draws for every kind of field, with their diagnostics."""

from samplers.chain import Chain
from samplers.diagnostics import autocorrelation_time, ess, r_hat
from samplers.direct import direct
from samplers.multigrid import multigrid
from samplers.one_site import gibbs, metropolis
from samplers.schedules import geometric_schedule, logarithmic_schedule

__all__ = [
    "Chain",
    "autocorrelation_time",
    "direct",
    "ess",
    "geometric_schedule",
    "gibbs",
    "logarithmic_schedule",
    "metropolis",
    "multigrid",
    "r_hat",
]
