"""`track`'s filter and its two backward passes, against the dense smoother of the same model."""

import numpy as np
from hypothesis import strategies as st

import filters
from filters.tracking import Part, TrackingModel
from filters.tracking.estimate import warn_of_errors
from filters.tracking.state_space import StateSpace
from filters.tracking.tracker import Tracker
from validation.approximations.entry import Approximation, powers_of_ten, seeds

_SIDE, _FRAMES = 15, 5


def _error(
    smoothness: float, persistence: float, noise: float, share: float, draws: int, seed: int
) -> float:
    rng, inside = np.random.default_rng(seed), np.ones((_SIDE, _SIDE), bool)
    moving, drift = Part(1.0, 4.0, smoothness, persistence), rng.uniform(-1, 1, 2)
    model = TrackingModel(
        0.0, noise, moving=moving, drift=(drift[0], drift[1]), scale_exponent=0.5, markov=True
    )
    space, times = StateSpace(model, inside, False), np.arange(float(_FRAMES))
    rows, every = space.reader(0.0), np.zeros(inside.size)
    seen = [filters.Observation(rows, every, noise**2)] * _FRAMES
    truth = filters.simulate(filters.Model(space.initial(), space.steps(1)[0], seen), rng=rng)[1]
    values = np.reshape([each.y for each in truth.observations if each], (-1, _SIDE, _SIDE))
    values[rng.random(values.shape) > share] = np.nan
    values[1:3, :8, :8] = np.nan
    tracker = Tracker(space, 20, rescales=False)
    found = list(tracker.smoothed(values, times, draws))[::-1]
    warn_of_errors(tracker)
    seen_again = [space.observation(s.anomalies, s.excess, 0.0) for *_, s in found]
    right = filters.smooth(
        filters.Model(space.initial(), space.steps(1)[0], seen_again), filters.Information()
    )
    means, stds = (part.reshape(_FRAMES, -1) @ rows.T for part in (right.mean, right.std))
    shifts = (np.reshape([each[0] for each in found], means.shape) - means) / stds
    ratios = np.reshape([each[1] for each in found], stds.shape) / stds - 1
    return float(np.sqrt(np.mean(np.square([shifts, ratios]), axis=2)).max())


ENTRIES = (
    Approximation(
        "track",
        "the dense smoother",
        "the worst frame's rms error of the means in stds, or rms relative error of the stds",
        0.25,
        {
            "smoothness": st.sampled_from([0.5, 0.1, 1.0, 2.0]),
            "persistence": powers_of_ten(0, 3),
            "noise": powers_of_ten(-3, 0),
            "share": st.sampled_from([0.9, 0.3, 0.05]),
            "draws": st.sampled_from([32, 0]),
            "seed": seeds,
        },
        _error,
        examples=3,
    ),
)
