"""A map of local roughness, from the sizes of the data's leave-one-out errors."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mrf.fitting.surface_model import Roughness, SurfaceModel
from mrf.fitting.withheld import Gaps, Layout, spread_sample
from mrf.gaussian.neighbourhoods import Neighbourhoods
from mrf.typing import Bools, Floats, Ints

#: The factor on a model's amplitude at each of some points.
RoughnessAt = Callable[[Floats], Floats]

_NEAREST = 12
_FOLD = 0.15  # of the data: as many may be dropped at once
_SAMPLED = 20_000  # data whose errors are found: about a second's work
_STATIONS = 4000  # evenly spread data, each of which pools the errors around it
_NEIGHBOURS = (48, 96)  # fewer would foretell errors better, but their noise bends the mean
_POWERS = tuple(power / 10 for power in range(4, 14))
_FEW = 200  # data: with fewer, the neighbours are fewer in proportion
_DOUBT = 1.0  # errors of the usual size that join each local mean
_LIMITS = (0.03, 10.0)  # beyond their ratio, a lattice's precision would lose too many digits
_LARGEST = 6  # standard deviations: no error counts for more
_WORTH = 3  # standard errors by which varying roughness must score better
_DIRECT, _SIDE = 40_000, 192  # more points in the plane are read from a raster of this side


def stationary(points: Floats) -> Floats:
    return np.ones(len(points))


class ErrorSizes:
    """Leave-one-out errors over their stationary standard deviations, pooled at stations."""

    def __init__(self, layout: Layout, model: SurfaceModel, values: Floats) -> None:
        self._layout, self._model, self._values = layout, model, values
        self._sample = spread_sample(len(values), _SAMPLED)
        self._others = layout.others(self._sample, _NEAREST)
        self._stations = np.sort(layout.near.coarse_first[:_STATIONS])
        self._near = Neighbourhoods(layout.places[self._stations])
        self._homes = self._near.nearest(layout.places[self._sample], 1)[:, 0]
        self._sizes = self._measured(self._sample, self._others)
        self._pools = self._pooled(self._sizes)

    def _measured(self, data: Ints, others: Ints) -> Floats:
        errors, stds = self._layout.predict(self._model, self._values, data, others)
        return np.where(np.isfinite(stds), abs(errors) / stds, np.nan)

    def _pooled(self, sizes: Floats) -> Floats:
        """Each station's sum, in units of the mean size, and its count."""
        parts = np.nan_to_num(sizes) / (np.nanmean(self._sizes) or 1.0), ~np.isnan(sizes)
        return np.array([np.bincount(self._homes, part, self._stations.size) for part in parts])

    def _without(self, dropped: Ints) -> Floats:
        """The pools as they would be without some data, which would else vouch for themselves."""
        is_dropped = np.append(np.isin(np.arange(len(self._values)), dropped), False)
        leaning, sizes = is_dropped[self._others].any(axis=1), self._sizes.copy()
        others = -np.sort(-np.where(is_dropped[self._others], -1, self._others)[leaning], axis=1)
        sizes[leaning] = self._measured(self._sample[leaning], others)
        return self._pooled(np.where(is_dropped[self._sample], np.nan, sizes))

    def _local(
        self, places: Floats, near: Ints, usable: Bools, count: int, pools: Floats
    ) -> Floats:
        """The mean over the nearest `count` usable stations, by a weight that fades to the last."""
        distances = np.linalg.norm(self._near.points[near] - places[:, None], axis=2)
        usable = usable & (usable.cumsum(axis=1) <= count)
        reach = np.maximum((distances * usable).max(axis=1, keepdims=True), 1e-300)
        weights = usable * (1 - np.minimum(distances / reach, 1) ** 2) ** 2
        total, weight = (weights * pools).sum(axis=2)
        # Shrunk on a logarithmic scale, so that a plain can be far smoother than the usual.
        return np.asarray(
            np.maximum(total / np.maximum(weight, 1e-300), 1e-6) ** (weight / (weight + _DOUBT))
        )

    def at(self, rule: Roughness, points: Floats) -> Floats:
        """The factor on the amplitude."""
        if len(points) > _DIRECT and points.shape[1] == 2:
            from scipy.ndimage import map_coordinates

            low, step = points.min(axis=0), np.maximum(np.ptp(points, axis=0), 1e-300) / (_SIDE - 1)
            logs = np.log(self.at(rule, low + step * np.argwhere(np.ones((_SIDE, _SIDE)))))
            cells = ((points - low) / step).T
            return np.asarray(
                np.exp(map_coordinates(logs.reshape(_SIDE, _SIDE), cells, mode="nearest"))
            )
        found = np.empty(len(points))
        for start in range(0, len(points), _STATIONS):
            places = points[start : start + _STATIONS] * self._layout.stretch
            near = self._near.nearest(places, rule.neighbours)
            found[start : start + _STATIONS] = self._local(
                places, near, near >= 0, rule.neighbours, self._pools[:, near]
            )
        return np.clip((found / rule.usual) ** rule.power, *_LIMITS)

    def best_rule(
        self, gaps: Gaps, misses: Floats, reach: float, on_lattice: bool
    ) -> tuple[Roughness | None, Floats]:
        """The rule that best foretells the gaps' standardised errors, if it beats having none.

        Its factors at the tested data, from outside their gaps, come with it.
        """
        near = self._near.nearest(gaps.places, 2 * _NEIGHBOURS[-1])
        usable, pools = ~gaps.hides(self._stations[near]), self._pools[:, near]
        alone = np.flatnonzero(~gaps.reaches.any(axis=1))
        folds = math.ceil(alone.size / (_FOLD * len(self._values)))
        for fold in np.array_split(alone, folds) if folds else ():
            pools[:, fold] = self._without(gaps.tested[fold])[:, near[fold]]
            usable[fold] = ~self._layout.unseen(gaps.places[fold], self._near.points[near[fold]])
        squares = np.minimum(misses**2, _LARGEST**2 * np.mean(misses**2)) + 1e-300

        def scores(factors: Floats) -> Floats:
            variances = factors**2 * np.mean(squares / factors**2)
            return np.asarray(np.log(variances) + squares / variances)

        # A lattice's rigidity acts on all scales, so across a wide gap a step in it would carry the
        # plain's level into the hills.
        wanted = _NEIGHBOURS[-1:] if on_lattice and gaps.kind != "single points" else _NEIGHBOURS
        counts = {min(count, count * len(self._values) // _FEW) for count in wanted}
        sizes = {count: self._local(gaps.places, near, usable, count, pools) for count in counts}
        trials = []
        for count, power in itertools.product(sorted(counts), _POWERS):
            usual = float(np.mean(sizes[count] ** (2 * power)) ** (0.5 / power))
            factors = np.clip((sizes[count] / usual) ** power, *_LIMITS)
            trials.append((scores(factors), Roughness(count, power, usual, reach), factors))
        best, rule, factors = min(trials, key=lambda trial: trial[0].sum())
        gains = scores(np.ones(len(misses))) - best
        if gains.mean() <= _WORTH * gains.std() / len(gains) ** 0.5:
            return None, np.ones(len(misses))
        return rule, factors
