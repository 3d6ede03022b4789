"""The coarse-to-fine Gibbs sampler of Szeliski (1987, section VI), which is biased."""

from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf import checks
from mrf.errors import UndeterminedError
from mrf.gaussian.field import GaussianField, as_gaussian
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.runtime.executors import Executor
from mrf.runtime.streams import fill_normal, substream
from mrf.typing import Floats, Seed, Shape, Sparse
from samplers.chain import Chain
from samplers.driver import Walker, run_chains

_COARSEST_SIDE = 3  # the least that keeps a node inside


def _halving(side: int) -> tuple[Sparse, Sparse]:
    """Linear interpolation from every other node, and the fine node that each coarse one is."""
    if side <= _COARSEST_SIDE:
        return (sparse.eye_array(side, format="csr"),) * 2
    fine, coarse = np.arange(side), np.arange(side // 2 + 1)
    size = side, len(coarse)
    parents = np.r_[fine, fine], np.r_[fine // 2, (fine + 1) // 2]
    return (
        sparse.csr_array((np.full(2 * side, 0.5), parents), size),
        sparse.csr_array((np.ones(len(coarse)), ((2 * coarse).clip(max=side - 1), coarse)), size),
    )


def _prolongation(precision: Sparse, shape: Shape) -> tuple[Sparse, Shape]:
    """Multilinear interpolation, but only from parents on a node's own side of any fault."""
    blends, copies = zip(*map(_halving, shape), strict=True)
    blend, reach = (reduce(sparse.kron, factors).tocsr() for factors in (blends, copies))
    for _ in shape:
        reach = abs(precision) @ reach != 0
    weights = blend.multiply(reach).tocsr()
    totals = weights.sum(axis=1)
    weights = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights
    return weights, tuple(factor.shape[1] for factor in blends)


class Pyramid:
    """A field's energy on ever coarser grids: P'QP and P'b, with P the prolongation."""

    def __init__(self, field: GaussianField) -> None:
        self.reduction, shape = field.reduced(), field.shape
        precision, information = self.reduction.precision, self.reduction.information
        self.levels: list[tuple[Sparse, SparseLevel, Floats]] = []  # from coarse to fine
        while max(shape) > _COARSEST_SIDE:
            prolongation, shape = _prolongation(precision, shape)
            self.levels.insert(0, (prolongation, SparseLevel(precision), information))
            precision = (prolongation.T @ precision @ prolongation).tocsr()
            information = prolongation.T @ information
        self.coarsest_root = np.linalg.inv(np.linalg.cholesky(precision.toarray())).T
        self.coarsest_mean = self.coarsest_root @ (information @ self.coarsest_root)


class _Passes(Walker):
    def __init__(self, pyramid: Pyramid, sweeps: int, key: int) -> None:
        self._pyramid, self._sweeps, self._key, self._pass = pyramid, sweeps, key, 0

    def advance(self, steps: int) -> None:
        self._pass += steps

    def read(self) -> NDArray[Any]:
        pyramid, key = self._pyramid, substream(self._key, self._pass)
        white = np.empty(len(pyramid.coarsest_mean))
        fill_normal(substream(key, 0), 0, white)
        state = pyramid.coarsest_mean + pyramid.coarsest_root @ white
        for level, (prolongation, rows, information) in enumerate(pyramid.levels):
            state = prolongation @ state
            for sweep in range(level * self._sweeps, (level + 1) * self._sweeps):
                rows.sweep(state, information, substream(key, sweep + 1), False)
        return pyramid.reduction.expand(state)


def coarse_to_fine(
    field: GaussianField,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 0,
    thin: int = 1,
    rng: Seed = None,
    keep: str = "draws",
    executor: Executor | None = None,
    sweeps: int = 5,
) -> Chain:
    """Draws by the method of Szeliski (1987), which do NOT have the field's law.

    Each draw starts from an exact one on a grid of 3 nodes a side. That is interpolated to a
    grid twice as fine and given `sweeps` Gibbs sweeps, and so on to the full grid. No finer
    level can move the long waves, which bilinear interpolation has made too stiff, so a thin
    plate gets about a third of its variance from 5 sweeps. `multigrid` and `direct` are exact.

    Parameters
    ----------
    field : GaussianField
        On a grid.
    draws, chains, burn_in, thin, rng, keep, executor
        As in `gibbs`. No draw depends on another, so `burn_in` and `thin` have no effect.
    sweeps : int

    Returns
    -------
    Chain

    Raises
    ------
    UndeterminedError
        If the field is improper, as a prior without data is.
    """
    checks.count("burn_in", burn_in, 0)
    checks.count("thin", thin)
    field = as_gaussian(field, "samplers.coarse_to_fine")
    if field.undetermined.any():
        raise UndeterminedError("the field is improper, so it has no draws; observe some data")
    start = partial(_Passes, Pyramid(field), checks.count("sweeps", sweeps))
    options = {"draws": draws, "chains": chains, "rng": rng, "keep": keep, "executor": executor}
    return run_chains(start, field.shape, "coarse_to_fine", burn_in=0, thin=1, **options)
