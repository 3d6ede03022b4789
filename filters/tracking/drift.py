"""A first guess at the drift, from the correlation of successive frames' detail."""

import numpy as np

from filters.tracking.stack import Stack
from mrf.typing import Floats

_LARGEST_DRIFT = 16  # cells a frame; set by trial
_MOST_CELLS = 2_000_000  # bounds the time of the transforms


def _detail(stack: Stack, frames: slice, width: float) -> tuple[Floats, Floats]:
    """What changes in the observed cells, less its local average; and where that is known."""
    from scipy import ndimage

    seen = stack.observed[frames].astype(float)
    values = np.nan_to_num(stack.values[frames])
    weight = ndimage.gaussian_filter(seen, (0, width, width))
    average = ndimage.gaussian_filter(values, (0, width, width)) / np.maximum(weight, 1e-12)
    return seen * (values - average), seen


def guess_drift(stack: Stack) -> Floats:
    """The shift, in whole cells, at which a frame is most like the next."""
    from scipy import fft, ndimage

    count, rows, columns = stack.values.shape
    span = min(count, max(_MOST_CELLS // (rows * columns), 4))
    busiest = np.convolve(stack.observed.sum(axis=(1, 2)), np.ones(span), "valid").argmax()
    detail, seen = _detail(stack, slice(busiest, busiest + span), 2 / np.sqrt(stack.share) + 2)
    reach = np.minimum(_LARGEST_DRIFT, np.array([rows, columns]) // 3)
    padded = (rows + reach[0], columns + reach[1])
    window = np.ix_(*(np.arange(-side, side + 1) for side in reach))

    def sums(frames: Floats) -> Floats:
        transforms = fft.rfft2(frames, padded)
        products = fft.irfft2((transforms[1:] * transforms[:-1].conj()).sum(axis=0), padded)
        smoothed: Floats = ndimage.gaussian_filter(products[window], 0.7)
        return smoothed

    pairs = sums(seen)
    correlation = sums(detail) / (pairs + 0.1 * pairs.mean() + 1)
    # A pattern that stays put correlates alike both ways; one that moves does not.
    lopsided = correlation - np.maximum(correlation[::-1, ::-1], 0)
    best = np.unravel_index(np.argmax(lopsided), lopsided.shape)
    return np.array(best - reach, float)
