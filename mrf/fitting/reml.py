"""The restricted likelihood of scattered data, at a cost that does not grow with their number.

The coarsest data are scored together by dense kriging, and a sample of the rest each on its
nearest coarser neighbours, by rows of the Vecchia factor. So all scales are seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrf.domain.cuts import in_sight
from mrf.domain.domain import Domain
from mrf.domain.ordering import fine_to_coarse, later_neighbours
from mrf.errors import NotPositiveDefiniteError
from mrf.gaussian.kriging import Kriging
from mrf.linalg.vecchia import Vecchia
from mrf.typing import Floats, Ints

# Set by cost: with these, an evaluation takes about ten milliseconds.
_ALL_TOGETHER = 600  # up to this many data, the likelihood is exact
_COARSEST = 200
_SCORED = 1800
_NEIGHBOURS = 28

#: Half the mean squared difference of values at flat arrays of lags, down and across.
Variogram = Callable[[Floats, Floats], Floats]


class PredictionErrors(NamedTuple):
    """Each scored datum's error given coarser ones, and the log of its standard deviation."""

    errors: Floats
    log_stds: Floats


class _Together:
    """Data that are each predicted from all before them."""

    def __init__(self, points: Floats, members: Ints) -> None:
        self.members, self.count = members, len(members) - 1
        self.pairs = np.triu_indices(len(members), 1)
        self.lags = (points[members[self.pairs[0]]] - points[members[self.pairs[1]]]).T.copy()

    def __call__(self, variogram: Floats, nuggets: Floats, values: Floats) -> Floats:
        covariance = np.diag(nuggets[self.members])
        covariance[self.pairs] = covariance.T[self.pairs] = -variogram
        try:
            kriging = Kriging(covariance, np.zeros(len(covariance), np.int64))
        except NotPositiveDefiniteError:
            return np.full((2, self.count), np.nan)
        errors = kriging.whitened(values[None, self.members])[0] * kriging.stds
        return np.array([errors, np.log(kriging.stds)])[:, 1:]


class _ByNeighbours:
    """Data, at the ranks `rows` of `order`, that are each predicted from a row of `later`."""

    def __init__(self, points: Floats, order: Ints, rows: Ints, later: Ints) -> None:
        used = np.union1d(rows, later[later >= 0])
        self.members, self.rows, self.count = order[used], np.searchsorted(used, rows), len(rows)
        pattern = np.full((len(used), later.shape[1]), -1)
        pattern[self.rows] = np.where(later >= 0, np.searchsorted(used, later), -1)
        self.factor = Vecchia(pattern)
        one, other = self.factor.pairs
        self.diagonal = np.flatnonzero(one == other)
        self.lags = (points[self.members[one]] - points[self.members[other]]).T.copy()

    def __call__(self, variogram: Floats, nuggets: Floats, values: Floats) -> Floats:
        covariance = -variogram
        covariance[self.diagonal] = nuggets[self.members]
        root = self.factor.root(covariance, intrinsic=True)
        pivots = root.data[root.indptr[self.rows]]
        return np.array([(root @ values[self.members])[self.rows] / pivots, -np.log(pivots)])


class RestrictedLikelihood:
    """The likelihood of values at (k, 2) `points`, whose level is unknown.

    No datum is predicted across one of the `segments`. Predictions from neighbours that are all
    within `reach` along both axes may be given a variogram of their own.
    """

    def __init__(self, points: Floats, segments: Floats, reach: Floats | None = None) -> None:
        domain, count = Domain(len(points), coordinates=points), len(points)
        order = fine_to_coarse(domain)
        together = 1 if len(segments) else count if count <= _ALL_TOGETHER else _COARSEST
        rows = np.sort(count - 1 - _scored(together, count))
        later = later_neighbours(domain, order, _NEIGHBOURS, rows)
        own = points[order[rows]]
        seen = np.where(later[..., None] >= 0, points[order[later]], own[:, None])
        later[~in_sight(own, seen, segments)] = -1
        spans = np.ptp(np.hstack([own[:, None], seen]), axis=1)
        is_near = np.zeros(len(rows), np.bool_) if reach is None else (spans <= reach).all(axis=1)
        self._parts: list[tuple[_Together | _ByNeighbours, bool]] = []
        if together > 1:
            coarsest = _Together(points, order[::-1][:together])
            self._parts.append(
                (coarsest, reach is not None and bool((abs(coarsest.lags.T) <= reach).all()))
            )
        for near in (False, True):
            if (chosen := (is_near == near) & (later >= 0).any(axis=1)).any():
                self._parts.append(
                    (_ByNeighbours(points, order, rows[chosen], later[chosen]), near)
                )
        self.count = sum(part.count for part, _ in self._parts)
        self.longest_lag = max((np.hypot(*part.lags).max() for part, _ in self._parts), default=0.0)

    def __call__(
        self, values: Floats, nuggets: Floats, far: Variogram, near: Variogram | None = None
    ) -> PredictionErrors:
        """The terms for these noise variances and variograms; NaN where they are singular."""
        terms = [
            part((near if is_near and near else far)(*part.lags), nuggets, values)
            for part, is_near in self._parts
        ]
        return PredictionErrors(*np.hstack(terms))


def _scored(first: int, count: int) -> Ints:
    """A sample of `range(first, count)` that favours the coarse data, which are few but matter."""
    if count - first <= _SCORED:
        return np.arange(first, count)
    return np.unique(np.linspace(first**0.5, (count - 1) ** 0.5, _SCORED) ** 2 // 1).astype(int)
