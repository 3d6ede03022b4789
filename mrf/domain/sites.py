"""From sites as a caller gives them, by name or by position, to the matrix that reads them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.domain.interpolation import ROUNDING_IN_CELLS, multilinear
from mrf.errors import InputError
from mrf.typing import Floats, Sparse

if TYPE_CHECKING:
    from mrf.domain.domain import Domain


def _named(domain: "Domain", sites: Any) -> list[int] | None:
    """The flat positions of sites that are given by name; None if they are positions."""
    if not np.iterable(sites):
        raise InputError(f"sites must be a list of nodes, not {sites!r}")
    nodes = [tuple(site) if isinstance(site, list | np.ndarray) else site for site in sites]
    if any(node in domain.global_nodes for node in nodes):
        raise InputError("a global node is no site; use given or observe_linear for it")
    if domain.names is None:
        return None
    if len(domain.sides) > 1:
        found = [domain.find(node) for node in nodes]
        return None if None in found else [place or 0 for place in found]
    if all(isinstance(site, list | np.ndarray) and len(site) == 1 for site in sites):
        return None
    return [domain.index(node, or_index=True) for node in nodes]


def grid_positions(domain: "Domain", sites: Any, is_graph: bool) -> Floats:
    """Sites as a `(k, len(sides))` array of grid positions."""
    ndim, has_names = len(domain.sides), domain.names is not None
    may_be_named = has_names or (domain.global_nodes and isinstance(sites, list))
    if may_be_named and (flat := _named(domain, sites)) is not None:
        indices = np.unravel_index(np.array(flat, np.int64), domain.sides)
        return np.stack(indices, axis=1, dtype=np.float64)
    positions = checks.floats("sites", sites)
    if positions.size == 0 or (positions.ndim == 1 and ndim == 1):
        positions = positions.reshape(-1, ndim)
    if positions.ndim != 2 or positions.shape[1] != ndim:
        raise InputError(
            f"sites on a grid of shape {domain.sides} must have shape (k, {ndim}), "
            f"not {positions.shape}"
        )
    nearest = np.rint(positions)
    positions = np.where(abs(positions - nearest) < ROUNDING_IN_CELLS, nearest, positions)
    if len(domain.grid) == 1 and is_graph and (positions != nearest).any():
        raise InputError("sites on a graph must be its nodes, or whole positions in list(graph)")
    return positions


def site_reader(domain: "Domain", positions: Floats, partial: bool) -> Sparse:
    """The matrix that reads a flat state at grid positions; with `partial`, rows may be empty."""
    matrix = multilinear(domain, positions)
    if not partial and (lost := np.flatnonzero(np.diff(matrix.indptr) == 0)).size:
        position, last = positions[lost[0]], np.subtract(domain.sides, 1)
        on_grid = (((position >= 0) & (position <= last)) | domain.periodic).all()
        cause = "the mask or between faults, in the grid" if on_grid else "the grid"
        raise InputError(
            f"site {lost[0]}, at {tuple(position.tolist())}, lies outside {cause} of shape "
            f"{domain.sides} ({lost.size} of {len(positions)} sites have no nodes near them)"
        )
    parts = matrix.data, matrix.indices, matrix.indptr
    return sparse.csr_array(parts, (len(positions), domain.size))
