"""`SparseKL` on the standard problems and under a cloud, its self-check, and chosen methods."""

import warnings

import numpy as np

import filters
import mrf
import validation
from benchmarks.harness import Row
from mrf.errors import ConvergenceWarning
from validation.comparing.runs import first_frames
from validation.measures import mean_error, std_error
from validation.problems import SETTINGS, cone_problem
from validation.transport import FAMILIES, transport_problem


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


def _warned_and_error(family, rng):
    domain = mrf.Domain((16, 16), periodic=bool(rng.integers(2)))
    variance, stations = 10.0 ** rng.integers(-8, 1), int(rng.choice([3, 10, 30, 100, 256]))
    model = transport_problem(family, domain, 15, variance, stations, rng=rng)[1]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ConvergenceWarning)
        found = filters.run(model, filters.SparseKL())
    exact = filters.run(model, filters.Information())
    warned = any(warning.category is ConvergenceWarning for warning in said)
    return warned, max(mean_error(found, exact).max(), std_error(found, exact).max())


def bench_self_check():
    rng = np.random.default_rng(0)
    warned, errors = np.transpose([_warned_and_error(f, rng) for f in FAMILIES for _ in range(20)])
    for job, chosen, *bounds in (
        ("a true error under 0.05", errors < 0.05, None, 0.1),
        ("from 0.05 to 0.25", (errors >= 0.05) & (errors <= 0.25), None, None),
        ("over 0.25", errors > 0.25, 1, None),
    ):
        detail = f"{warned[chosen].sum():.0f} of {chosen.sum()}"
        yield Row(job, "share warned", warned[chosen].mean(), *bounds, detail=detail)
    yield Row("with no warning", "worst error", errors[warned == 0].max(), at_most=0.25)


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
