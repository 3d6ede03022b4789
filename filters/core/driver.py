"""Running a method through a model: the public functions."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from filters.core.belief_field import BeliefField
from filters.core.defaults import Ladder, Result, checked_method
from filters.core.method import Method, Series
from filters.core.online import Filter, watchful
from filters.core.promise import PROMISE, warn_if_doubtful
from filters.core.result import Combinations, Track, without_first
from filters.core.series import Request, filtered, series_of, stepped
from filters.ensemble.method import Ensemble
from filters.exact.exact_methods import ExactMethod, Information
from filters.models.links import linked
from filters.models.model import Model, require_linear
from filters.models.nonlinear import AnyDynamics
from filters.models.states import States
from mrf import checks
from mrf.errors import ConvergenceWarning, InputError, UndeterminedWarning
from mrf.gaussian.field import GaussianField
from mrf.typing import Floats, MatrixLike, Seed

_SETTLED = 1e-6  # standard deviations that an iteration may still move a mean
_FEW_STATES = 32  # all of which are neighbours, or nearly


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"model must be a filters.Model, not {type(model).__name__}")
    return model


def _states(model: Model, method: Method | None) -> States:
    if isinstance(method, ExactMethod | Ensemble) or checked_model(model).size <= _FEW_STATES:
        return checked_model(model).states
    seen = next(filter(None, model.observations), None)
    return linked(model.states, [model.initial, model.coherence[0]], model.dynamics[:1], seen)


def attempted(
    model: Model,
    method: Method | None,
    job: Callable[[Method, States, float], Result],
    frames_kept: int = 0,
) -> Result:
    """`job(method, arranged states, limit)` by the given method, or the first default to pass."""
    states = _states(model, method)

    def arranged(method: Method, limit: float) -> Result:
        return job(method, method.arrange(states), limit)

    if method is not None:
        return arranged(checked_method(method), math.inf)
    return Ladder(states, model, frames_kept).first_to_pass(arranged)


def steps(model: Model, method: Method | None = None) -> Iterator[Filter]:
    """Yield the `Filter` after each frame, with its prediction and its diagnostics.

    With no `method`, a failed check has the frames so far taken again by a better one.

    Parameters
    ----------
    model : Model
    method : Method, optional
        By default as `run` chooses.

    Yields
    ------
    Filter

    Raises
    ------
    InputError
        If `model` is not a `Model`, or the method cannot take it.
    """
    states = _states(model, method)
    chosen = Ladder(states, model) if method is None else checked_method(method)
    return stepped(model, watchful(model.initial, chosen, states))


def stream(model: Model, method: Method | None = None) -> Iterator[GaussianField]:
    """Yield the belief about each frame as a field, holding one frame in memory.

    A field's `mean()` and `std()` are the filter's own and cost no further solve.

    Parameters
    ----------
    model : Model
    method : Method, optional
        By default as `run` chooses.

    Yields
    ------
    GaussianField

    Raises
    ------
    InputError
        As `steps` does.
    """
    return map(lambda state: state.field, steps(model, method))  # noqa: C417  (holds no frame)


def log_likelihood(model: Model, method: Method | None = None) -> float:
    """The sum over frames t of log p(y[t] | earlier y, coherence up to t).

    Where a prior without information leaves that prediction flat along some directions of y[t],
    the term is the density of the orthonormal contrasts of y[t] that are free of them. So it
    does not depend on the units of the state, and a lone value that only fixes a level adds
    nothing. `SparseKL` gives an approximation, and warns as it does in `run`.

    Parameters
    ----------
    model : Model
    method : Method, optional
        By default as `run` chooses.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If the method gives no likelihood.
    """

    def total(method: Method, states: States, limit: float) -> float:
        series = method.shortcut(model, smoothing=False, covariance=False)
        if series is not None and series.log_likelihood is not None:
            return series.log_likelihood
        found, errors = 0.0, defaultdict[str, Floats](lambda: np.zeros(model.frames))
        for state in filtered(model, method, states, limit=limit):
            found += state.log_likelihood
            for name, value in state.diagnostics.items():
                errors[name][state.frame] = value
            del state
        warn_if_doubtful(errors, method, 5)
        return found

    return attempted(model, method, total)


def _warn_of_undetermined(series: Series) -> None:
    frames = np.flatnonzero(np.isnan(series.mean).any(axis=1))
    if frames.size:
        listed = ", ".join(map(str, frames[:8])) + (", ..." if frames.size > 8 else "")
        warnings.warn(
            f"the prior and the data leave states undetermined in {frames.size} of "
            f"{len(series.mean)} frames ({listed}); they are NaN, and marked in track.undetermined",
            UndeterminedWarning,
            stacklevel=4,
        )


def _track(model: Model, method: Method | None, request: Request) -> Track:
    def job(method: Method, states: States, limit: float) -> tuple[Method, States, Series]:
        return method, states, series_of(model, method, states, request, limit)

    if request.draws is not None:
        checks.count("draws", request.draws, 2)
        if request.covariance or not request.std:
            raise InputError("draws give error bars alone; leave out covariance=True and std=False")
    frames_kept = checked_model(model).frames * request.smoothing
    method, states, series = attempted(model, method, job, frames_kept)
    _warn_of_undetermined(series)
    warn_if_doubtful(series.diagnostics, method, 3)
    if series.covariance is not None and states.chosen is not None:
        spread = np.array([states.spread_matrix(matrix) for matrix in series.covariance])
        series = replace(series, covariance=spread)
    shown = 1.0 if request.std else np.nan
    std, combined = states.as_fields(np.sqrt(series.variance) * shown), series.combinations
    share = 0 if isinstance(method, ExactMethod) else (2 * (request.draws or 1)) ** -0.5
    return Track(
        mean=states.as_fields(series.mean),
        std=std,
        undetermined=states.as_fields(np.isnan(series.mean).astype(float)) > 0,
        final=BeliefField(model.domain, states, series.last),
        covariance=series.covariance,
        diagnostics=series.diagnostics,
        method=method,
        smoothed=request.smoothing,
        _likelihood=(
            partial(log_likelihood, model, method)
            if series.log_likelihood is None
            else series.log_likelihood
        ),
        combinations=combined and Combinations(combined[0], np.sqrt(combined[1]) * shown),
        standard_error=std * share if request.draws else None,
        model=model,
    )


def _rows(model: Model, combinations: MatrixLike | None) -> MatrixLike | None:
    return None if combinations is None else checked_model(model).states.combinations(combinations)


def run(
    model: Model,
    method: Method | None = None,
    *,
    covariance: bool = False,
    combinations: MatrixLike | None = None,
    draws: int | None = None,
    rng: Seed = None,
) -> Track:
    """Estimate each frame from the observations up to it.

    Parameters
    ----------
    model : Model
    method : Information, SquareRoot, SparseKL, Ensemble, MaskedSeries or BandSweep, optional
        By default `SquareRoot()` up to 256 states, and `Information()` up to 1,024 or if the
        matrices are dense. Larger models start with `SparseKL()`. If its check fails, the run
        begins again with more neighbours, or exactly if there are at most 5,000 states.
    covariance : bool
        Also keep each frame's dense covariance.
    combinations : (k, n) array or sparse matrix, optional
        Also estimate `combinations @ x` in each frame, such as the mean over a region.
    draws : int, optional
        Take `SparseKL`'s error bars from this many errors that are simulated through its own gains.
        They are honest however poor those are, to a `standard_error` of 1 / sqrt(2 draws) of each.
    rng : seed
        For the draws.

    Returns
    -------
    Track

    Raises
    ------
    NotPositiveDefiniteError, ConvergenceError, TooLargeError
        With the frame, the cause and what to try.

    Warns
    -----
    ConvergenceWarning
        If a sparse method's check cannot promise that the means are within 0.25 standard deviations
        (rms) of the exact ones, and every error bar within 25%. Or if a linearised or an ensemble
        filter shows signs of failing.
    UndeterminedWarning
        If some frames have states that nothing fixes. Those are NaN.

    Examples
    --------
    >>> import filters
    >>> seen = [filters.Observation([[1.0]], [y], covariance=1.0) for y in (4.0, 7.0)]
    >>> walk = filters.Dynamics([[1.0]], covariance=1.0)
    >>> run(filters.Model(filters.prior([0.0], 1.0), walk, seen)).mean.ravel().round(9)
    array([2., 5.])
    """
    return _track(model, method, Request(False, covariance, _rows(model, combinations), draws, rng))


def smooth(
    model: Model,
    method: Method | None = None,
    *,
    covariance: bool = False,
    two_filter: bool = False,
    tolerance: float | None = None,
    std: bool = True,
    combinations: MatrixLike | None = None,
    draws: int | None = None,
    rng: Seed = None,
    iterations: int = 1,
) -> Track:
    """Estimate each frame from all observations; otherwise like `run`.

    Parameters
    ----------
    two_filter : bool
        Join each frame of an exact method to an information filter that runs backwards in time, in
        place of the Rauch-Tung-Striebel pass. Both give the same answer.
    tolerance : float, optional
        Refine `SparseKL`'s means by conjugate gradients, until each frame's are within this many
        standard deviations (rms) of the exact ones. A step costs a fraction of a run. It takes a
        few where the check passes, and may take hundreds where it fails.
    std : bool
        If False, smooth only the means, in about half the time. The track's `std` is then NaN.
    draws : int, optional
        Take the error bars from this many exact posterior draws, eight of which cost about as much
        as refining the means. Those are then refined too, by default to 0.02.
    iterations : int
        Linearise a nonlinear model again along the smoothed means, until they settle or this often.
        That is Gauss-Newton's method for the likeliest path. It warns if they have not settled.
    covariance, combinations, rng
        As in `run`.

    Returns
    -------
    Track

    Raises
    ------
    InputError
        If the method cannot do what is asked, as `two_filter` needs an exact one.
    """
    if two_filter:
        require_linear(checked_model(model), "two_filter")
    if two_filter and method is None:
        method = Ladder(checked_model(model).states).method
        method = method if isinstance(method, ExactMethod) else Information()
    if two_filter and not isinstance(method, ExactMethod):
        raise InputError(f"two_filter needs Information() or SquareRoot(), not {method}")
    if covariance and not std:
        raise InputError("std=False works out no covariance; leave out one of the two")
    tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
    rows = _rows(model, combinations)
    request = Request(True, covariance, rows, draws, rng, two_filter, tolerance, std)
    if checks.count("iterations", iterations) == 1 or checked_model(model).is_linear:
        return _track(model, method, request)
    before = _likeliest(model, method, iterations - 1)
    track = _track(model.linearised(before.mean), method, request)
    moved = _moved(before.mean, track) if std else _moved(track.mean, before)
    if moved > PROMISE:
        warnings.warn(
            f"after {iterations} iterations a mean still moves by {moved:.2g} standard deviations; "
            "give more iterations, or a closer prior",
            ConvergenceWarning,
            stacklevel=2,
        )
    return replace(track, model=model)


def _moved(path: Floats, track: Track) -> float:
    varies = track.std > 0
    return float((abs(track.mean - path)[varies] / track.std[varies]).max(initial=0))


def _likeliest(model: Model, method: Method | None, turns: int) -> Track:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the last turn counts
        track = _track(model, method, Request(True))
        for _ in range(turns - 1):
            path = track.mean
            track = _track(model.linearised(path), method, Request(True))
            if _moved(path, track) < _SETTLED:
                break
    return track


def forecast(
    track: Track, frames: int, dynamics: AnyDynamics | Iterable[AnyDynamics] | None = None
) -> Track:
    """Carry a track's last belief ahead, without data, by the track's own method.

    Parameters
    ----------
    track : Track
    frames : int
        How many to add; the result holds only these.
    dynamics : optional
        One, or one for each new frame. By default the model's last, with its last coherence.

    Returns
    -------
    Track

    Raises
    ------
    InputError
        If no dynamics are given and the track's model has none.
    """
    if not isinstance(track, Track):
        raise InputError(
            f"track must come from filters.run or smooth, not be {type(track).__name__}"
        )
    count, model = checks.count("frames", frames), track.model
    if dynamics is None and not (model and model.dynamics):
        raise InputError("the track's model has no transition to repeat; give dynamics")
    moves: Any = model.dynamics[-1] if model and dynamics is None else dynamics
    coherence = [None, *[model.coherence[-1] if model else None] * count]
    ahead = Model(
        track.final, moves, [None] * (count + 1), coherence, vector=model.vector if model else None
    )
    return without_first(_track(ahead, track.method, Request()))
