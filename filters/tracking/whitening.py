"""Cholesky elimination of the small dense systems that every tile and patch makes.

They have one or two hundred rows, where LAPACK spends most of its time outside its inner loop.
One pass here both factorises and solves, on blocks that stay in the processor's registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mrf.runtime.kernels import inner_kernel, vector_kernel
from mrf.typing import Floats

_BLOCK_ROWS, _BLOCK_COLUMNS = 4, 12


def _block_update(_typing: Any, *arguments: Any) -> Any:
    """target[row:, column:] -= source[first:last, row:]' source[first:last, column:], one block.

    Written in LLVM's vectors, as the compiler does not keep a block in registers by itself.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, source, row, column, first, last = values
        vector = ir.VectorType(ir.DoubleType(), _BLOCK_COLUMNS)
        fused = {"flags": ["contract"]}

        def address(which: int, down: Any, along: Any) -> Any:
            kind = signature.args[which]
            array = context.make_array(kind)(context, builder, (target, source)[which])
            return cgutils.get_item_pointer(context, builder, kind, array, [down, along])

        def line(which: int, down: Any) -> Any:
            return builder.bitcast(address(which, down, column), vector.as_pointer())

        rows = [builder.add(row, row.type(step)) for step in range(_BLOCK_ROWS)]
        lines = [line(0, down) for down in rows]
        sums = [cgutils.alloca_once_value(builder, builder.load(at, align=8)) for at in lines]
        everywhere = ir.VectorType(ir.IntType(32), _BLOCK_COLUMNS)(None)
        with cgutils.for_range(builder, last, start=first) as loop:
            right = builder.load(line(1, loop.index), align=8)
            for down, total in zip(rows, sums, strict=True):
                entry = builder.load(address(1, loop.index, down))
                left = builder.insert_element(vector(None), entry, row.type(0))
                term = builder.fmul(builder.shuffle_vector(left, left, everywhere), right, **fused)
                builder.store(builder.fsub(builder.load(total), term, **fused), total)
        for at, total in zip(lines, sums, strict=True):
            builder.store(builder.load(total), at, align=8)

    return types.void(*arguments[:2], *[types.intp] * 4), build


def _typed(
    typing: Any, target: Any, source: Any, row: Any, column: Any, first: Any, last: Any
) -> Any:
    return _block_update(typing, target, source)


_subtract_block = intrinsic(_typed)


@inner_kernel
def padded(size: int) -> int:
    """The columns that a system of `size` rows takes before its right-hand sides start."""
    return -(-size // _BLOCK_ROWS) * _BLOCK_ROWS


@vector_kernel
def new_system(size: int, sides: int) -> Floats:
    rows = padded(size)
    columns = -(-(rows + sides) // _BLOCK_COLUMNS) * _BLOCK_COLUMNS
    store = np.zeros(rows * columns + 8)
    start = (-(store.ctypes.data // 8)) % 8
    system = store[start : start + rows * columns].reshape(rows, columns)
    for spare in range(size, rows):
        system[spare, spare] = 1
    return system


@vector_kernel
def whiten(system: Floats) -> bool:
    rows, columns = system.shape
    for top in range(0, rows, _BLOCK_ROWS):
        for column in range(top - top % _BLOCK_COLUMNS, columns, _BLOCK_COLUMNS):
            _subtract_block(system, system, top, column, 0, top)
        start = top - top % _BLOCK_COLUMNS
        for row in range(top, top + _BLOCK_ROWS):
            for column in range(start, columns, _BLOCK_COLUMNS):
                pass
            line = system[row, start:]
            for above in range(top, row):
                weight, other = system[above, row], system[above, start:]
                for at in range(len(line)):
                    line[at] -= weight * other[at]
            if not system[row, row] > 0:
                return False
            scale = 1 / np.sqrt(system[row, row])
            for at in range(len(line)):
                line[at] *= scale
    return True
