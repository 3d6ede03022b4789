"""The usual slips of nonlinear filters, each as the recursion that has it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mrf.typing import Floats, Ints
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.filter_checks.nonlinear.problem import NonlinearProblem
from validation.filter_checks.nonlinear.rules import Linearised, Rule, SigmaPoints, steps_of

Slip = tuple[str, dict[str, Any]]  # the wording, and the methods that differ from the right ones


def _instead(function: str, value: Any) -> dict[str, Any]:
    """Methods by which `function` gives ``value(right, steps, x)``."""

    def evaluate(self: Linearised, name: str, x: Any, t: int) -> Any:
        def right(other: str, at: Any) -> Any:
            return Linearised.evaluate(self, other, at, t)

        return value(right, self, x) if name == function else right(name, x)

    return {"evaluate": evaluate}


def _of_jacobians(problem: NonlinearProblem, rule: Rule) -> Iterator[Slip]:
    def moved(name: str, where: str, point: Any) -> Slip:
        methods = _instead(name, lambda right, steps, x: right(name, point(right, steps, x)))
        return f"the Jacobian {name} is taken at the wrong point: at {where}", methods

    yield moved("F", "f(x), after the state has moved", lambda right, _, x: right("f", x))
    yield moved("F", "the mean before the last update", lambda _, steps, x: steps.predicted)
    yield moved("H", "the mean before the prediction", lambda _, steps, x: steps.filtered)
    for name in "FH":
        yield moved(name, "the initial mean", lambda *_: problem.initial_mean)
        if name == "F" or problem.states == problem.measurements:
            transposed = _instead(name, lambda right, _, x, name=name: right(name, x).T)
            yield f"the Jacobian {name} is transposed", transposed
    if rule.iterations == 1:
        return
    yield moved("H", "the prediction, in every iteration", lambda _, steps, x: steps.predicted)

    def uncorrected(self: Linearised, t: int, x: Any, point: Any) -> Any:
        return Linearised.linearise(self, t, point, point)

    def once(self: Linearised, t: int, x: Any, point: Any) -> Any:
        return Linearised.linearise(self, t, x, x)

    yield "the iteration lacks the term H (x_predicted - x_i)", {"linearise": uncorrected}
    yield "it does not iterate", {"linearise": once}


def _of_weights(rule: Rule) -> Iterator[Slip]:
    def changed(wording: str, change: Any) -> Slip:
        def weights(self: SigmaPoints, n: int) -> Any:
            return change(n, *SigmaPoints.weights(self, n))

        def mean(
            self: SigmaPoints, name: str, values: Floats, weights: Floats, angles: Ints
        ) -> Any:
            found = SigmaPoints.mean(self, name, values, weights, angles)
            lacking = (weights.sum() - 1) * values[0]  # the right mean assumes a sum of one
            lacking[angles] = 0
            return found + lacking

        return f"wrong sigma-point weights: {wording}", {"weights": weights, "mean": mean}

    def outer(weights: Floats, factor: float) -> Floats:
        return np.concatenate([weights[:1], factor * weights[1:]])

    if not rule.stated:
        return
    yield changed("those of the mean serve the covariance too", lambda n, c, m, _: (c, m, m))
    yield changed("those of the covariance serve the mean too", lambda n, c, _, w: (c, w, w))
    yield changed("the two sets are swapped", lambda n, c, m, w: (c, w, m))
    yield changed("1 - alpha^2 + beta has the wrong sign", lambda n, c, m, w: (c, m, 2 * m - w))
    yield changed("they are all equal", lambda n, c, m, w: (c, *[0 * m + 1 / len(m)] * 2))
    yield changed("the outer ones lack the 1/2", lambda n, c, m, w: (c, outer(m, 2), outer(w, 2)))
    yield changed("the points lie at sqrt(n), not sqrt(n + lambda)", lambda n, c, m, w: (n, m, w))
    yield changed("the points lie at n + lambda, not its root", lambda n, c, m, w: (c * c, m, w))


def _of_sigma_points(problem: NonlinearProblem) -> Iterator[Slip]:
    def reused(self: SigmaPoints, name: str, P: Floats) -> Floats:
        moved = name == "h" and hasattr(self, "latest")
        return self.latest if moved else SigmaPoints.offsets(self, name, P)

    def central(function: str) -> dict[str, Any]:
        def mean(self: SigmaPoints, name: str, values: Floats, *rest: Any) -> Any:
            return values[0] if name == function else SigmaPoints.mean(self, name, values, *rest)

        return {"mean": mean}

    yield (
        "the update reuses the points that went through f, so the gain lacks Q; draw new ones",
        {"offsets": reused},
    )
    yield (
        "the sigma points are rows of the lower Cholesky factor, and should be its columns",
        {"root": lambda self, P: np.linalg.cholesky(P).T},
    )
    yield "the root of P is taken entry by entry", {"root": lambda self, P: np.sqrt(abs(P))}
    yield (
        "the sigma points use only the diagonal of P",
        {"root": lambda self, P: np.diag(np.sqrt(P.diagonal()))},
    )
    for name in "fh":
        yield f"it takes {name} of the mean for the mean of {name}", central(name)
    if len(problem.angles) or len(problem.state_angles):
        plain_mean = {"mean": lambda self, name, values, weights, angles: weights @ values}
        plain_deviations = {"deviations": lambda self, values, mean, angles: values - mean}

        def on_the_circle(self: SigmaPoints, values: Floats, mean: Floats, angles: Ints) -> Any:
            return values - wrapped(mean, angles)

        yield "the mean of angles is not wrapped: it is a plain sum across the cut", plain_mean
        yield "the sigma points' deviations in angle are not wrapped", {"deviations": on_the_circle}
        yield (
            "neither the mean of angles nor the deviations are wrapped",
            plain_mean | plain_deviations,
        )
        yield (
            "angles are not wrapped anywhere",
            plain_mean | plain_deviations | {"residual": _plain},
        )


def _plain(self: Linearised, t: int, expected: Any) -> Any:
    return self.arrays["y"][t] - expected


def _slips(problem: NonlinearProblem, rule: Rule) -> Iterator[Slip]:
    for name in "hf":

        def product(right: Any, _: Linearised, x: Any, name: str = name) -> Any:
            return np.einsum("...ij,...j->...i", right(name.upper(), x), x)

        yield f"it takes {name.upper()} @ x for {name}(x)", _instead(name, product)
    if len(problem.angles):

        def unwrapped(self: Linearised, t: int, expected: Any) -> Any:
            return _plain(self, t, wrapped(expected, problem.angles))

        def positive(self: Linearised, t: int, expected: Any) -> Any:
            residual = _plain(self, t, expected)
            residual[problem.angles] %= 2 * np.pi
            return residual

        yield "the residual of an angle is not wrapped", {"residual": unwrapped}
        yield "the residual of an angle is wrapped to [0, 2 pi)", {"residual": positive}
    if rule.points is None:
        yield from _of_jacobians(problem, rule)
    else:
        yield from _of_sigma_points(problem)
        yield from _of_weights(rule)


def slipped_steps(problem: NonlinearProblem, rule: Rule) -> Iterator[tuple[str, Linearised]]:
    """The wording of each slip that a filter of this rule can have, and its recursion."""
    for wording, methods in _slips(problem, rule):
        # A faulty filter goes on, however far its angles stray.
        faulty = type("Faulty", (steps_of(rule),), methods | {"too_wide": lambda self: None})
        yield wording, faulty(problem, rule)


def scaled_points(problem: NonlinearProblem, rule: Rule, excess: float) -> SigmaPoints:
    """The recursion whose sigma points have 1 + `excess` times the covariance that they should."""

    class Scaled(SigmaPoints):
        def root(self, P: Floats) -> Floats:
            return np.asarray(np.sqrt(abs(1 + excess)) * super().root(P))

    return Scaled(problem, rule)
