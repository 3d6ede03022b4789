"""The exact law that a sampler is held against."""

import math
from typing import Any, TypeAlias

import numpy as np

import mrf
from mrf.errors import InputError, TooLargeError
from mrf.typing import Bools, Floats, Ints, Shape
from validation.oracles.gaussian import exact_gaussian
from validation.oracles.least_squares import EPS, Spectrum

MAX_CONFIGURATIONS = 2**20  # listing them takes 80 MB for 20 nodes


def node_name(position: int, shape: Shape) -> str:
    """A flat position, as a report names it."""
    place = tuple(int(index) for index in np.unravel_index(position, shape))
    return f"node {place if len(place) > 1 else place[0]}"


class GaussianTarget:
    """x = mean + root @ z on the nodes `inside`, with z white. The smoothest mode comes first."""

    def __init__(self, field: mrf.GaussianField) -> None:
        law = exact_gaussian(field)
        self.shape, self.inside = law.shape, np.isfinite(law.mean)
        self.mean, self.std = law.mean[self.inside], law.std[self.inside]
        self.std[self.std < 1e-9 * self.std.max()] = 0  # an exact datum, up to rounding
        varies = np.outer(self.std, self.std) > 0
        spectrum = Spectrum.of(law.covariance[np.ix_(self.inside, self.inside)] * varies, "field")
        if not spectrum.values.size:
            raise InputError("every node of the field is fixed, so there is nothing to sample")
        self.root, self._whitener = spectrum.root()[::-1].T, spectrum.whitener()[::-1]
        self.modes = len(self._whitener)
        condition = spectrum.values[-1] / spectrum.values[0]
        level = abs(self.mean).max() / self.std.max()
        self.rounding = max(1e-8, 100 * EPS * (condition + level * math.sqrt(condition)))

    def whitened(self, states: Floats) -> Floats:
        """The z of each flat state."""
        return np.asarray((states[:, self.inside] - self.mean) @ self._whitener.T)

    def coloured(self, white: Floats) -> Floats:
        """The flat state of each z."""
        states = np.full((len(white), len(self.inside)), np.nan)
        states[:, self.inside] = self.mean + white @ self.root.T
        return states

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.coloured(rng.standard_normal((count, self.modes)))

    def impossible(self, states: Floats) -> Bools:
        """Which states are not finite, or break an exact datum by more than float32 would."""
        with np.errstate(invalid="ignore", over="ignore"):
            nearest = self.coloured(self.whitened(states))
            miss = abs(nearest - states)[:, self.inside].max(axis=1)
            size = self.std.max() + abs(states[:, self.inside]).max(axis=1)
            return np.asarray(~(miss <= 1e-5 * size))


class DiscreteTarget:
    """Every allowed configuration of a discrete field, with its probability."""

    def __init__(self, field: mrf.MarkovField) -> None:
        self.shape, self.counts = field.shape, field.states
        self._free = np.flatnonzero(np.isnan(field.clamped))
        self._sides = [int(side) for side in field.states[self._free]]
        total = math.prod(self._sides)
        if total > MAX_CONFIGURATIONS:
            raise TooLargeError(
                f"check_sampler lists every configuration, up to {MAX_CONFIGURATIONS:,}, and this "
                f"field has about 2^{math.log2(total):.0f}; use a smaller one, or clamp nodes"
            )
        if total == 1:
            raise InputError("every node of the field is fixed, so there is nothing to sample")
        states = np.tile(np.nan_to_num(field.clamped).astype(np.int32), (total, 1))
        for node, column in zip(self._free, np.indices(self._sides, np.int32), strict=True):
            states[:, node] = column.ravel()
        energies = field.energy(states.reshape(total, *self.shape))
        allowed = np.isfinite(energies)
        if not allowed.any():
            raise InputError("the field forbids every configuration")
        weights = np.exp(energies.min() - energies[allowed])
        self.states, self.probabilities = states[allowed], weights / weights.sum()
        self._rank = np.where(allowed, np.cumsum(allowed) - 1, -1)

    def index(self, states: Floats) -> Ints:
        """Each flat state's row in `states`, or -1 if it is not allowed."""
        digits = np.nan_to_num(states[:, self._free]).clip(0, np.subtract(self._sides, 1))
        rows = self._rank[np.ravel_multi_index(tuple(digits.astype(int).T), self._sides)]
        return np.where((self.states[rows] == states).all(axis=1), rows, -1)

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        return np.asarray(
            self.states[rng.choice(len(self.states), count, p=self.probabilities)], int
        )

    def impossible(self, states: Floats) -> Bools:
        return self.index(states) < 0


Target: TypeAlias = GaussianTarget | DiscreteTarget


def target_of(field: Any) -> Target:
    """The exact law of a Gaussian field, a discrete one, or a real one with quadratic energy."""
    if isinstance(field, mrf.GaussianField):
        return GaussianTarget(field)
    if not isinstance(field, mrf.MarkovField):
        raise InputError(
            f"field must be a field, 'gaussian' or 'discrete', not a {type(field).__name__}"
        )
    return DiscreteTarget(field) if field.is_discrete else GaussianTarget(field.to_gaussian())
