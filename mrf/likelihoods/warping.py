"""Values that are a monotone function of a Gaussian field: a transform, and then bounds."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

_FAR = 8.0  # standard deviations: the rest holds under 1e-15
_NODES = 48  # of Gauss's rule, which is then exact to 1e-9 up to a logarithm's std of 3
_AT_ONCE = 2**15


@dataclass(frozen=True)
class Warp:
    """A value is `inverse(x)` for a Gaussian x: its exponential or square, held between bounds.

    Model `forward(values)` as Gaussian. Draws and quantiles then go back by `inverse`, and means
    and standard deviations by `moments`. A bound has the chance of all that lies beyond it.

    Parameters
    ----------
    transform : None, "log" or "sqrt"
    low, high : float, optional
    """

    transform: str | None = None
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if self.transform is not None:
            checks.choice("transform", self.transform, ("log", "sqrt"))
        low, high = self._bounds
        if not low < high:
            raise InputError(f"the least value allowed, {low:g}, must be under the most, {high:g}")

    @property
    def _bounds(self) -> tuple[float, float]:
        low, high = (
            -math.inf if self.low is None else self.low,
            math.inf if self.high is None else self.high,
        )
        return max(low, 0) if self.transform else low, high

    def __bool__(self) -> bool:
        return self != Warp()

    def forward(self, values: ArrayLike) -> Floats:
        """The Gaussian scale's values; those beyond a bound count as at it."""
        held = np.clip(checks.reals("values", values), *self._bounds)
        with np.errstate(divide="ignore"):
            return {None: np.asarray, "log": np.log, "sqrt": np.sqrt}[self.transform](held)  # type: ignore[no-any-return, operator]

    def slope(self, values: Floats, errors: Floats) -> Floats:
        """The factor by which `forward` scales errors of this size at these values."""
        if self.transform == "log":
            return 1 / values
        if self.transform == "sqrt":  # finite at zero
            return np.asarray(
                1 / np.maximum(np.sqrt(values) + np.sqrt(values + errors), np.finfo(float).tiny)
            )
        return np.ones(len(values))

    def inverse(self, x: ArrayLike) -> Floats:
        """The values of Gaussian ones."""
        x = checks.reals("x", x)
        with np.errstate(over="ignore"):
            x = np.exp(x) if self.transform == "log" else x * abs(x) if self.transform else x
        return np.asarray(np.clip(x, *self._bounds))

    def moments(self, mean: ArrayLike, std: ArrayLike) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the values, from those of the Gaussian ones."""
        from scipy.special import ndtr

        mean, std = np.broadcast_arrays(checks.reals("mean", mean), checks.reals("std", std))
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        found = np.empty((2, mean.size))
        for start in range(0, mean.size, _AT_ONCE):
            centre, spread = (part.ravel()[start : start + _AT_ONCE, None] for part in (mean, std))
            ends = (self.forward(self._bounds) - centre) / np.maximum(spread, 1e-150)
            ends = ends.clip(-_FAR, _FAR + 2 * spread * (self.transform == "log"))
            half = np.diff(ends) / 2
            inner = ends[:, :1] + half * (nodes + 1)
            chances = np.c_[
                half * weights * np.exp(-(inner**2) / 2) / math.tau**0.5, ndtr(ends * [1, -1])
            ]
            middle = self.inverse(centre)
            offsets = self.inverse(centre + spread * np.c_[inner, ends]) - middle
            shift = (chances * offsets).sum(axis=1, keepdims=True)
            variance = (chances * (offsets - shift) ** 2).sum(axis=1)
            found[:, start : start + _AT_ONCE] = (middle + shift)[:, 0], np.sqrt(variance)
        return np.clip(found[0], *self._bounds).reshape(mean.shape), found[1].reshape(mean.shape)

    def exceedance(self, mean: Floats, std: Floats, level: float) -> Floats:
        """The chance that the value is above `level`."""
        from scipy.special import ndtr

        low, high = self._bounds
        if not low <= level < high:
            return 0 * mean + (level < low)
        with np.errstate(divide="ignore", invalid="ignore"):
            above = mean - self.forward(level)
            return np.where(std == 0, above > 0, ndtr(above / std))
