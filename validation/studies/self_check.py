"""Where each sparse filter holds and fails, and whether its self-check knows."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

import filters
from filters.core.promise import PROMISE, worst
from mrf.errors import ConvergenceError, NotPositiveDefiniteError
from mrf.runtime.executors import Executor
from validation.measures import mean_error, std_error
from validation.studies.findings import Claim, Curves, Findings, Picture, tabulate
from validation.table import Table
from validation.transport import transport_problem

_METHODS = {
    type(method).__name__: method
    for method in (filters.SparseKL(), filters.MaskedSeries(), filters.BandSweep())
}
_SMALL = 0.05  # a true error of which a warning should be rare
_FLOOR = 1e-4  # of the logarithmic axes


@lru_cache(1)
def _problem(*arguments: object) -> tuple[filters.Model, filters.Track]:
    *settings, seed = arguments
    model = transport_problem(*settings, rng=seed)[1]  # type: ignore[arg-type]
    return model, filters.run(model, filters.Information())


def _errors(
    family: str,
    side: int,
    frames: int,
    seed: int,
    process_variance: float,
    stations: int,
    method: str,
) -> dict[str, float | str]:
    model, right = _problem(family, (side, side), frames, process_variance, stations, seed)
    try:
        found = filters.run(model, _METHODS[method])
    except (ConvergenceError, NotPositiveDefiniteError):
        return {"true_error": np.nan, "estimated_error": np.nan, "outcome": "breaks down"}
    true = max(np.nanmax(mean_error(found, right)), np.nanmax(std_error(found, right)), _FLOOR)
    estimated = max(worst(found.diagnostics), _FLOOR)
    outcome = "warns" if estimated > PROMISE else "holds" if true <= PROMISE else "fails silently"
    return {"true_error": float(true), "estimated_error": estimated, "outcome": outcome}


def _claim(table: Table, method: str) -> Claim:
    own = table.where(method=method)
    counts = {name: len(own.where(outcome=name)) for name in dict.fromkeys(own["outcome"].tolist())}
    small = own["true_error"] < _SMALL
    needless = np.count_nonzero(small & (own["outcome"] == "warns"))
    return Claim(
        f"{method} is within {PROMISE} or says it may not be, and seldom warns under {_SMALL}.",
        f"Of {len(own)} runs: {', '.join(f'{name} in {n}' for name, n in counts.items())}. "
        f"It warns in {needless} of the {small.sum()} whose true error is under {_SMALL}.",
        "fails silently" not in counts and bool(needless <= 0.1 * small.sum()),
    )


def _against_the_truth(own: Table) -> Table:
    runs = sorted(
        (row for row in own.rows if row["true_error"] > 0), key=lambda row: row["true_error"]
    )
    return Table.from_rows(
        {"true_error": row["true_error"], "error": row[f"{kind}_error"], "is": kind}
        for kind in ("true", "estimated")
        for row in runs
    )


def holds_and_fails(
    seed: int,
    executor: Executor | None,
    *,
    family: str = "advection",
    side: int = 15,
    frames: int = 20,
    powers: Sequence[int] = (0, -1, -2, -3, -4, -6, -8),
    stations: Sequence[int] = (3, 10, 30, 100, 225),
) -> Findings:
    """Where each sparse filter holds and fails, with its self-check beside its true error."""
    table = tabulate(
        partial(_errors, family, side, frames, seed),
        executor=executor,
        process_variance=[10.0**power for power in powers],
        stations=stations,
        method=list(_METHODS),
    )
    figure: list[list[Curves | Picture]] = []
    for method in _METHODS:
        own = table.where(method=method)
        maps = [
            Curves(f"{method}: {kind}", own, "process_variance", f"{kind}_error", "stations", "xy")
            for kind in ("true", "estimated")
        ]
        both = Curves(
            f"{method}: all runs", _against_the_truth(own), "true_error", "error", "is", "xy"
        )
        figure.append([*maps, both])
    about = (
        f"{family.capitalize()} on {side} x {side} sites for {frames} frames, from white noise of "
        "unit variance, seen at fixed stations with a noise variance of 0.01. The error is the "
        "worst frame's rms error of the means in standard deviations, or the worst relative error "
        f"of an error bar if that is larger. A filter warns where its estimate passes {PROMISE}. A "
        "run that broke down, with an error that says so, has no point."
    )
    claims = [_claim(table, method) for method in _METHODS]
    return Findings("Where sparse filters hold and fail", about, figure, {"runs": table}, claims)
