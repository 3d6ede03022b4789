"""The right answer to a `Problem`, and how far rounding may carry a right filter from it."""

import decimal
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf.typing import Floats
from validation.filter_checks.dense_problem import Problem

_DIGITS = 150  # three times what a diffuse prior cancels
_DIFFUSE = 1e50  # times the problem's own variances; its trace in the answer is under 1e-25


@dataclass(frozen=True)
class ReferenceMoments:
    """Means (T, n) and covariances (T, n, n), NaN at frames that are not yet determined."""

    means: Floats
    covariances: Floats

    @property
    def stds(self) -> Floats:
        return np.asarray(np.sqrt(np.einsum("tii->ti", self.covariances)))


@dataclass(frozen=True)
class Reference:
    """Every stage of the recursion. `nis` is each frame's normalised innovation squared."""

    predicted: ReferenceMoments
    filtered: ReferenceMoments
    smoothed: ReferenceMoments | None
    log_likelihood: float
    nis: Floats
    absorbed: Floats  # K C: the share of the prediction that each update replaces


def _solve_decimal(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination; the matrix is positive definite, so it needs no pivoting."""
    work = np.hstack([matrix, right])
    for k in range(len(matrix)):
        row = work[k] / work[k, k]
        work = work - np.outer(work[:, k], row)
        work[k] = row
    return work[:, len(matrix) :]


def _recur(arrays: dict[str, Any], seen: Any, smooth: bool, solve: Any) -> dict[str, list[Any]]:
    """The Joseph-form filter and the Rauch-Tung-Striebel smoother, on floats or decimals."""
    x, P = arrays["initial_mean"], arrays["initial_cov"]
    identity = np.eye(len(x), dtype=int)
    stages: dict[str, list[Any]] = {
        name: [] for name in ("predicted", "filtered", "smoothed", "S", "nis", "absorbed")
    }
    for t, rows in enumerate(seen):
        if t:
            A = arrays["A"][t - 1]
            x, P = A @ x + arrays["state_offset"][t - 1], A @ P @ A.T + arrays["Q"][t - 1]
        stages["predicted"].append((x, P))
        C, R = arrays["C"][t], arrays["R"][t]
        y = arrays["y"][t] - arrays["observation_offset"][t]
        if not rows.all():
            C, R, y = C[rows], R[rows][:, rows], y[rows]
        innovation, CP = y - C @ x, C @ P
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
        for t in reversed(range(len(seen) - 1)):
            (now, now_cov), (ahead, ahead_cov) = stages["filtered"][t], stages["predicted"][t + 1]
            G = solve(ahead_cov, arrays["A"][t] @ now_cov).T
            x, P = now + G @ (x - ahead), now_cov + G @ (P - ahead_cov) @ G.T
            stages["smoothed"].insert(0, (x, P))
    return stages


def reference(problem: Problem, *, smooth: bool = False, extended: bool = False) -> Reference:
    """Solve the problem in doubles, or with `extended` (or a diffuse prior) to 150 digits."""
    arrays: dict[str, Any] = {k: v.astype(np.float64) for k, v in problem.arrays().items()}
    seen = ~np.isnan(problem.y)
    diffuse, unbounded = np.isinf(problem.initial_cov), np.inf
    if diffuse.any():
        typical = arrays["Q"].max(initial=0) + arrays["R"].max() / (arrays["C"] ** 2).max()
        arrays["initial_cov"][diffuse] = _DIFFUSE * typical
        unbounded = np.sqrt(_DIFFUSE) * typical
    if extended or diffuse.any():
        to_decimal = np.vectorize(decimal.Decimal, otypes=[object])
        with decimal.localcontext(prec=_DIGITS):
            exact = {name: to_decimal(array) for name, array in arrays.items()}
            stages = _recur(exact, seen, smooth, _solve_decimal)
    else:
        stages = _recur(arrays, seen, smooth, np.linalg.solve)

    def moments(name: str) -> ReferenceMoments:
        means, covariances = (np.array(part, float) for part in zip(*stages[name], strict=True))
        open_frames = covariances.max(axis=(1, 2)) > unbounded
        means[open_frames] = covariances[open_frames] = np.nan
        return ReferenceMoments(means, covariances)

    nis = np.array(stages["nis"], float)
    log_volume = sum(np.linalg.slogdet(S.astype(float))[1] for S in stages["S"])
    total = -(seen.sum() * np.log(2 * np.pi) + log_volume + nis.sum()) / 2
    return Reference(
        moments("predicted"),
        moments("filtered"),
        moments("smoothed") if smooth else None,
        np.nan if diffuse.any() else float(total),
        nis,
        np.array(stages["absorbed"], float),
    )


def _extremes(matrices: Floats, unit: Floats) -> tuple[Floats, Floats]:
    values = np.linalg.eigvalsh(matrices / np.outer(unit, unit))
    return np.asarray(values[:, 0], np.float64), np.asarray(values[:, -1], np.float64)


def _typical_stds(covariances: Floats) -> Floats:
    return np.asarray(np.exp(np.log(np.einsum("tii->ti", covariances)).mean(axis=0) / 2))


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


def conditioning(problem: Problem, answer: Reference) -> Floats:
    """For each frame, by what factor the usual forms of the filter can magnify one rounding.

    It is the cancellation (the largest predicted variance over the smallest variance that any
    form inverts) times the condition number of the matrices inverted, times the growth over
    time, times the spread of the units.
    """
    determined = ~np.isnan(answer.filtered.means[:, 0])
    if not determined.any():
        return np.full(problem.frames, np.inf)
    first = int(determined.argmax())
    A, Q, C, R = (getattr(problem, name)[first:].astype(float) for name in "AQCR")
    filtered, predicted = answer.filtered.covariances[first:], answer.predicted.covariances[first:]
    diffuse = np.isnan(predicted)
    predicted = np.where(diffuse, filtered, predicted)
    x, y = _typical_stds(predicted), _typical_stds(R)
    smallest = _extremes(filtered, x)[0]
    carried = _extremes(A @ filtered[:-1] @ A.mT, x)[0]
    low, high = _extremes(Q, x)
    smallest[1:] = np.min([smallest[1:], carried, np.where(low > 1e-13 * high, low, np.inf)], 0)
    if not (smallest > 0).all():
        return np.full(problem.frames, np.inf)
    spans = [_extremes(predicted, x), _extremes(filtered, x)]
    spans += [_extremes(C @ predicted @ C.mT + R, y), _extremes(R, y)]
    local = spans[0][1] / smallest * np.max([high / low for low, high in spans], axis=0)
    total = np.maximum.accumulate(local) * _growth(A, predicted, answer.absorbed[first:])
    total *= max(x.max() / x.min(), y.max() / y.min()) ** 2 * (100 if diffuse.any() else 1)
    return np.concatenate([np.full(first, total[0]), total])
