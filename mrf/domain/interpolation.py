"""How a position between a grid's nodes is read from them."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mrf.domain.cuts import Cuts, in_sight
from mrf.domain.stencils import unrolled, whole_boxes
from mrf.linalg.entries import compact
from mrf.typing import Bools, Floats, Ints, Sparse

if TYPE_CHECKING:
    from mrf.domain.domain import Domain

ROUNDING_IN_CELLS = 1e-9  # what map coordinates lose on their way to grid positions


def multilinear(domain: "Domain", positions: Floats) -> Sparse:
    """Weights on the nodes on each position's own side of the faults; none if it has none."""
    if any(domain.periodic):
        # A position beside a cut may be read from the next cell but one.
        opened = unrolled(domain, 2)
        within = np.where(domain.periodic, positions % domain.sides, positions)
        return compact(multilinear(opened.domain, within + opened.margins) @ opened.fold)
    sides, last = domain.sides, np.subtract(domain.sides, 1)
    corners = np.array(list(np.ndindex(*np.minimum(sides, 2))))
    on_grid = ((positions >= 0) & (positions <= last)).all(axis=1)
    cells = np.clip(np.floor(positions), 0, np.maximum(last - 1, 0)).astype(np.int64)
    nodes, weights = _blend(positions, cells, corners)
    if domain.mask is not None or domain.faults is not None:
        whole = whole_boxes(sides, corners[-1].tolist(), domain.mask, [domain.faults])
        broken = np.flatnonzero(on_grid & ~whole[tuple(cells.T)])
        weights[broken] *= _usable(domain, positions[broken], nodes[broken], corners)
        total = weights[broken].sum(axis=1)
        weights[broken] /= np.where(total > 0, total, 1)[:, None]
        between = (positions[broken] % 1).any(axis=1)
        lopsided = broken[between & (total > 0) & (total < 1 - ROUNDING_IN_CELLS)]
        anchors = nodes[lopsided, weights[lopsided].argmax(axis=1)]
        found, nearest = _whole_cell_at(anchors, positions[lopsided], whole, corners)
        moved = lopsided[found]
        nodes[moved], weights[moved] = _blend(positions[moved], nearest[found], corners)
    weights[~on_grid] = 0
    columns = np.ravel_multi_index(tuple(nodes.reshape(-1, last.size).T), sides)
    parts = weights.ravel(), columns, np.arange(len(positions) + 1) * len(corners)
    matrix = sparse.csr_array(parts, (len(positions), math.prod(sides)))
    matrix.eliminate_zeros()
    return compact(matrix)


def _blend(positions: Floats, cells: Ints, corners: Ints) -> tuple[Ints, Floats]:
    within = (positions - cells)[:, None]
    return cells[:, None] + corners, np.where(corners, within, 1 - within).prod(axis=2)


def _usable(domain: "Domain", positions: Floats, nodes: Ints, corners: Ints) -> Bools:
    faults, usable = domain.faults, np.ones(nodes.shape[:2], np.bool_)
    if faults is not None and faults.segments is not None:
        plane = slice(faults.first_axis, faults.first_axis + 2)
        usable = in_sight(positions[:, plane], nodes[..., plane].astype(float), faults.segments)
    elif faults is not None:
        usable = _linked(positions, nodes, faults, corners)
    return usable if domain.mask is None else usable & domain.mask[tuple(np.moveaxis(nodes, 2, 0))]


def _linked(positions: Floats, nodes: Ints, faults: Cuts, corners: Ints) -> Bools:
    """The corners that uncut links join to the one on the position's side of each cut."""
    first = tuple(nodes[:, 0].T)
    cut_at = np.nan_to_num(np.transpose([where[first] for where in faults.where]), nan=0.5)
    within = positions - nodes[:, 0]
    linked = (((within > cut_at) | (within == 1))[:, None] == corners).all(axis=2)
    step = corners[None] - corners[:, None]
    links = np.argwhere((np.abs(step).sum(axis=2) == 1) & (step.sum(axis=2) == 1))
    for _ in corners[1:]:
        for low, high in links:
            intact = np.isnan(faults.where[step[low, high].argmax()][tuple(nodes[:, low].T)])
            linked[:, [low, high]] |= (intact & (linked[:, low] | linked[:, high]))[:, None]
    return np.asarray(linked)


def _whole_cell_at(
    anchors: Ints, positions: Floats, whole: Bools, corners: Ints
) -> tuple[Bools, Ints]:
    """The whole cell at each anchor that is nearest its position. Extrapolating it keeps planes."""
    cells = anchors[:, None] - corners
    clipped = np.clip(cells, 0, np.array(whole.shape) - 1)
    usable = whole[tuple(np.moveaxis(clipped, 2, 0))] & (cells == clipped).all(axis=2)
    distance = np.square(positions[:, None] - cells - 0.5).sum(axis=2)
    nearest = np.where(usable, distance, np.inf).argmin(axis=1)
    return np.asarray(usable.any(axis=1)), cells[np.arange(len(cells)), nearest]
