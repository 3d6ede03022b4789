"""A symmetric matrix on a grid, stored as one coefficient array for each offset of its stencil.

That takes a third of the memory of compressed rows, and its loops vectorise.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mrf.linalg.entries import compact
from mrf.runtime.kernels import kernel, vector_kernel
from mrf.runtime.streams import normal
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, Shape, Sparse

Offset = tuple[int, ...]

_CHUNK = 1024  # sites whose partial sums stay in the first-level cache
_THREAD_GRAIN = 100_000


@vector_kernel
def _subtract_band(
    total: Floats, origin: int, start: int, stop: int, band: Floats, step: int, x: Floats
) -> None:
    """From `total[i - origin]` subtract row i's terms `step` ahead, or `-step` behind."""
    start, stop = max(start, -step), min(stop, x.size - step)
    out, own, other = (
        np.uint64(start - origin),
        np.uint64(start + min(step, 0)),
        np.uint64(start + step),
    )
    for site in range(np.uint64(max(stop - start, 0))):
        total[out + site] -= band[own + site] * x[other + site]


@vector_kernel
def _subtract_product(
    start: int, stop: int, values: Floats, steps: Ints, x: Floats, total: Floats
) -> None:
    for begin in range(start, stop, _CHUNK):
        end = min(begin + _CHUNK, stop)
        for band in range(steps.size):
            _subtract_band(total, 0, begin, end, values[band], steps[band], x)
            if band:
                _subtract_band(total, 0, begin, end, values[band], -steps[band], x)


@vector_kernel
def _sweep(
    values: Floats, steps: Ints, layout: Ints, x: Floats, b: Floats, key: int, backward: bool
) -> None:
    """Gauss-Seidel in raster order; a Gibbs sweep if `key` is not negative.

    Terms from other slabs, then from other lines, are summed in vector loops. Only the terms
    from sites just updated in the same line are left for the recurrence.
    """
    slab, line, in_slab, in_line = layout
    total, work = np.empty(slab), np.zeros((3, line))
    scale, near, far = work[0], work[1], work[2]
    ahead = -1 if backward else 1
    for slab_turn in range(0, x.size, slab):
        origin = x.size - slab - slab_turn if backward else slab_turn
        for site in range(np.uint64(slab)):
            total[site] = b[np.uint64(origin) + site]
        for band in range(in_slab, steps.size):
            _subtract_band(total, origin, origin, origin + slab, values[band], steps[band], x)
            _subtract_band(total, origin, origin, origin + slab, values[band], -steps[band], x)
        for band in range(1, in_line):
            _subtract_band(total, origin, origin, origin + slab, values[band], ahead * band, x)
        for line_turn in range(0, slab, line):
            start = origin + (slab - line - line_turn if backward else line_turn)
            for band in range(in_line, in_slab):
                _subtract_band(total, origin, start, start + line, values[band], steps[band], x)
                _subtract_band(total, origin, start, start + line, values[band], -steps[band], x)
            sums, diagonal = total[start - origin :], values[0, start:]
            for site in range(line):
                scale[site] = 1 / diagonal[site] if diagonal[site] > 0 else 0.0
                sums[site] *= scale[site]
            if key >= 0:
                for site in range(line):
                    sums[site] += np.sqrt(scale[site]) * normal(key, start + site)
            for band in range(1, min(in_line, 3)):
                shift = 0 if backward else band
                links, factors, scales = values[band, start:], work[band, shift:], scale[shift:]
                for site in range(line - band):
                    factors[site] = links[site] * scales[site]
            last = before_last = 0.0
            for turn in range(line):
                place = np.uint64(line - 1 - turn if backward else turn)
                value = sums[place] - far[place] * before_last
                for band in range(3, min(in_line, turn + 1)):
                    here = start + np.int64(place)
                    link = values[band, here if backward else here - band]
                    value -= scale[place] * link * x[here - ahead * band]
                before_last, last = last, value - near[place] * last
                x[np.uint64(start) + place] = last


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
        self.values = np.zeros((len(self.offsets), self.size))
        strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
        self.steps = np.array(self.offsets) @ np.array(strides)
        in_slab = sum(not any(offset[:-2]) for offset in self.offsets) if len(grid) > 2 else in_line
        slab = strides[0] if len(grid) > 2 else grid[-1]
        self._layout = np.array([slab, grid[-1], in_slab, in_line])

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
        scaled.values *= factor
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
        parts = _rows(self.values, self.steps, sites)
        return compact(sparse.csr_array(parts, (sites.size, self.size)))

    def subtract_product(self, x: Floats, total: Floats) -> None:
        """`total -= Q x`."""
        arrays = (self.values, self.steps, x, total)
        in_ranges(_subtract_product, self.size, *arrays, grain=_THREAD_GRAIN)

    def __matmul__(self, x: Floats) -> Floats:
        total = np.zeros(self.size)
        self.subtract_product(np.ascontiguousarray(x, dtype=np.float64), total)
        return np.negative(total, out=total)

    def sweep(self, x: Floats, b: Floats, key: int, backward: bool) -> None:
        """One Gauss-Seidel sweep of Q x = b in place; a Gibbs sweep if `key` is not negative."""
        _sweep(self.values, self.steps, self._layout, x, b, key, backward)
