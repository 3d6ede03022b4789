"""The kernels of `Bands`: products and sweeps over a table of stencil terms.

Row t of the table holds two shifts, and stands for `values[i + shift 0] * x[i + shift 1]` in row
i of the matrix, `values` being all the bands end to end.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mrf.runtime.kernels import bare_subkernel, kernel
from mrf.runtime.streams import normal
from mrf.typing import Floats, Ints, Shape

CHUNK = 512  # rows; threads share out whole chunks, so their number does not change the rounding


def _block_subtracter(width: int) -> Any:
    """`total[at + k] -= all terms of row site + k`, for k below `width`, in vector registers.

    The compiler cannot vectorise that loop itself, as the number of terms is not known to it,
    and one pass for each term would load and store the total every time.
    """
    vector = ir.VectorType(ir.DoubleType(), width)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        total, values, x, terms = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args[:4], arguments, strict=False)
        )
        at, site = arguments[4:]

        def address(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

        running = cgutils.alloca_once_value(builder, builder.load(address(total, at), align=8))
        with cgutils.for_range_slice(builder, at.type(0), terms.nitems, at.type(2)) as (place, _):
            factors = []
            for column, array in enumerate((values, x)):
                shift = builder.load(builder.gep(terms.data, [builder.add(place, at.type(column))]))
                factors.append(builder.load(address(array, builder.add(site, shift)), align=8))
            product = builder.fmul(*factors, flags=["contract"])
            builder.store(builder.fsub(builder.load(running), product, flags=["contract"]), running)
        builder.store(builder.load(running), address(total, at), align=8)

    def typed(_typing: Any, total: Any, values: Any, x: Any, terms: Any, at: Any, site: Any) -> Any:
        return types.void(total, values, x, terms, types.int64, types.int64), build

    return intrinsic(typed)


def _multiply_add(_typing: Any, first: Any, second: Any, third: Any) -> Any:
    """One instruction where the processor has it: a recurrence runs at the pace of its latency."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return types.float64(first, second, third), build


_fused = intrinsic(_multiply_add)
_subtract_16, _subtract_4, _subtract_1 = map(_block_subtracter, (16, 4, 1))


@bare_subkernel
def _subtract_terms(
    total: Floats, start: int, values: Floats, terms: Ints, x: Floats, step: int
) -> None:
    """From `total[k]` subtract the terms of row `start + k`, going up or down as `step` says."""
    count, reach = total.size, 0
    for term in range(len(terms)):
        reach = max(reach, abs(terms[term, 1]))
    if start < reach or start + count + reach > x.size:
        for term in range(len(terms)):
            value, other = start + terms[term, 0], start + terms[term, 1]
            for at in range(max(0, -other), min(count, x.size - other)):
                total[np.uint64(at)] -= values[np.uint64(value + at)] * x[np.uint64(other + at)]
        return
    for done in range(0, count - 15, 16):
        at = done if step > 0 else count - 16 - done
        _subtract_16(total, values, x, terms, at, start + at)
    for done in range(count - count % 16, count - 3, 4):
        at = done if step > 0 else count - 4 - done
        _subtract_4(total, values, x, terms, at, start + at)
    for done in range(count - count % 4, count):
        at = done if step > 0 else count - 1 - done
        _subtract_1(total, values, x, terms, at, start + at)


@kernel
def subtract_product(
    first: int, last: int, values: Floats, terms: Ints, x: Floats, total: Floats
) -> None:
    """`total -= Q x` in these chunks of rows."""
    for start in range(first * CHUNK, last * CHUNK, CHUNK):
        _subtract_terms(total[start : start + CHUNK], start, values, terms, x, 1)


@kernel
def sweep(
    values: Floats, terms: Ints, layout: Shape, x: Floats, b: Floats, key: int, step: int
) -> None:
    """Gauss-Seidel in raster order, or against it for `step` -1; Gibbs if `key` is not negative.

    `terms` leaves out the diagonal and the `reach` sites just updated in the same line, which
    are all that the serial recurrence has to take. Band k links sites k apart in a line.
    """
    begin, end, stride, line, reach = layout
    sums, scale, near, far = np.zeros(line), np.zeros(line), np.zeros(line), np.zeros(line)
    for turn in range(0, end - begin, line):
        start = begin + turn if step > 0 else end - line - turn
        given, diagonal, out = b[start:], values[start:], x[start:]
        _subtract_terms(sums, start, values, terms, x, step)
        for site in range(line):
            scale[site] = 1 / diagonal[site] if diagonal[site] > 0 else 0.0
            sums[site] = (sums[site] + given[site]) * scale[site]
        if key >= 0:
            for site in range(line):
                sums[site] += np.sqrt(scale[site]) * normal(key, start + site)
        for band in range(1, min(reach, 2) + 1):
            shift = band if step > 0 else 0
            factors = near[shift:] if band == 1 else far[shift:]
            links, scales = values[band * stride + start :], scale[shift:]
            for site in range(line - band):
                factors[site] = links[site] * scales[site]
        if reach > 2:
            _long_recurrence(values[start:], stride, reach, step, sums, scale, out)
        else:
            _short_recurrence(step, sums, near, far, out)
        sums[:] = 0.0


@bare_subkernel
def _short_recurrence(step: int, sums: Floats, near: Floats, far: Floats, out: Floats) -> None:
    last = before_last = 0.0
    first = 0 if step > 0 else sums.size - 1
    for turn in range(sums.size):
        site = np.uint64(first + step * turn)
        rest = _fused(-far[site], before_last, sums[site])
        before_last, last = last, _fused(-near[site], last, rest)
        out[site] = last


@bare_subkernel
def _long_recurrence(
    values: Floats, stride: int, reach: int, step: int, sums: Floats, scale: Floats, out: Floats
) -> None:
    for turn in range(sums.size):
        site = turn if step > 0 else sums.size - 1 - turn
        out[site] = sums[site]
        for band in range(1, min(reach, turn) + 1):
            other = site - step * band
            out[site] -= scale[site] * values[band * stride + min(site, other)] * out[other]
