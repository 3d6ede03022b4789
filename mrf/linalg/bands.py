"""A symmetric matrix on a grid, stored as one coefficient array for each offset of its stencil.

That takes a third of the memory of compressed rows, and its loops vectorise.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mrf.linalg import stencil
from mrf.linalg.entries import compact
from mrf.runtime.kernels import kernel
from mrf.runtime.threads import in_ranges, thread_map
from mrf.typing import Floats, Ints, Shape, Sparse

Offset = tuple[int, ...]

_PAGE, _BAND_STAGGER = 512, 72  # floats
_STRIP_SITES, _MOST_STRIPS = 60_000, 16  # set by trial
_THREAD_GRAIN = 200  # chunks


@kernel
def _rows(values: Floats, steps: Ints, sites: Ints) -> tuple[Floats, Ints, Ints]:
    indptr = np.zeros(sites.size + 1, np.int64)
    indices = np.empty(sites.size * (2 * steps.size - 1), np.int32)
    data = np.empty(indices.size)
    filled = 0
    for row in range(sites.size):
        for signed in range(1 - steps.size, steps.size):
            other = sites[row] + (steps[signed] if signed >= 0 else -steps[-signed])
            value = values[abs(signed), min(sites[row], other)] if other >= 0 else 0.0
            if value != 0:
                data[filled], indices[filled] = value, other
                filled += 1
        indptr[row + 1] = filled
    return data[:filled], indices[:filled], indptr


def _phases(size: int, line: int, reach: int) -> list[list[tuple[int, int]]]:
    """The order of a sweep: strips that do not touch, and then the seams between them.

    The strips follow from the grid alone, so that any number of threads gives one result.
    """
    seam = line * -(-reach // line)
    count = min(size // _STRIP_SITES, size // (8 * max(seam, line)), _MOST_STRIPS) // 2 * 2
    if count < 2:
        return [[(0, size)]]
    cuts = [line * (size // line * strip // count) for strip in range(1, count)]
    strips = zip([0, *(cut + seam for cut in cuts)], [*cuts, size], strict=True)
    return [list(strips), [(cut, cut + seam) for cut in cuts]]


class Bands:
    """`values[k, i]` links site i to the site `offsets[k]` after it, and is 0 past the edge.

    A new one is all zeros. Its offsets are sorted, and start with the diagonal and an unbroken
    run along the last axis.
    """

    def __init__(self, grid: Shape, offsets: Iterable[Offset]) -> None:
        self.grid = grid
        self.size = math.prod(grid)
        zero = (0,) * len(grid)
        wanted = {
            max(offset, tuple(-part for part in offset))
            for offset in offsets
            if all(abs(part) < side for part, side in zip(offset, grid, strict=True))
        }
        in_line = 1 + max((offset[-1] for offset in wanted if not any(offset[:-1])), default=0)
        self.offsets = sorted(wanted | {(*zero[1:], step) for step in range(in_line)})
        # Bands a power of two apart would compete for the same few lines of the cache.
        stride = self.size + (_BAND_STAGGER - self.size) % _PAGE
        self.storage = np.zeros((len(self.offsets), stride))
        strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
        self.steps = np.array(self.offsets) @ np.array(strides)
        self._layout = stride, grid[-1], in_line - 1
        self._phases = _phases(self.size, grid[-1], int(self.steps.max()))
        starts = stride * np.arange(len(self.offsets))
        ahead = np.stack([starts, self.steps], axis=1)
        behind = np.stack([starts - self.steps, -self.steps], axis=1)
        self._all_terms = np.vstack([ahead, behind[1:]])
        self._sweep_terms = {
            1: np.vstack([ahead[1:], behind[in_line:]]),
            -1: np.vstack([ahead[in_line:], behind[1:]]),
        }

    @property
    def values(self) -> Floats:
        return self.storage[:, : self.size]

    def band(self, offset: Offset) -> Floats:
        """A writable view, in the grid's shape, of the band of a stored offset."""
        return np.asarray(self.values[self.offsets.index(offset)].reshape(self.grid))

    def widened(self, offsets: Iterable[Offset]) -> "Bands":
        """A copy that has room for these offsets too."""
        wider = Bands(self.grid, [*self.offsets, *offsets])
        for offset, band in zip(self.offsets, self.values, strict=True):
            wider.values[wider.offsets.index(offset)] = band
        return wider

    def plus(self, other: "Bands | Sparse") -> "Bands | Sparse":
        """The sum, as bands unless a sparse `other` reaches beyond next neighbours."""
        if isinstance(other, Bands):
            total = self.widened(other.offsets)
            for offset in other.offsets:
                total.band(offset)[...] += other.band(offset)
            return total
        upper = sparse.triu(other, format="coo")
        reach = np.subtract(*(np.unravel_index(end, self.grid) for end in (upper.col, upper.row)))
        if np.abs(reach).max(initial=0) > 1:
            return compact(self.rows() + other)
        cube = (3,) * len(self.grid)
        codes = np.ravel_multi_index(tuple(reach + 1), cube)
        offsets = {
            code: tuple(int(part) - 1 for part in np.unravel_index(code, cube))
            for code in np.flatnonzero(np.bincount(codes))
        }
        total = self.widened(offsets.values())
        for code, offset in offsets.items():
            total.band(offset).reshape(-1)[upper.row[codes == code]] += upper.data[codes == code]
        return total

    def __mul__(self, factor: float) -> "Bands":
        scaled = self.widened([])
        scaled.storage *= factor
        return scaled

    def diagonal(self) -> Floats:
        return np.asarray(self.values[0])

    def link_strength(self) -> Floats:
        """Each row's sum of absolute values off the diagonal."""
        total, size = np.zeros(self.size), np.empty(self.size)
        for step, band in zip(self.steps[1:], self.values[1:], strict=True):
            total += np.abs(band, out=size)
            total[step:] += size[:-step]
        return total

    def rows(self, sites: Ints | None = None) -> Sparse:
        """These rows, or all, as a `csr_array`."""
        sites = np.arange(self.size) if sites is None else sites.astype(np.int64)
        parts = _rows(self.storage, self.steps, sites)
        return compact(sparse.csr_array(parts, (sites.size, self.size)))

    def subtract_product(self, x: Floats, total: Floats) -> None:
        """`total -= Q x`, for contiguous vectors of `size` floats."""
        arrays = (self.storage.reshape(-1), self._all_terms, x, total)
        chunks = -(-self.size // stencil.CHUNK)
        in_ranges(stencil.subtract_product, chunks, *arrays, grain=_THREAD_GRAIN)

    def __matmul__(self, x: Floats) -> Floats:
        total = np.zeros(self.size)
        self.subtract_product(np.ascontiguousarray(x, dtype=np.float64), total)
        return np.negative(total, out=total)

    def sweep(self, x: Floats, b: Floats, key: int, backward: bool) -> None:
        """One Gauss-Seidel sweep of Q x = b in place; a Gibbs sweep if `key` is not negative."""
        step = -1 if backward else 1
        values, terms = self.storage.reshape(-1), self._sweep_terms[step]
        for spans in self._phases[::step]:
            thread_map(
                lambda span: stencil.sweep(values, terms, span + self._layout, x, b, key, step),
                spans,
            )
