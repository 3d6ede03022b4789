"""Sparse matrices as kernels build and read them, a row at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf.runtime.kernels import inner_kernel, vector_kernel
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Sparse

_ROWS_A_CALL = 16384  # so that Ctrl-C is seen within a second
_FIRST_ROOM = 160  # entries a row; pages that are never written cost nothing


class Rows(NamedTuple):
    """Row i is `values[starts[i]:starts[i + 1]]`. Unsigned indices spare numba a sign test."""

    starts: NDArray[np.uint64]
    columns: NDArray[np.uint32]
    values: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> "Rows":
        columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(matrix.indptr.astype(np.uint64), columns, matrix.data)

    @property
    def size(self) -> int:
        return self.starts.size - 1

    def matrix(self, width: int | None = None) -> Sparse:
        """The same memory as a `csr_array`."""
        kind = np.int32 if self.values.size < 2**31 else np.int64
        result = sparse.csr_array((self.size, width or self.size))
        result.indptr, result.data = self.starts.astype(kind), self.values
        result.indices = self.columns.view(np.int32).astype(kind, copy=False)
        return result

    def leading(self) -> Floats:
        """Each row's first entry, which in a triangular factor is on the diagonal."""
        return self.values[self.starts[:-1]]


def built_in_steps(size: int, widest: int, extend: Callable[[Rows, int, int], int]) -> Rows:
    """Rows from `extend(out, done, stop)`, which gives up early if `widest` entries do not fit."""
    room = min(_FIRST_ROOM, widest) * size + widest
    out = Rows(np.zeros(size + 1, np.uint64), np.empty(room, np.uint32), np.empty(room))
    done = 0
    while done < size:
        stop = min(done + _ROWS_A_CALL, size)
        done = extend(out, done, stop)
        if done < stop:
            used, room = int(out.starts[done]), 2 * room
            require_memory(18.0 * room, "the filter's factor", "use a coarser grid")
            larger = Rows(out.starts, np.empty(room, np.uint32), np.empty(room))
            larger.columns[:used], larger.values[:used] = out.columns[:used], out.values[:used]
            out = larger
    used = int(out.starts[-1])
    return Rows(out.starts, out.columns[:used], out.values[:used])


class Accumulator(NamedTuple):
    """A dense row, with the list of the columns that the row numbered `marks[column]` has used."""

    sums: Floats
    marks: NDArray[np.int32]
    used: NDArray[np.uint32]

    @classmethod
    def of(cls, width: int) -> "Accumulator":
        return cls(np.zeros(width), np.full(width, -1, np.int32), np.empty(width + 1, np.uint32))


@inner_kernel
def add_scaled(
    row: Accumulator, mark: int, count: np.uint64, rows: Rows, first: Any, stop: Any, scale: float
) -> np.uint64:
    """Add a run of entries to the row, and give its new number of columns."""
    for entry in range(np.uint64(first), np.uint64(stop)):
        column = rows.columns[entry]
        row.sums[column] += scale * rows.values[entry]
        if row.marks[column] != mark:
            row.marks[column] = mark
            row.used[count] = column
            count += np.uint64(1)
    return count


@vector_kernel
def squared_lengths(rows: Rows) -> Floats:
    lengths = np.empty(rows.starts.size - 1)
    for row in range(lengths.size):
        total = 0.0
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            total += rows.values[entry] ** 2
        lengths[row] = total
    return lengths
