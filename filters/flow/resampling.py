"""Filtering and resampling of image planes, held as float32 (planes, rows, columns)."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mrf.runtime.kernels import vector_kernel, vector_subkernel
from mrf.runtime.threads import in_ranges

PlaneStack: TypeAlias = NDArray[np.floating[Any]]

ALONG_ROW, ALONG_COLUMN = 2, 1
_DERIVATIVE = np.array([1, -8, 0, 8, -1], np.float32) / 12
_PIXELS_FOR_A_THREAD = 20_000  # set by trial
_WIDEST_BLUR = 5  # wider ones are done on a coarser grid; set by trial


def grain(planes: PlaneStack) -> int:
    """The fewest rows that are worth a thread of their own."""
    return 1 + _PIXELS_FOR_A_THREAD // int(planes.shape[-1])


@vector_kernel
def _correlate(planes: PlaneStack, taps: PlaneStack, axis: int, out: PlaneStack) -> None:
    count, rows, columns = planes.shape
    reach = len(taps) // 2
    padded = np.empty(columns + 2 * reach, np.float32)
    for plane in range(count):
        for row in range(rows):
            line, target = planes[plane, row], out[plane, row]
            if axis == ALONG_ROW:
                inner = padded[reach:]
                for column in range(columns):
                    inner[column] = line[column]
                for extra in range(reach):
                    padded[extra], inner[columns + extra] = line[0], line[columns - 1]
            for tap in range(len(taps)):
                if axis == ALONG_ROW:
                    source = padded[tap:]
                else:
                    source = planes[plane, min(max(row + tap - reach, 0), rows - 1)]
                weight = taps[tap]
                for column in range(columns):
                    target[column] += weight * source[column]


def _filtered(planes: PlaneStack, taps: PlaneStack, axis: int) -> PlaneStack:
    out = np.zeros(planes.shape, np.float32)
    _correlate(np.ascontiguousarray(planes, np.float32), taps, axis, out)
    return out


def gradient(planes: PlaneStack) -> tuple[PlaneStack, PlaneStack]:
    """Five-point derivatives to the right and downwards."""
    return _filtered(planes, _DERIVATIVE, ALONG_ROW), _filtered(planes, _DERIVATIVE, ALONG_COLUMN)


def blur(planes: PlaneStack, width: float) -> PlaneStack:
    """Convolve with a Gaussian of standard deviation `width`, repeating the border."""
    if width > _WIDEST_BLUR:
        coarse = tuple(int(np.ceil(2 * side / width)) for side in planes.shape[1:])
        fine = planes.shape[1:]
        while planes.shape[1:] != coarse:
            halved = tuple(np.maximum(np.array(planes.shape[1:]) // 2, coarse))
            planes = resize(planes, halved)
        return resize(blur(planes, 1.9), fine)
    reach = int(np.ceil(2.5 * width))
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    return _filtered(_filtered(planes, taps, ALONG_ROW), taps, ALONG_COLUMN)


def resize(planes: PlaneStack, shape: tuple[int, ...]) -> PlaneStack:
    """Resample bilinearly to `shape` over the same extent, blurring first if that is smaller."""
    shrink = planes.shape[2] / shape[1]
    if shrink > 1:
        planes = blur(planes, 0.6 * np.sqrt(shrink**2 - 1))
    for axis, side in zip((ALONG_COLUMN, ALONG_ROW), shape, strict=True):
        last = planes.shape[axis] - 1
        places = np.clip((np.arange(side) + 0.5) * (last + 1) / side - 0.5, 0, last)
        lower = places.astype(np.intp)
        share = (places - lower).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
        below, above = planes.take(lower, axis), planes.take(np.minimum(lower + 1, last), axis)
        planes = below + share * (above - below)
    return planes


def resize_flow(flow: PlaneStack, shape: tuple[int, ...]) -> PlaneStack:
    """Resample a flow (u, v), and express it in the new pixels."""
    stretch = np.array([shape[1] / flow.shape[2], shape[0] / flow.shape[1]], np.float32)
    return resize(flow, shape) * stretch[:, None, None]


@vector_subkernel
def _cubic(share: float) -> tuple[float, float, float, float]:
    rest = 1 - share
    bend = share * rest
    near, far = rest + bend * (1 - 1.5 * share), share + bend * (1 - 1.5 * rest)
    return -0.5 * bend * rest, near, far, -0.5 * bend * share


@vector_kernel
def _warp(start: int, stop: int, planes: PlaneStack, flow: PlaneStack, out: PlaneStack) -> None:
    count, rows, columns = planes.shape
    for row in range(start, stop):
        for column in range(columns):
            x = min(max(column + flow[0, row, column], 0.0), columns - 1.0)
            y = min(max(row + flow[1, row, column], 0.0), rows - 1.0)
            left, top = int(x), int(y)
            a, b, c, d = _cubic(x - left)
            down = _cubic(y - top)
            before = max(left - 1, 0)
            after, beyond = min(left + 1, columns - 1), min(left + 2, columns - 1)
            for plane in range(count):
                total = 0.0
                for tap in range(4):
                    line = min(max(top + tap - 1, 0), rows - 1)
                    total += down[tap] * (
                        a * planes[plane, line, before]
                        + b * planes[plane, line, left]
                        + c * planes[plane, line, after]
                        + d * planes[plane, line, beyond]
                    )
                out[plane, row, column] = total


def warp(planes: PlaneStack, flow: PlaneStack) -> PlaneStack:
    """The planes at each pixel plus its flow, by cubic convolution.

    It is not `filters.warp`, as a matrix would be built for every flow and used once. Measured on
    one core: a warp of 3 x 388 x 584 values, and the whole estimator with that warp in its
    constraints, on RubberWhale, Dimetrodon and Venus.

    =========================  =====  =========  ===================
    warp                       alone  estimator  end-point error, px
    =========================  =====  =========  ===================
    this                       8 ms   1.7 s      0.084, 0.080, 0.259
    `filters.warp`, linear     66 ms  3.9 s      0.089, 0.085, 0.285
    `map_coordinates`, linear  16 ms  1.8 s      0.088, 0.085, 0.285
    `map_coordinates`, spline  47 ms  2.7 s      0.075, 0.080, 0.239
    =========================  =====  =========  ===================

    The spline is up to a tenth more accurate, but its prefilter spreads one NaN over the picture.
    """
    out = np.empty(planes.shape, np.float32)
    in_ranges(_warp, planes.shape[1], planes, flow, out, grain=grain(planes))
    return out


def lands_inside(flow: PlaneStack) -> PlaneStack:
    """One where a pixel plus its flow is well in the picture, falling to zero at the border."""
    _, rows, columns = flow.shape
    x = flow[0] + np.arange(columns, dtype=np.float32)
    y = flow[1] + np.arange(rows, dtype=np.float32)[:, None]
    margin = np.minimum(np.minimum(x, columns - 1 - x), np.minimum(y, rows - 1 - y))
    inside: PlaneStack = np.clip(margin, 0, 1)
    return inside


def dot(first: PlaneStack, second: PlaneStack) -> PlaneStack:
    """The sum over planes of the product, as one (rows, columns) array."""
    product: PlaneStack = np.einsum("kij,kij->ij", first, second)
    return product
