"""A plane for each Voronoi cell, through its sample's geodesic neighbours."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.geodesic.neighbourhoods import Neighbourhoods
from mrf.geodesic.plane_sums import heights, moments_of, planes_of
from mrf.geodesic.samples import checked_values
from mrf.runtime.kernels import vector_kernel
from mrf.runtime.streams import stream_keys, uniform
from mrf.runtime.threads import in_ranges
from mrf.typing import Bools, Floats, Ints, Seed

_SAMPLES_A_CALL = 50_000  # short enough for Ctrl-C
_COLLINEAR_AREA = 1e-6  # of a triple, in pixels; far below the 1 of any three whole pixels


@dataclass(frozen=True, repr=False)
class Planes:
    """One plane for each sample, valid on its Voronoi cell.

    Attributes
    ----------
    coefficients : (n, 3) array
        (a, b, c) of the plane ``a row + b column + c``.
    neighbours, inliers : (n, k) arrays
        Each sample's nearest samples, and which of them its plane was fitted to.
    cells : (rows, columns) array
        Each pixel's nearest sample, or -1.
    points : (n, 3) array
        The samples' rows, columns and values.
    """

    coefficients: Floats
    neighbours: Ints
    inliers: Bools
    cells: Ints
    points: Floats

    def surface(self, *, clamp: bool = True) -> Floats:
        """The piecewise affine surface (eq. 2); NaN where no sample is reached.

        `clamp` holds each cell within the range of its inliers, which tames wild slopes but
        flattens a true plane beyond its outermost samples. The paper does not clamp.
        """
        return self.paint(self.coefficients, clamp)

    def paint(self, coefficients: Floats, clamp: bool) -> Floats:
        """The surface that has the given plane on each sample's cell."""
        pixels = np.moveaxis(np.indices(self.cells.shape, dtype=float), 0, -1)
        surface = heights(coefficients[self.cells], pixels)
        if clamp:
            fitted = np.where(self.inliers, self.points[self.neighbours, 2], np.nan)
            low, high = np.nanmin(fitted, axis=1), np.nanmax(fitted, axis=1)
            surface = surface.clip(low[self.cells], high[self.cells])
        return np.where(self.cells < 0, np.nan, surface)

    def __repr__(self) -> str:
        mean = self.inliers.sum(axis=1).mean()
        return f"Planes({len(self.points)} cells, each fitted to {mean:.1f} samples on average)"


def fit_planes(near: Neighbourhoods, values: ArrayLike) -> Planes:
    """Fit each cell's plane to all of its sample's neighbours by least squares.

    These are eqs. 2 to 4 of Facciolo and Caselles (2009). Across collinear neighbours the slope
    is zero.

    Parameters
    ----------
    near : Neighbourhoods
    values : array
        One for each sample.

    Returns
    -------
    Planes

    Raises
    ------
    InputError
        Unless there is one finite value for each sample.
    """
    points = np.column_stack([near.sites, checked_values(values, near.sites)])
    neighbours = near.samples[near.pixels]
    return _refit(near, points, neighbours, neighbours >= 0)


def ransac_planes(
    near: Neighbourhoods,
    values: ArrayLike,
    threshold: float,
    *,
    trials: int = 100,
    printed: bool = False,
    rng: Seed = None,
) -> Planes:
    """Fit each cell's plane to the largest consensus among its sample's neighbours.

    Each trial lays a plane through the cell's own sample and two neighbours. The plane with the
    most samples within `threshold` wins, ties go to the smaller residual, and its inliers are
    refitted by least squares (Facciolo and Caselles 2009, section 3).

    Parameters
    ----------
    near : Neighbourhoods
    values : (n,) array
    threshold : float
        The largest residual of an inlier, in the values' units: about 3 noise deviations.
    trials : int
    printed : bool
        Use the paper's rule: draw any three neighbours, and add the three nearest to the winning
        consensus regardless. That fits planes across jumps.
    rng : seed

    Returns
    -------
    Planes

    Raises
    ------
    InputError
        Unless there is one finite value for each sample.
    """
    points = np.column_stack([near.sites, checked_values(values, near.sites)])
    neighbours = near.samples[near.pixels]
    inliers = np.zeros(neighbours.shape, bool)
    rule = (checks.positive("threshold", threshold), checks.count("trials", trials), bool(printed))
    arguments = (points, neighbours, *rule, stream_keys(rng, 1)[0], inliers)
    for first in range(0, len(points), _SAMPLES_A_CALL):
        size = min(_SAMPLES_A_CALL, len(points) - first)
        in_ranges(_consensus, size, first, *arguments, grain=500)
    if printed:
        inliers[:, :3] = neighbours[:, :3] >= 0
    return _refit(near, points, neighbours, inliers)


def pooled_moments(points: Floats, neighbours: Ints, chosen: Bools, groups: Ints) -> Floats:
    """The moments of the chosen neighbours of each group of samples, repeats counted."""
    owners = np.repeat(groups, chosen.sum(axis=1))
    return moments_of(owners, len(points), points[neighbours[chosen]])


def _refit(near: Neighbourhoods, points: Floats, neighbours: Ints, inliers: Bools) -> Planes:
    moments = pooled_moments(points, neighbours, inliers, np.arange(len(points)))
    return Planes(planes_of(moments), neighbours, inliers, near.cells.copy(), points)


@vector_kernel
def _consensus(
    start: int,
    stop: int,
    first: int,
    points: Floats,
    neighbours: Ints,
    threshold: float,
    trials: int,
    printed: bool,
    key: int,
    inliers: Bools,
) -> None:
    k = neighbours.shape[1]
    rows, columns, values = np.empty(k), np.empty(k), np.empty(k)
    for sample in range(first + start, first + stop):
        count = 0
        while count < k and neighbours[sample, count] >= 0:
            other = neighbours[sample, count]
            rows[count] = points[other, 0] - points[sample, 0]
            columns[count] = points[other, 1] - points[sample, 1]
            values[count] = points[other, 2] - points[sample, 2]
            count += 1
        # A level plane through the nearest sample stands in if every triple is collinear.
        best, best_score = (0.0, 0.0, values[0]), -1.0
        for trial in range(trials):
            counter = 3 * (sample * trials + trial)
            a = int(count * uniform(key, counter)) if printed else 0
            b, c = int(count * uniform(key, counter + 1)), int(count * uniform(key, counter + 2))
            row_b, column_b = rows[b] - rows[a], columns[b] - columns[a]
            row_c, column_c = rows[c] - rows[a], columns[c] - columns[a]
            area = row_b * column_c - row_c * column_b
            if abs(area) < _COLLINEAR_AREA:
                continue
            down = ((values[b] - values[a]) * column_c - (values[c] - values[a]) * column_b) / area
            right = ((values[c] - values[a]) * row_b - (values[b] - values[a]) * row_c) / area
            level = values[a] - down * rows[a] - right * columns[a]
            score, penalty = 0.0, 1 / ((k + 1) * threshold**2)  # all residuals weigh under 1
            for place in range(count):
                error = values[place] - down * rows[place] - right * columns[place] - level
                score += 1 - penalty * error * error if abs(error) <= threshold else 0.0
            if score > best_score:
                best, best_score = (down, right, level), score
        for place in range(count):
            error = values[place] - best[0] * rows[place] - best[1] * columns[place] - best[2]
            inliers[sample, place] = abs(error) <= threshold
        if not printed:
            inliers[sample, 0] = True
