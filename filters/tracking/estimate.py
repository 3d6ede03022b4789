"""From a stack with gaps to its mean and error map."""

from dataclasses import dataclass

import numpy as np

from filters.tracking.fitting import fit
from filters.tracking.local_kriging import LocalKriging
from filters.tracking.stack import Stack
from filters.tracking.tracking_model import TrackingModel
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats

_NEIGHBOURS = 200  # set by trial
_ERRORS_A_SCALE = 12  # leave-one-out errors in the window that rescales an error bar
_PRIOR_ERRORS = 4.0  # the weight, in such errors, of the scale of the whole stack
_FEWEST_ERRORS = 40  # set by trial


@dataclass(frozen=True, repr=False, eq=False)
class Tracked:
    """The estimate of every frame.

    Attributes
    ----------
    mean, std : (frames, rows, columns) arrays
        NaN outside the domain. `std` is that of the field, without the noise of a measurement.
    model : TrackingModel
    smoothed : bool
    """

    mean: Floats
    std: Floats
    model: TrackingModel
    smoothed: bool

    def __repr__(self) -> str:
        frames, rows, columns = self.mean.shape
        done = "Smoothed" if self.smoothed else "Filtered"
        return (
            f"{done} {frames:,} frames of {rows} x {columns}; median std "
            f"{np.nanmedian(self.std):.3g}\n{self.model}"
        )


def _error_scales(errors: Floats, share: float, smooth: bool) -> Floats:
    """Factors on the variances, from the standardised leave-one-out errors nearby.

    Real fields are rougher in some places and seasons than in others, and the model is not.
    """
    from scipy import ndimage

    seen = np.isfinite(errors)
    if seen.sum() < _FEWEST_ERRORS:
        return np.ones(errors.shape)
    squares = np.where(seen, errors, 0) ** 2
    width = np.sqrt(_ERRORS_A_SCALE / (4 * np.pi * share) / 2)
    sums = [
        ndimage.gaussian_filter(part, (0, width, width), mode="constant")
        for part in (squares, 1.0 * seen)
    ]
    weights = 0.5 ** np.abs(np.arange(-4, 5)) * (np.arange(-4, 5) <= (4 if smooth else 0))
    total, count = (
        4 * np.pi * width**2 * ndimage.correlate1d(part, weights, 0, mode="constant")
        for part in sums
    )
    return np.asarray((total + _PRIOR_ERRORS * squares[seen].mean()) / (count + _PRIOR_ERRORS))


def estimate(
    values: Floats,
    inside: Bools,
    *,
    smooth: bool,
    model: TrackingModel | None,
    noise_std: float | None,
    drift: Floats | None,
) -> Tracked:
    """The work of `gibbsfield.track`, on checked arguments."""
    if model is None and np.nanmin(values) == np.nanmax(values):
        level = np.broadcast_to(np.where(inside, np.nanmin(values), np.nan), values.shape)
        return Tracked(level.copy(), 0 * level, TrackingModel(float(np.nanmin(values))), smooth)
    with serial_blas():
        model = fit(values, noise_std, drift) if model is None else model
        kriging = LocalKriging(
            Stack(values - model.mean, model.swing_unit), model, inside, _NEIGHBOURS
        )
        # What lasts is measured on a first pass, for a smoother to use in the frames before.
        passes = [False, True] if smooth and kriging.remembers else [smooth]
        with progress("Tracking", len(passes) * len(values)) as advance:
            for both_ways in passes:
                kriging.sweep(both_ways, advance)
    variance = np.maximum(kriging.variance, 0)
    variance *= np.where(np.isnan(values), _error_scales(kriging.errors, kriging.share, smooth), 1)
    return Tracked(kriging.mean + model.mean, np.sqrt(variance), model, smooth)
