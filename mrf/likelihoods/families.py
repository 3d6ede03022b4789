"""The likelihoods of counts, of shares, and of readings with light or heavy tails."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mrf.likelihoods.likelihood import Likelihood, parameter, require
from mrf.typing import Floats

_STD_OVER_MEDIAN_DEVIATION = 1.4826  # of a normal law


class Gaussian(Likelihood):
    """A reading of `eta` with normal noise: what `observe` does exactly, given a `noise_std`.

    Parameters
    ----------
    noise_std : float or (k,) array
    """

    is_log_concave = True

    def __init__(self, noise_std: ArrayLike) -> None:
        self._noise_std = parameter("noise_std", noise_std)

    def checked(self, values: Floats | None, count: int) -> Floats:
        values = super().checked(values, count)
        require(self._noise_std > 0, values, "noise_std must be above zero", self._noise_std)
        return values

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        std = self._noise_std
        return -(((values - eta) / std) ** 2) / 2 - np.log(math.sqrt(math.tau) * std)

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        return (values - eta) / self._noise_std**2, np.full(eta.shape, -(self._noise_std**-2))

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        return values, np.full(values.shape, self._noise_std)


class Poisson(Likelihood):
    """Counts of mean `exposure * exp(eta)`, so that the field is the log of a rate.

    Parameters
    ----------
    exposure : float or (k,) array
        The area, time, population or expected count behind each datum. Where it is 0, the count
        must be, and says nothing.
    """

    is_log_concave = True

    def __init__(self, exposure: ArrayLike = 1.0) -> None:
        self._exposure = parameter("exposure", exposure)

    def checked(self, values: Floats | None, count: int) -> Floats:
        values, exposure = super().checked(values, count), self._exposure
        _require_counts(values, values, "a count")
        require(exposure >= 0, values, "exposure must be zero or more", exposure)
        require((exposure > 0) | (values == 0), values, "a count with no exposure is 0", values)
        return np.where(exposure > 0, values, np.nan)

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        log_mean = eta + np.log(self._exposure)
        return np.asarray(values * log_mean - np.exp(log_mean) - scipy.special.gammaln(values + 1))

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        mean = self._exposure * np.exp(eta)
        return values - mean, -mean

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        return np.log((values + 0.5) / self._exposure), (values + 0.5) ** -0.5


class Binomial(Likelihood):
    """Successes among `trials`, each with the chance `1 / (1 + exp(-eta))`.

    Parameters
    ----------
    trials : int or (k,) array
        1 for data that are yes or no.
    """

    is_log_concave = True

    def __init__(self, trials: ArrayLike = 1) -> None:
        self._trials = parameter("trials", trials)

    def checked(self, values: Floats | None, count: int) -> Floats:
        values = super().checked(values, count)
        _require_counts(values, values, "a number of successes")
        _require_counts(self._trials, values, "trials")
        require(values <= self._trials, values, "successes must be at most the trials", values)
        return np.where(self._trials > 0, values, np.nan)

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        failures, special = self._trials - values, scipy.special
        ways = -np.log1p(self._trials) - special.betaln(values + 1, failures + 1)
        return np.asarray(ways + self._trials * special.log_expit(eta) - failures * eta)

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        yes, no = scipy.special.expit(eta), scipy.special.expit(-eta)
        return values * no - (self._trials - values) * yes, -self._trials * yes * no

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        yes, no = values + 0.5, self._trials - values + 0.5
        return np.log(yes / no), np.sqrt(1 / yes + 1 / no)


class Student(Likelihood):
    """A reading of `eta` with Student's t noise, so that a gross error is played down.

    The field may have several modes. The one that is found takes a reading for an outlier if its
    neighbours contradict it by about five of their standard deviations or more.

    Parameters
    ----------
    scale : float or (k,) array
    dof : float or (k,) array
        The degrees of freedom: 1 is Cauchy's law, and many give normal noise of std `scale`.
    """

    def __init__(self, scale: ArrayLike, dof: ArrayLike = 4.0) -> None:
        self._scale, self._dof = parameter("scale", scale), parameter("dof", dof)

    def checked(self, values: Floats | None, count: int) -> Floats:
        values = super().checked(values, count)
        require(self._scale > 0, values, "scale must be above zero", self._scale)
        require(self._dof > 0, values, "dof must be above zero", self._dof)
        return values

    def log_density(self, eta: Floats, values: Floats) -> Floats:
        width = self._scale * np.sqrt(self._dof)
        constant = scipy.special.betaln(self._dof / 2, 0.5) + np.log(width)
        return np.asarray(-(self._dof + 1) / 2 * np.log1p(((values - eta) / width) ** 2) - constant)

    def derivatives(self, eta: Floats, values: Floats) -> tuple[Floats, Floats]:
        miss, core = values - eta, self._dof * self._scale**2
        weight = (self._dof + 1) / (core + miss**2)
        return weight * miss, weight * (miss**2 - core) / (miss**2 + core)

    def start(self, values: Floats) -> tuple[Floats, Floats]:
        # Loosely, or the field would bend to each outlier and find a mode there.
        deviations = abs(values - np.nanmedian(values))
        typical = _STD_OVER_MEDIAN_DEVIATION * np.nanmedian(deviations)
        return values, np.maximum(np.maximum(deviations, typical), self._scale)


def _require_counts(numbers: Floats, values: Floats, what: str) -> None:
    is_count = (numbers >= 0) & (numbers == np.rint(numbers))
    require(is_count, values, f"{what} must be a whole number of zero or more", numbers)
