"""Markov chains and exact draws for every kind of field, with their diagnostics."""

from samplers import fractals, lines
from samplers.annealing import Annealing, anneal, iterated_modes
from samplers.automatic import MarginalEstimate, estimate_marginals
from samplers.blocks.gibbs import BlockChain, block_gibbs
from samplers.blocks.modes import BestState, best_state
from samplers.chain import Chain
from samplers.diagnostics import autocorrelation_time, ess, r_hat
from samplers.driver import Walker
from samplers.gaussian.coarse_to_fine import coarse_to_fine
from samplers.gaussian.direct import direct
from samplers.gaussian.hamiltonian import hamiltonian
from samplers.gaussian.multigrid import multigrid
from samplers.schedules import geometric_schedule, logarithmic_schedule
from samplers.sites.clusters import swendsen_wang
from samplers.sites.one_site import gibbs, metropolis
from samplers.tempering.exchange import TemperedChain, tempering

__all__ = [
    "Annealing",
    "BestState",
    "BlockChain",
    "Chain",
    "MarginalEstimate",
    "TemperedChain",
    "Walker",
    "anneal",
    "autocorrelation_time",
    "best_state",
    "block_gibbs",
    "coarse_to_fine",
    "direct",
    "ess",
    "estimate_marginals",
    "fractals",
    "geometric_schedule",
    "gibbs",
    "hamiltonian",
    "iterated_modes",
    "lines",
    "logarithmic_schedule",
    "metropolis",
    "multigrid",
    "r_hat",
    "swendsen_wang",
    "tempering",
]
