"""Write a sparse precision as a sum of squares of local rows."""

import itertools

import numpy as np
from scipy import sparse

from filters.models.matrices import as_dense
from filters.models.semidefinite import square_root
from filters.models.states import States
from mrf.domain.differences import difference
from mrf.errors import InputError
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.typing import Floats, Sparse

_ROUNDING = 1e-12  # some thousands of roundings
_DENSE_STATES = 2048  # a dense root then takes about a second


def _edge_rows(matrix: Sparse, scale: Floats) -> Sparse | None:
    """A row for each link and each remaining diagonal, if the matrix is diagonally dominant."""
    links = sparse.triu(matrix, 1).tocoo()
    kept = abs(links.data) > _ROUNDING * np.sqrt(scale[links.row] * scale[links.col])
    first, second, values = links.row[kept], links.col[kept], links.data[kept]
    spent = np.bincount(np.append(first, second), np.tile(abs(values), 2), scale.size)
    left = matrix.diagonal() - spent
    if (left < -_ROUNDING * scale).any():
        return None
    unit, roots = identity(scale.size), np.sqrt(abs(values))
    edges = diagonal_matrix(roots) @ unit[first] + diagonal_matrix(values / roots) @ unit[second]
    positive = np.flatnonzero(left > _ROUNDING * scale)
    return sparse.vstack(
        [diagonal_matrix(np.sqrt(left[positive])) @ unit[positive], edges], format="csr"
    )


def _difference_rows(matrix: Sparse, states: States) -> Sparse | None:
    """Peel off differences from the highest order: each alone joins its far corners."""
    scale, links, blocks = matrix.diagonal(), matrix.tocoo(), []
    steps = abs(states.coordinates[links.row] - states.coordinates[links.col]).sum(axis=1)
    reach = min(int(steps.max(initial=0)), 4)
    ranks = states.spread(np.arange(states.size, dtype=float), outside=0).astype(np.int64)
    candidates = itertools.product(*(range(min(reach + 1, side)) for side in states.domain.grid))
    for orders in sorted((o for o in candidates if 2 <= sum(o) <= reach), key=sum, reverse=True):
        rows = difference(states.domain, (*orders, *[0] * states.domain.vector))
        if not rows.shape[0]:
            continue
        ends = rows.indptr[:-1], rows.indptr[1:] - 1
        first, last = (ranks[rows.indices[end]] for end in ends)
        weights = matrix[first, last] / (rows.data[ends[0]] * rows.data[ends[1]])
        rows = as_sparse(rows @ states.embedding.T)
        positive = np.flatnonzero(weights > _ROUNDING * scale[first])
        blocks.append(diagonal_matrix(np.sqrt(weights[positive])) @ rows[positive])
        matrix = as_sparse(matrix - blocks[-1].T @ blocks[-1])
    edges = _edge_rows(matrix, scale)
    return None if edges is None else sparse.vstack([edges, *blocks], format="csr")


def sparse_root(matrix: Sparse, states: States | None) -> Sparse | None:
    """Local rows R with R'R the matrix, if any are found. With `states`, it is over those."""
    rows = _edge_rows(matrix, matrix.diagonal())
    if rows is None and states is not None and not states.domain.global_nodes:
        rows = _difference_rows(matrix, states)
    return None if rows is None else as_sparse(rows)


def local_root(matrix: Sparse, states: States | None, name: str) -> Sparse:
    """`sparse_root`, or else the dense root of a small matrix."""
    if (rows := sparse_root(matrix, states)) is not None:
        return rows
    if matrix.shape[0] > _DENSE_STATES:
        raise InputError(
            f"no local square root of {name} was found; give its rows as an Observation of "
            "zeros or as the B of the dynamics, or use filters.SparseKL()"
        )
    return as_sparse(square_root(as_dense(matrix), name).rows)
