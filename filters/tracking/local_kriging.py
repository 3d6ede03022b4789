"""The posterior of each tile of each frame, given the observations that matter most to it.

Recent frames enter as they are. Older ones enter through one summary a cell of what lasts: each
observation, less the passing parts as predicted without it, measures the lasting parts there.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from filters.tracking.covariance import TIMELESS, Covariance
from filters.tracking.stack import Stack, density, tile_side
from filters.tracking.templates import FarField, nearby, template
from filters.tracking.tracking_model import WIDTHS, TrackingModel
from mrf.runtime.threads import thread_map
from mrf.typing import Bools, Floats, Ints

_HISTORY = 240  # frames that a summary reaches over
_LASTING_SHARE = 0.05  # of the variance between data, above which a pattern is worth remembering


class LocalKriging:
    """One sweep or two through a stack. `errors` are the standardised leave-one-out errors."""

    def __init__(self, stack: Stack, model: TrackingModel, inside: Bools, neighbours: int) -> None:
        self.stack, self.inside = stack, inside
        self.share = density(stack)
        self.side = tile_side(self.share)
        self.wanted = max(neighbours * self.side // 8, 2 * self.side**2)
        self.window = int(np.clip(self.wanted / (4 * self.share * (self.side + 2) ** 2), 2, 24))
        self.covariance = Covariance(model, 2 * self.window + 1)
        self.drift = np.array(model.drift, float)
        detail = -np.expm1(-0.5 / (self.share * WIDTHS**2))
        spectra = model.spectra(1) @ detail
        self.lasting = spectra[:2, 1].sum() > _LASTING_SHARE * spectra[:, 0].sum()
        self.swing_detail = model.swing.variances() @ detail
        self.remembers = self.lasting and len(stack.values) > self.window + 1
        self.mean, self.variance, self.errors = np.full((3, *stack.values.shape), np.nan)
        if self.remembers:
            self.measured = np.zeros(stack.values.shape)
            self.measured_noise = np.full(stack.values.shape, np.inf)

    def sweep(self, smooth: bool, advance: Callable[[float], None]) -> None:
        """Estimate every frame from those before it, or from those on both sides."""
        lags = range(-self.window, self.window + 1 if smooth else 1)
        offsets = template(self.side, self.wanted, self.share, lags, self.lasting)
        rows, columns = self.inside.shape
        corners = [
            (row, column)
            for row in range(0, rows, self.side)
            for column in range(0, columns, self.side)
            if self.inside[row : row + self.side, column : column + self.side].any()
        ]
        for frame in range(len(self.mean)):
            far = FarField(self.stack.observed, frame, self.side)
            summaries = self._summaries(frame, smooth) if self.remembers else None
            thread_map(partial(self._tile, frame, offsets, far, summaries), corners)
            advance(1)

    def _summaries(self, frame: int, smooth: bool) -> Floats:
        """For each cell: a measure of what lasts, its swing factor, and its noise variance."""
        reach = _HISTORY // 2 if smooth else _HISTORY
        others = np.arange(max(frame - reach, 0), min(frame + reach * smooth, len(self.mean)))
        sums = np.zeros((4, *self.inside.shape))
        for other in others[np.abs(others - frame) > self.window]:
            swing, seen = self.stack.swings[other], self.stack.observed[other]
            noise = self.measured_noise[other][seen]
            # Frames at a like level say most about this one.
            weight = 1 / (noise + self.swing_detail * (swing - self.stack.swings[frame]) ** 2)
            terms = self.measured[other][seen] * weight, swing * weight, noise * weight**2, weight
            sums[:, seen] += terms
        total = np.where(sums[3] > 0, sums[3], np.nan)
        return np.stack([sums[0] / total, sums[1] / total, sums[2] / total**2]).reshape(3, -1)

    def _data(
        self, frame: int, corner: tuple[int, int], cells: Ints, summaries: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """The points, values and noise variances of observations, and of the summaries nearby."""
        points, values = self.stack.points(cells), self.stack.values.flat[cells]
        noises = np.full(len(cells), self.covariance.noise)
        if summaries is None:
            return points, values, noises
        offsets = points[1:3] - (np.array(corner)[:, None] + (self.side - 1) / 2)
        close = (points[0] == frame) & (np.abs(offsets).max(axis=0) < self.side + 1)
        places = np.union1d(self._places(corner), cells[close] % self.inside.size)
        places = places[~np.isnan(summaries[0, places])]
        measured, swings, noise = summaries[:, places]
        timeless = np.broadcast_arrays(TIMELESS, *divmod(places, self.inside.shape[1]), swings)
        noise = np.maximum(noise, self.covariance.least_noise)
        return np.hstack([points, timeless]), np.append(values, measured), np.append(noises, noise)

    def _places(self, corner: tuple[int, int]) -> Ints:
        """The flat indices within a frame of a tile's cells that are in the domain."""
        rows, columns = np.nonzero(self.inside[tuple(slice(at, at + self.side) for at in corner)])
        places: Ints = (rows + corner[0]) * self.inside.shape[1] + columns + corner[1]
        return places

    def _tile(
        self,
        frame: int,
        offsets: Ints,
        far: FarField,
        summaries: Floats | None,
        corner: tuple[int, int],
    ) -> None:
        stack, covariance = self.stack, self.covariance
        near = nearby(stack.observed, offsets, (frame, *corner), self.drift, self.wanted)
        cells = np.union1d(near, far.about(*corner))
        points, values, noises = self._data(frame, corner, cells, summaries)
        targets = frame * self.inside.size + self._places(corner)
        prior = covariance.variance(stack.swings[frame])
        if not len(values):
            self.mean.flat[targets], self.variance.flat[targets] = 0, prior
            return
        seen = stack.observed.flat[targets]
        own = targets[seen]
        cross = covariance.between(stack.points(targets), points)
        blocks = [values[None], cross[~seen], np.eye(len(values))[np.searchsorted(cells, own)]]
        if self.remembers:
            timeless = stack.points(own)
            timeless[0] = TIMELESS
            blocks.append(cross[seen] - covariance.between(timeless, points))
        white = covariance.kriging(points, noises).whitened(np.concatenate(blocks))
        data, (hidden, units, passing) = (
            white[0],
            np.split(white[1:], [(~seen).sum(), len(targets)]),
        )

        self.mean.flat[targets[~seen]] = hidden @ data
        self.variance.flat[targets[~seen]] = prior - _dots(hidden, hidden) + covariance.least_noise
        # An observed cell follows from its leave-one-out error, without cancellation.
        precision = _dots(units, units)
        error = units @ data / precision
        shrink = covariance.noise * precision
        self.mean.flat[own] = stack.values.flat[own] - shrink * error
        self.variance.flat[own] = covariance.noise * (1 - shrink)
        self.errors.flat[own] = error * np.sqrt(precision)
        if self.remembers:
            overlap = _dots(passing, units)
            fleeting = prior - covariance.variance(stack.swings[frame], lasting=True)
            unknown = fleeting + overlap**2 / precision - _dots(passing, passing)
            self.measured.flat[own] = stack.values.flat[own] - (passing @ data - overlap * error)
            self.measured_noise.flat[own] = np.maximum(unknown, 0) + covariance.noise


def _dots(first: Floats, second: Floats) -> Floats:
    dots: Floats = np.einsum("ij,ij->i", first, second)
    return dots
