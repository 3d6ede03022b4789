"""How much a Markov chain's draws are worth: autocorrelation time, ESS and R-hat."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

MIN_DRAWS = 4  # each half chain needs two for a variance
_VALUES_AT_ONCE = 2**21  # 16 MB of temporaries


def autocorrelation_time(draws: ArrayLike) -> Any:
    """The integrated autocorrelation time `1 + 2 sum rho(t)`, in draws: 1 for independent ones.

    The sum is cut by Geyer's (1992) initial monotone sequence. Correlations are pooled over half
    chains as in Vehtari and others (2021), so that chains which disagree get a long time.

    Parameters
    ----------
    draws
        Shape (chain, draw, ...), or (draw,) for one chain of one quantity.

    Returns
    -------
    One value for each quantity: NaN if it never varies, or there are under four draws.

    Raises
    ------
    InputError
        If the draws have no axes of chains and of draws.
    """
    return _for_each_quantity(_time_of_halves, draws)


def ess(draws: ArrayLike, method: str = "bulk") -> Any:
    """The effective sample size: the number of independent draws that would be as good.

    Parameters
    ----------
    draws
        As for `autocorrelation_time`, and so are the result's shape and its NaN.
    method : "bulk" or "mean"
        That of the draws' normal scores (Vehtari and others, 2021), which holds for heavy tails
        too; or that of their mean, which gives its standard error.

    Returns
    -------
    float, or an array with one for each quantity

    Raises
    ------
    InputError
        If the draws have no axes of chains and of draws.
    """
    is_ranked = checks.choice("method", method, ("bulk", "mean")) == "bulk"
    time = _for_each_quantity(lambda x: _time_of_halves(_scores(x) if is_ranked else x), draws)
    return math.prod(np.shape(draws)[:2]) / time


def r_hat(draws: ArrayLike, method: str = "rank") -> Any:
    """The pooled spread over that within half chains. It tends to 1 as the chains mix.

    Over about 1.05 they have not. Chains frozen in different states give `inf`.

    Parameters
    ----------
    draws
        As for `autocorrelation_time`, and so are the result's shape and its NaN.
    method : "rank" or "split"
        The larger of those of the draws' normal scores and of their distances from the median
        (Vehtari and others, 2021), which sees heavy tails and unequal spreads; or that of the
        draws themselves (Gelman and others, 2013).

    Returns
    -------
    float, or an array with one for each quantity

    Raises
    ------
    InputError
        If the draws have no axes of chains and of draws.
    """

    def split(halves: Floats) -> Floats:
        halves = halves - halves[:1, :1]
        within = (halves - halves[:, :1]).var(axis=1, ddof=1)  # exactly 0 for a frozen chain
        return r_hat_of_moments(halves.mean(axis=1), within, halves.shape[1])

    def ranked(halves: Floats) -> Floats:
        distances = abs(halves - np.median(halves, axis=(0, 1)))
        return np.asarray(np.fmax(split(_scores(halves)), split(_scores(distances))))

    is_ranked = checks.choice("method", method, ("rank", "split")) == "rank"
    return _for_each_quantity(ranked if is_ranked else split, draws)


def _scores(halves: Floats) -> Floats:
    """Each quantity's ranks, with ties averaged, as normal quantiles less that of its first."""
    rows = np.ascontiguousarray(halves.reshape(-1, halves.shape[2]).T)
    order, count = rows.argsort(axis=1), rows.shape[1]
    ordered = np.take_along_axis(rows, order, axis=1)
    starts = np.flatnonzero(np.diff(ordered, axis=1, prepend=np.nan) != 0)
    ties = np.diff(starts, append=rows.size)
    table = scipy.special.ndtri((np.arange(2 * count) / 2 + 5 / 8) / (count + 1 / 4))  # Blom's
    scores = table[2 * (starts % count) + ties - 1].repeat(ties).reshape(rows.shape)
    np.put_along_axis(rows := np.empty(rows.shape), order, scores, axis=1)
    rows[np.isnan(ordered[:, -1])] = np.nan
    return np.reshape((rows - rows[:, :1]).T, halves.shape)


def r_hat_of_moments(means: Floats, variances: Floats, length: float) -> Floats:
    """R-hat from the means and variances of half chains of `length` draws, along axis 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = _pooled_variance(means, variances, length) / variances.mean(axis=0)
    return np.asarray(np.sqrt(ratio))


def _pooled_variance(means: Floats, variances: Floats, length: float) -> Floats:
    between = (means - means[0]).var(axis=0, ddof=1)
    return np.asarray((length - 1) / length * variances.mean(axis=0) + between)


def _time_of_halves(halves: Floats) -> Floats:
    from scipy import fft

    count, length = halves.shape[:2]
    means, variances = halves.mean(axis=1), halves.var(axis=1, ddof=1)
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(halves - means[:, None], padded, axis=1)) ** 2).mean(axis=0)
    covariances = fft.irfft(power, padded, axis=0)[: length - length % 2] / length
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = (variances.mean(axis=0) - covariances) / _pooled_variance(means, variances, length)
    lost[0] *= 0
    pairs = 2 - lost[0::2] - lost[1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=0), 0).sum(axis=0) - 1
    # Antithetic chains can drive the estimate to zero; this is the usual floor.
    return np.asarray(np.maximum(time, 1 / max(1, math.log10(count * length))))


def _for_each_quantity(statistic: Callable[[Floats], Floats], draws: ArrayLike) -> Any:
    values = np.atleast_2d(draws)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError("draws must be an array of numbers of shape (chain, draw, ...)")
    chains, length, *shape = values.shape
    columns = values.reshape(chains, length, -1)
    result = np.full(columns.shape[2], np.nan)
    half = length // 2
    step = max(1, _VALUES_AT_ONCE // (chains * length))
    for first in range(0, result.size if length >= MIN_DRAWS else 0, step):
        part = columns[:, :, first : first + step].astype(np.float64)
        part -= part[0, 0].copy()  # so that a constant has exactly no variance
        result[first : first + step] = statistic(np.concatenate([part[:, :half], part[:, -half:]]))
    return result.reshape(shape) if shape else float(result[0])
