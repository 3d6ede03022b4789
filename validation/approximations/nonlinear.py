"""Linearised and ensemble filters, against quadrature and the dense filter."""

from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st

import filters
from mrf.typing import Floats
from validation.approximations.entry import Approximation, powers_of_ten, seeds
from validation.transport import FAMILIES, transport_problem

_POINTS = np.linspace(-12, 12, 1201)


def _quadrature(model: filters.Model, variances: tuple[float, float]) -> Floats:
    """The filtered mean and std of one state that starts as N(0, 1), by Bayes's rule on a grid."""
    process, noise = variances
    moves = np.exp(-((_POINTS[:, None] - model.dynamics[0].f(_POINTS)) ** 2) / (2 * process))
    weights, found = np.exp(-(_POINTS**2) / 2), []
    for seen in model.observations:
        weights = weights * np.exp(-((seen.y - seen.h(_POINTS)) ** 2) / (2 * noise))
        mean = np.average(_POINTS, weights=weights)
        found.append((mean, np.average((_POINTS - mean) ** 2, weights=weights) ** 0.5))
        weights = moves @ weights / weights.sum()
    return np.transpose(found)


def _linearised_error(
    swing: float, bend: float, process: float, noise: float, iterations: int, seed: int
) -> float:
    dynamics = filters.NonlinearDynamics(lambda x: 0.8 * x + swing * np.sin(x), process)
    seen = filters.NonlinearObservation(
        lambda x: x + bend * x**3, [0.0], noise, iterations=iterations
    )
    model = filters.Model(filters.prior([0.0], 1.0), dynamics, [seen] * 8)
    model = filters.simulate(model, rng=seed)[1]
    found, (mean, std) = filters.run(model), _quadrature(model, (process, noise))
    return float(np.hypot((found.mean[:, 0] - mean) / std, np.log(found.std[:, 0] / std)).max())


def _ensemble_error(members: int, radius: float | None, seed: int, **case: Any) -> float:
    make = partial(transport_problem, grid=(10, 10), frames=15, moving=bool(seed % 2), rng=seed)
    model = make(**case)[1]
    found = filters.run(model, filters.Ensemble(members, radius, rng=seed))
    right = filters.run(model, filters.Information())
    squares = ((found.mean - right.mean) ** 2 + right.std**2) / found.std**2
    ratios = np.sqrt(squares.reshape(model.frames, -1).mean(axis=1))
    return float(max(np.quantile(ratios, 0.8, method="lower"), ratios[-1]))


ENTRIES = (
    Approximation(
        "linearised steps",
        "Bayes's rule on a fine grid, for one state and a monotone sensor",
        "the worst frame's error of the mean in stds, with that of the log of the std",
        2.0,
        {
            "swing": st.sampled_from([0.05, -0.3, 0.2, 0.5]),
            "bend": st.sampled_from([0.003, 0.02, 0.1, 0.5]),
            "process": powers_of_ten(-2, 0),
            "noise": powers_of_ten(-1, 0),
            "iterations": st.sampled_from([1, 10]),
            "seed": seeds,
        },
        _linearised_error,
    ),
    Approximation(
        "filters.Ensemble",
        "the dense filter",
        "its true rms error over its own spread, in four frames of five and the last",
        3.0,
        {
            "family": st.sampled_from(FAMILIES),
            "process_variance": st.sampled_from([1e-4, 1.0, 0.01, 1e-8]),
            "stations": st.sampled_from([3, 10, 30, 100]),
            "noise_variance": st.sampled_from([1.0, 0.01]),
            "members": st.sampled_from([60, 24, 10]),
            "radius": st.sampled_from([1.0, 2.0, 5.0, None]),
            "seed": seeds,
        },
        _ensemble_error,
        (filters.Ensemble,),
        6,
    ),
)
