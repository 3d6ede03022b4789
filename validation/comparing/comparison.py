"""`compare`: how wrong is each method on this model, and what does it cost?"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import filters
from mrf.errors import InputError
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.progress import progress
from mrf.typing import Floats
from validation.comparing.runs import (
    Candidate,
    ExactRun,
    checked_method,
    checked_since,
    frame_rows,
    quietly,
    summary,
)
from validation.measures.distances import frames_of_truth
from validation.table import Table
from validation.verdict import Row


@dataclass(frozen=True, repr=False)
class Comparison:
    """Errors and costs of several methods on one model.

    Attributes
    ----------
    table : Table
        A row a method: `seconds_per_frame`; the worst frame's `mean_error`, `std_error` and
        `estimate_error`; the last frame's `coverage` and `kl_divergence`; and `failure`, the
        message of a method that broke down, whose errors are then inf.
    frames : Table
        A row for each method and frame. Up to 1,024 states, the last frame has every measure.
    reference : str
        What the methods were held against.
    """

    table: Table
    frames: Table
    reference: str

    def plot(self, measure: str = "mean_error", *, ax: Any = None) -> Any:
        """Draw a measure against the frame, a line a method, and return the axes."""
        return self.frames.plot("frame", measure, by="method", log="y", ax=ax)

    def plot_cost(self, measure: str = "mean_error", *, ax: Any = None) -> Any:
        """Draw a measure against the cost of a frame, a point a method, and return the axes."""
        return self.table.plot("seconds_per_frame", measure, by="method", log="xy", ax=ax)

    def __repr__(self) -> str:
        failures = [
            f"{row['method']}: {row['failure']}" for row in self.table.rows if row["failure"]
        ]
        shown = self.table.without("failure")
        return "\n".join([f"Errors against {self.reference}:", str(shown), *failures])


def _rows(reference: ExactRun, truths: list[Floats | None], method: Candidate) -> list[Row]:
    with quietly():
        return list(frame_rows(reference, method, truths))


def _name(method: Any) -> str:
    if isinstance(method, partial):
        settings = [*map(str, method.args), *(f"{k}={v}" for k, v in method.keywords.items())]
        return f"{_name(method.func)}({', '.join(settings)})"
    return str(getattr(method, "__name__", method))


def _named(methods: Any) -> dict[str, Candidate]:
    if not isinstance(methods, Mapping):
        listed = (
            methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
        )
        methods = {}
        for method in listed:
            name = _name(method)
            if methods.get(name, method) != method:
                name += f" {len(methods) + 1}"
            methods[name] = method
    if not methods:
        raise InputError("methods is empty; give at least one, such as filters.SparseKL()")
    return {
        str(name): method
        if callable(method) and not isinstance(method, type)
        else checked_method(method)
        for name, method in methods.items()
    }


def compare(
    model: filters.Model,
    methods: Iterable[Candidate] | Mapping[str, Candidate],
    *,
    truth: ArrayLike | None = None,
    since: int = 0,
    frames: int | None = None,
    reference: str | None = None,
    executor: Executor | None = None,
) -> Comparison:
    """Filter one model by several methods, and hold each against the exact answer.

    Parameters
    ----------
    model : filters.Model
    methods : list, or a dict by name
        Each is a method, or any function of the model that returns its filtered frames: a `Track`;
        a tuple (mean, std or covariance); a dict with "mean" and "variance"; or an ensemble, as an
        array (frames, members, *shape). One that breaks down is reported, and does not stop the
        others.
    truth : (frames, *shape) array, optional
        Coverage is then counted on it, instead of averaged over the exact law.
    since : int
        The first frame that counts towards a method's worst error.
    frames : int, optional
        How many frames to run: by default all, or 5 under the sparse reference.
    reference : "dense", "sparse" or "refined", optional
        The exact filter, which is the default up to 2,500 states; a sparse Cholesky solve of all
        frames so far at each frame, the default for up to 5 frames; or else `filters.smooth` with
        a `tolerance`, at frames 0, 1, 3, 7, ... and the last. That has exact means at any size. Its
        error bars are a close filter's if the check passes them, and else simulated; the result's
        `reference` says how good they are.
    executor : optional
        A `concurrent.futures` executor or Dask client, to run the methods on. Costs are
        processor time, which threads of one process would share: use processes to read them.

    Returns
    -------
    Comparison

    Raises
    ------
    TooLargeError
        If the exact answer would not fit in memory; ask for fewer frames.
    UndeterminedError
        If the frames that are run determine no state.
    """
    named = _named(methods)
    exact = ExactRun.of(model, reference, frames, joint=True)
    since, truths = checked_since(since, exact), frames_of_truth(truth, model.frames, model.size)
    summaries, details = [], []
    with quietly(), progress("Comparing", len(named)) as advance:
        results = run_tasks(partial(_rows, exact, truths), named.values(), executor)
        for name, rows in zip(named, results, strict=True):
            last = {key: rows[-1].get(key, np.nan) for key in ("coverage", "kl_divergence")}
            failure = {"failure": rows[-1].get("failure", "")}
            summaries.append({"method": name} | summary(rows, since) | last | failure)
            details += [{"method": name} | row for row in rows]
            advance(1)
    by_frame = Table.from_rows(details).without("failure")
    return Comparison(Table.from_rows(summaries), by_frame, str(exact))
