"""One method's errors and cost, frame by frame, against the exact filter."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

import filters
from filters.core.method import Method
from mrf import checks
from mrf.errors import GibbsfieldError, GibbsfieldWarning, InputError, UndeterminedError
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats
from validation.measures.discrepancy import Discrepancy
from validation.measures.distances import JOINT, JOINT_NODES, POINTWISE, error_row
from validation.measures.laws import Law
from validation.verdict import Row

DENSE_STATES = 2500  # a dense covariance is then 50 MB
_SPARSE_FRAMES = 5  # each is a solve of all frames so far; set by trial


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


@dataclass(frozen=True)
class ExactRun:
    """The frames of a model that are judged, with the exact law of each."""

    model: filters.Model
    laws: list[Law]
    kind: str

    @classmethod
    def of(
        cls, model: filters.Model, kind: str | None, frames: int | None, joint: bool = False
    ) -> "ExactRun":
        if not isinstance(model, filters.Model):
            raise InputError(f"model must be a filters.Model, not a {type(model).__name__}")
        kind = kind or ("dense" if model.size <= DENSE_STATES else "sparse")
        is_dense = checks.choice("reference", kind, ("dense", "sparse")) == "dense"
        usual = model.frames if is_dense else _SPARSE_FRAMES
        model = first_frames(model, checks.count("frames", usual if frames is None else frames))
        joint, laws = joint and model.size <= JOINT_NODES, []
        with progress("Solving exactly", model.frames) as advance:
            for law in _dense_laws(model, joint) if is_dense else _sparse_laws(model):
                laws.append(law)
                advance(1)
        if not any(law.known.any() for law in laws):
            raise UndeterminedError(
                f"the first {model.frames} frames determine no state, so no error can be "
                "measured; give more frames, more data or a prior"
            )
        return cls(model, laws, kind)

    def __str__(self) -> str:
        solver = "the dense filter" if self.kind == "dense" else "the sparse space-time solve"
        return f"{solver} over {self.model.frames} frames of shape {self.model.shape}"


def frame_rows(
    reference: ExactRun, method: Method, truths: Sequence[Floats | None] | None = None
) -> Iterator[Row]:
    """Each frame's processor seconds and errors. A breakdown ends it with infinite errors."""
    states = filters.steps(reference.model, method)
    for frame, exact in enumerate(reference.laws):
        start = time.process_time()
        try:
            state = next(states)
            mean, std = state.mean.ravel(), state.std.ravel()
            seconds = time.process_time() - start
            joint = exact.find_covariance is not None
            law = Law(mean, std, state.covariance.view if joint else None)
        except GibbsfieldError as error:
            broken = dict.fromkeys(POINTWISE, np.inf)
            yield {"frame": frame, "seconds": np.nan, **broken, "failure": str(error)}
            return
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
