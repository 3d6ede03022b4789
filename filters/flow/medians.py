"""Median filters, which remove a flow's outliers and move its edges onto the picture's."""

import numpy as np

from filters.flow.resampling import PlaneStack, blur, grain
from mrf.runtime.kernels import vector_kernel
from mrf.runtime.threads import in_ranges

_REACH, _STRIDE = 3, 2  # a window of 13 pixels; set by trial
_TAPS = (2 * _REACH + 1) ** 2
_PADDED_TAPS = 56  # the next multiple of 8, for SIMD
_EDGE_STEP = 0.05  # pixels of flow a pixel; set by trial


def _median_of_five(
    a: PlaneStack, b: PlaneStack, c: PlaneStack, d: PlaneStack, e: PlaneStack
) -> PlaneStack:
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))


def median(flow: PlaneStack) -> PlaneStack:
    """The median of five along rows, then along columns."""
    _, rows, columns = flow.shape
    padded = np.pad(flow, ((0, 0), (2, 2), (2, 2)), mode="edge")
    across = _median_of_five(*(padded[:, :, shift : shift + columns] for shift in range(5)))
    return _median_of_five(*(across[:, shift : shift + rows] for shift in range(5)))


@vector_kernel
def _weighted_median(
    start: int,
    stop: int,
    flow: PlaneStack,
    guide: PlaneStack,
    trust: PlaneStack,
    steep: PlaneStack,
    out: PlaneStack,
) -> None:
    count, rows, columns = guide.shape
    weights, values = np.zeros(_PADDED_TAPS, np.float32), np.zeros((2, _PADDED_TAPS), np.float32)
    for row in range(start, stop):
        for column in range(columns):
            if steep[row, column] < _EDGE_STEP:
                continue
            taps, half = 0, np.float32(0)
            for down in range(-_REACH, _REACH + 1):
                y = min(max(row + _STRIDE * down, 0), rows - 1)
                for along in range(-_REACH, _REACH + 1):
                    x = min(max(column + _STRIDE * along, 0), columns - 1)
                    unlike = np.float32(1)
                    for plane in range(count):
                        unlike += (guide[plane, y, x] - guide[plane, row, column]) ** 2
                    weights[taps] = trust[y, x] / (unlike * unlike)
                    values[0, taps], values[1, taps] = flow[0, y, x], flow[1, y, x]
                    half += np.float32(0.5) * weights[taps]
                    taps += 1
            for part in range(2):
                # The least value with half of the weight at or below it.
                low, high = np.float32(-np.inf), np.float32(np.inf)
                for tap in range(_TAPS):
                    value = values[part, (20 * tap + _TAPS // 2) % _TAPS]  # scattered, centre first
                    if low < value < high:
                        below = np.float32(0)
                        for other in range(_PADDED_TAPS):
                            below += weights[other] * np.float32(values[part, other] <= value)
                        if below >= half:
                            high = value
                        else:
                            low = value
                out[part, row, column] = high


def guided_median(flow: PlaneStack, guide: PlaneStack, trust: PlaneStack) -> PlaneStack:
    """Near the flow's edges, the median over trusted pixels that look alike in `guide`."""
    steep = np.zeros(flow.shape[1:], np.float32)
    steep[:, 1:] += np.abs(np.diff(flow, axis=2)).sum(axis=0)
    steep[1:] += np.abs(np.diff(flow, axis=1)).sum(axis=0)
    out = flow.copy()
    arguments = flow, guide, trust, blur(steep[None], 1.5)[0], out
    in_ranges(_weighted_median, flow.shape[1], *arguments, grain=grain(flow))
    return out
