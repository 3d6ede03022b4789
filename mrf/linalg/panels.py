"""Sparse matrices held eight rows at a time, so that each step of a kernel works on eight lanes.

Nearby sites have nearly the same columns. A panel of their rows takes about the memory of the rows
apart, and its products are several times quicker.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf.linalg.entries import as_sparse
from mrf.runtime.kernels import (
    bare_subkernel,
    kernel,
    subkernel,
)
from mrf.runtime.lanes import LANES, any_above, fused, load, repeated, store
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Ints, Sparse

_PANELS_A_CALL = 4096  # so that Ctrl-C is seen within a second
_FIRST_ROOM = 320  # columns a panel; pages that are never written cost nothing
_SIGNS = 1.0 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(float)


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


def aligned_zeros(rows: int) -> Floats:
    """An array of eight columns, each row of which is one line of the cache."""
    flat = np.zeros(LANES * (rows + 1))
    first = -flat.ctypes.data % 64 // 8
    return flat[first : first + LANES * rows].reshape(rows, LANES)


def random_signs(generator: np.random.Generator, rows: int) -> Floats:
    """Eight columns of 1 and -1, which serve as white noise at a tenth of the cost of normals."""
    return np.asarray(_SIGNS.take(generator.integers(0, 256, rows, np.uint8), axis=0))


class Panels(NamedTuple):
    """Panel p, rows 8p to 8p + 7, has the entries from `spans[p, 0]` up to `spans[p, 1]`.

    An entry is a column and its eight values. An upper triangular matrix has sorted columns, and
    each panel starts with its whole diagonal block, which is padded with the identity.
    """

    spans: NDArray[np.uint64]
    columns: NDArray[np.uint32]
    values: Floats
    height: int
    width: int

    @classmethod
    def of(cls, matrix: Sparse, triangular: bool = False) -> "Panels":
        matrix = as_sparse(matrix)
        rows = matrix.indptr, matrix.indices, matrix.data, triangular
        spans = np.zeros((padded(matrix.shape[0]) // LANES, 2), np.uint64)
        out = cls(spans, np.empty(0, np.uint32), np.empty((0, LANES)), *map(int, matrix.shape))
        count = _merge(*rows, out)
        out = out._replace(columns=np.empty(count, np.uint32), values=np.zeros((count, LANES)))
        _merge(*rows, out)
        return out

    def matrix(self) -> Sparse:
        order = np.argsort(self.spans[:, 0], kind="stable")
        panels = order.repeat((self.spans[order, 1] - self.spans[order, 0]).astype(np.int64))
        entries, lanes = np.nonzero(self.values)
        parts = (
            self.values[entries, lanes],
            (LANES * panels[entries] + lanes, self.columns[entries]),
        )
        whole = sparse.csr_array(parts, (padded(self.height), padded(self.width)))
        return as_sparse(whole[: self.height, : self.width])

    def diagonal(self) -> Floats:
        """That of a triangular matrix."""
        places = LANES * self.spans[:, :1].astype(np.int64) + np.arange(0, LANES**2 + 1, LANES + 1)
        return self.values.ravel().take(places).ravel()[: self.height]

    def squared_lengths(self) -> Floats:
        """Of each row."""
        return _squared_lengths(self).ravel()[: self.height]

    def times(self, x: Floats, transposed: bool = False) -> Floats:
        """The product with a vector, or with the columns of an array."""
        size = self.width if transposed else self.height

        def product(lanes: Floats) -> Floats:
            out = aligned_zeros(padded(size))
            (_scatter if transposed else _gather)(self, lanes, out, False)
            return out

        return _by_lanes(product, x, size, False)

    def divide(self, x: Floats, forward: bool = True, backward: bool = True) -> Floats:
        """(T'T)^-1 x for a triangular T; T'^-1 x is the `forward` half, and T^-1 x the other."""

        def quotient(lanes: Floats) -> Floats:
            for substitute in [_scatter] * forward + [_gather] * backward:
                substitute(self, lanes, lanes, True)
            return lanes

        return _by_lanes(quotient, x, self.height, True)


def _by_lanes(function: Callable[[Floats], Floats], x: Floats, size: int, spoils: bool) -> Floats:
    is_ready = x.shape == (padded(len(x)), LANES) and x.flags.c_contiguous and x.flags.writeable
    if is_ready and not spoils:
        return function(x)[:size]
    columns, parts = x.reshape(len(x), x.size // len(x)), []
    for first in range(0, max(columns.shape[1], 1), LANES):
        some, lanes = columns[:, first : first + LANES], aligned_zeros(padded(len(x)))
        lanes[: len(x), : some.shape[1]] = some
        parts.append(function(lanes)[:size, : some.shape[1]])
    whole = parts[0] if len(parts) == 1 else np.hstack(parts)
    return np.ascontiguousarray(whole).reshape(size, *x.shape[1:])


@kernel
def _merge(starts: Ints, columns: Ints, values: Floats, triangular: bool, out: Panels) -> int:
    """Count the entries, and write them if `out` has room."""
    places, stops, count = np.empty(LANES, np.int64), np.empty(LANES, np.int64), 0
    for panel in range(len(out.spans)):
        first, out.spans[panel, 0] = LANES * panel, count
        for lane in range(LANES):
            places[lane] = starts[min(first + lane, out.height)]
            stops[lane] = starts[min(first + lane + 1, out.height)]
        column = first if triangular else -1
        while column < 2**32:
            following = column + 1 if triangular and column + 1 < first + LANES else 2**32
            for lane in range(LANES):
                if places[lane] < stops[lane] and columns[places[lane]] == column:
                    if len(out.values):
                        out.values[count, lane] = values[places[lane]]
                    places[lane] += 1
                if places[lane] < stops[lane]:
                    following = min(following, columns[places[lane]])
            if column >= 0 and len(out.values):
                out.columns[count] = column
                if column >= out.width:
                    out.values[count, column - first] = 1.0
            count, column = count + (column >= 0), following
        out.spans[panel, 1] = count
    return count


@kernel
def _squared_lengths(matrix: Panels) -> Floats:
    lengths = np.empty((len(matrix.spans), LANES))
    for panel in range(len(lengths)):
        squares = repeated(0.0)
        for entry in range(matrix.spans[panel, 0], matrix.spans[panel, 1]):
            squares = fused(load(matrix.values, entry), load(matrix.values, entry), squares)
        store(lengths, panel, squares)
    return lengths


@bare_subkernel
def eight_rows(array: Floats, first: Any) -> Any:
    at = np.int64(first)
    return (
        load(array, at), load(array, at + 1), load(array, at + 2), load(array, at + 3),
        load(array, at + 4), load(array, at + 5), load(array, at + 6), load(array, at + 7),
    )  # fmt: skip


@bare_subkernel
def store_rows(array: Floats, rows: Any) -> None:
    store(array, 0, rows[0]), store(array, 1, rows[1]), store(array, 2, rows[2])
    store(array, 3, rows[3]), store(array, 4, rows[4]), store(array, 5, rows[5])
    store(array, 6, rows[6]), store(array, 7, rows[7])


@bare_subkernel
def weighted(rows: Any, values: Floats, entry: Any, start: Any) -> Any:
    """`start` plus the eight rows, weighted by one row of `values`."""
    even = fused(rows[2], values[entry, 2], fused(rows[0], values[entry, 0], start))
    odd = fused(rows[3], values[entry, 3], rows[1] * values[entry, 1])
    even = fused(rows[6], values[entry, 6], fused(rows[4], values[entry, 4], even))
    return even + fused(rows[7], values[entry, 7], fused(rows[5], values[entry, 5], odd))


@bare_subkernel
def each_plus(rows: Any, values: Floats, entry: Any, x: Any) -> Any:
    """Each of eight rows, plus `x` times its own weight in one row of `values`."""
    return (
        fused(x, values[entry, 0], rows[0]), fused(x, values[entry, 1], rows[1]),
        fused(x, values[entry, 2], rows[2]), fused(x, values[entry, 3], rows[3]),
        fused(x, values[entry, 4], rows[4]), fused(x, values[entry, 5], rows[5]),
        fused(x, values[entry, 6], rows[6]), fused(x, values[entry, 7], rows[7]),
    )  # fmt: skip


@kernel
def _gather(matrix: Panels, x: Floats, out: Floats, solving: bool) -> None:
    """out = T x; or, `solving`, replace x by T^-1 x."""
    values, zeros, block = matrix.values, np.zeros((LANES, LANES)), np.empty((LANES, LANES))
    for panel in range(len(matrix.spans) - 1, -1, -1):
        first, row, sums = matrix.spans[panel, 0], LANES * panel, eight_rows(zeros, 0)
        entry = matrix.spans[panel, 1]
        while entry > first + np.uint64(LANES * solving):  # downwards, as the panels go
            entry -= np.uint64(1)
            sums = each_plus(sums, values, entry, load(x, matrix.columns[entry]))
        store_rows(block, sums)
        for lane in range(LANES - 1, -1, -1):
            value = load(block, lane)
            if solving:
                value, own = load(x, row + lane) - value, np.int64(first)
                for other in range(lane + 1, LANES):
                    value = value - load(x, row + other) * values[own + other, lane]
                value = value * (1 / values[own + lane, lane])
            store(out, row + lane, value)


@kernel
def _scatter(matrix: Panels, x: Floats, out: Floats, solving: bool) -> None:
    """out += T' x; or, `solving`, replace x by T'^-1 x."""
    values, block = matrix.values, np.empty((LANES, LANES))
    for panel in range(len(matrix.spans)):
        first, row = matrix.spans[panel, 0], LANES * panel
        for lane in range(LANES):
            value = load(x, row + lane)
            if solving:
                own = np.int64(first) + lane
                for other in range(lane):
                    value = fused(load(block, other), values[own, other], value)
                value = value * (-1 / values[own, lane])
                store(x, row + lane, value * -1.0)
            store(block, lane, value)
        rows = eight_rows(block, 0)
        for entry in range(first + np.uint64(LANES * solving), matrix.spans[panel, 1]):
            column = matrix.columns[entry]
            store(out, column, weighted(rows, values, entry, load(out, column)))


class Accumulator(NamedTuple):
    """The sums of one panel, in the order in which their columns were met.

    Columns are numbered on from panel to panel, so `slots` is never cleared: column c is at
    `slots[c] - base` if that is not negative.
    """

    sums: Floats
    used: NDArray[np.uint32]
    slots: Ints

    @classmethod
    def of(cls, width: int) -> "Accumulator":
        room = padded(width) + 1
        return cls(aligned_zeros(room), np.empty(room, np.uint32), np.full(room, -1, np.int64))


@bare_subkernel
def slot_of(panel: Accumulator, base: int, count: int, column: Any) -> tuple[Any, int]:
    """Where a column's sum is, and the new count. It has no branch to be mispredicted."""
    known = panel.slots[column] - base
    slot = count if known < 0 else known
    panel.slots[column], panel.used[np.uint64(count)] = base + slot, column
    return np.uint64(slot), count + (known < 0)


@bare_subkernel
def add_mixed(
    panel: Accumulator, base: int, count: int, weights: Floats, rows: Panels, first: Any, stop: Any
) -> int:
    """Add a run of entries, with row k of `weights` spreading their lane k over the panel's."""
    spread = eight_rows(weights, 0)
    for entry in range(np.uint64(first), np.uint64(stop)):
        slot, count = slot_of(panel, base, count, rows.columns[entry])
        store(panel.sums, slot, weighted(spread, rows.values, entry, load(panel.sums, slot)))
    return count


@subkernel
def invert_block(block: Floats, first: Any, out: Floats) -> None:
    """Invert the upper triangle whose columns are eight rows of `block`, into the same form."""
    for column in range(LANES):
        store(out, column, repeated(0.0))
        out[column, column] = 1.0
        value = load(out, column)
        for other in range(column):
            value = value - load(out, other) * block[first + column, other]
        store(out, column, value * (1 / block[first + column, column]))


def built_in_steps(height: int, width: int, extend: Callable[[Panels, int, int], int]) -> Panels:
    """Panels from `extend(out, done, stop)`, which gives up early at one that does not fit."""
    count, done = padded(height) // LANES, 0
    room = min(_FIRST_ROOM, padded(width)) * count
    columns, values = np.empty(room, np.uint32), np.empty((room, LANES))
    out = Panels(np.zeros((count, 2), np.uint64), columns, values, int(height), int(width))
    while True:
        stop = min(done + _PANELS_A_CALL, count)
        done = extend(out, done, stop)
        if done < stop or done == count:
            room = int(out.spans.max()) if done == count else room * 5 // 4 + padded(width)
            require_memory(68.0 * room, "the filter's factor", "use a coarser grid")
            columns.resize(room, refcheck=False)  # in place, as a copy would double the peak
            values.resize((room, LANES), refcheck=False)
        if done == count:
            return out


@kernel
def _combine(
    out: Panels,
    start: int,
    stop: int,
    left: Panels,
    right: Panels,
    direction: int,
    least: Floats,
    panel: Accumulator,
) -> int:
    """Panels of `left @ right`, or of `left^-1 right` from the first (1) or the last (-1) on."""
    weights, inverse, panels = np.zeros((LANES, LANES)), np.eye(LANES), len(out.spans)
    base, source = panel.slots.max() + 1, out if direction else right
    end = np.int64(out.spans.max())
    for turn in range(start, stop):
        index, count = panels - 1 - turn if direction < 0 else turn, 0
        entry, last = np.int64(left.spans[index, 0]), np.int64(left.spans[index, 1])
        if direction:
            for given in range(right.spans[index, 0], right.spans[index, 1]):
                slot, count = slot_of(panel, base, count, right.columns[given])
                store(panel.sums, slot, load(right.values, given))
        while entry < last:
            other, weights[:] = left.columns[entry] // LANES, 0.0
            while entry < last and left.columns[entry] // LANES == other:
                sign = -1.0 if direction else 1.0
                store(weights, left.columns[entry] % LANES, load(left.values, entry) * sign)
                entry += 1
            if direction and other == index:
                weights *= -1
                invert_block(weights if direction < 0 else weights.T.copy(), 0, inverse)
                inverse = inverse if direction < 0 else inverse.T.copy()
            else:
                first, final = source.spans[other]
                count = add_mixed(panel, base, count, weights, source, first, final)
        if end + count > len(out.values):
            panel.sums[:count] = 0.0
            return turn
        out.spans[index, 0], spread, floor = end, eight_rows(inverse, 0), load(least, index)
        for slot in range(count):
            value = weighted(spread, panel.sums, slot, repeated(0.0))
            store(panel.sums, slot, repeated(0.0))
            store(out.values, end, value)
            out.columns[end] = panel.used[slot]
            end += any_above(abs(value), floor)
        out.spans[index, 1], base = end, base + count
    return stop


def _combined(left: Panels, right: Panels, direction: int, least: Floats | None) -> Panels:
    floors = np.full(padded(left.height), np.inf)
    floors[: left.height] = 0 if least is None else least
    arguments = left, right, direction, floors.reshape(-1, LANES), Accumulator.of(right.width)
    return built_in_steps(
        left.height, right.width, lambda out, a, b: _combine(out, a, b, *arguments)
    )


def product(left: Sparse, right: Panels, least: Floats | None = None) -> Panels:
    """`left @ right`, without the entries whose every row i is under `least[i]`."""
    return _combined(Panels.of(left), right, 0, least)


def quotient(triangle: Panels, right: Panels, least: Floats, transposed: bool = False) -> Panels:
    """T^-1 R, or T'^-1 R, with entries left out as by `product`."""
    if transposed:
        return _combined(_transposed(triangle), right, 1, least)
    return _combined(triangle, right, -1, least)


@kernel
def _flip(matrix: Panels, ends: Ints, out: Panels) -> None:
    """Move `ends[p]` on by the entries of panel p of the transpose; write them if there is room."""
    for panel in range(len(matrix.spans)):
        other = -1
        for entry in range(matrix.spans[panel, 0], matrix.spans[panel, 1]):
            if matrix.columns[entry] // LANES != other:
                other = matrix.columns[entry] // LANES
                ends[other] += LANES
            for lane in range(LANES if len(out.values) else 0):
                place = ends[other] - LANES + lane
                out.columns[place] = LANES * panel + lane
                out.values[place, matrix.columns[entry] % LANES] = matrix.values[entry, lane]


def _transposed(triangle: Panels) -> Panels:
    counts = np.zeros(len(triangle.spans), np.int64)
    _flip(triangle, counts, triangle._replace(values=np.empty((0, LANES))))
    starts, total = np.cumsum(counts) - counts, counts.sum()
    spans = np.column_stack([starts, starts + counts]).astype(np.uint64)
    columns, values = np.empty(total, np.uint32), np.zeros((total, LANES))
    out = triangle._replace(spans=spans, columns=columns, values=values)
    _flip(triangle, starts, out)
    return out
