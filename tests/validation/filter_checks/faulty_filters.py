"""Faulty Kalman filters and smoothers, gross and subtle."""

from dataclasses import replace

import numpy as np
from numpy.linalg import inv

from tests.validation.filter_checks.right_filters import (
    covariance,
    eye,
    joseph,
    kalman,
    log_density,
    rts,
)

right = kalman(joseph)


def misreading(base=right, **changes):
    """The right filter, run on arrays that were changed by the given functions of the problem."""
    return lambda p: base(replace(p, **{name: change(p) for name, change in changes.items()}))


def editing(edit):
    return lambda p: edit(*right(p)[:2])


def when(condition):
    """Off by one part in a thousand in R, but only on some problems."""
    return misreading(R=lambda p: p.R * (1.001 if condition(p) else 1))


def from_frame(start):
    return misreading(Q=lambda p: p.Q * (1 + 1e-3 * (np.arange(len(p.Q)) >= start))[:, None, None])


def with_gain(gain):
    def update(x, P, C, R, y):
        K = gain(P @ C.T, C @ P @ C.T + R)
        kept = eye(P) - K @ C
        return x + K @ (y - C @ x), kept @ P @ kept.T + K @ R @ K.T

    return kalman(update)


def joseph_without_noise(x, P, C, R, y):
    kept = eye(P) - P @ C.T @ inv(C @ P @ C.T + R) @ C
    return covariance(x, P, C, R, y)[0], kept @ P @ kept.T


def gated(x, P, C, R, y):
    innovation = y - C @ x
    far = innovation @ inv(C @ P @ C.T + R) @ innovation > 1e4
    return (x, P) if far else joseph(x, P, C, R, y)


def floored(x, P, C, R, y):
    x, P = joseph(x, P, C, R, y)
    values, vectors = np.linalg.eigh(P)
    return x, vectors * values.clip(1e-6 * values.max()) @ vectors.T


def freezing(p):
    """Stops updating the covariance once it has settled, though the matrices may change."""
    means, covariances, _ = right(p)
    for t in range(1, len(means)):
        if np.allclose(covariances[t], covariances[t - 1], rtol=1e-12, atol=0):
            covariances[t] = covariances[t - 1]
            covariances[t:] = covariances[t]
            break
    return means, covariances


def mutating(p):
    result = right(p)
    p.initial_mean[:] = result[0][-1]
    return result


def warm_started():
    last = {}

    def run(p):
        result = right(replace(p, initial_mean=last.get(p.states, p.initial_mean)))
        last[p.states] = result[0][-1]
        return result

    return run


def caching():
    cache = {}
    return misreading(R=lambda p: cache.setdefault(p.R.shape, p.R))


def reusing_buffers():
    buffers = {}

    def run(p):
        means, covariances, _ = right(p)
        out = buffers.setdefault(means.shape, means)
        out[:] = means
        return out, covariances

    return run


def squeezing(p):
    return [np.squeeze(part) for part in right(p)[:2]]


def square_only(p):
    inv(p.C)
    return right(p)


def early(name):
    return {
        "initial_mean": lambda p: p.A[0] @ p.initial_mean,
        "initial_cov": lambda p: p.A[0] @ p.initial_cov @ p.A[0].T + p.Q[0],
    }[name]


def smoother(back):
    return kalman(joseph, back=back)


def _scaled_back(x, P, A, ahead, ahead_cov, later, later_cov):
    return rts(x, P, A, ahead, ahead_cov, ahead + 1.001 * (later - ahead), later_cov)


def _wrong_sign_back(x, P, A, ahead, ahead_cov, later, later_cov):
    return rts(x, P, A, ahead, ahead_cov, later, 2 * ahead_cov - later_cov)


def fixed_lag(p):
    means, covariances, _ = smoother(rts)(p)
    if p.frames > 100:
        y = np.where(np.arange(p.frames)[:, None] > 100, np.nan, p.y)
        means[0] = smoother(rts)(replace(p, y=y))[0][0]
    return means, covariances


def likelihood(density):
    return kalman(joseph, density=density)


SMOOTHER, LIKELIHOOD, MISSING = {"smoother": True}, {"likelihood": True}, {"missing": True}
UNITS = "other units"

# name: (filter, words that the report must hold, options)
FAULTS = {
    "A transposed": (misreading(A=lambda p: p.A.mT), "A is transposed", {}),
    "A a step late": (misreading(A=lambda p: np.roll(p.A, 1, 0)), "A from the previous", {}),
    "Q a step early": (misreading(Q=lambda p: np.roll(p.Q, -1, 0)), "Q from the next", {}),
    "first R always": (misreading(R=lambda p: p.R[[0] * p.frames]), "first R at every", {}),
    "predicts first": (
        misreading(initial_mean=early("initial_mean"), initial_cov=early("initial_cov")),
        "predicts before the first update",
        {},
    ),
    "diagonal R": (misreading(R=lambda p: p.R * eye(p.R[0])), "only the diagonal of R", {}),
    "R squared": (misreading(R=lambda p: p.R @ p.R), "R for a standard deviation", {}),
    "no Q": (misreading(Q=lambda p: 0 * p.Q), "ignores Q", {}),
    "zero prior mean": (
        misreading(initial_mean=lambda p: 0 * p.initial_mean),
        "ignores initial_mean",
        {},
    ),
    "Q by 1.001": (misreading(Q=lambda p: 1.001 * p.Q), "Q is off by +0.001", {}),
    "Q by 1.000001": (misreading(Q=lambda p: 1.000001 * p.Q), "Q is off by +", {}),
    "Q by 1.001, float32": (
        misreading(kalman(dtype="float32"), Q=lambda p: 1.001 * p.Q),
        "float32",
        {},
    ),
    "gain by 0.999": (with_gain(lambda PC, S: 0.999 * PC @ inv(S)), "", {}),
    "jitter in R": (misreading(R=lambda p: p.R + 1e-12 * eye(p.R[0])), "hidden jitter", {}),
    "jitter in S": (with_gain(lambda PC, S: PC @ inv(S + 1e-15 * eye(S))), UNITS, {}),
    "truncated inverse": (with_gain(lambda PC, S: PC @ np.linalg.pinv(S, 1e-6)), "", {}),
    "Joseph without K R K'": (kalman(joseph_without_noise), "", {}),
    "gate": (kalman(gated), "", {}),
    "eigenvalue floor": (kalman(floored), "", {}),
    "clipped variances": (editing(lambda x, P: (x, P.clip(-1e12, 1e12))), UNITS, {}),
    "rounded": (editing(lambda x, P: (x.round(12), P)), UNITS, {}),
    "upper triangle": (editing(lambda x, P: (x, np.triu(P))), "not symmetric", {}),
    "aliased frames": (editing(lambda x, P: (x[[-1] * len(x)], P)), "covariances are right", {}),
    "zero is missing": (misreading(y=lambda p: np.where(p.y == 0, np.nan, p.y)), "", {}),
    "m > n": (when(lambda p: p.measurements > p.states), "n = 1, m = 2", {}),
    "m < n": (when(lambda p: p.measurements < p.states), "n = 2, m = 1", {}),
    "n > 32": (when(lambda p: p.states > 32), "n = 33", {}),
    "from frame 256": (from_frame(256), "258 frames", {}),
    "freezes": (freezing, "", {}),
    "mutates": (mutating, "changed the caller's problem.initial_mean", {}),
    "squeezes": (squeezing, "must return shapes", {}),
    "raises": (square_only, "LinAlgError", {}),
    "returns one array": (lambda p: None, "must return (means, covariances)", {}),
    "smooths": (smoother(rts), "returns the smoothed", {}),
    "does not smooth": (right, "returns the filtered", SMOOTHER),
    "smoother, A transposed": (smoother(lambda x, P, A, *r: rts(x, P, A.T, *r)), "", SMOOTHER),
    "smoother, gain by 1.001": (smoother(_scaled_back), "covariances are right", SMOOTHER),
    "smoother, wrong sign": (smoother(_wrong_sign_back), "means are right", SMOOTHER),
    "smoother, fixed lag": (fixed_lag, "", SMOOTHER),
    "no 2 pi": (
        likelihood(lambda e, S: log_density(e, S) + len(e) * np.log(2 * np.pi) / 2),
        "lacks the 2 pi",
        LIKELIHOOD,
    ),
    "likelihood by 1.001": (likelihood(lambda e, S: 1.001 * log_density(e, S)), "", LIKELIHOOD),
    "gap as zero": (misreading(y=lambda p: np.nan_to_num(p.y)), "missing entry as zero", MISSING),
    "whole frame dropped": (
        misreading(y=lambda p: p.y + 0 * p.y.sum(axis=1, keepdims=True)),
        "drops the whole frame",
        MISSING,
    ),
    "no offset": (
        misreading(state_offset=lambda p: 0 * p.state_offset),
        "ignores state_offset",
        {"offsets": True},
    ),
    "inverts Q": (
        misreading(Q=lambda p: p.Q + 0 * np.linalg.cholesky(p.Q)),
        "LinAlgError",
        {"singular_noise": True},
    ),
    "vague for diffuse": (
        misreading(initial_cov=lambda p: np.nan_to_num(p.initial_cov, posinf=1e4)),
        "",
        {"diffuse": True},
    ),
}
STATEFUL = (warm_started, caching, reusing_buffers)
