"""The likelihoods of values that are known only to lie within limits."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.likelihoods.families import Gaussian
from mrf.likelihoods.likelihood import require
from mrf.typing import Floats

_FAR = 1e4  # stds outside, where the curvature is the noise's to 1e-8, and its formula cancels


class _Limited(Gaussian):
    """Normal noise, and limits that may be infinite."""

    def __init__(self, noise_std: ArrayLike, low: ArrayLike | None, high: ArrayLike | None) -> None:
        super().__init__(noise_std)
        self._low, self._high = _limit("low", low, -np.inf), _limit("high", high, np.inf)

    def checked(self, values: Floats | None, count: int) -> Floats:
        values = super().checked(values, count)
        for name, limit in (("low", self._low), ("high", self._high)):
            require(~np.isnan(limit), values, f"{name} must be a number or infinite", limit)
        require(self._low < self._high, values, "low must be under high", self._low)
        return values

    def _ends(self, eta: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """The limits in stds, mirrored into the lower tail, where digits are kept; and the sign."""
        lower, upper = (low - eta) / self._noise_std, (high - eta) / self._noise_std
        mirror = lower > -upper
        return np.where(mirror, -upper, lower), np.where(mirror, -lower, upper), 1.0 - 2 * mirror

    def _log_chance(self, eta: Floats, low: Floats, high: Floats) -> Floats:
        far, near = map(scipy.special.log_ndtr, self._ends(eta, low, high)[:2])
        return np.asarray(near + np.log(-np.expm1(far - near)))

    def _chance_derivatives(self, eta: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        far, near, sign = self._ends(eta, low, high)
        log_share = scipy.special.log_ndtr(far) - scipy.special.log_ndtr(near)
        far, near = (np.nan_to_num(end, posinf=40, neginf=-40) for end in (far, near))
        at_far, at_near = (
            math.sqrt(2 / math.pi) / scipy.special.erfcx(-end / math.sqrt(2)) / -np.expm1(log_share)
            for end in (far, near)
        )
        at_far *= np.exp(log_share)
        slope = at_far - at_near
        bend = np.where(near < -_FAR, 1, slope**2 + near * at_near - far * at_far).clip(0, 1)
        return sign * slope / self._noise_std, -bend / self._noise_std**2


def _limit(name: str, value: ArrayLike | None, default: float) -> Floats:
    return checks.read_only(checks.reals(name, default if value is None else value))


class Censored(_Limited):
    """Readings with normal noise, of which those at or beyond a limit say only that (Tobit).

    Parameters
    ----------
    noise_std : float or (k,) array
    low, high : float or (k,) array, optional
        A detection limit, and the top of the scale. Either may be infinite for some data.
    """

    def __init__(
        self, noise_std: ArrayLike, low: ArrayLike | None = None, high: ArrayLike | None = None
    ) -> None:
        super().__init__(noise_std, low, high)

    def _ranges(self, values: Floats) -> tuple[Floats, Floats]:
        is_low = values <= self._low
        return np.where(is_low, -np.inf, self._high), np.where(is_low, self._low, np.inf)

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        found = super().log_density(eta, values)
        is_read = (self._low < values) & (values < self._high)
        return np.where(is_read, found, self._log_chance(eta, *self._ranges(values)))

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        found = super().derivatives(eta, values)
        is_read = (self._low < values) & (values < self._high)
        slope, bend = np.where(is_read, found, self._chance_derivatives(eta, *self._ranges(values)))
        return slope, bend

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        return super().start(values.clip(self._low, self._high))


class Bounded(_Limited):
    """The field plus normal noise lies between two bounds at each site. It takes no values.

    Parameters
    ----------
    low, high : float or (k,) array, optional
        Either may be left out, or be infinite at some sites.
    noise_std : float or (k,) array
        How soft the bounds are: the field passes one by a few times this at most, unless other
        data contradict it.

    Examples
    --------
    >>> from mrf import GaussianField
    >>> above_zero = GaussianField([[1.0]]).observe([0], likelihood=Bounded(0, noise_std=0.01))
    >>> above_zero.mean().round(1), above_zero.std().round(1)
    (array([0.8]), array([0.6]))
    """

    def __init__(
        self, low: ArrayLike | None = None, high: ArrayLike | None = None, *, noise_std: ArrayLike
    ) -> None:
        super().__init__(noise_std, low, high)

    def checked(self, values: Floats | None, count: int) -> Floats:
        if values is not None:
            raise InputError("Bounded takes no values; for readings with a limit, use Censored")
        values = super().checked(np.zeros(count), count)
        return np.where(np.isinf(self._low) & np.isinf(self._high), np.nan, values)

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        return self._log_chance(eta, self._low, self._high)

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        return self._chance_derivatives(eta, self._low, self._high)

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        middle = np.nan_to_num((self._low + self._high) / 2, posinf=0, neginf=0)
        return values + middle, values + np.hypot(self._high - self._low, self._noise_std)
