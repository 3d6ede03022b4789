"""A guided membrane, read as a random walk from each pixel that ends at a sample.

The membrane's mean is the mean value at the walk's end. The same factor gives the other moments
of that value, and what they would be at each sample if it were left out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mrf.linalg import Analysis, Cholesky
from mrf.typing import Bools, Floats, Ints, Sparse

_SHARPENING = 1.5  # the power of the odds; set by trial
_FINEST_VARIANCE = 1e-8  # below it the third moment is rounding error, for values that span 1


class Samples(NamedTuple):
    """Sites, their flat pixels, their values scaled to span 1, and their relative weights."""

    sites: Floats
    pixels: Ints
    values: Floats
    weights: Floats

    def only(self, chosen: Bools) -> "Samples":
        return Samples(*(part[chosen] for part in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class EndMoments:
    """Where walks end: a row for each start, holding the means of z, z^2, z^3, row and column."""

    moments: Floats

    @property
    def variance(self) -> Floats:
        return np.maximum(self.moments[:, 1] - self.moments[:, 0] ** 2, 0)

    @property
    def estimate(self) -> Floats:
        """The mean, moved towards the likelier side where the walk may end on either of a jump.

        Three moments fix a law on two values. Raising its odds to a power sharpens edges, and
        costs little squared error since it leaves even odds alone.
        """
        mean, _, cube = self.moments[:, :3].T
        variance = self.variance
        skew = (cube - 3 * mean * variance - mean**3) / (variance + _FINEST_VARIANCE) ** 1.5
        apart = np.hypot(2, skew)
        high = (1 - skew / apart) / 2
        sharper = high**_SHARPENING / (high**_SHARPENING + (1 - high) ** _SHARPENING)
        return np.asarray(mean + np.sqrt(variance) * apart * (sharper - high))

    def climb(self, starts: Floats, slopes: Floats) -> Floats:
        """How far planes of these slopes rise from the walks' mean ends to their starts."""
        return np.asarray(np.sum(slopes * (starts - self.moments[:, 3:]), axis=1))


class RandomWalk:
    """The walk on a matrix of links. A sample absorbs it with odds `data_weight` to its links."""

    def __init__(
        self, links: Sparse, samples: Samples, data_weight: float, analysis: Analysis
    ) -> None:
        size, count = links.shape[0], len(samples.pixels)
        data_weights = data_weight * samples.weights
        stops = sparse.csr_array((data_weights, (samples.pixels, np.arange(count))), (size, count))
        self.data_weight = data_weight
        self.precision = links + sparse.diags_array(stops.sum(axis=1))
        factor = Cholesky(self.precision, analysis, semidefinite=True)
        own = np.column_stack([samples.values[:, None] ** [1, 2, 3], samples.sites])
        self.ends = EndMoments(factor.solve(stops @ own))
        self.reached = ~factor.undetermined()
        self.variances = factor.variances()

        # The chance that a walk from a sample ends at another, which is 0 if it is alone.
        away = 1 - data_weights * self.variances[samples.pixels]
        self.has_others = away > 1e-10
        residuals = (self.ends.moments[samples.pixels] - own)[self.has_others]
        self.left_out = EndMoments(own[self.has_others] + residuals / away[self.has_others, None])
        self.errors = samples.values[self.has_others] - self.left_out.estimate
        self.leverages = 1 - away[self.has_others]

    @property
    def loss(self) -> float:
        """The mean absolute error at the samples, each left out in turn."""
        return float(np.abs(self.errors).mean()) if len(self.errors) else 0.0
