"""The right answer to a `Problem`, and how far rounding may carry a right filter from it."""

import decimal
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem, cast

_DIFFUSE = 1e50  # times the problem's own variances; its trace in the answer is under 1e-25


@dataclass(frozen=True)
class ReferenceMoments:
    """Means (T, n) and covariances (T, n, n), NaN at frames that are not yet determined."""

    means: Floats
    covariances: Floats

    @property
    def stds(self) -> Floats:
        return _stds(self.covariances)


@dataclass(frozen=True)
class Reference:
    """Every stage of the recursion. `nis` is each frame's normalised innovation squared."""

    predicted: ReferenceMoments
    filtered: ReferenceMoments
    smoothed: ReferenceMoments | None
    log_likelihood: float
    nis: Floats
    absorbed: Floats  # K C: the share of the prediction that each update replaces
    matrices: dict[str, Floats]  # A, Q, C and R, as the recursion used them


def _solve_decimal(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination; the matrix is positive definite, so it needs no pivoting."""
    work = np.hstack([matrix, right])
    for k in range(len(matrix)):
        row = work[k] / work[k, k]
        work = work - np.outer(work[:, k], row)
        work[k] = row
    return work[:, len(matrix) :]


def decimals(array: Any) -> Any:
    """The same numbers, exactly, as an array of `Decimal`."""
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(array, np.float64))


def solve(matrix: Any, right: Any) -> Any:
    """Solve with a positive definite matrix of floats or of decimals."""
    return (_solve_decimal if matrix.dtype == object else np.linalg.solve)(matrix, right)


class Steps:
    """The two halves of a frame, as the recursion sees them. A nonlinear filter linearises here.

    The arrays hold floats, or decimals if `extended`.
    """

    digits = 150  # three times what a diffuse prior cancels

    def __init__(self, problem: Problem, extended: bool = False) -> None:
        self.extended, self.seen = extended, ~np.isnan(problem.y)
        self.arrays: dict[str, Any] = {k: self.numbers(v) for k, v in problem.arrays().items()}

    def numbers(self, array: Any) -> Any:
        """An array in the recursion's own type."""
        return decimals(array) if self.extended else np.array(array, np.float64)

    def move(self, t: int, x: Any, P: Any) -> tuple[Any, Any, Any]:
        """From a belief about frame t: the next frame's mean, and A and Q."""
        A = self.arrays["A"][t]
        return A @ x + self.arrays["state_offset"][t], A, self.arrays["Q"][t]

    def observe(self, t: int, x: Any, P: Any) -> tuple[Any, Any, Any]:
        """From a prediction of frame t: the innovation, and C and R, missing entries included."""
        C, y = self.arrays["C"][t], self.arrays["y"][t] - self.arrays["observation_offset"][t]
        return y - C @ x, C, self.arrays["R"][t]


def _recur(steps: Steps, smooth: bool) -> dict[str, list[Any]]:
    """The Joseph-form filter and the Rauch-Tung-Striebel smoother, on floats or decimals."""
    x, P = steps.arrays["initial_mean"], steps.arrays["initial_cov"]
    identity = np.eye(len(x), dtype=int)
    stages: dict[str, list[Any]] = defaultdict(list)
    for t, rows in enumerate(steps.seen):
        if t:
            x, A, Q = steps.move(t - 1, x, P)
            P = A @ P @ A.T + Q
            stages["A"].append(A)
            stages["Q"].append(Q)
        stages["predicted"].append((x, P))
        innovation, C, R = steps.observe(t, x, P)
        stages["C"].append(C)
        stages["R"].append(R)
        if not rows.all():
            C, R, innovation = C[rows], R[rows][:, rows], innovation[rows]
        CP = C @ P
        S = CP @ C.T + R
        solved = solve(S, np.column_stack([CP, innovation]))
        K = solved[:, :-1].T
        absorbed = K @ C
        kept = identity - absorbed
        x, P = x + K @ innovation, kept @ P @ kept.T + K @ R @ K.T
        P = (P + P.T) / 2
        stages["filtered"].append((x, P))
        stages["S"].append(S)
        stages["nis"].append(innovation @ solved[:, -1])
        stages["absorbed"].append(absorbed)
    if smooth:
        stages["smoothed"].append((x, P))
        for t in reversed(range(len(steps.seen) - 1)):
            (now, now_cov), (ahead, ahead_cov) = stages["filtered"][t], stages["predicted"][t + 1]
            G = solve(ahead_cov, stages["A"][t] @ now_cov).T
            x, P = now + G @ (x - ahead), now_cov + G @ (P - ahead_cov) @ G.T
            stages["smoothed"].insert(0, (x, P))
    return stages


def reference(problem: Problem, *, smooth: bool = False, extended: bool = False) -> Reference:
    """Solve the problem in doubles, or with `extended` (or a diffuse prior) to 150 digits."""
    diffuse = np.isinf(problem.initial_cov)
    if not diffuse.any():
        return recursion(Steps(problem, extended), smooth)
    p = cast(problem, np.float64)
    typical = p.Q.max(initial=0) + p.R.max() / (p.C**2).max()
    p.initial_cov[diffuse] = _DIFFUSE * typical
    solved = recursion(Steps(p, True), smooth, np.sqrt(_DIFFUSE) * typical)
    return replace(solved, log_likelihood=np.nan)


def recursion(steps: Steps, smooth: bool, unbounded: float = np.inf) -> Reference:
    """Filter with these steps. A frame with a variance above `unbounded` is undetermined."""
    with decimal.localcontext(prec=steps.digits):
        stages = _recur(steps, smooth)

    def moments(name: str) -> ReferenceMoments:
        means, covariances = (np.array(part, float) for part in zip(*stages[name], strict=True))
        open_frames = covariances.max(axis=(1, 2)) > unbounded
        means[open_frames] = covariances[open_frames] = np.nan
        return ReferenceMoments(means, covariances)

    nis = np.array(stages["nis"], float)
    log_volume = sum(np.linalg.slogdet(S.astype(float))[1] for S in stages["S"])
    total = -(steps.seen.sum() * np.log(2 * np.pi) + log_volume + nis.sum()) / 2
    return Reference(
        moments("predicted"),
        moments("filtered"),
        moments("smoothed") if smooth else None,
        float(total),
        nis,
        np.array(stages["absorbed"], float),
        {k: np.array(stages[k], float).reshape(steps.arrays[k].shape) for k in "AQCR"},
    )


def _extremes(matrices: Floats, unit: Floats) -> tuple[Floats, Floats]:
    values = np.linalg.eigvalsh(matrices / (unit[..., None] * unit[..., None, :]))
    return np.asarray(values[:, 0], np.float64), np.asarray(values[:, -1], np.float64)


def _stds(covariances: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("tii->ti", covariances)))


def _typical_stds(covariances: Floats) -> Floats:
    return np.asarray(np.exp(np.log(_stds(covariances)).mean(axis=0)))


def _growth(A: Floats, predicted: Floats, absorbed: Floats) -> Floats:
    """How far past rounding errors have added up, in a filter that never restores symmetry.

    An antisymmetric error E in the covariance goes to A (E + K C E C' K') A' in the worst of
    the textbook forms; a right filter is allowed to be that one.
    """
    error, growth = predicted[0], np.ones(len(predicted))
    for t, step in enumerate(A):
        error = step @ (error + absorbed[t] @ error @ absorbed[t].T) @ step.T + predicted[t + 1]
        growth[t + 1] = (error.diagonal() / predicted[t + 1].diagonal()).max()
    return growth


def conditioning(answer: Reference, fragile: bool = True) -> Floats:
    """For each frame, by what factor the usual forms of the filter can magnify one rounding.

    It is the cancellation (the largest predicted variance over the smallest variance that any
    form inverts) times the condition number of the matrices inverted, times the growth over
    time, times the spread of the units. Without `fragile`, it leaves out the forms that invert
    A, Q or a state's covariance, or that depend on the units, and takes each frame by itself.
    """
    determined = ~np.isnan(answer.filtered.means[:, 0])
    hopeless = np.full(len(determined), np.inf)
    if not determined.any():
        return hopeless
    first = int(determined.argmax())
    A, Q, C, R = (answer.matrices[name][first:] for name in "AQCR")
    filtered, predicted = answer.filtered.covariances[first:], answer.predicted.covariances[first:]
    diffuse = np.isnan(predicted)
    predicted = np.where(diffuse, filtered, predicted)
    S, growth = C @ predicted @ C.mT + R, _growth(A, predicted, answer.absorbed[first:])
    if fragile:
        x, y = _typical_stds(predicted), _typical_stds(R)
        smallest = _extremes(filtered, x)[0]
        carried = _extremes(A @ filtered[:-1] @ A.mT, x)[0]
        low, high = _extremes(Q, x)
        regular = np.where(low > 1e-13 * high, low, np.inf)
        smallest[1:] = np.min([smallest[1:], carried, regular], 0)
        spans = [_extremes(predicted, x), _extremes(filtered, x), _extremes(S, y), _extremes(R, y)]
        local = spans[0][1] / smallest * np.max([high / low for low, high in spans], axis=0)
        total = np.maximum.accumulate(local) * growth
        total *= max(x.max() / x.min(), y.max() / y.min()) ** 2
    else:
        smallest = _extremes(filtered, _stds(predicted))[0]
        spans = [_extremes(matrix, _stds(matrix)) for matrix in (S, R)]
        local = np.max([high / low for low, high in spans], axis=0) / smallest
        total = np.maximum.accumulate(len(predicted[0]) * local * growth)
    if not all((least > 0).all() for least in (smallest, *(low for low, _ in spans))):
        return hopeless
    total *= 100 if diffuse.any() else 1
    return np.concatenate([np.full(first, total[0]), total])
