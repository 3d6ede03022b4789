"""Models that filters have built in, with the singular matrices and mixed units of real ones."""

import numpy as np


def velocity(dt, q=1.0, axes=1):
    A, push = np.array([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt])
    parts = {"A": A, "Q": q * np.outer(push, push), "C": [[1.0, 0]]}
    return {name: np.kron(np.eye(axes), part) for name, part in parts.items()}


def _tilt(dt=0.01):
    """A position, a velocity, a tilt and a gyro's bias."""
    A = np.eye(4) + np.diag([dt, 9.8 * dt, -dt], 1)
    return {"A": A, "Q": [1e-8, 1e-6, 1e-10, 1e-16], "C": [1.0, 0, 0, 0], "R": 4.0}


MODELS = {
    "velocity, A and C": {name: velocity(0.1)[name] for name in "AC"},
    "velocity in a plane": velocity(0.1, axes=2) | {"R": 0.25},
    "velocity, vague start": velocity(1.0, 0.01) | {"R": 5.0, "initial_cov": 1000.0},
    "tilt": _tilt(),
    "moving average": {
        "A": [[0.5, 1], [0, 0]],
        "Q": [[1, 0.4], [0.4, 0.16]],
        "C": [1, 0],
        "R": 0.01,
    },
    "unstable": {"A": [[1.2, 0.3], [0, 0.9]], "C": np.eye(2), "Q": 0.1, "R": 1.0},
    "constant": {"A": 1, "C": 1, "Q": 0.0, "R": 1e-4},
    "noise alone": {"Q": 1e-4, "R": 100.0},
    "uneven steps": {"A": [[[1, dt], [0, 1]] for dt in (0.1, 0.5, 0.2, 1.0, 0.3)]},
}
