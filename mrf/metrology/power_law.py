"""The power law in a ring spectrum, by Whittle's likelihood.

What else shapes a spectrum is not known in advance: a roll-off at long waves, and at short ones
aliasing, averaging over cells or noise. The likelihood is profiled over all of these, so the
interval is as wide as that ignorance makes it.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mrf.metrology.periodogram import Rings
from mrf.typing import Floats

ALIAS_FREE = 0.18  # cycles a cell, below which `fractal` leaves aliased power out; set by trial

_HURSTS = np.r_[np.arange(-1.7, -0.1, 0.05), np.arange(-0.1, 1.2, 0.005), np.arange(1.2, 3, 0.05)]
_PRICE = 5.0  # in deviance, of a roll-off or a noise floor
_MODEL_ERROR = 0.008  # of the exponent, from rings and the window; set by trial
_MISFIT = 0.2  # in log power over half an octave, beyond chance
_LEAST_SPAN, _LEAST_NARROWED = 2.5, 5.0  # ratios of frequency
_LEAST_FALL = 3.0  # aliasing alone would let an exponent near 0 explain less
_DROP = 0.04  # of the power, just beyond a cut-off


class PowerLaw(NamedTuple):
    """`fault` says why it does not hold, and is empty if it does. `line` is the fitted power."""

    hurst: float
    error: float
    band: tuple[float, float]
    rolloff: float | None
    fault: str
    line: tuple[Floats, Floats]


@cache
def _aliases(ndim: int) -> tuple[Floats, Floats]:
    """For each exponent, the a and b in the aliased power a + b f^2 of the law f^-(2H + ndim)."""
    reach, hursts = {1: 200, 2: 20, 3: 8}[ndim], _HURSTS.clip(0.005)[:, None]
    squares = np.square(np.indices([2 * reach + 1] * ndim) - reach).sum(axis=0)
    squares, counts = np.unique(squares[(squares > 0) & (squares <= reach**2)], return_counts=True)
    sphere = 2 * math.pi ** (ndim / 2) / math.gamma(ndim / 2)
    radius = (ndim * (counts.sum() + 1) / sphere) ** (1 / ndim)
    terms, beta = counts * squares ** (-hursts - ndim / 2), 2 * hursts + ndim
    constant = terms.sum(axis=1, keepdims=True) + sphere * radius ** (-2 * hursts) / (2 * hursts)
    return constant, beta * (hursts + 1) / ndim * (terms / squares).sum(axis=1, keepdims=True)


def _short_ends(cycles: Floats, ndim: int) -> tuple[Floats, Floats]:
    """Factors on the power law, as (exponents, kinds, rings), and the price of each kind."""
    steepness = cycles ** (2 * _HURSTS[:, None] + ndim)
    constant, quadratic = _aliases(ndim)
    points = (constant + quadratic * cycles**2) * steepness
    drawn = points - constant * np.exp(-((cycles / ALIAS_FREE) ** 2)) * steepness
    cells = np.exp(-((math.pi * cycles) ** 2) / 3) + 0 * points
    floors = [
        (cycles / (cycles[-1] * 2**k)) ** (2 * _HURSTS[:, None].clip(0) + ndim)
        for k in np.arange(-2, 1.6, 0.125)
    ]
    factors = np.stack(
        [1 + 0 * points, 1 + points, 1 + drawn, cells, *(1 + floor for floor in floors)], 1
    )
    prices = np.tile([0, 1, 0, 2, *[_PRICE] * len(floors)], (len(_HURSTS), 1))
    prices[(_HURSTS < 0.004) | (_HURSTS > 1), 1:3] = np.inf
    prices[_HURSTS < 0, 4:] = np.inf
    return factors, prices


def _fitted(rings: Rings, ndim: int, cell: float, least_span: float) -> PowerLaw:
    frequencies, power, counts, leak = rings
    scaled, beta = frequencies / frequencies[-1], (2 * _HURSTS + ndim)[:, None, None]
    corners = 2 ** np.arange(math.log2(scaled[0]), -0.5, 0.125)
    corners = (
        corners[-64:, None] if len(corners) < 80 else np.geomspace(scaled[0], 0.7, 80)[:, None]
    )
    bent = np.vstack([scaled, np.maximum(scaled, corners), np.hypot(scaled, corners[::2])])
    corners = np.r_[0, corners[:, 0], corners[::2, 0]]
    long_logs = -beta * np.log(bent)
    short, prices = _short_ends(frequencies * cell, ndim)
    prices = prices[:, None] + _PRICE * (corners > 0)[:, None]
    inverse, weights = np.exp(-long_logs), counts
    for _ in range(2 if leak.any() else 1):
        levels = inverse * (weights * power / weights.sum()) @ (1 / short).swapaxes(1, 2)
        deviance = weights.sum() * np.log(np.where(levels > 0, levels, np.inf))
        deviance = 2 * (
            deviance + (long_logs @ weights)[..., None] + (np.log(short) @ weights)[:, None]
        )
        best = np.unravel_index(np.argmin(deviance + prices), deviance.shape)
        model = levels[best] / inverse[best[:2]] * short[best[0], best[2]]
        used, weights = weights, counts / (1 + leak.clip(0) / model) ** 2
    scatter = max(1.0, float(used @ (power / model - 1) ** 2) / max(len(used) - 4, 1))
    profile = (deviance / scatter + prices).min(axis=(1, 2))
    hurst, within = float(_HURSTS[best[0]]), _HURSTS[profile <= profile.min() + 3.84]
    error = math.hypot((abs(within - hurst).max() + 0.0025) / 1.96, _MODEL_ERROR)
    rolloff = float(corners[best[1]] * frequencies[-1]) or None
    band = float(rolloff or frequencies[0]), float(frequencies[-1])
    halves = (-2 * np.log2(scaled)).astype(int)
    sizes = np.bincount(halves, used) + 1e-9
    misfit = np.log((np.bincount(halves, used * power / model) / sizes).clip(1e-3))
    fault = ""
    if not -2 * error < hurst < 1 + 2 * error:
        fault = (
            f"the spectrum's slope is {-2 * hurst - ndim:.2f}, and a fractal's lies "
            f"between {-ndim} and {-ndim - 2}"
        )
    elif model.max() < _LEAST_FALL * model.min():
        fault = "the spectrum is nearly flat, as that of white noise is"
    elif band[1] < least_span * band[0]:
        fault = "the spectrum falls over too narrow a band"
    elif (abs(misfit) > _MISFIT + 4 / np.sqrt(sizes) + 1 / sizes).any():
        fault = "the spectrum is not straight on logarithmic axes"
    return PowerLaw(round(hurst, 3), error, band, rolloff, fault, (frequencies, model))


def cutoff_of(rings: Rings, ndim: int, blur: float) -> float | None:
    """The frequency beyond which the power all but ends. A window spreads it by `blur`."""
    frequencies = rings.frequencies
    raised = rings.power * (frequencies / frequencies[-1]) ** (ndim + 2)  # no fractal's falls
    for edge in frequencies[frequencies > 2 * blur]:
        before = (frequencies <= edge) & (frequencies > edge / 1.4)
        after = (frequencies > 1.1 * edge + blur) & (frequencies < 1.5 * edge + 2 * blur)
        if rings.counts[before].sum() < 3 or rings.counts[after].sum() < 6:
            continue
        level = np.average(raised[before], weights=rings.counts[before])
        if (
            level > 0
            and abs(np.average(raised[after], weights=rings.counts[after])) < _DROP * level
        ):
            strong = (raised > level / 3) & (frequencies < 1.1 * edge + blur)
            return float(frequencies[strong][-1] * 2 ** (1 / 24))
    return None


def power_law(
    rings: Rings, ndim: int, cell: float, lowest: float, highest: float
) -> PowerLaw | None:
    """The fit over the widest band where it holds, or else over all. None with too few rings."""
    frequencies, peak = rings.frequencies, rings.power.argmax()
    empty = rings.power[:peak] < 1e-3 * rings.power[peak]
    if empty[frequencies[:peak] >= lowest].sum() > 1:  # no waves beyond some length
        lowest += frequencies[:peak][empty][-1]
    top, fits = min(highest, 0.25 / cell), []
    bands = [(lowest, top, _LEAST_SPAN), (lowest, min(highest, 0.45 / cell), _LEAST_SPAN)]
    for octaves in range(1, int(math.log2(max(top / lowest / _LEAST_NARROWED, 1))) + 1):
        bands += [
            (lowest * 2**k, top / 2 ** (octaves - k), _LEAST_NARROWED)
            for k in {0, octaves // 2, octaves}
        ]
    for low, high, least_span in bands:
        inside = (frequencies >= low) & (frequencies <= high)
        if inside.sum() >= 4 and rings.power[inside].min() + rings.power[inside].max() > 0:
            fit = _fitted(Rings(*(part[inside] for part in rings)), ndim, cell, least_span)
            # A narrow band has to show its law, not just allow one.
            if not fit.fault and (least_span == _LEAST_SPAN or fit.error < 0.1):
                return fit
            fits.append(fit)
    return fits[0] if fits else None
