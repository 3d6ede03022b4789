"""Block updates round stiff data.

A stiff datum fixes a weighted sum of the unknowns near it, so none of them can move alone.
Updating them together frees the directions that leave the sum as it is.
"""

import numpy as np
from scipy import ndimage

from mrf.linalg.bands import Bands
from mrf.linalg.multigrid.rows import Rows, row_product
from mrf.runtime.kernels import kernel
from mrf.runtime.streams import normal
from mrf.typing import Floats, Ints, Shape

_STIFF = 2.0  # a diagonal entry, over the least nearby
_NEAR_PEAK = 0.5
_LEAST_PIVOT = 1e-11


@kernel
def _invert_blocks(matrix: tuple[Ints, Ints, Floats], slots: Ints, nodes: Ints) -> Floats:
    """Each patch's inverse Cholesky factor. An unknown that adds no new direction stays out."""
    indptr, indices, data = matrix
    count, size = slots.shape
    inverses, lower = np.zeros((count, size * (size + 1) // 2)), np.zeros((size, size))
    for patch in range(count):
        inverse = inverses[patch]
        for row in range(size):
            lower[row, :] = 0.0
            slot, base = slots[patch, row], row * (row + 1) // 2
            if slot < 0:
                continue
            entry = indptr[slot]
            for column in range(row + 1):
                if slots[patch, column] < 0:
                    continue
                node = nodes[slots[patch, column]]
                while entry < indptr[slot + 1] and indices[entry] < node:
                    entry += 1
                stored = data[entry] if entry < indptr[slot + 1] and indices[entry] == node else 0.0
                value = stored
                for earlier in range(column):
                    value -= lower[row, earlier] * lower[column, earlier]
                if column < row:
                    lower[row, column] = value * inverse[column * (column + 3) // 2]
                elif value > _LEAST_PIVOT * stored:
                    inverse[base + row] = 1 / np.sqrt(value)
            for column in range(row):
                value = 0.0
                for middle in range(column, row):
                    value -= lower[row, middle] * inverse[middle * (middle + 1) // 2 + column]
                inverse[base + column] = value * inverse[base + row]
    return inverses


@kernel
def _update_blocks(
    blocks: tuple[tuple[Ints, Ints, Floats], Ints, Ints, Floats],
    x: Floats,
    b: Floats,
    key: int,
    backward: bool,
) -> None:
    (indptr, indices, data), slots, nodes, inverses = blocks
    count, size = slots.shape
    residual, change = np.empty(size), np.empty(size)
    for turn in range(count):
        patch = count - 1 - turn if backward else turn
        for row in range(size):
            slot, base = slots[patch, row], row * (row + 1) // 2
            residual[row] = change[row] = 0.0
            if slot >= 0:
                residual[row] = b[nodes[slot]] - row_product(indptr, indices, data, slot, x)
                white = normal(key, x.size + patch * size + row) if key >= 0 else 0.0
                for column in range(row + 1):
                    white += inverses[patch, base + column] * residual[column]
                for column in range(row + 1):
                    change[column] += inverses[patch, base + column] * white
        for row in range(size):
            if slots[patch, row] >= 0:
                x[nodes[slots[patch, row]]] += change[row]


def _stiff_centres(diagonal: Floats, grid: Shape, cells: Ints | None) -> Ints:
    if cells is None:
        on_grid = diagonal.reshape(grid)
    else:
        on_grid = np.zeros(grid)
        np.maximum.at(on_grid.reshape(-1), cells, diagonal)
    # Unknowns on a free edge are softer than the rest without any data.
    core = tuple(slice(2, -2) if side > 8 else slice(None) for side in grid)
    margins = [(2, 2) if side > 8 else (0, 0) for side in grid]
    soft = np.pad(np.where(on_grid > 0, on_grid, np.inf)[core], margins, mode="edge")
    stiff = on_grid > _STIFF * ndimage.minimum_filter(soft, 5, mode="nearest")
    stiff &= on_grid >= _NEAR_PEAK * ndimage.maximum_filter(on_grid, 3, mode="nearest")
    return np.flatnonzero(stiff if cells is None else stiff.reshape(-1)[cells])


class Patches:
    """The blocks of one level: each a stiff unknown and those linked to it in adjacent cells."""

    def __init__(self, matrix: Bands | Rows, grid: Shape, cells: Ints | None) -> None:
        centres = _stiff_centres(matrix.diagonal(), grid, cells)
        self.count = centres.size
        if not self.count:
            return
        links = matrix.rows(centres).tocoo()
        ends = [end if cells is None else cells[end] for end in (centres[links.row], links.col)]
        apart = np.subtract(*(np.unravel_index(end, grid) for end in ends))
        adjacent = np.abs(apart).max(axis=0) <= 1
        patch, member = links.row[adjacent], links.col[adjacent]
        place = np.arange(patch.size) - np.searchsorted(patch, patch)
        used = np.zeros(matrix.size, np.bool_)
        used[member] = True
        nodes = np.flatnonzero(used)
        slots = np.full((self.count, place.max() + 1), -1, np.int32)
        slots[patch, place] = np.cumsum(used)[member] - 1
        rows = matrix.rows(nodes)
        arrays = (rows.indptr, rows.indices, rows.data)
        self._blocks = arrays, slots, nodes, _invert_blocks(arrays, slots, nodes)

    def sweep(self, x: Floats, b: Floats, key: int, backward: bool) -> None:
        """Solve, or with a `key` draw, each block given all the rest."""
        if self.count:
            _update_blocks(self._blocks, x, b, key, backward)
