"""Maximise a likelihood that is a product of Gaussian prediction errors, by Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrf.typing import Bools, Floats

# Parameters -> each term's error and the log of its standard deviation; NaN where invalid.
Terms = Callable[[Floats], tuple[Floats, Floats]]

_DIFFERENCE = 1e-3
_LONGEST_STEP = 2.0
_ITERATIONS = 30
_SMALL_GAIN = 0.02  # in log likelihood


@dataclass(frozen=True)
class Search:
    """Which parameters move, within what bounds, and a weak Gaussian prior on each."""

    free: Bools
    lower: Floats
    upper: Floats
    centre: Floats
    spread: Floats


@dataclass(frozen=True)
class Optimum:
    """The best parameters, and minus their log posterior: infinite if none were valid."""

    parameters: Floats
    cost: float


def _cost(errors: Floats, log_stds: Floats, parameters: Floats, search: Search) -> float:
    offsets = ((parameters - search.centre) / search.spread)[search.free]
    standardised = errors * np.exp(-log_stds)
    cost = log_stds.sum() + (standardised @ standardised + offsets @ offsets) / 2
    return float(cost) if np.isfinite(cost) else np.inf


def _score(
    terms: Terms, parameters: Floats, errors: Floats, log_stds: Floats, search: Search
) -> tuple[Floats, Floats]:
    """The cost's gradient and Fisher information."""
    error_slopes, std_slopes = np.zeros((2, len(parameters), len(errors)))
    weights = np.exp(-log_stds)
    for index in np.flatnonzero(search.free):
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
        gradient + (parameters - search.centre) / search.spread**2,
        information + np.diag(search.spread**-2.0),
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


def maximise(terms: Terms, start: Floats, search: Search) -> Optimum:
    """Climb from `start` until a step gains next to nothing."""
    parameters = np.where(search.free, np.clip(start, search.lower, search.upper), start)
    current = terms(parameters)
    cost, radius = _cost(*current, parameters, search), _LONGEST_STEP
    for _ in range(_ITERATIONS if np.isfinite(cost) else 0):
        gradient, information = _score(terms, parameters, *current, search)
        at_bound = np.where(gradient > 0, parameters <= search.lower, parameters >= search.upper)
        moving, gain = search.free & ~at_bound, 0.0
        while gain <= 0 and moving.any() and radius > _DIFFERENCE:
            step = _step(gradient, information, moving, radius)
            trial = np.where(
                moving, np.clip(parameters + step, search.lower, search.upper), parameters
            )
            outcome = terms(trial)
            gain = cost - _cost(*outcome, trial, search)
            expected = -gradient @ step - step @ information @ step / 2
            trusted = gain > expected / 4
            radius = min(2 * radius, _LONGEST_STEP) if trusted else float(np.linalg.norm(step)) / 3
            if gain > 0:
                parameters, current, cost = trial, outcome, cost - gain
        if gain <= 0 or max(float(gain), float(expected)) < _SMALL_GAIN:
            break
    return Optimum(parameters, cost)
