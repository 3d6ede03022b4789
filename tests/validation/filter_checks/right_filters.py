"""Right Kalman filters in many algebraic forms, written as a textbook would and no better."""

import numpy as np
from numpy.linalg import cholesky, inv, solve
from scipy import linalg


def eye(P):
    return np.eye(len(P), dtype=P.dtype)


def predict(x, P, A, Q):
    return A @ x, A @ P @ A.T + Q


def predict_by_woodbury(x, P, A, Q):
    U = inv(Q)
    return A @ x, inv(U - U @ A @ inv(inv(P) + A.T @ U @ A) @ A.T @ U)


def predict_by_inverse_transition(x, P, A, Q):
    M = inv(A).T @ inv(P) @ inv(A)
    return A @ x, inv(M - M @ inv(M + inv(Q)) @ M)


def covariance(x, P, C, R, y):
    K = P @ C.T @ inv(C @ P @ C.T + R)
    return x + K @ (y - C @ x), (eye(P) - K @ C) @ P


def subtracted(x, P, C, R, y):
    S = C @ P @ C.T + R
    K = P @ C.T @ inv(S)
    return x + K @ (y - C @ x), P - K @ S @ K.T


def shared_product(x, P, C, R, y):
    """An asymmetry of P doubles at every step of this form."""
    PC = P @ C.T
    K = PC @ inv(C @ PC + R)
    return x + K @ (y - C @ x), P - K @ PC.T


def transposed_solve(x, P, C, R, y):
    K = solve(C @ P @ C.T + R, (P @ C.T).T).T
    return x + K @ (y - C @ x), P - K @ C @ P


def cholesky_solve(x, P, C, R, y):
    K = linalg.cho_solve(linalg.cho_factor(C @ P @ C.T + R), C @ P).T
    return x + K @ (y - C @ x), P - K @ C @ P


def pseudo_inverse(x, P, C, R, y):
    K = P @ C.T @ np.linalg.pinv(C @ P @ C.T + R)
    return x + K @ (y - C @ x), P - K @ C @ P


def joseph(x, P, C, R, y):
    K = P @ C.T @ inv(C @ P @ C.T + R)
    kept = eye(P) - K @ C
    return x + K @ (y - C @ x), kept @ P @ kept.T + K @ R @ K.T


def information(x, P, C, R, y):
    new = inv(inv(P) + C.T @ inv(R) @ C)
    return new @ (inv(P) @ x + C.T @ inv(R) @ y), new


def sequential(x, P, C, R, y):
    white = inv(cholesky(R))
    for c, value in zip(white @ C, white @ y, strict=True):
        k = P @ c / (c @ P @ c + 1)
        x, P = x + k * (value - c @ x), P - np.outer(k, c @ P)
    return x, P


def square_root(x, P, C, R, y):
    m, L = len(y), cholesky(P)
    before = np.block([[cholesky(R), C @ L], [np.zeros_like(C.T), L]])
    after = np.linalg.qr(before.T, mode="r").T
    return x + after[m:, :m] @ solve(after[:m, :m], y - C @ x), after[m:, m:] @ after[m:, m:].T


def square_root_information(x, P, C, R, y):
    n, G, W = len(x), inv(cholesky(P)), inv(cholesky(R))
    stacked = np.column_stack([np.vstack([G, W @ C]), np.concatenate([G @ x, W @ y])])
    after = np.linalg.qr(stacked, mode="r")
    root = inv(after[:n, :n])
    return root @ after[:n, n], root @ root.T


def sigma_points(x, P, C, R, y):
    spread = len(x) ** 0.5 * cholesky(P).T
    points = np.vstack([x + spread, x - spread])
    seen = points @ C.T
    dy = seen - seen.mean(axis=0)
    S = dy.T @ dy / len(dy) + R
    K = (points - x).T @ dy / len(dy) @ inv(S)
    return x + K @ (y - seen.mean(axis=0)), P - K @ S @ K.T


def rts(x, P, A, ahead, ahead_cov, later, later_cov):
    G = P @ A.T @ inv(ahead_cov)
    return x + G @ (later - ahead), P + G @ (later_cov - ahead_cov) @ G.T


def log_density(innovation, S):
    volume = len(S) * np.log(2 * np.pi) + np.log(np.linalg.det(S.astype(float)))
    return -(volume + innovation @ inv(S) @ innovation) / 2


def kalman(update=covariance, predict=predict, back=None, density=None, dtype=float):
    """A filter, or with `back` a smoother, from its steps. It takes gaps and offsets."""

    def run(problem):
        p = type(problem)(**{name: a.astype(dtype) for name, a in problem.arrays().items()})
        x, P, total, ahead, states = p.initial_mean, p.initial_cov, 0.0, [], []
        for t, seen in enumerate(~np.isnan(p.y)):
            if t:
                x, P = predict(x, P, p.A[t - 1], p.Q[t - 1])
                x = x + p.state_offset[t - 1]
            ahead.append((x, P))
            C, R, y = p.C[t], p.R[t], p.y[t] - p.observation_offset[t]
            if not seen.all():
                C, R, y = C[seen], R[seen][:, seen], y[seen]
            if seen.any():
                total += density(y - C @ x, C @ P @ C.T + R) if density else 0
                x, P = update(x, P, C, R, y)
            states.append((x, P))
        for t in reversed(range(len(states) - 1)) if back else ():
            states[t] = back(*states[t], p.A[t], *ahead[t + 1], *states[t + 1])
        means, covariances = zip(*states, strict=True)
        return np.array(means), np.array(covariances), total

    return run


FORMS = {
    "covariance": (covariance, predict),
    "subtracted": (subtracted, predict),
    "shared product": (shared_product, predict),
    "transposed solve": (transposed_solve, predict),
    "Cholesky solve": (cholesky_solve, predict),
    "pseudo-inverse": (pseudo_inverse, predict),
    "Joseph": (joseph, predict),
    "information": (information, predict),
    "information, Woodbury": (information, predict_by_woodbury),
    "information, inverse transition": (information, predict_by_inverse_transition),
    "sequential": (sequential, predict),
    "square root": (square_root, predict),
    "square-root information": (square_root_information, predict),
    "sigma points": (sigma_points, predict),
}
