"""What `interpolate` asks of the core, and what it gets back, at the targets."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.fitting.surface_posterior import SurfacePosterior
from mrf.gaussian.field import GaussianField
from mrf.runtime.executors import Executor
from mrf.typing import Bools, Floats, Sparse
from samplers.gaussian.surface_draws import surface_draws


class Request(NamedTuple):
    """What to compute beside the mean, and how."""

    std: bool
    draws: int
    rng: np.random.Generator
    executor: Executor | None


class AtTargets(NamedTuple):
    """Values at the targets; `draws` is (draws, targets), and `reader` reads them from `field`."""

    mean: Floats
    std: Floats | None
    draws: Floats
    field: GaussianField
    reader: Sparse


def read(posterior: SurfacePosterior, request: Request) -> AtTargets:
    """What was requested, from a posterior."""
    draws = surface_draws(posterior, request.draws, request.rng, request.executor)
    mean, std = posterior.moments(request.std, request.rng)
    reader = spread_rows(posterior.whole_reader, posterior.determined)
    return AtTargets(mean, std, draws, posterior.field, reader)


def spread_rows(rows: Sparse, present: Bools) -> Sparse:
    """The matrix with these rows where `present`, and empty ones elsewhere."""
    starts = rows.indptr[np.append(0, np.cumsum(present))]
    return sparse.csr_array((rows.data, rows.indices, starts), (present.size, rows.shape[1]))
