"""The errors in withheld gaps, beside those of a plain baseline."""

from dataclasses import dataclass

import numpy as np

from mrf.fitting.withheld import Gaps
from mrf.typing import Floats

_COMPARED = 500  # data: each takes a small triangulation
_LOSING, _SURE = 1.1, 2.5  # the ratio of the errors, and the standard errors that it must be worth


@dataclass(frozen=True, repr=False, eq=False)
class GapCheck:
    """Data that were withheld in gaps like those to be filled, and what was predicted of them.

    Attributes
    ----------
    gaps : str
        "single points", "lines", "blocks" or "voids".
    values, mean, std : arrays
        The withheld values, and our predictions with their standard deviations.
    baseline : array
        Its predictions of the first so many. It is linear on Delaunay triangles, or with further
        coordinates a mean by inverse squared distance. Its one error bar is its own RMSE.
    """

    gaps: str
    values: Floats
    mean: Floats
    std: Floats
    baseline: Floats
    baseline_name: str

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.mean - self.values) ** 2)))

    @property
    def coverage(self) -> float:
        """The share of the values within the 95% intervals."""
        return float(np.mean(abs(self.mean - self.values) <= 1.96 * self.std))

    @property
    def _squares(self) -> Floats:
        """Ours and the baseline's, on the data that both predicted."""
        count = len(self.baseline)
        return np.square(np.array([self.mean[:count], self.baseline]) - self.values[:count])

    @property
    def baseline_rmse(self) -> float:
        """Ours, times the ratio of the two on the data that both predicted."""
        ours, theirs = self._squares.mean(axis=1)
        return float(self.rmse * np.sqrt(theirs / ours) if ours else np.sqrt(theirs))

    @property
    def baseline_coverage(self) -> float:
        return float(np.mean(self._squares[1] <= 1.96**2 * self._squares[1].mean()))

    @property
    def loses(self) -> bool:
        """Whether the baseline is clearly better."""
        losses = -np.diff(self._squares, axis=0)
        is_sure = losses.mean() > _SURE * losses.std() / losses.size**0.5
        return bool(is_sure and self.rmse > _LOSING * self.baseline_rmse)

    def __repr__(self) -> str:
        rows = [("this model", self.rmse, self.coverage)]
        rows.append((self.baseline_name, self.baseline_rmse, self.baseline_coverage))
        lines = [
            f"  {name:<22}RMSE {error:<10.4g}95% intervals hold {held:.1%}"
            for name, error, held in rows
        ]
        return "\n".join([f"Checked on {len(self.values):,} data, withheld as {self.gaps}", *lines])


def _linear(lags: Floats, values: Floats) -> float:
    """At the origin; the nearest value if that is in no triangle."""
    from scipy.spatial import Delaunay, QhullError

    try:
        corners = Delaunay(lags).simplices
    except (QhullError, ValueError):
        corners = np.zeros((0, 3), np.int64)
    one, other = lags[np.roll(corners, 1, 1)], lags[np.roll(corners, 2, 1)]
    areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
    totals = areas.sum(axis=1)
    if (holding := np.flatnonzero((areas * totals[:, None] >= 0).all(axis=1) & (totals != 0))).size:
        return float(areas[holding[0]] @ values[corners[holding[0]]] / totals[holding[0]])
    return float(values[np.square(lags).sum(axis=1).argmin()])


def gap_check(gaps: Gaps, errors: Floats, stds: Floats) -> GapCheck:
    """Set the baseline beside our `errors` at the tested data."""
    layout, valid = gaps.layout, np.flatnonzero(np.isfinite(stds))
    values, is_flat, baseline = layout.survey.values, not layout.survey.further, []
    frames = layout.frames(gaps.places)
    for row in valid[:_COMPARED]:
        near = gaps.neighbours[row][gaps.neighbours[row] >= 0]
        lags = layout.places[near] - gaps.places[row]
        weights = 1 / np.maximum(np.square(lags).sum(axis=1), 1e-200)
        baseline.append(
            _linear(lags @ frames[row].T, values[near])
            if is_flat
            else weights @ values[near] / weights.sum()
        )
    truth, name = (
        values[gaps.tested[valid]],
        "linear interpolation" if is_flat else "inverse distance",
    )
    return GapCheck(gaps.kind, truth, truth - errors[valid], stds[valid], np.array(baseline), name)
