"""One method's errors and cost, frame by frame, against the exact filter."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

import filters
from filters.core.method import Method
from filters.core.promise import MEAN_ERROR, STD_ERROR, worst
from filters.models.model import require_linear
from mrf import checks
from mrf.errors import (
    ConvergenceError,
    GibbsfieldError,
    GibbsfieldWarning,
    InputError,
    UndeterminedError,
)
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats
from validation.measures.discrepancy import Discrepancy
from validation.measures.distances import JOINT, JOINT_NODES, POINTWISE, error_row
from validation.measures.laws import Law, answer_laws
from validation.verdict import Row

Candidate = Method | Callable[[filters.Model], Any]

DENSE_STATES = 2500  # a dense covariance is then 50 MB
_SPARSE_FRAMES = 5  # each is a solve of all frames so far; set by trial
_REFINING = filters.SparseKL(45)  # about a fifth of the default's error, for five times its cost
_SPARSE_STATES = 2**20  # in all frames together: their factor takes some gigabytes
_SOLVERS = {
    "dense": "the dense filter",
    "sparse": "the sparse space-time solve",
    "refined": "the refined sparse filter",
}
_REFINED_TO = 0.002  # standard deviations
_DRAWS = 128


@contextmanager
def quietly() -> Iterator[None]:
    """A method's own doubts add nothing where its error is measured, and idle threads add cost."""
    with warnings.catch_warnings(), serial_blas():
        warnings.simplefilter("ignore", GibbsfieldWarning)
        yield


def checked_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise InputError(f"a method is an object such as filters.SparseKL(), not {method!r}")
    return method


def first_frames(model: filters.Model, frames: int) -> filters.Model:
    """The model cut short."""
    parts = model.dynamics[: frames - 1], model.observations[:frames], model.coherence[:frames]
    return filters.Model(model.initial, *parts, vector=model.vector)


def _dense_laws(model: filters.Model, joint: bool) -> Iterator[Law]:
    method = filters.SquareRoot() if model.size <= 256 else filters.Information()
    for state in filters.steps(model, method):
        wanted = joint and state.frame == model.frames - 1
        yield Law(state.mean.ravel(), state.std.ravel(), state.covariance.view if wanted else None)


def _sparse_laws(model: filters.Model) -> Iterator[Law]:
    """The last frame of the posterior of all frames so far is the filter's belief."""
    for frames in range(1, model.frames + 1):
        field = first_frames(model, frames).field()
        mean, std = field.mean("direct", partial=True), field.std("direct", partial=True)
        yield Law(mean[-1].flatten(), std[-1].flatten())


def _refined_laws(model: filters.Model, slacks: list[float]) -> Iterator[Law | None]:
    """Each frame takes a refinement of all frames so far, so only the 1st, 2nd, 4th, ... get one.

    `slacks` gains how far off each frame's worst std may be: by the filter's own check, or where
    it is less, by the chance of simulated errors.
    """
    chance = math.sqrt(math.log(2 * model.size) / _DRAWS)
    for frames, state in enumerate(filters.steps(model, _REFINING), 1):
        doubt = worst(state.diagnostics, STD_ERROR)
        slacks.append(min(doubt, chance))
        if frames.bit_count() > 1 and frames < model.frames:
            yield None
            continue
        options: dict[str, Any] = {"std": False} if doubt < chance else {"draws": _DRAWS, "rng": 0}
        found = filters.smooth(
            first_frames(model, frames), _REFINING, tolerance=_REFINED_TO, **options
        )
        if not worst(found.diagnostics, MEAN_ERROR) <= _REFINED_TO:
            raise ConvergenceError(f"the refined reference did not converge over {frames} frames")
        yield Law(found.mean[-1].ravel(), (state.std if doubt < chance else found.std[-1]).ravel())


@dataclass(frozen=True)
class ExactRun:
    """The frames of a model, with the exact law of each that is judged.

    Where the laws' stds are not exact, `slacks` says how far off each frame's worst may be.
    """

    model: filters.Model
    laws: list[Law | None]
    kind: str
    slacks: Sequence[float] = ()

    @classmethod
    def of(
        cls, model: filters.Model, kind: str | None, frames: int | None, joint: bool = False
    ) -> "ExactRun":
        if not isinstance(model, filters.Model):
            raise InputError(f"model must be a filters.Model, not a {type(model).__name__}")
        require_linear(model, "an exact answer to compare with")
        count = min(
            checks.count("frames", model.frames if frames is None else frames), model.frames
        )
        if kind is None:
            is_brief = count <= _SPARSE_FRAMES and count * model.size <= _SPARSE_STATES
            kind = "dense" if model.size <= DENSE_STATES else "sparse" if is_brief else "refined"
        if checks.choice("reference", kind, _SOLVERS) == "sparse" and frames is None:
            count = min(count, _SPARSE_FRAMES)
        model, laws, slacks = first_frames(model, count), [], list[float]()
        found = {
            "dense": _dense_laws(model, joint and model.size <= JOINT_NODES),
            "sparse": _sparse_laws(model),
            "refined": _refined_laws(model, slacks),
        }
        hushed = quietly() if kind == "refined" else nullcontext()
        with hushed, progress("Solving exactly", model.frames) as advance:
            for law in found[kind]:
                laws.append(law)
                advance(1)
        if not any(law.known.any() for law in laws if law):
            raise UndeterminedError(
                f"the first {model.frames} frames determine no state, so no error can be "
                "measured; give more frames, more data or a prior"
            )
        return cls(model, laws, kind, slacks)

    def __str__(self) -> str:
        text = f"{_SOLVERS[self.kind]} over {self.model.frames} frames of shape {self.model.shape}"
        if self.slacks:
            text += f" (its own error bars are good to {max(self.slacks):.1%}, so std_error is too)"
        return text


def _stepped(reference: ExactRun, method: Method) -> Iterator[tuple[Law, float]]:
    states = filters.steps(reference.model, method)
    for exact in reference.laws:
        start = time.process_time()
        state = next(states)
        mean, std, seconds = state.mean.ravel(), state.std.ravel(), time.process_time() - start
        joint = exact is not None and exact.find_covariance is not None
        yield Law(mean, std, state.covariance.view if joint else None), seconds


def _called(model: filters.Model, function: Callable[..., Any]) -> Iterator[tuple[Law, float]]:
    start = time.process_time()
    try:
        answer = function(model)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise ConvergenceError(f"{type(error).__name__}: {error}") from error
    seconds = (time.process_time() - start) / model.frames
    yield from ((law, seconds) for law in answer_laws(answer, model.frames, model.size))


def frame_rows(
    reference: ExactRun, method: Candidate, truths: Sequence[Floats | None] | None = None
) -> Iterator[Row]:
    """Each frame's processor seconds and errors. A breakdown ends it with infinite errors."""
    found = (
        _stepped(reference, method)
        if isinstance(method, Method)
        else _called(reference.model, method)
    )
    for frame, exact in enumerate(reference.laws):
        try:
            law, seconds = next(found)
        except GibbsfieldError as error:
            broken = dict.fromkeys(POINTWISE, np.inf)
            yield {"frame": frame, "seconds": np.nan, **broken, "failure": str(error)}
            return
        if exact is not None:
            joint = bool(exact.find_covariance and law.find_covariance)
            errors = error_row(
                Discrepancy(law, exact), JOINT * joint, truths[frame] if truths else None
            )
            yield {"frame": frame, "seconds": seconds} | errors


def summary(rows: Sequence[Row], since: int) -> Row:
    """The cost of a frame, and each error at its worst from frame `since` on."""
    # Early frames are cheaper than the rest, unless they compile kernels.
    times = [row["seconds"] for row in rows if "failure" not in row]
    result = {"seconds_per_frame": float(np.median(times[len(times) // 2 :] or [np.nan]))}
    counted = [row for row in rows if row["frame"] >= since or "failure" in row]
    for name in POINTWISE:
        result[name] = float(np.fmax.reduce([np.nan, *(row[name] for row in counted)]))
    return result


def checked_since(since: int, reference: ExactRun) -> int:
    if checks.count("since", since, 0) >= reference.model.frames:
        raise InputError(f"since is {since}, but {reference.model.frames} frames are judged")
    return since
