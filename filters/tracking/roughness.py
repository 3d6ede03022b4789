"""What the departures of values from their neighbours say: outliers, and where errors are large."""

from dataclasses import dataclass

import numpy as np

from mrf.typing import Bools, Floats, Shape

_NEIGHBOURS = 8
_OUTLYING = 6.0  # robust standard deviations; set so that a Gaussian field has next to none
_ERRORS_A_SCALE = 24  # departures in the window that rescales an error bar; set by trial
_PRIOR_ERRORS = 8.0  # the weight, in such departures, of the scale of the whole frame
_CALM_SHARE = 0.05  # the quantile of the local roughness that stands for the calmest places
_CALM_SHORTFALL = 2.0  # under white noise, that quantile is over half its variance
_MEMORY = 0.6  # the weight of a frame's departures one frame later; set by trial


def departures(frame: Floats) -> tuple[Floats, Floats]:
    """Each value less the median of its nearest ones, and that again where it is an outlier.

    An outlier departs far more than is usual, both among those neighbours and in the frame.
    Both pictures are NaN where there is no value, or if there are too few to tell.
    """
    from scipy.spatial import KDTree

    seen, found = ~np.isnan(frame), np.full((2, *frame.shape), np.nan)
    if seen.sum() > 2 * _NEIGHBOURS:
        values, places = frame[seen], np.argwhere(seen)
        tree = KDTree(places, balanced_tree=False)
        near = np.sort(values[tree.query(places, _NEIGHBOURS + 1)[1][:, 1:]], axis=1)
        gaps = values - near[:, _NEIGHBOURS // 2 - 1 : _NEIGHBOURS // 2 + 1].mean(axis=1)
        # The second and the seventh of eight normal values lie 1.7 deviations apart.
        scales = np.maximum((near[:, -2] - near[:, 1]) / 1.7, np.quantile(abs(gaps), 0.9) / 1.645)
        found[:, seen] = gaps, gaps * (abs(gaps) > _OUTLYING * scales) * (scales > 0)
    return found[0], found[1]


@dataclass(frozen=True)
class Roughness:
    """Recent squared departures about each cell, each over its frame's mean, and their number.

    Real fields are rougher in some places than in others, and the model is not.
    """

    total: Floats
    count: Floats

    @classmethod
    def none(cls, shape: Shape) -> "Roughness":
        return cls(np.zeros(shape), np.zeros(shape))

    @classmethod
    def of(cls, gaps: Floats, inside: Bools, periodic: bool) -> "Roughness":
        from scipy import ndimage

        seen = ~np.isnan(gaps)
        squares = np.where(seen, gaps, 0) ** 2
        if not squares.any():
            return cls.none(gaps.shape)
        area = _ERRORS_A_SCALE * inside.sum() / seen.sum()
        width, edges = (area / (4 * np.pi)) ** 0.5, ("constant", "wrap" if periodic else "constant")
        parts = squares / squares[seen].mean(), 1.0 * seen
        return cls(*(area * ndimage.gaussian_filter(part, width, mode=edges) for part in parts))

    def plus(self, other: "Roughness", wait: float) -> "Roughness":
        """With that of a frame which is `wait` frames away."""
        weight = _MEMORY**wait
        return Roughness(self.total + weight * other.total, self.count + weight * other.count)

    def single(self) -> "Roughness":
        """In half the memory."""
        return Roughness(*np.array([self.total, self.count], np.float32))

    def factors(self) -> Floats:
        """Those on the variances."""
        return (self.total + _PRIOR_ERRORS) / (self.count + _PRIOR_ERRORS)


def noise_ceiling(frames: Floats, inside: Bools, periodic: bool) -> float:
    """The largest variance of a noise that is the same everywhere, the calmest places included."""
    calmest = []
    for frame in frames:
        gaps = departures(frame)[0]
        if (seen := ~np.isnan(gaps)).any() and gaps[seen].any():
            near = Roughness.of(gaps, inside, periodic)
            share = np.quantile(near.total[seen] / near.count[seen], _CALM_SHARE)
            calmest.append(share * np.mean(gaps[seen] ** 2))
    return _CALM_SHORTFALL * float(np.median(calmest)) if calmest else np.inf
