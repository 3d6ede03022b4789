"""A joint update of the unknowns round stiff data.

A stiff datum fixes a weighted sum of the unknowns near it, so none of them can move alone.
Updating them together frees the directions that leave the sum as it is. The same helps beside a
fault, where splines that were cut short nearly coincide.
"""

import numpy as np
import scipy

from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.analysis import Analysis
from mrf.linalg.cholesky.factor import Cholesky
from mrf.linalg.multigrid.sparse_level import SparseLevel
from mrf.runtime.memory import usable_bytes
from mrf.typing import Bools, Floats, Ints, Shape, Sparse

# Stiffness is the strength of an unknown's links over that of the softest one nearby.
_WORTH_HELPING = 2.0  # set by trial
_CRIPPLES_MEMBRANE, _CRIPPLES_PLATE = 30.0, 1000.0  # set by trial
_NEARBY = 7  # cells


class StiffBlock:
    """Solves, or with a key draws, the unknowns `nodes` given all the others."""

    def __init__(self, nodes: Ints, rows: Sparse, factor: Cholesky) -> None:
        self.nodes, self._rows, self._factor = nodes, rows, factor

    def sweep(self, x: Floats, b: Floats, key: int, backward: bool) -> None:
        x[self.nodes] += self._factor.draw(b[self.nodes] - self._rows @ x, key)


def stiff_block(matrix: Bands | SparseLevel, nodes: Ints) -> StiffBlock | None:
    """The block of these unknowns, if its factor leaves room for the rest."""
    rows = matrix.rows(nodes)
    analysis = Analysis(block := rows[:, nodes])
    if analysis.bytes_needed > usable_bytes() / 4:
        return None
    return StiffBlock(nodes, rows, Cholesky(block, analysis, semidefinite=True))


def near(marked: Bools, grid: Shape, cells: Ints, reach: int) -> Bools:
    """The unknowns within `reach` cells of a marked one."""
    if not marked.any():
        return marked
    on_grid = np.zeros(grid, np.bool_)
    on_grid.flat[cells[marked]] = True
    return np.asarray(scipy.ndimage.maximum_filter(on_grid, 2 * reach + 1).ravel()[cells])


def _stiffness(strength: Floats, grid: Shape, cells: Ints | None) -> Floats:
    if cells is None:
        on_grid = strength.reshape(grid)
    else:
        on_grid = np.zeros(grid)
        np.maximum.at(on_grid.reshape(-1), cells, strength)
    # Unknowns on a free edge are softer than the rest without any data.
    margins = [(2, 2) if side > 8 else (0, 0) for side in grid]
    core = on_grid[
        tuple(slice(low, side - low) for (low, _), side in zip(margins, grid, strict=True))
    ]
    soft = np.pad(np.where(core > 0, core, np.inf), margins, mode="edge")
    stiffness: Floats = on_grid / scipy.ndimage.minimum_filter(soft, _NEARBY, mode="nearest")
    if cells is not None:
        split = np.bincount(cells, minlength=stiffness.size).reshape(grid) > 1
        stiffness[split] = np.maximum(stiffness[split], 2 * _WORTH_HELPING)
    return stiffness


def stiff_unknowns(
    matrix: Bands | SparseLevel, grid: Shape, cells: Ints | None, smooth: bool, budget: float
) -> Ints:
    """Those round all stiff data if they are at most `budget`, or else those round the data
    that would stall a sweep."""
    nodes = np.zeros(0, np.int64)
    # A datum on a membrane's node adds to the diagonal alone, and the damping of P deals with it.
    strength = matrix.diagonal() if smooth else matrix.link_strength()
    if cells is None and strength.max() <= _WORTH_HELPING * np.median(strength[::7]):
        return nodes
    stiffness = _stiffness(strength, grid, cells)
    crippling = _CRIPPLES_PLATE if smooth else _CRIPPLES_MEMBRANE
    widths = (9, 5, 3) if smooth else (5, 3)
    for threshold, width in (*((_WORTH_HELPING, width) for width in widths), (crippling, 3)):
        stiff = stiffness > threshold
        if not stiff.any():
            return nodes[:0]
        if threshold == crippling or np.count_nonzero(stiff) <= budget:
            around = scipy.ndimage.maximum_filter(stiff, width).ravel()
            nodes = np.flatnonzero(around if cells is None else around[cells])
            if nodes.size <= budget:
                break
    return nodes
