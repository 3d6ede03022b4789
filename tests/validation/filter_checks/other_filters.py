"""Right filters and smoothers that are no plain recursion on a mean and a covariance."""

import numpy as np
from numpy.linalg import cholesky, inv, solve
from scipy import linalg
from scipy.sparse.linalg import cg

from tests.validation.filter_checks.right_filters import kalman


def carried_information(p):
    L, z, states = p.initial_precision, p.initial_precision @ p.initial_mean, []
    for t in range(p.frames):
        if t:
            A, U = p.A[t - 1], inv(p.Q[t - 1])
            gain = U @ A @ inv(L + A.T @ U @ A)
            L, z = U - gain @ A.T @ U, gain @ z
        W = p.C[t].T @ inv(p.R[t])
        L, z = L + W @ p.C[t], z + W @ p.y[t]
        states.append((solve(L, z), inv(L)))
    return tuple(zip(*states, strict=True))


def carried_root(p):
    x, S, states = p.initial_mean, cholesky(p.initial_cov), []
    for t in range(p.frames):
        if t:
            x = p.A[t - 1] @ x
            S = np.linalg.qr(np.hstack([p.A[t - 1] @ S, cholesky(p.Q[t - 1])]).T, mode="r").T
        white = inv(cholesky(p.R[t]))
        for c, value in zip(white @ p.C[t], white @ p.y[t], strict=True):  # Potter's update
            f = c @ S
            a = 1 / (f @ f + 1)
            x, S = x + a * S @ f * (value - c @ x), S - a / (1 + a**0.5) * np.outer(S @ f, f)
        states.append((x, S @ S.T))
    return tuple(zip(*states, strict=True))


def _joint_prior(p):
    n, spread = p.states, np.eye(p.frames * p.states)
    for t, A in enumerate(p.A, 1):
        spread[t * n : (t + 1) * n] += A @ spread[(t - 1) * n : t * n]
    return spread[:, :n] @ p.initial_mean, spread @ linalg.block_diag(
        p.initial_cov, *p.Q
    ) @ spread.T


def conditioned(p, smoother=False):
    """Conditions the joint Gaussian of all frames anew for each, at a cost of T^4."""
    (mean, P), n, states = _joint_prior(p), p.states, []
    C, R = linalg.block_diag(*p.C), linalg.block_diag(*p.R)
    PC, S, innovation = P @ C.T, C @ P @ C.T + R, p.y.ravel() - C @ mean
    for t in range(p.frames):
        own, seen = slice(t * n, (t + 1) * n), slice(None if smoother else (t + 1) * p.measurements)
        K = solve(S[seen, seen], PC[own, seen].T).T
        states.append((mean[own] + K @ innovation[seen], P[own, own] - K @ PC[own, seen].T))
    return tuple(zip(*states, strict=True))


def normal_equations(p):
    """A smoother that inverts the precision of all frames."""
    T, n = p.frames, p.states
    moves = np.eye(T * n)
    for t, A in enumerate(p.A, 1):
        moves[t * n : (t + 1) * n, (t - 1) * n : t * n] = -A
    U = linalg.block_diag(p.initial_precision, *inv(p.Q))
    C, W = linalg.block_diag(*p.C), linalg.block_diag(*inv(p.R))
    P = inv(moves.T @ U @ moves + C.T @ W @ C)
    mean = P @ (U[:, :n] @ p.initial_mean + C.T @ W @ p.y.ravel())
    return mean.reshape(T, n), P.reshape(T, n, T, n)[range(T), :, range(T)]


def two_filters(p):
    means, covariances, _ = kalman()(p)
    L, z = np.zeros((p.states, p.states)), np.zeros(p.states)
    for t in reversed(range(p.frames)):
        before = inv(covariances[t])
        covariances[t] = inv(before + L)
        means[t] = covariances[t] @ (before @ means[t] + z)
        if t:
            W = p.C[t].T @ inv(p.R[t])
            L, z = L + W @ p.C[t], z + W @ p.y[t]
            back = p.A[t - 1].T @ inv(np.eye(p.states) + L @ p.Q[t - 1])
            L, z = back @ L @ p.A[t - 1], back @ z
    return means, covariances


def _with_gain(gain):
    def update(x, P, C, R, y):
        K = gain(C @ P @ C.T + R, C @ P).T
        P = P - K @ C @ P
        return x + K @ (y - C @ x), (P + P.T) / 2

    return kalman(update)


def _by_iteration(S, right):
    return np.column_stack([cg(S, b, rtol=1e-13, maxiter=1000)[0] for b in right.T])


def rounded_output(p):
    return [part.astype(np.float32) for part in kalman()(p)[:2]]


def single_inside(p):
    return [part.astype(float).tolist() for part in kalman(dtype=np.float32)(p)[:2]]


# name: (filter, options)
OTHERS = {
    "carried information": (carried_information, {}),
    "Potter": (carried_root, {}),
    "joint conditioning": (conditioned, {}),
    "least squares gain": (_with_gain(lambda S, b: np.linalg.lstsq(S, b)[0]), {}),
    "conjugate gradients": (_with_gain(_by_iteration), {}),
    "float32 output": (rounded_output, {}),
    "float32 inside": (single_inside, {}),
    "normal equations": (normal_equations, {"smoother": True}),
    "two filters": (two_filters, {"smoother": True}),
}
