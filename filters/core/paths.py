"""Random paths of a model: from its posterior, and from its prior with their observations."""

import copy
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from filters.core.driver import attempted, checked_model
from filters.core.method import Belief, Memo, Method
from filters.core.promise import warn_of_signs
from filters.core.series import filtered
from filters.exact.exact_methods import ExactMethod
from filters.exact.rts import backward_states
from filters.kl.refinement import DRAW_TOLERANCE, Refinement
from filters.kl.sparse_kl import SparseKL, settled
from filters.models.draws import field_draw, noise_draws, process_draws
from filters.models.dynamics import Dynamics, noise_key, transition_of
from filters.models.model import Model, require_linear
from filters.models.nonlinear import AnyObservation, NonlinearObservation
from filters.models.observation import observation_by, sensor_of
from filters.models.states import States
from filters.models.tangents import Measurement, Transition
from mrf import checks
from mrf.errors import InputError, UndeterminedError
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Seed


def _undetermined(frame: int) -> UndeterminedError:
    return UndeterminedError(
        f"frame {frame} has states that neither the prior nor the data determine, so there are no "
        "paths to draw; add data or a prior"
    )


def _exact_paths(beliefs: Iterator[Belief], paths: Floats, rng: np.random.Generator) -> None:
    def add_noise(spread: Floats, noise: Floats) -> Floats:
        return spread + noise @ rng.standard_normal((noise.shape[1], len(paths)))

    records = list(beliefs)
    backwards = backward_states(records, len(paths), add_noise)
    for frame, state in zip(reversed(range(len(records))), backwards, strict=True):
        if state.flat.any():
            raise _undetermined(frame)
        paths[:, frame] = state.centre + state.root.T


@serial_blas()
def _refined_paths(
    beliefs: Iterator[Belief], method: SparseKL, paths: Floats, rng: np.random.Generator
) -> None:
    records = [belief.record() for belief in beliefs]
    rough = np.array([frame.variance for frame in method.smooth_means(records)])[::-1]
    if np.isnan(rough).any():
        raise _undetermined(np.flatnonzero(np.isnan(rough).any(axis=1))[-1])
    refinement, done = Refinement(settled(records)), 0
    paths[:] = refinement.means(rough, DRAW_TOLERANCE)[0]
    for errors in refinement.errors(len(paths), rng, rough):
        paths[done : done + errors.shape[2]] += np.moveaxis(errors, 2, 0) * (rough > 0)
        done += errors.shape[2]


def sample_paths(
    model: Model,
    draws: int = 1,
    *,
    chains: int = 1,
    method: Method | None = None,
    rng: Seed = None,
) -> Floats:
    """Independent draws of all frames given all data, of shape (chain, draw, frames, *shape).

    An exact method filters forwards and samples backwards. `SparseKL`, the default for a large
    state, only preconditions: each path is the exact smoother's answer to perturbed data, found by
    conjugate gradients to 0.02 standard deviations.

    Parameters
    ----------
    model : Model
    method : Method, optional
        By default as `run` chooses.
    draws, chains : int
    rng : seed or generator

    Returns
    -------
    (chains, draws, frames, *shape) array

    Raises
    ------
    UndeterminedError
        If the data leave some state free.

    Warns
    -----
    ConvergenceWarning
        If a nonlinear model's tangent, from which the paths are drawn, shows signs of failing.
    """
    count = checks.count("draws", draws) * checks.count("chains", chains)
    size = count * checked_model(model).frames * model.size
    require_memory(16.0 * size, "the paths", "draw fewer at a time")

    def drawn(
        method: Method, states: States, limit: float
    ) -> tuple[Floats, Method, dict[str, Floats]]:
        paths, generator = np.empty((count, model.frames, states.size)), np.random.default_rng(rng)
        signs = defaultdict[str, Floats](lambda: np.zeros(model.frames))

        def beliefs(smoothing: bool) -> Iterator[Belief]:
            for state in filtered(model, method, states, smoothing):
                for name, value in state.diagnostics.items():
                    signs[name][state.frame] = value
                yield state.belief

        if isinstance(method, ExactMethod):
            method.require_room(states.size, model.frames)
            _exact_paths(beliefs(smoothing=True), paths, generator)
        elif isinstance(method, SparseKL):
            _refined_paths(beliefs(smoothing=False), method, paths, generator)
        else:
            raise InputError(f"paths are drawn by an exact method or SparseKL(), not by {method}")
        return states.as_fields(paths), method, signs

    paths, method, signs = attempted(model, method, drawn, model.frames)
    warn_of_signs(signs, method, 2, 0)  # refining mends a sparse filter's own errors
    return paths.reshape(chains, draws, model.frames, *model.shape)


def _truth(model: Model, generator: np.random.Generator) -> Floats:
    states = model.states
    if any(model.coherence):
        unseen = Model(model.initial, model.dynamics, [None] * model.frames, model.coherence)
        require_linear(unseen, "simulating with coherence")
        return field_draw(unseen.field(), generator).reshape(model.frames, -1)
    path, memo = [states.pick(field_draw(model.initial, generator))], Memo()
    for given in model.dynamics:
        if isinstance(given, Dynamics):
            step = memo.get("dynamics", given, partial(states.dynamics, given))
            moved = transition_of(step) @ path[-1] + step.offset
        else:
            f = memo.get("dynamics", given, partial(Transition, given, states))
            step, moved = f.noise, f(path[-1][None])[0]
        draw = memo.get("noise", noise_key(step), partial(process_draws, step))
        path.append(moved + draw(generator))
    return states.spread(np.array(path))


def simulate(model: Model, *, rng: Seed = None) -> tuple[Floats, Model]:
    """Draw a truth from the model's prior, and observe it.

    Only the gaps of the model's own observations are read. Along a direction that the prior
    leaves flat, the truth takes an arbitrary value, on which no filter's error depends. With
    coherence, all frames are drawn together from `model.field()` without its data.

    Parameters
    ----------
    model : Model
    rng : seed or generator

    Returns
    -------
    truth : (frames, *shape) array
    model : Model
        The same model with the simulated observations.

    Raises
    ------
    InputError
        If `model` is not a `Model`.
    """
    checked_model(model)
    generator, memo = np.random.default_rng(rng), Memo()
    truth = _truth(model, generator)
    observations: list[AnyObservation | None] = []
    for state, given in zip(np.nan_to_num(truth), model.observations, strict=True):
        if isinstance(given, NonlinearObservation):
            h, given = Measurement(given, model.states), copy.copy(given)
            right = h.y - h.residuals(model.states.pick(state)[None])[0]
            noise = noise_draws(h.noise, "the observation")(generator)
            given.y = checks.read_only(h.difference(right, -noise))
        elif given is not None:
            sensor = sensor_of(given)
            draw = memo.get("noise", sensor, partial(noise_draws, sensor.noise, "the observation"))
            y = np.where(np.isnan(given.y), np.nan, sensor.matrix @ state + draw(generator))
            given = observation_by(sensor, y)
        observations.append(given)
    observed = Model(
        model.initial, model.dynamics, observations, model.coherence, vector=model.vector
    )
    return truth.reshape(model.frames, *model.shape), observed
