"""`SparseKL` on the standard problems and under a cloud, and chosen methods on fresh data."""

import warnings

import numpy as np

import filters
import validation
from benchmarks.harness import Row
from validation.comparing.runs import first_frames
from validation.measures import mean_error, std_error
from validation.problems import SETTINGS, cone_problem


def bench_standard_problems():
    for name in SETTINGS:
        model = cone_problem(name, rng=0)[1]
        found, exact = (filters.run(model, m) for m in (filters.SparseKL(), filters.Information()))
        detail = f"worst error bar {std_error(found, exact)[-1]:.2%}"
        yield Row(
            f"{name}, frame 20",
            "mean's error in deviations",
            mean_error(found, exact)[-1],
            detail=detail,
        )


def bench_cloud():
    model = cone_problem("P6", 128, 6, rng=0)[1]
    found = filters.run(model, filters.SparseKL()).std
    exact = [first_frames(model, count).field().std("direct")[-1] for count in (1, 2, 4, 6)]
    worst = np.max(abs(found[[0, 1, 3, 5]] / exact - 1))
    yield Row("128 x 128, a quarter never seen", "worst error of a std", worst, at_most=0.02)


def bench_chosen_methods():
    warnings.simplefilter("ignore")
    for name in SETTINGS:
        choice = validation.choose_method(cone_problem(name, 24, 10, rng=0)[1], 0.1)
        worst = 0.0
        for seed in (1, 2, 3):
            row = validation.compare(
                cone_problem(name, 24, 10, rng=seed)[1], [choice.method]
            ).table.rows[0]
            worst = max(worst, row["mean_error"], row["std_error"])
        yield Row(
            f"{name}, tolerance 0.1",
            "worst error on fresh data",
            worst,
            at_most=0.1,
            detail=str(choice.method),
        )
