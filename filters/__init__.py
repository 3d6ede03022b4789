"""State-space models of fields, with exact and sparse filters and smoothers."""

from filters.core.driver import forecast, log_likelihood, run, smooth, steps, stream
from filters.core.many import Tracks, run_many
from filters.core.method import Belief, Estimate, Method
from filters.core.online import Filter
from filters.core.paths import sample_paths, simulate
from filters.core.result import Track
from filters.ensemble.method import Ensemble
from filters.exact.exact_methods import Information, SquareRoot
from filters.kl.sparse_kl import SparseKL
from filters.models.coherence import spatial_coherence, temporal_coherence
from filters.models.dynamics import Dynamics
from filters.models.initial import no_prior, prior
from filters.models.model import Model
from filters.models.nonlinear import NonlinearDynamics, NonlinearObservation
from filters.models.observation import Observation
from filters.models.operators import difference, diffusion, shift, warp
from filters.models.states import States
from filters.papers.masked_series import MaskedSeries
from filters.papers.sweeps.band_sweep import BandSweep
from filters.papers.sweeps.dense import band_sweep
from mrf.gaussian.terms import Terms

__all__ = [
    "BandSweep",
    "Belief",
    "Dynamics",
    "Ensemble",
    "Estimate",
    "Filter",
    "Information",
    "MaskedSeries",
    "Method",
    "Model",
    "NonlinearDynamics",
    "NonlinearObservation",
    "Observation",
    "SparseKL",
    "SquareRoot",
    "States",
    "Terms",
    "Track",
    "Tracks",
    "band_sweep",
    "difference",
    "diffusion",
    "forecast",
    "log_likelihood",
    "no_prior",
    "prior",
    "run",
    "run_many",
    "sample_paths",
    "shift",
    "simulate",
    "smooth",
    "spatial_coherence",
    "steps",
    "stream",
    "temporal_coherence",
    "warp",
]
