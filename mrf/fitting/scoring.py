"""Maximise a likelihood that is a product of Gaussian prediction errors, by Fisher scoring.

SciPy has no such method with bounds. On five surveys of 100 to 83,000 points, the L-BFGS-B of
`optimiser` took 1.3 to 5 times as many evaluations, even when scaled by the Fisher information.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrf.fitting.optimiser import Optimum
from mrf.typing import Bools, Floats

# Parameters -> each term's error and the log of its standard deviation; NaN where invalid.
ErrorsAt = Callable[[Floats], tuple[Floats, Floats]]

_DIFFERENCE = 1e-3  # far above the rounding of a smooth model's likelihood
_LONGEST_STEP = 2.0  # in logarithms; set by trial
_ITERATIONS = 30  # five to ten are usual
_SMALL_GAIN = 0.02  # in log likelihood: that of a fifth of a standard error


@dataclass(frozen=True)
class Region:
    """Which parameters move, within what bounds, and a weak Gaussian prior on each."""

    free: Bools
    lower: Floats
    upper: Floats
    centre: Floats
    spread: Floats


def _cost(errors: Floats, log_stds: Floats, parameters: Floats, region: Region) -> float:
    offsets = ((parameters - region.centre) / region.spread)[region.free]
    standardised = errors * np.exp(-log_stds)
    cost = log_stds.sum() + (standardised @ standardised + offsets @ offsets) / 2
    return float(cost) if np.isfinite(cost) else np.inf


def _score(
    terms: ErrorsAt, parameters: Floats, errors: Floats, log_stds: Floats, region: Region
) -> tuple[Floats, Floats]:
    """The cost's gradient and Fisher information."""
    error_slopes, std_slopes = np.zeros((2, len(parameters), len(errors)))
    weights = np.exp(-log_stds)
    for index in np.flatnonzero(region.free):
        moved = parameters.copy()
        moved[index] += _DIFFERENCE
        new_errors, new_log_stds = terms(moved)
        if np.isfinite(new_log_stds).all():
            error_slopes[index] = (new_errors - errors) * weights / _DIFFERENCE
            std_slopes[index] = (new_log_stds - log_stds) / _DIFFERENCE
    standardised = errors * weights
    gradient = std_slopes @ (1 - standardised**2) + error_slopes @ standardised
    information = 2 * std_slopes @ std_slopes.T + error_slopes @ error_slopes.T
    return (
        gradient + (parameters - region.centre) / region.spread**2,
        information + np.diag(region.spread**-2.0),
    )


def _step(gradient: Floats, information: Floats, moving: Bools, radius: float) -> Floats:
    """Newton's step, damped until it is no longer than `radius`."""
    curvatures, axes = np.linalg.eigh(information[np.ix_(moving, moving)])
    slopes, damping = axes.T @ gradient[moving], 0.0
    while np.linalg.norm(slopes / (curvatures + damping)) > radius:
        damping = 1.5 * damping + 0.01
    step = np.zeros(len(gradient))
    step[moving] = -axes @ (slopes / (curvatures + damping))
    return step


def maximise(terms: ErrorsAt, start: Floats, region: Region) -> Optimum:
    """Climb from `start` until a step gains next to nothing."""
    parameters = np.where(region.free, np.clip(start, region.lower, region.upper), start)
    current = terms(parameters)
    cost, radius = _cost(*current, parameters, region), _LONGEST_STEP
    for _ in range(_ITERATIONS if np.isfinite(cost) else 0):
        gradient, information = _score(terms, parameters, *current, region)
        at_bound = np.where(gradient > 0, parameters <= region.lower, parameters >= region.upper)
        moving, gain = region.free & ~at_bound, 0.0
        while gain <= 0 and moving.any() and radius > _DIFFERENCE:
            step = _step(gradient, information, moving, radius)
            trial = np.where(
                moving, np.clip(parameters + step, region.lower, region.upper), parameters
            )
            outcome = terms(trial)
            gain = cost - _cost(*outcome, trial, region)
            expected = -gradient @ step - step @ information @ step / 2
            trusted = gain > expected / 4
            radius = min(2 * radius, _LONGEST_STEP) if trusted else float(np.linalg.norm(step)) / 3
            if gain > 0:
                parameters, current, cost = trial, outcome, cost - gain
        if gain <= 0 or max(float(gain), float(expected)) < _SMALL_GAIN:
            break
    return Optimum(parameters, cost)
