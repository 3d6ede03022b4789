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
_SCORED = 2000
_NEIGHBOURS, _FEWER, _MANY = 28, 20, 5000  # the fewer among many data, which pay for more checks

#: Half the mean squared difference of values, given a flat array of lags along each axis.
Variogram = Callable[..., Floats]


class PredictionErrors(NamedTuple):
    """Each scored datum's error given coarser ones, and the log of its standard deviation."""

    errors: Floats
    log_stds: Floats


class _Together:
    """Data that are each predicted from all before them."""

    def __init__(self, points: Floats, members: Ints) -> None:
        self.members, self.count = members, len(members) - 1
        self.scored = members[1:]
        self.pairs = np.triu_indices(len(members), 1)
        self.lags = (points[members[self.pairs[0]]] - points[members[self.pairs[1]]]).T.copy()

    def __call__(self, variogram: Floats, nuggets: Floats, values: Floats) -> Floats:
        covariance = np.diag(nuggets[self.members])
        covariance[self.pairs] = covariance.T[self.pairs] = -variogram
        try:
            kriging = Kriging(covariance, np.zeros(len(covariance), np.int64))
        except NotPositiveDefiniteError:
            return np.full((len(values) + 1, self.count), np.nan)
        errors = kriging.whitened(values[:, self.members]) * kriging.stds
        return np.vstack([errors, np.log(kriging.stds)])[:, 1:]


class _ByNeighbours:
    """Data, at the ranks `rows` of `order`, that are each predicted from a row of `later`."""

    def __init__(self, points: Floats, order: Ints, rows: Ints, later: Ints) -> None:
        used = np.union1d(rows, later[later >= 0])
        self.members, self.rows, self.count = order[used], np.searchsorted(used, rows), len(rows)
        self.scored = order[rows]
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
        errors = (root @ values[:, self.members].T)[self.rows].T / pivots
        return np.vstack([errors, -np.log(pivots)])


class RestrictedLikelihood:
    """The likelihood of values at `points`, whose level is unknown.

    No datum is predicted across one of the `segments`. Predictions from neighbours that are all
    within `reach` along both axes may be given a variogram of their own. Neighbours are the
    nearest after each axis is multiplied by its `stretch`.
    """

    def __init__(
        self,
        points: Floats,
        segments: Floats,
        reach: Floats | None = None,
        stretch: Floats | float = 1.0,
    ) -> None:
        domain, count = Domain(len(points), coordinates=points * stretch), len(points)
        order = fine_to_coarse(domain)
        together = 1 if len(segments) else count if count <= _ALL_TOGETHER else _COARSEST
        # A raster's voids are far wider than its cells, so its few coarse data count for more.
        rows = np.sort(count - 1 - _scored(together, count, 1.0 if reach is None else 0.5))
        later = later_neighbours(
            domain, order, _FEWER if count > _MANY and reach is None else _NEIGHBOURS, rows
        )
        own = points[order[rows]]
        seen = np.where(later[..., None] >= 0, points[order[later]], own[:, None])
        if len(segments):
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
        self.scored = np.concatenate([order[:0], *(part.scored for part, _ in self._parts)])
        lengths = (np.linalg.norm(part.lags.T * stretch, axis=1).max() for part, _ in self._parts)
        self.longest_lag = max(lengths, default=0.0)

    def __call__(
        self, values: Floats, nuggets: Floats, far: Variogram, near: Variogram | None = None
    ) -> PredictionErrors:
        """The terms for these noise variances and variograms; NaN where they are singular.

        The errors have a row for each row of `values`, if it has several.
        """
        terms = [
            part((near if is_near and near else far)(*part.lags), nuggets, np.atleast_2d(values))
            for part, is_near in self._parts
        ]
        found = np.hstack(terms)
        return PredictionErrors(found[0] if values.ndim == 1 else found[:-1], found[-1])


def regression(terms: PredictionErrors) -> tuple[Floats, Floats]:
    """Generalised least squares of the first row on the others: coefficients, and R of QR."""
    white = terms.errors * np.exp(-terms.log_stds)
    upper = np.asarray(np.linalg.qr(np.roll(white, -1, axis=0).T, mode="r"))
    size = len(white) - 1
    return np.linalg.solve(upper[:size, :size], upper[:size, -1]), upper[:size, :size]


def restricted(terms: PredictionErrors) -> PredictionErrors:
    """The first row's terms, with the coefficients of the other rows integrated out."""
    if len(terms.errors) == 1 or not np.isfinite(terms.log_stds).all():
        return PredictionErrors(terms.errors[0], terms.log_stds)
    coefficients, upper = regression(terms)
    share = np.log(abs(upper.diagonal())).mean() * len(upper) / terms.log_stds.size
    errors = terms.errors[0] - coefficients @ terms.errors[1:]
    return PredictionErrors(errors * np.exp(share), terms.log_stds + share)


def _scored(first: int, count: int, power: float) -> Ints:
    """A sample of `range(first, count)`, even in that power of the rank."""
    if count - first <= _SCORED:
        return np.arange(first, count)
    ranks = np.linspace(first**power, (count - 1) ** power, _SCORED) ** (1 / power)
    return np.unique(ranks.clip(first, count - 1) // 1).astype(int)
