"""State-space models of fields, with exact and sparse filters and smoothers."""

from filters.draws import sample_paths, simulate
from filters.driver import log_likelihood, run, smooth, steps, stream
from filters.exact.methods import Information, SquareRoot
from filters.models.coherence import spatial_coherence, temporal_coherence
from filters.models.dynamics import Dynamics
from filters.models.model import Model
from filters.models.observation import Observation
from filters.models.operators import difference, diffusion, shift, warp
from filters.models.priors import no_prior, prior
from filters.online import Filter
from filters.sparse.kl.method import SparseKL
from filters.sparse.masked_series import MaskedSeries
from filters.sparse.sweeps.dense import band_sweep
from filters.sparse.sweeps.method import BandSweep
from filters.track import Track

__all__ = [
    "BandSweep",
    "Dynamics",
    "Filter",
    "Information",
    "MaskedSeries",
    "Model",
    "Observation",
    "SparseKL",
    "SquareRoot",
    "Track",
    "band_sweep",
    "difference",
    "diffusion",
    "log_likelihood",
    "no_prior",
    "prior",
    "run",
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
