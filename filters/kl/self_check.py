"""How far a sparse filter is from the exact one, estimated at a cost linear in the states.

A few simulated errors are carried through the filter's own gains. Wherever the filter replaces a
covariance P by an approximation with the precision L, each is moved by (I - PL) / 2 times itself,
which gives it the covariance that the filter claims. The sum of those moves is carried too, and
is forgotten just as the filter forgets. It is the gap between an error of the claimed law and one
of the true law, so its size bounds the error of a standard deviation, to first order.

The error of the mean is of the same size where the data are as the model expects. Two things allow
for data that are not: the real corrections are compared with the simulated ones, and the first
column sums the real innovations, so that its gap grows with any that persist.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from filters.core.promise import MEAN_ERROR, STD_ERROR
from filters.kl.covariances import Covariance
from filters.kl.process_noise import ProcessNoise
from mrf.linalg.panels import random_signs
from mrf.runtime.lanes import LANES
from mrf.typing import Floats, Sparse

Operator = Callable[[Floats], Floats]

# From the gaps to the estimates. On 160 runs of `validation.transport` and the cone problems, these
# put about 19 in 20 of the true errors under the estimates, and all that were over 0.25. The second
# was set on 60 runs whose data had a drift, a scale or a noise that the model lacked.
_MEAN_FACTOR, _DATA_FACTOR, _STD_FACTOR = 1.2, 4.5, 0.65
_MEMORY = 0.8  # the weight of a frame's surprise in the next frame's
_LOST = 100.0  # standard deviations: the columns are scaled back to this, so as not to overflow


def estimated_errors(gaps: Floats, variance: Floats, surprise: float = 1.0) -> dict[str, float]:
    """The rms error of the means in stds, and the worst relative error of a std."""
    judged = variance > 0
    if not judged.any():
        return {MEAN_ERROR: 0.0, STD_ERROR: 0.0}
    with np.errstate(all="ignore"):
        data = np.square(gaps[:, 0])
        simulated = (np.einsum("ij,ij->i", gaps[:, 1:], gaps[:, 1:]) / (LANES - 1) / variance)[
            judged
        ]
        found = np.sqrt([simulated.mean(), (data / variance)[judged].mean(), simulated.max()])
    typical, persistent, worst = np.nan_to_num(found, nan=_LOST).clip(max=_LOST).tolist()
    mean_error = max(_MEAN_FACTOR * typical * surprise, _DATA_FACTOR * persistent)
    return {MEAN_ERROR: mean_error, STD_ERROR: _STD_FACTOR * worst}


@dataclass(frozen=True)
class Twins:
    """The simulated `errors` and their `gaps`, eight columns each. `step` seeds the next noise.

    `corrections` are the mean squares, in stds, of the recent real and simulated updates.
    """

    errors: Floats
    gaps: Floats
    step: int = 0
    corrections: tuple[float, float] = (0.0, 0.0)

    @property
    def surprise(self) -> float:
        """How many times larger than the model expects the recent updates were; at least 1."""
        real, simulated = self.corrections
        return max(1.0, (real / simulated) ** 0.5) if simulated > 0 else 1.0

    def then(self, errors: Floats, gaps: Floats) -> "Twins":
        return Twins(errors, gaps, self.step + 1, self.corrections)

    @classmethod
    def at_rest(cls, size: int, step: int = 0) -> "Twins":
        return cls(np.zeros((size, LANES)), np.zeros((size, LANES)), step)

    @classmethod
    def drawn(cls, spread: Covariance, step: int = 0) -> "Twins":
        """Those of a belief that is exact."""
        white = Signs(np.random.default_rng(step))
        errors = spread.draws(white(spread.size), white.rng)
        return cls(errors, np.zeros(errors.shape), step + 1)

    def noise(self) -> "Signs":
        return Signs(np.random.default_rng(self.step))

    def moved(self, motion: Sparse, noise: ProcessNoise) -> "Twins":
        """Those of the exact prediction."""
        white, errors = self.noise(), motion @ self.errors
        errors += noise.draws(white, white.rng)
        return self.then(errors, motion @ self.gaps)

    def projected(self, true: Operator, claimed: Operator, fresh: Floats | None = None) -> "Twins":
        """After the `true` covariance has given way to the `claimed` precision.

        The errors have nothing along a direction without true variance, so `fresh` draws of the
        claimed law are tried with them.
        """
        tried = self.errors if fresh is None else self.errors + fresh
        move = true(claimed(tried))
        move -= tried
        move *= -0.5
        return self.then(self.errors + move, self.gaps + move)

    def shifted(self, change: Floats) -> "Twins":
        """With the real `change` of the mean in the first column, ahead of `updated`."""
        errors = self.errors.copy()
        errors[:, 0] += change
        return replace(self, errors=errors)

    def updated(
        self, before: Operator, added: Sparse, forces: Floats | float, solve: Operator
    ) -> "Twins":
        """After the precision `before` has gained `added`, with the noise `forces` of its data.

        Where `solve` is not the exact inverse of their sum, that widens the gaps too.
        """
        right = before(self.errors)
        right += forces
        errors = solve(right)
        slips = added @ errors
        slips -= right
        slips += before(errors + 2 * self.gaps)
        slips *= 0.5
        return self.then(errors, solve(slips))

    def off_by(self, slip: Floats) -> "Twins":
        """With a known error of the mean, which is carried as it is."""
        gaps = self.gaps.copy()
        gaps[:, 0] += slip / _DATA_FACTOR
        return replace(self, gaps=gaps)

    def compared(self, before: "Twins", change: Floats, variance: Floats) -> "Twins":
        """With this update's `corrections` counted."""
        weights = (variance > 0) / np.where(variance > 0, variance, 1)
        moves = self.errors - before.errors
        simulated = weights @ np.einsum("ij,ij->i", moves[:, 1:], moves[:, 1:]) / (LANES - 1)
        real, earlier = weights @ np.square(change) / (simulated or np.inf), self.corrections
        counted = _MEMORY * earlier[0] + float(real), _MEMORY * earlier[1] + bool(simulated)
        return replace(self, corrections=counted)

    def tamed(self, variance: Floats) -> "Twins":
        """Scaled back, where the filter is so far off that first order no longer holds."""
        share = max(len(variance) // 512, 1)
        known = variance[::share] > 0
        sizes = abs(self.errors[::share, 1:][known]) / np.sqrt(variance[::share][known, None])
        if (size := sizes.mean() if sizes.size else 0.0) <= _LOST:
            return self
        return replace(self, errors=self.errors * (_LOST / size), gaps=self.gaps * (_LOST / size))


@dataclass(frozen=True)
class Signs:
    """White noise for the simulated columns, and none for the first."""

    rng: np.random.Generator

    def __call__(self, rows: int) -> Floats:
        signs = random_signs(self.rng, rows)
        signs[:, 0] = 0
        return signs
