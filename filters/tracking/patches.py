"""A cheap likelihood: the exact one of a few dozen patches of space-time, taken as independent."""

from dataclasses import dataclass

import numpy as np

from filters.tracking.covariance import Covariance, Derivatives
from filters.tracking.stack import Stack, tile_side
from filters.tracking.templates import FarField, nearby, template
from filters.tracking.tracking_model import TrackingModel
from mrf.typing import Floats

_PATCH_POINTS = 160  # set by trial
_MOST_PATCHES = 56  # set by trial
_LAGS = (0, 1, 2, 3, 6, 11, 18)  # the long ones tell what lasts from what is only slow


@dataclass(frozen=True)
class Slopes:
    """The derivatives of minus the log-likelihood."""

    by_spectra: Floats
    by_placement: Floats
    by_noise: float


class Patches:
    """Neighbourhoods like those that the tiles will use, spread evenly over the data."""

    def __init__(self, stack: Stack, share: float, drift: Floats) -> None:
        cells = np.flatnonzero(stack.observed)
        side = tile_side(share)
        lags = sorted({sign * lag for lag in _LAGS for sign in (-1, 1)})
        offsets = template(side, _PATCH_POINTS, share, lags, lasting=True)
        count = min(_MOST_PATCHES, 1 + 4 * (len(cells) // _PATCH_POINTS))
        chosen = []
        for centre in cells[
            ((np.arange(count) * (np.sqrt(5) - 1) / 2 + 0.5) % 1 * len(cells)).astype(int)
        ]:
            frame, row, column = (int(at) for at in np.unravel_index(centre, stack.values.shape))
            corner = (frame, row - side // 2, column - side // 2)
            near = nearby(stack.observed, offsets, corner, drift, _PATCH_POINTS)
            chosen.append(
                np.union1d(near, FarField(stack.observed, frame, side).about(*corner[1:]))
            )
        if len(cells) <= 2 * _PATCH_POINTS:
            chosen = [cells]
        self.points = [stack.points(patch) for patch in chosen]
        self.values = [stack.values.flat[patch] for patch in chosen]
        self.lags = 1 + int(max(np.ptp(points[0]) for points in self.points))
        self.size = len(np.unique(np.concatenate(chosen)))
        self._weight = self.size / sum(map(len, chosen))  # no datum counts twice on average

    def cost(self, model: TrackingModel) -> tuple[float, Slopes]:
        """Minus the log-likelihood, up to a constant, and its derivatives."""
        covariance = Covariance(model, self.lags)
        derivatives = Derivatives(covariance)
        total = by_noise = 0.0
        for points, values in zip(self.points, self.values, strict=True):
            kriging = covariance.kriging(points, covariance.noise)
            total += np.log(kriging.stds).sum()
            matrix = kriging.precision()
            solution = matrix @ values + values @ matrix - matrix.diagonal() * values
            total += values @ solution / 2
            matrix -= np.outer(solution, solution)
            derivatives.add(points, matrix)
            by_noise += matrix.trace()
        half = self._weight / 2
        slopes = half * derivatives.by_spectra, half * derivatives.by_placement, half * by_noise
        return self._weight * total, Slopes(*slopes)
