"""The recursions of extended, iterated and sigma-point filters, as steps of the reference."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats, Ints
from validation.filter_checks.nonlinear.jacobians import wrapped
from validation.filter_checks.nonlinear.problem import NonlinearProblem, generated
from validation.filter_checks.reference import Steps, solve

KINDS = ("extended", "iterated", "unscented", "cubature")
_ROOTS = ("Cholesky factor", "symmetric root", "principal axes")
_CONVERGED = 1e-10  # standard deviations, far below what an iterated filter is allowed
_MOST_ITERATIONS = 20  # a problem that needs more is not put to a filter


@dataclass(frozen=True)
class Rule:
    """One right way to filter a nonlinear problem."""

    iterations: int | None = 1  # linearisations in an update; None for as many as it takes
    points: tuple[float, float, float | str] | None = None  # alpha, beta and kappa
    root: str = _ROOTS[0]
    circular: bool = True  # the mean of angles is by sines and cosines, or else by differences
    stated: bool = True  # if not, the filter may have any sigma points

    def __str__(self) -> str:
        if not self.stated:
            return "what all sigma points agree on"
        if self.points is not None:
            return "sigma points of alpha {}, beta {} and kappa {}, from the {}".format(
                *self.points, self.root
            )
        if self.iterations is None:
            return "an update that is iterated until it converges"
        return f"an update of {self.iterations} linearisation{'s' * (self.iterations > 1)}"


def _sigma_points(given: Any) -> tuple[float, float, float | str]:
    try:
        alpha, beta, kappa = given
        kappa = "3-n" if str(kappa).replace(" ", "") == "3-n" else float(kappa)
        if np.isfinite([float(beta), 0 if kappa == "3-n" else kappa]).all():
            return checks.positive("alpha", alpha), float(beta), kappa
    except (TypeError, ValueError):
        pass
    raise InputError(
        "sigma_points must be (alpha, beta, kappa), with alpha above zero and kappa a number or "
        f"'3-n', not {given!r}"
    )


def rules_of(kind: str | None, iterations: Any, points: Any, angles: bool) -> tuple[Rule, ...]:
    """Every rule that a right filter of this kind may follow, the usual one first."""
    if kind is not None:
        checks.choice("nonlinear", kind, KINDS)
    if iterations is not None and kind != "iterated":
        raise InputError("iterations goes only with nonlinear='iterated'")
    if points is not None and kind != "unscented":
        raise InputError("sigma_points goes only with nonlinear='unscented'")
    if kind in (None, "extended"):
        return (Rule(),) if kind else ()
    if iterations is not None:
        return (Rule(checks.count("iterations", iterations)),)
    if kind == "iterated":
        return tuple(Rule(count) for count in (None, *range(2, _MOST_ITERATIONS)))
    if kind == "unscented" and points is None:
        return (Rule(points=(1, 0, 1), stated=False),)
    rule = Rule(points=(1, 0, 0) if kind == "cubature" else _sigma_points(points))
    means = (True, False) if angles else (True,)
    return tuple(replace(rule, root=root, circular=mean) for root in _ROOTS for mean in means)


class Linearised(Steps):
    """The extended filter, and with more iterations Gauss and Newton's update.

    With a generator as `shaken`, every value is disturbed by `SHAKE` of itself, as rounding
    would, to show how far the recursion magnifies that.
    """

    SHAKE = 1e-12  # well above rounding, and still small after weights of 1e8
    digits = 34  # quadruple precision

    def __init__(
        self,
        problem: NonlinearProblem,
        rule: Rule,
        extended: bool = False,
        shaken: np.random.Generator | None = None,
    ) -> None:
        super().__init__(problem, extended)
        self.problem, self.rule, self.shaken = problem, rule, shaken
        self.predicted = self.filtered = self.arrays["initial_mean"]  # the latest of each

    def shake(self, values: Any) -> Any:
        if self.shaken is None:
            return values
        return values * (1 + self.SHAKE * self.shaken.uniform(-1, 1, values.shape))

    def evaluate(self, name: str, x: Any, t: int) -> Any:
        """One of f, F, h and H. A function of the user's own is known only in doubles."""
        if self.extended and name.lower() not in self.problem.functions:
            return generated(self.arrays, name, x, t)
        value = getattr(self.problem, name)(self.shake(x.astype(float)), t)
        return self.numbers(self.shake(value))

    def residual(self, t: int, expected: Any) -> Any:
        residual = wrapped(self.arrays["y"][t] - expected, self.problem.angles)
        # At half a turn, rounding decides which way a right filter goes.
        if (abs(residual[self.problem.angles].astype(float)) > 3).any():
            self.too_wide()
        return residual

    def too_wide(self) -> None:
        raise ArithmeticError("an angle is uncertain by about half a turn")

    def move(self, t: int, x: Any, P: Any) -> tuple[Any, Any, Any]:
        self.filtered = x
        return self.evaluate("f", x, t), self.evaluate("F", x, t), self.arrays["Q"][t]

    def linearise(self, t: int, x: Any, point: Any) -> tuple[Any, Any]:
        """The innovation of the prediction `x`, and C, with h linearised at `point`."""
        C = self.evaluate("H", point, t)
        return self.residual(t, self.evaluate("h", point, t)) - C @ (x - point), C

    def observe(self, t: int, x: Any, P: Any) -> tuple[Any, Any, Any]:
        self.predicted = point = x
        R, rows, wanted = self.arrays["R"][t], self.seen[t], self.rule.iterations
        innovation, C = self.linearise(t, x, point)
        for _ in range((wanted or _MOST_ITERATIONS) - 1):
            CP = C[rows] @ P
            weights = solve(CP @ C[rows].T + R[rows][:, rows], innovation[rows, None])
            before, point = point, x + CP.T @ weights[:, 0]
            innovation, C = self.linearise(t, x, point)
            if ((point - before) ** 2 / P.diagonal() < _CONVERGED**2).all():
                break
        else:
            if wanted is None:
                raise ArithmeticError("the update converges too slowly")
        return innovation, C, R


class SigmaPoints(Linearised):
    """The scaled unscented transform, as a regression on its points and the spread about that."""

    def weights(self, n: int) -> tuple[float, Floats, Floats]:
        """The squared distance of the points, and the weights for means and for covariances."""
        assert self.rule.points is not None
        alpha, beta, kappa = self.rule.points
        spread = alpha**2 * (3 if isinstance(kappa, str) else n + kappa)
        if spread <= 0:
            raise ArithmeticError("n + kappa must be above zero")
        for_means = np.array([1 - n / spread, *[1 / (2 * spread)] * (2 * n)])
        return spread, for_means, for_means + (1 - alpha**2 + beta) * (np.arange(2 * n + 1) == 0)

    def root(self, P: Floats) -> Floats:
        if self.rule.root == _ROOTS[0]:
            return np.asarray(np.linalg.cholesky(P), float)
        if self.shaken is not None:  # these roots are found only to rounding of the largest entry
            P = P + self.SHAKE * abs(P).max() * self.shaken.uniform(-1, 1, P.shape)
        values, vectors = np.linalg.eigh(P)
        axes = vectors * np.sqrt(values)
        return np.asarray(axes @ vectors.T if self.rule.root == _ROOTS[1] else axes)

    def offsets(self, name: str, P: Floats) -> Floats:
        """The sigma points less their centre, as rows."""
        arms = np.sqrt(self.weights(len(P))[0]) * self.root(P).T
        return np.vstack([np.zeros(len(P)), arms, -arms])

    def mean(self, name: str, values: Floats, weights: Floats, angles: Ints) -> Floats:
        about = wrapped(values - values[0], angles)
        shift = weights @ about
        if self.rule.circular:
            sines, cosines = (weights @ part(about[:, angles]) for part in (np.sin, np.cos))
            shift[angles] = np.arctan2(sines, cosines)
        if (abs(about[:, angles]) > 1.5).any() or (weights @ np.cos(about[:, angles]) < 0.5).any():
            self.too_wide()
        return np.asarray(values[0] + shift)

    def deviations(self, values: Floats, mean: Floats, angles: Ints) -> Floats:
        return np.asarray(wrapped(values - mean, angles))

    def transform(self, name: str, t: int, x: Floats, P: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean of f or h, the slope of its regression on the state, and the spread left."""
        angles = self.problem.state_angles if name == "f" else self.problem.angles
        (_, for_means, for_covariances), offsets = self.weights(len(x)), self.offsets(name, P)
        if (abs(offsets[:, self.problem.state_angles]) > 3).any():
            self.too_wide()
        values = self.evaluate(name, x + offsets, t)
        mean = self.mean(name, values, for_means, angles)
        self.latest = deviations = self.deviations(values, mean, angles)
        weighted = for_covariances[:, None] * deviations
        slope = solve(P, offsets.T @ weighted).T
        left = deviations.T @ weighted - slope @ P @ slope.T
        return mean, slope, (left + left.T) / 2

    def move(self, t: int, x: Any, P: Any) -> tuple[Any, Any, Any]:
        mean, slope, left = self.transform("f", t, x, P)
        return mean, slope, self.arrays["Q"][t] + left

    def observe(self, t: int, x: Any, P: Any) -> tuple[Any, Any, Any]:
        mean, slope, left = self.transform("h", t, x, P)
        return self.residual(t, mean), slope, self.arrays["R"][t] + left


def steps_of(rule: Rule) -> type[Linearised]:
    """The class that carries out a rule."""
    return Linearised if rule.points is None else SigmaPoints
