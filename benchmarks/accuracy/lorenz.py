"""The ensemble filter on Lorenz-96, with no inflation given."""

import warnings

import numpy as np

import filters
from benchmarks.harness import Row
from validation.problems import lorenz96

FRAMES, SPIN_UP, SEEDS = 2000, 200, range(10, 20)


def bench_lorenz96():
    for members, radius, most in ((24, None, 0.20), (7, 4, 0.24)):
        errors = []
        for seed in SEEDS:
            truth, model = lorenz96(FRAMES, rng=seed)
            with warnings.catch_warnings(action="ignore"):
                track = filters.run(model, filters.Ensemble(members, radius, rng=seed))
            errors.append(np.sqrt(np.square(track.mean - truth).mean(axis=1))[SPIN_UP:].mean())
        yield Row(str(track.method), "mean RMSE", np.mean(errors), at_most=most)
        yield Row(str(track.method), "worst seed's RMSE", max(errors), at_most=most)
