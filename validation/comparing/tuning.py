"""`choose_method`: the cheapest filter and settings that are accurate enough for a model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

import filters
from filters.core.method import Method
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.progress import progress
from mrf.typing import Floats, Seed
from validation.comparing.runs import (
    DENSE_STATES,
    ExactRun,
    checked_method,
    checked_since,
    frame_rows,
    quietly,
    summary,
)
from validation.table import Table
from validation.verdict import Row

_MET, _DEARER = "meets it", "dearer"
_TIMED_FRAMES = 5  # after which a method's cost is known well enough to drop it; set by trial


@dataclass(frozen=True, repr=False)
class Choice:
    """The method to use, and why. It is true if some method met the tolerance.

    Attributes
    ----------
    method : a method for `filters.run`, or None
    evidence : Table
        A row for each method tried, with its cost, its worst errors and the `outcome`. A run is
        stopped once it is too wrong or too dear, so its errors may be larger still.
    basis : str
        The tolerance, and what it was tested on.
    """

    method: Method | None
    evidence: Table
    basis: str

    def __bool__(self) -> bool:
        return self.method is not None

    def __repr__(self) -> str:
        head = (
            f"{self.method} is the cheapest method that meets" if self else "No method tried meets"
        )
        return f"{head} {self.basis}.\n{self.evidence}"


def _families(is_dense: bool) -> list[list[Method]]:
    """Each family's settings, from cheap to accurate."""
    series = ((1, 1), (1, 3), (2, 3), (2, 5), (3, 5), (4, 7), (6, 9), (8, 15))
    sweeps = ((1, 1, 2), (2, 2, 3), (3, 3, 3), (4, 5, 4), (6, 7, 5))
    exact: list[list[Method]] = [[filters.Information()]] if is_dense else []
    return [
        [filters.SparseKL(neighbours=count) for count in (4, 8, 12, 20, 30, 45, 70, 100)],
        [filters.MaskedSeries(radius=radius, terms=terms) for radius, terms in series],
        [filters.BandSweep(radius=r, sweep_radius=s, sweeps=count) for r, s, count in sweeps],
        *exact,
    ]


def _shuffled(model: filters.Model, signal: Floats, rng: np.random.Generator) -> filters.Model:
    """Other data of the same kind: each frame gets another's sites and residuals."""
    observations = []
    for frame, source in enumerate(rng.permutation(model.frames)):
        seen = model.observations[source]
        if seen is not None:
            y = seen.y + seen.C @ (signal[frame] - signal[source])
            seen = filters.Observation(seen.C, y, seen.covariance, seen.precision)
        observations.append(seen)
    parts = model.dynamics, observations, model.coherence
    return filters.Model(model.initial, *parts, vector=model.vector)


def _kind(model: filters.Model) -> str:
    """A tolerance is for every frame and every error bar, which takes an exact reference."""
    return "sparse" if getattr(model, "size", 0) > DENSE_STATES else "dense"


def _references(
    models: Sequence[filters.Model], trials: int, frames: int | None, rng: Seed
) -> list[ExactRun]:
    references = [ExactRun.of(model, _kind(model), frames) for model in models]
    if len(references) < trials:
        model, kind, generator = references[0].model, references[0].kind, np.random.default_rng(rng)
        signal = np.nan_to_num(model.field().mean("direct", partial=True)).reshape(model.frames, -1)
        others = (_shuffled(model, signal, generator) for _ in range(trials - len(references)))
        references += [ExactRun.of(other, kind, model.frames) for other in others]
    return references


def _try(
    method: Method, references: list[ExactRun], limits: dict[str, float], since: int, best: float
) -> Row:
    rows: list[Row] = []

    def ending(outcome: str) -> Row:
        found = summary(rows, since)
        kept = {name: found[name] for name in ("seconds_per_frame", *limits)}
        return {"method": str(method)} | kept | {"outcome": outcome}

    for reference in references:
        for row in frame_rows(reference, method):
            rows.append(row)
            if "failure" in row:
                return ending(f"breaks down at frame {row['frame']}")
            if row["frame"] >= since and any(row[name] > limit for name, limit in limits.items()):
                return ending(f"too wrong at frame {row['frame']}")
            if len(rows) == _TIMED_FRAMES and summary(rows, 0)["seconds_per_frame"] > 1.5 * best:
                return ending(_DEARER)
    return ending(_MET)


def choose_method(
    model: filters.Model | Sequence[filters.Model],
    tolerance: float,
    *,
    std_tolerance: float | None = None,
    methods: Iterable[Method] | None = None,
    since: int = 0,
    frames: int | None = None,
    trials: int = 3,
    margin: float = 2.0,
    rng: Seed = 0,
) -> Choice:
    """Find the cheapest method and settings whose errors stay within a tolerance.

    Methods are run against the exact answer, as in `compare`. So that the choice holds for data
    yet to come, a method must stay within tolerance / margin at every frame of several sets of
    data. Cost is processor time on this machine, so a near tie may fall either way.

    Parameters
    ----------
    model : filters.Model, or a list of them with different data
    tolerance : float
        The largest `mean_error`: 0.05 keeps the mean within a twentieth of a standard deviation.
    std_tolerance : float, optional
        The largest `std_error`, the relative error of any error bar; by default `tolerance`.
    methods : list, optional
        The candidates. By default rising settings of `SparseKL`, `MaskedSeries` and `BandSweep`,
        and up to 2,500 states the exact `Information`.
    since, frames : int
        As for `compare`. The first frames, when data are scarce, are often the hardest.
    trials : int
        The sets of data to try. Those not given are made from the first model, by shuffling the
        frames' sites and residuals about the smoothed mean.
    margin : float
    rng : seed

    Returns
    -------
    Choice
        Its `method` is None if no candidate meets the tolerance.

    Raises
    ------
    InputError
        If the tolerance is not positive, or there is no model or no method.
    """
    tolerance, margin = checks.positive("tolerance", tolerance), checks.positive("margin", margin)
    spread = tolerance if std_tolerance is None else checks.positive("std_tolerance", std_tolerance)
    limits = {"mean_error": tolerance / margin, "std_error": spread / margin}
    families = None if methods is None else [[checked_method(method)] for method in methods]
    models = model if isinstance(model, Sequence) else [model]
    if not models or families == []:
        raise InputError("give at least one model and one method")
    references = _references(models, checks.count("trials", trials), frames, rng)
    since = checked_since(since, references[0])
    families = families or _families(references[0].kind == "dense")
    rows, chosen, best = [], None, np.inf
    with quietly(), progress("Choosing", len(families)) as advance:
        for family in families:
            for method in family:
                rows.append(row := _try(method, references, limits, since, best))
                if row["outcome"] == _MET and row["seconds_per_frame"] < best:
                    chosen, best = method, row["seconds_per_frame"]
                if row["outcome"] in (_MET, _DEARER):
                    break
            advance(1)
    basis = (
        f"mean_error <= {tolerance:g} and std_error <= {spread:g} with a margin of {margin:g},\n"
        f"on {len(references)} set(s) of data against {references[0]}"
    )
    return Choice(chosen, Table.from_rows(rows), basis)
