"""Our own studies: the error of every sparse filter, and of every sampler, against its cost."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

import filters
import mrf
import samplers
from mrf.runtime.executors import Executor
from mrf.runtime.progress import progress
from validation.comparing.comparison import compare
from validation.comparing.runs import Candidate
from validation.oracles.dispatch import exact
from validation.problems import cone_problem
from validation.studies.findings import Claim, Curves, Findings, Picture, tabulate
from validation.studies.szeliski import nine_point_field
from validation.table import Table
from validation.transport import transport_problem
from validation.verdict import Row

_FILTERS = [
    *(filters.SparseKL(count) for count in (4, 8, 20, 45)),
    *(filters.MaskedSeries(radius, terms) for radius, terms in ((1, 1), (2, 3), (4, 5), (6, 7))),
    *(filters.BandSweep(radius, radius + 1) for radius in (1, 2, 4)),
    filters.Information(),
]
_PROBLEMS = {
    "P1": "membrane, all sites seen",
    "P2": "moving plate, half seen",
    "P3": "plate, 5% seen",
}


_ENSEMBLES = (16, 64, 256)  # members
_FLOOR = 1e-6  # where an exact filter is drawn on a logarithmic axis


def _labelled(model: str, row: Row) -> Row:
    """A method's name, parted into its family and the bare numbers of its setting."""
    family, _, setting = row["method"].partition("(")
    values = [part.rpartition("=")[2] for part in setting.rstrip(")").split(", ")]
    return {"model": model, "family": family, "setting": ",".join(values)} | row


def filter_study(
    models: filters.Model | dict[str, filters.Model],
    methods: Iterable[Candidate],
    *,
    since: int = 0,
    executor: Executor | None = None,
) -> Findings:
    """Error against cost of these methods on your own model, or on several by name.

    Pass the result to `gibbsfield.study`.

    Parameters
    ----------
    models, methods, since, executor
        As in `validation.compare`.

    Returns
    -------
    Findings

    Raises
    ------
    InputError
        If there is no model or no method.
    """
    named, methods = models if isinstance(models, dict) else {"the model": models}, list(methods)
    rows = []
    with progress("Models", len(named)) as advance:
        for name, model in named.items():
            found = compare(model, methods, since=since, executor=executor)
            rows += [_labelled(name, row) for row in found.table.rows]
            advance(1)
    return _cost_findings(rows)


def _cost_findings(rows: list[Row]) -> Findings:
    table, named = Table.from_rows(rows), dict.fromkeys(row["model"] for row in rows)
    errors = ("mean_error", "std_error")
    drawn = Table.from_rows(row | {e: max(row[e], _FLOOR) for e in errors} for row in rows)
    figure: list[list[Curves | Picture]] = [
        [
            Curves(
                name, drawn.where(model=name), "seconds_per_frame", error, "family", "xy", "setting"
            )
            for name in named
        ]
        for error in errors
    ]
    about = (
        "Each point is one setting of a filter, labelled with its arguments; errors under "
        f"{_FLOOR:g} are drawn at that. Lower and further left is better. The mean error "
        "is in exact standard deviations, the std error is the worst relative error of an error "
        "bar, and both are of the worst frame. A setting that broke down has no point, and its "
        "message is in the table."
    )
    return Findings("Error against cost of filters", about, figure, {"filters": table})


def filter_costs(
    seed: int, executor: Executor | None, *, side: int = 32, frames: int = 12
) -> Findings:
    """Error against cost for the sparse, the ensemble and the exact filters."""
    models = {
        title: cone_problem(name, side, frames, rng=seed)[1] for name, title in _PROBLEMS.items()
    }
    rows = filter_study(models, _FILTERS, since=2, executor=executor).tables["filters"].rows
    # An ensemble is drawn from a prior, which those problems lack.
    spreading = transport_problem("diffusion", (side, side), frames, 0.01, side**2 // 10, rng=seed)[
        1
    ]
    ensembles = [filters.Ensemble(members, 1.5, rng=seed) for members in _ENSEMBLES]
    methods = [*_FILTERS[:4], _FILTERS[-1], *ensembles]
    more = filter_study({"diffusion, 10% seen": spreading}, methods, since=2, executor=executor)
    found = _cost_findings([*rows, *more.tables["filters"].rows])
    table = found.tables["filters"]
    for family in ("SparseKL", "MaskedSeries", "BandSweep"):
        best = [table.where(model=title, family=family)["mean_error"].min() for title in models]
        told = ", ".join(
            f"{error:.2g} ({title})" for error, title in zip(best, models, strict=True)
        )
        found.claims.append(
            Claim(
                f"{family} can get within 0.05 standard deviations on all three cones.",
                f"Its best errors are {told}.",
                max(best) < 0.05,
            )
        )
    return found


def _rugged_field() -> mrf.MarkovField:
    rng = np.random.default_rng(0)
    return mrf.ising((10, 10), rng.uniform(-3, 3, 180), rng.uniform(-0.3, 0.3, 100))


_FIELDS: dict[str, Callable[[], mrf.MarkovField | mrf.GaussianField]] = {
    "thin plate": nine_point_field,
    "critical Ising field": lambda: mrf.ising((14, 14), bias=0.002, temperature=2.1),
    "spin glass": _rugged_field,
}
_GAUSSIAN = ("gibbs", "metropolis", "coarse_to_fine", "multigrid", "direct")
_DISCRETE = ("gibbs", "metropolis", "swendsen_wang", "tempering")


def _sampler_row(seed: int, answer: Any, field: str, sampler: str, draws: int) -> dict[str, float]:
    subject, run = _FIELDS[field](), getattr(samplers, sampler)
    run(subject, 4, rng=seed)  # compiles
    began = time.process_time()
    chain = run(subject, draws, chains=4, rng=seed)
    seconds = time.process_time() - began
    times = np.nan_to_num(chain.autocorrelation_time, nan=draws)
    gaps = (chain.mean.ravel() - answer.mean) / answer.std, chain.std.ravel() / answer.std - 1
    error = float(np.sqrt(np.mean(np.square(gaps).sum(axis=0))))
    return {
        "seconds": seconds,
        "error": error,
        "seconds_per_independent_draw": seconds / 4 / draws * float(np.median(times)),
    }


def sampler_costs(
    seed: int, executor: Executor | None, *, draws: tuple[int, ...] = (100, 500, 2500)
) -> Findings:
    """Bias and mixing against cost for all samplers."""
    rows = []
    for field in _FIELDS:
        names = _GAUSSIAN if field == "thin plate" else _DISCRETE
        rows += tabulate(
            partial(_sampler_row, seed, exact(_FIELDS[field]())),
            field=[field],
            sampler=names,
            draws=draws,
            executor=executor,
        ).rows
    table = Table.from_rows(rows)
    claims = []
    for field, sampler in zip(_FIELDS, ("multigrid", "swendsen_wang", "tempering"), strict=True):
        ours, plain = (
            table.where(field=field, sampler=name)["error"][-1] for name in (sampler, "gibbs")
        )
        claims.append(
            Claim(
                f"For as many draws of a {field}, {sampler} is nearer the exact answer than gibbs.",
                f"Their errors are {ours:.2g} and {plain:.2g}.",
                ours < plain,
            )
        )
    return Findings(
        "Bias and mixing against cost",
        f"Four chains of {draws[0]:,} to {draws[-1]:,} draws. The error joins those of the nodes' "
        "means and standard deviations, in exact standard deviations. An exact sampler's line "
        "falls as the root of the time; a level line is bias, or a chain that is stuck. Below, the "
        "cost of an independent draw as the chains themselves see it: where it keeps rising, they "
        "have not mixed.",
        [
            [
                Curves(field, table.where(field=field), "seconds", measure, "sampler", "xy")
                for field in _FIELDS
            ]
            for measure in ("error", "seconds_per_independent_draw")
        ],
        {"samplers": table},
        claims,
    )
