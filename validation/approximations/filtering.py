"""Every filtering method, against batch least squares or the dense filter."""

from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st

import filters
import mrf
from mrf.errors import ConvergenceError, InputError
from validation.approximations.entry import Approximation, lacks_any, powers_of_ten, seeds
from validation.measures import mean_error, std_error
from validation.oracles.dispatch import exact
from validation.problems import SETTINGS, cone_problem
from validation.strategies import state_space_models
from validation.transport import FAMILIES, transport_problem

_GRIDS = {
    "plain": mrf.Domain((15, 16)),
    "periodic": mrf.Domain((16, 15), periodic=True),
    "masked": mrf.Domain((17, 17), mask=np.hypot(*(np.indices((17, 17)) - 6.0)) > 4),
    "faulted": mrf.Domain((15, 15), faults=[[(-1, 6.5), (10, 8.2)]]),
    "line": mrf.Domain(225),
    "volume": mrf.Domain((6, 6, 7)),
}
_TRANSPORT = {
    "family": st.sampled_from(FAMILIES),
    "grid": st.sampled_from(list(_GRIDS)),
    "frames": st.integers(3, 25),
    "variance": st.sampled_from([1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-6, 1e-8]),
    "stations": st.sampled_from([1000, 3, 10, 30, 100]),
    "noise": powers_of_ten(-3, 0),
    "seed": seeds,
}


def _exact_error(method: filters.Method, model: filters.Model) -> float:
    found, right = filters.smooth(model, method), exact(model).smoothed
    is_void = lacks_any(found.mean + found.std, right.mean)
    if is_void or (found.undetermined != right.undetermined).any():
        return np.inf
    scale = np.nan_to_num(right.std + abs(right.mean)).max() or 1.0
    return float(
        np.nan_to_num(abs(found.mean - right.mean) + abs(found.std - right.std)).max() / scale
    )


def _model(
    family: str, grid: str, frames: int, variance: float, stations: int, noise: float, seed: int
) -> filters.Model:
    if family in SETTINGS:
        return cone_problem(family, 15, frames, rng=seed)[1]
    options: dict[str, Any] = {"noise_variance": noise, "moving": seed % 2, "rng": seed}
    return transport_problem(family, _GRIDS[grid], frames, variance, stations, **options)[1]


def _sparse_error(method: filters.Method, smoothed: bool, **case: Any) -> float:
    model, job = _model(**case), filters.smooth if smoothed else filters.run
    try:
        found = job(model, method)
    except InputError as refusal:  # as BandSweep's of a ray or a seam: it gives no wrong number
        if isinstance(method, filters.SparseKL):
            raise
        raise ConvergenceError(str(refusal)) from refusal
    right = job(model, filters.Information())
    return float(max(np.nanmax(mean_error(found, right)), np.nanmax(std_error(found, right))))


def _refined_error(neighbours: int, **case: Any) -> float:
    model = _model(**case)
    found = filters.smooth(model, filters.SparseKL(neighbours), tolerance=0.02, std=False)
    right = filters.smooth(model, filters.Information())
    if lacks_any(found.mean, right.mean):
        return np.inf
    misses = ((found.mean - right.mean) / right.std).reshape(model.frames, -1)
    return float(np.sqrt(np.nanmean(misses**2, axis=1)).max())


def _simulated_error(**case: Any) -> float:
    model = _model(**case)
    found = filters.smooth(model, filters.SparseKL(8), draws=32, rng=case["seed"])
    right = filters.smooth(model, filters.Information())
    assert found.standard_error is not None
    if lacks_any(found.std + found.standard_error, right.std):
        return np.inf
    return float(np.sqrt(np.nanmean(((found.std - right.std) / found.standard_error) ** 2)))


ENTRIES = (
    *(
        Approximation(
            f"filters.{kind.__name__}",
            "batch least squares",
            "the worst error of a mean or a std, over the size of the states",
            1e-6,
            {"model": state_space_models()},
            partial(_exact_error, kind()),
            (kind,),
        )
        for kind in (filters.Information, filters.SquareRoot)
    ),
    *(
        Approximation(
            f"filters.{kind.__name__}",
            "the dense filter or smoother",
            "the worst frame's rms error of the mean in stds, or relative error of any std",
            0.25,
            _TRANSPORT | {"family": st.sampled_from(families), "smoothed": st.booleans()},
            partial(_sparse_error, kind()),
            (kind,),
            examples,
        )
        for kind, families, examples in (
            (filters.SparseKL, [*FAMILIES, *SETTINGS], 10),
            (filters.MaskedSeries, ["P1", *FAMILIES, "P3", "P8"], 3),
            (filters.BandSweep, ["P1", *FAMILIES, "P3", "P8"], 3),
        )
    ),
    Approximation(
        "refined means",
        "the dense smoother",
        "the worst frame's rms error in stds, at a tolerance of 0.02",
        0.02,
        _TRANSPORT | {"frames": st.integers(3, 10), "neighbours": st.sampled_from([20, 6])},
        _refined_error,
        examples=3,
    ),
    Approximation(
        "simulated error bars",
        "the dense smoother",
        "the rms error, in the standard errors that they state",
        4,  # all states may err together, by one chi of 32 degrees of freedom
        _TRANSPORT | {"frames": st.integers(2, 6)},
        _simulated_error,
        examples=2,
    ),
)
