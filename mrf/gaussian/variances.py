"""Three ways to the variances of a sparse field's linear functionals (Szeliski, 1987, VII)."""

import numpy as np
from scipy import sparse

from mrf.gaussian.solver import Solver
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.analysis import Analysis
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.entries import diagonal_matrix, find_entries
from mrf.runtime.memory import usable_bytes
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys, substream
from mrf.typing import Floats, Seed, Shape, Sparse

_LOCAL_TERMS = 32  # a longer functional is cheaper by a solve than by its pairs
_SOLVES_AT_ONCE = 64  # enough for BLAS to work on blocks
_BATCHES = 20  # their means give a standard error that is itself good to a sixth
_BURN_IN = 30  # cycles: ten times the usual autocorrelation time
_TILE_NODES = 256  # set by trial
_TILE_BYTES = 2000  # for each node, with its factor


def by_rows(solver: Solver, functionals: Sparse, method: str = "direct") -> Floats:
    """c' Q^-1 c with one solve for each functional: the paper's covariance rows."""
    variances = np.empty(functionals.shape[0])
    batch = _SOLVES_AT_ONCE if method == "direct" else 1
    with progress("covariance rows", variances.size) as advance:
        for start in range(0, variances.size, batch):
            forces = functionals[start : start + batch].toarray().T
            response = solver.solve(method, forces)
            variances[start : start + batch] = np.einsum("ij,ij->j", forces, response)
            advance(forces.shape[1])
    return variances


def by_selected_inversion(solver: Solver, functionals: Sparse | None) -> Floats:
    """Exact variances from the entries of the inverse within the factor's pattern."""
    if functionals is None:
        return solver.factor.variances()
    terms = np.diff(functionals.indptr).astype(np.int64)
    pairs = np.where(terms <= _LOCAL_TERMS, terms**2, 0)
    row = np.repeat(np.arange(terms.size), pairs)
    within = np.arange(row.size) - np.repeat(np.cumsum(pairs) - pairs, pairs)
    first, second = functionals.indptr[row] + np.divmod(within, terms[row])
    one, other = functionals.indices[first], functionals.indices[second]
    factor, by_solve = solver.factor, terms > _LOCAL_TERMS
    beyond = np.unique(row[find_entries(factor.analysis.pattern, one, other) < 0])
    if beyond.size > 4 * _SOLVES_AT_ONCE:
        pattern = factor.analysis.pattern
        wider = pattern + sparse.csr_array((np.ones(one.size, bool), (one, other)), pattern.shape)
        # The update by dense rows needs the null space pinned just as the solver's factor pins it.
        pinned = solver.reduction.precision + diagonal_matrix(factor.springs)
        factor = Cholesky(pinned, Analysis(wider, solver.domain), semidefinite=True)
    else:
        by_solve[beyond] = True
    local = ~by_solve[row]
    variances = np.zeros(terms.size)
    if local.any():
        products = functionals.data[first[local]] * functionals.data[second[local]]
        np.add.at(variances, row[local], products * factor.covariances(one[local], other[local]))
    variances[by_solve] = by_rows(solver, functionals[np.flatnonzero(by_solve)])
    return np.maximum(variances, 0)


def _within_tiles(precision: Sparse, shape: Shape) -> Sparse:
    side = round(_TILE_NODES ** (1 / len(shape)))
    tiles = [index // side for index in np.indices(shape, sparse=True)]
    tile = np.ravel_multi_index(tiles, shape).ravel()
    kept = precision.copy()
    kept.data[np.repeat(tile, np.diff(kept.indptr)) != tile[kept.indices]] = 0
    kept.eliminate_zeros()
    return kept


def by_monte_carlo(solver: Solver, cycles: int, rng: Seed) -> tuple[Floats, Floats]:
    """The variances of the field's nodes, and their standard errors, from multigrid draws.

    The estimate is Rao-Blackwellised by tiles: a node's variance given everything outside its
    tile is exact, and only the variance of its conditional mean is sampled.
    """
    matrix, basis = solver.definite, solver.reduction.basis
    if _TILE_BYTES * solver.size <= usable_bytes():
        rows = matrix.rows() if isinstance(matrix, Bands) else matrix
        tiles = Cholesky(_within_tiles(rows, solver.shape), shape=solver.shape)
        exact_part, solve = tiles.variances(), tiles.solve
    else:
        exact_part = 1 / matrix.diagonal()
        solve = exact_part.__mul__  # type: ignore[assignment]
    tied = solver.reduction.dummies
    tied_basis = sparse.csr_array((0, solver.size)) if basis is None else basis[tied]
    (key,) = stream_keys(rng, 1)
    state, zero, total, squares = np.zeros((4, solver.size))
    length = -(-cycles // _BATCHES)
    with progress("Monte Carlo variances", _BATCHES) as advance:
        for step in range(_BURN_IN):
            solver.multigrid.cycle(state, zero, substream(key, step))
        for batch in range(_BATCHES):
            estimate = np.zeros(solver.size)
            for step in range(length):
                solver.multigrid.cycle(
                    state, zero, substream(key, _BURN_IN + batch * length + step)
                )
                sample = exact_part + np.square(state - solve(matrix @ state))
                sample[tied] = np.square(tied_basis @ state)
                estimate += sample / length
            total += estimate
            squares += estimate**2
            advance(1)
    variances = total / _BATCHES
    return variances, np.sqrt(np.maximum(squares / _BATCHES - variances**2, 0) / (_BATCHES - 1))
