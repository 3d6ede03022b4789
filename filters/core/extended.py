"""Nonlinear steps under a linear method: the tangent's step, and what the tangent leaves out."""

from collections.abc import Callable

import numpy as np

from filters.core.method import Belief
from filters.core.promise import REMAINDER, Surprise
from filters.exact.belief import ExactBelief
from filters.models.nonlinear import NonlinearDynamics, NonlinearObservation
from filters.models.observation import Observation, variances_of
from filters.models.states import States
from filters.models.tangents import Measurement, Transition
from mrf.errors import ConvergenceError, UndeterminedError
from mrf.gaussian.terms import Terms
from mrf.typing import Floats

_PAIRS = 8  # of opposite draws; they give a remainder's size to a third
_SETTLED = 1e-6  # standard deviations that an iteration may still move a mean
_ROUNDING = 1e-7  # of a value: what differences for a Jacobian leave


def point_of(belief: Belief) -> tuple[Floats, Callable[[], Floats]]:
    """Where to take a tangent, and the way to the stds there."""
    if np.isnan(belief.mean).any():
        raise UndeterminedError(
            "a nonlinear step is linearised about the mean, but some states have none yet; "
            "give a prior with a rough guess of every state"
        )
    return belief.mean, lambda: np.sqrt(belief.variance)


def _remainder(belief: Belief, left_out: Callable[[Floats], Floats], variance: Floats) -> float:
    """The rms of what a tangent leaves out over the belief's spread, in standard deviations."""
    if isinstance(belief, ExactBelief):
        root = belief.state.root
        moves = np.random.default_rng(0).standard_normal((_PAIRS, root.shape[1])) @ root.T
    else:  # with no draws at hand, all states move together
        moves = np.sqrt(belief.variance)[None]
    try:
        with np.errstate(all="ignore"):
            squares = np.square(left_out(belief.mean + np.vstack([moves, -moves]))).mean(axis=0)
    except ConvergenceError:  # the spread reaches beyond the function's domain
        return np.inf
    ratios = (squares / np.maximum(variance, np.finfo(float).tiny ** 0.5))[~np.isnan(squares)]
    return float(np.sqrt(ratios.sum() / max(ratios.size, 1)))


def predicted(
    belief: Belief, dynamics: NonlinearDynamics, states: States
) -> tuple[Belief, dict[str, float]]:
    """The extended filter's prediction, and its diagnostics."""
    f = Transition(dynamics, states)
    tangent = states.dynamics(f.tangent(*point_of(belief)))
    after = belief.predict(tangent)
    variance = after.variance + (_ROUNDING * after.mean) ** 2
    size = _remainder(belief, lambda x: f(x) - x @ tangent.A.T - tangent.offset, variance)
    return after, {REMAINDER: size}


def surprise_at(before: Surprise, belief: Belief, seen: Observation | None) -> Surprise:
    """`before`, with the innovations of an observation that `belief` has not seen yet."""
    if seen is None:
        return before
    if isinstance(belief, ExactBelief):
        variance = belief.combined(seen.C).variance
    else:  # an upper bound, which takes no solve
        variance = np.square(abs(seen.C) @ np.sqrt(belief.variance))
    return before.after(seen.y - seen.C @ belief.mean, variance + variances_of(seen))


def updated(
    belief: Belief,
    observation: NonlinearObservation,
    coherence: Terms | None,
    states: States,
    surprise: Surprise,
) -> tuple[Belief, dict[str, float], Surprise]:
    """The extended filter's update, by Gauss-Newton steps if it is iterated."""
    h, after = Measurement(observation, states), belief
    for turn in range(observation.iterations):
        about, tangent = after.mean, h.tangent(*point_of(after))
        seen = states.observation(tangent)
        surprise = surprise if turn else surprise_at(surprise, belief, seen)
        after = belief.update(seen, coherence)
        if (
            observation.iterations > 1
            and (abs(after.mean - about) <= _SETTLED * after.variance**0.5).all()
        ):
            break

    def left_out(x: Floats) -> Floats:
        linear = tangent.y - states.spread(x, outside=0) @ tangent.C.T
        return h.difference(h.residuals(x), linear)

    variance = variances_of(tangent) + (_ROUNDING * tangent.y) ** 2
    return after, {REMAINDER: _remainder(after, left_out, variance)}, surprise
