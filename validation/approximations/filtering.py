"""Every filtering method, against batch least squares or the dense filter."""

from functools import partial

import numpy as np
from hypothesis import strategies as st

import filters
from validation.approximations.entry import Approximation, seeds
from validation.oracles.dispatch import exact
from validation.problems import cone_problem
from validation.strategies import state_space_models

_MEASURE = "the worse of the mean's rms error in stds, and the worst relative error of a std"


def _exact_error(method: filters.Method, model: filters.Model) -> float:
    found, right = filters.smooth(model, method), exact(model).smoothed
    if (found.undetermined != right.undetermined).any():
        return np.inf
    scale = np.nan_to_num(right.std + abs(right.mean)).max() or 1.0
    return float(
        np.nan_to_num(abs(found.mean - right.mean) + abs(found.std - right.std)).max() / scale
    )


def _sparse_error(method: filters.Method, setting: str, side: int, frames: int, seed: int) -> float:
    model = cone_problem(setting, side, frames, rng=seed)[1]
    found, right = filters.run(model, method), filters.run(model, filters.Information())
    misses = np.sqrt(np.mean(((found.mean - right.mean) / right.std)[-1] ** 2))
    return float(max(misses, abs(found.std / right.std - 1)[-1].max()))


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
            "the dense filter",
            _MEASURE,
            0.25,
            {
                "setting": st.sampled_from(settings),
                "side": st.integers(15, 20),
                "frames": st.integers(5, 25),
                "seed": seeds,
            },
            partial(_sparse_error, kind()),
            (kind,),
            examples=4,
        )
        for kind, settings in (
            (filters.SparseKL, [f"P{number}" for number in range(1, 9)]),
            (filters.MaskedSeries, ["P1"]),
            (filters.BandSweep, ["P1"]),
        )
    ),
)
