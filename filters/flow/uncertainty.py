"""An error bar for each pixel's flow.

The field's own variances are far too small: most of the error lies at motion boundaries and in
covered pixels, which no linearised model sees. So the variance is put together from the data term
near a pixel and from how much the flow varies there. The weights were fitted to the true flow of
seven scenes, clean and noisy, so that 95% of all errors lie within 1.96 standard deviations.
"""

import numpy as np

from filters.flow.refinement import PairFlow
from filters.flow.resampling import PlaneStack, blur, lands_inside
from mrf.typing import Floats

_WIDE_WINDOW, _NEAR_SCATTER, _UNSURE_SCATTER, _LEAVING_SCATTER = 55.0, 6.0, 3.6, 25.0  # fitted


def _scatter(flow: PlaneStack, width: float) -> PlaneStack:
    return blur((flow - blur(flow, width)) ** 2, width)


def _window_variance(precision: PlaneStack, width: float) -> Floats:
    """The variances of a flow that is constant over a window, and no larger than the picture."""
    uu, uv, vv = 4 * np.pi * width**2 * blur(precision, width).astype(np.float64)
    floor = _WIDE_WINDOW / max(uu.shape) ** 2
    determinant = np.maximum(uu * vv - uv**2, 0) + floor * (uu + vv + floor)
    variances: Floats = (np.stack([vv, uu]) + floor) / determinant
    return variances


def standard_deviation(estimate: PairFlow) -> Floats:
    """The standard deviations of u and v, as two planes."""
    flow, precision = estimate.flow, estimate.data_term[:3]
    wide_scatter = _scatter(flow, 5)
    variance = _WIDE_WINDOW * _window_variance(precision, 10)
    variance += _NEAR_SCATTER * _scatter(flow, 1.5)
    variance += _UNSURE_SCATTER * np.sqrt(_window_variance(precision, 3) * wide_scatter)
    variance += _LEAVING_SCATTER * (1 - lands_inside(flow)) * wide_scatter
    return np.sqrt(variance)
