"""Recorded runs of a textbook filter, many at once, on models with short and long memories."""

import numpy as np
from scipy.linalg import block_diag


def _velocity(q, axes=1):
    A, Q = np.array([[1.0, 1], [0, 1]]), q * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    return [block_diag(*[part] * axes) for part in (A, Q, np.array([[1.0, 0]]))]


_TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])

# A, Q and C; R is the identity, and so is the initial covariance.
MODELS = {
    "level": [np.eye(1), 0.1 * np.eye(1), np.eye(1)],
    "velocity": _velocity(0.1),
    "velocity in a plane": _velocity(0.01, 2),
    "slow level": [np.eye(1), 1e-4 * np.eye(1), np.eye(1)],
    "slow velocity": _velocity(1e-6),
    "constant": [np.eye(1), np.zeros((1, 1)), np.eye(1)],
    "sensor's offset": [np.diag([0.9, 1]), np.diag([1, 1e-7]), np.ones((1, 2))],
    "hidden state": [np.diag([0.5, 1]), np.diag([1, 1e-4]), np.array([[1.0, 0]])],
    "oscillator": [_TURN, 1e-4 * np.eye(2), np.array([[1.0, 0]])],
    "twelve states": _velocity(0.003, 6),
}
ERRORS = ("means", "covariances", "truth")
INNOVATIONS = ("innovations", "innovation_covariances")


def runs(model, count, frames=2000, q=1.0, r=1.0, seen=None, disturb=0.0, rng=0):
    """Logs of a filter that assumes `q` and `r` times the true noise variances.

    `seen` marks the frames that are measured, and `disturb` is added to their data.
    """
    (A, Q, C), generator = MODELS[model], np.random.default_rng(rng)
    (m, n), log = C.shape, {name: [] for name in (*ERRORS, *INNOVATIONS)}
    pushes = generator.multivariate_normal(np.zeros(n), Q, (frames, count))
    noises = generator.normal(size=(frames, count, m)) + np.reshape(disturb, (-1, 1, 1))
    truth, x, P = generator.normal(size=(count, n)), np.zeros((count, n)), np.eye(n)
    for t in range(frames):
        if t:
            truth, x, P = truth @ A.T + pushes[t], x @ A.T, A @ P @ A.T + q * Q
        innovation, S = (truth - x) @ C.T + noises[t], C @ P @ C.T + r * np.eye(m)
        if seen is None or seen[t]:
            K = np.linalg.solve(S, C @ P).T
            x, P = x + innovation @ K.T, P - K @ S @ K.T
            P = (P + P.T) / 2
        else:
            innovation = np.nan * innovation
        for column, value in zip(log.values(), (x, P, truth, innovation, S), strict=True):
            column.append(value)
    arrays = {name: np.array(column) for name, column in log.items()}
    return [
        {name: a if "cov" in name else a[:, run] for name, a in arrays.items()}
        for run in range(count)
    ]


def only(log, names):
    return {name: log[name] for name in names}
