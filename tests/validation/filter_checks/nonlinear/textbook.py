"""Extended and unscented filters as a textbook has them, with slips that can be switched on."""

import numpy as np
from numpy.linalg import cholesky, inv
from scipy.linalg import block_diag, sqrtm

from tests.validation.filter_checks.right_filters import log_density, rts


def wrap(values, angles):
    values = np.array(values)
    values[..., angles] = (values[..., angles] + np.pi) % (2 * np.pi) - np.pi
    return values


def _run(p, predict, update, smoother):
    x, P, total, states, steps = p.initial_mean, p.initial_cov, 0.0, [], []
    for t, seen in enumerate(~np.isnan(p.y)):
        if t:
            x, P, A = predict(x, P, t - 1)
            steps.append((A, x, P))
        if seen.any():
            x, P, innovation, S = update(x, P, t, seen)
            total += log_density(innovation, S)
        states.append((wrap(x, p.state_angles), P))
    for t in reversed(range(p.frames - 1)) if smoother else ():
        states[t] = rts(*states[t], *steps[t], *states[t + 1])
    return *map(np.array, zip(*states, strict=True)), total


def extended(slip=None, iterations=1, until=0.0, smoother=False, joseph=False):
    def run(p):
        last = {"predicted": p.initial_mean, "filtered": p.initial_mean}

        def predict(x, P, t):
            last["filtered"], ahead = x, p.f(x, t)
            points = {"late F": ahead, "stale F": last["predicted"], "frozen F": p.initial_mean}
            F = p.F(points.get(slip, x), t)
            F = F.T if slip == "F transposed" else F
            Q = p.Q[min(t + 1, len(p.Q) - 1) if slip == "next Q" else t]
            return F @ x if slip == "F @ x" else ahead, F @ P @ F.T + Q, F

        def update(x, P, t, seen):
            last["predicted"] = point = x
            R = p.R[t][seen][:, seen]
            for _ in range(iterations):
                at = {"early H": last["filtered"], "H not renewed": x}.get(slip, point)
                H = p.H(at, t) * (1.001 if slip == "H by 1.001" else 1)
                v = p.y[t] - (H @ point if slip == "H @ x" else p.h(point, t))
                v = v if slip == "unwrapped residual" else wrap(v, p.angles)
                v, H = (v - (slip != "uncorrected") * H @ (x - point))[seen], H[seen]
                S = H @ P @ H.T + R
                K = P @ H.T @ inv(S)
                before, point = point, x + K @ v
                if np.linalg.norm(point - before) < until:
                    break
            kept = np.eye(len(x), dtype=P.dtype) - K @ H
            return point, kept @ P @ kept.T + K @ R @ K.T if joseph else kept @ P, v, S

        return _run(p, predict, update, smoother)

    return run


def symmetric(P):
    return sqrtm((P + P.T) / 2).real


def principal(P):
    vectors, values, _ = np.linalg.svd(P)
    return vectors * np.sqrt(values)


def _points(x, P, rule, root, slip):
    (alpha, beta, kappa), n = rule, len(x)
    scale = alpha**2 * (3 if kappa == "3-n" else n + kappa)
    L = root(P).T if slip == "rows of L" else root(P)
    arms = (n if slip == "no lambda" else scale) ** 0.5 * L.T
    Wm = np.full(2 * n + 1, (1 if slip == "no half" else 0.5) / scale, P.dtype)
    Wm[0] = 1 - n / scale
    Wc = Wm.copy()
    Wc[0] += 0 if slip == "no beta" else 1 - alpha**2 + beta
    Wm = Wc if slip == "Wc for the mean" else Wm
    if slip == "equal weights":
        Wm = Wc = np.full(2 * n + 1, 1 / (2 * n + 1))
    return np.vstack([x, x + arms, x - arms]), Wm, Wc


def unscented(slip=None, rule=(0.5, 2, 1), root=cholesky, circular=True, smoother=False):
    def moments(values, Wm, angles):
        mean = Wm @ values
        if slip != "unwrapped mean":
            turns = values[:, angles]
            mean[angles] = (
                np.arctan2(Wm @ np.sin(turns), Wm @ np.cos(turns))
                if circular
                else turns[0] + Wm @ wrap(turns - turns[0], slice(None))
            )
        return mean, wrap(values - mean, [] if slip == "unwrapped deviations" else angles)

    def run(p):
        moved = []

        def predict(x, P, t):
            X, Wm, Wc = _points(x, P, rule, root, slip)
            moved[:] = [np.array([p.f(point, t) for point in X])]
            mean, d = moments(moved[0], Wm, p.state_angles)
            if slip == "f of the mean":
                mean, d = moved[0][0], moved[0] - moved[0][0]
            Q = p.Q[max(t - 1, 0) if slip == "previous Q" else t]
            return mean, Wc * d.T @ d + Q, Wc * d.T @ (X - x) @ inv(P)

        def update(x, P, t, seen):
            X, Wm, Wc = _points(x, P, rule, root, slip)
            X = moved[0] if slip == "old points" and t else X
            mean, d = moments(p.h(X, t), Wm, p.angles)
            v = wrap(p.y[t] - mean, [] if slip == "unwrapped residual" else p.angles)[seen]
            S = Wc * d[:, seen].T @ d[:, seen] + p.R[t][seen][:, seen]
            K = Wc * (X - x).T @ d[:, seen] @ inv(S)
            return x + K @ v, P - K @ S @ K.T, v, S

        return _run(p, predict, update, smoother)

    return run


def augmented(p):
    """The noises have sigma points of their own, and the points are drawn once a frame."""
    x, P, n, states = p.initial_mean, p.initial_cov, p.states, []
    for t in range(p.frames):
        joint = block_diag(P, p.Q[t - 1] if t else P, p.R[t])
        points, Wm, Wc = _points(np.zeros(len(joint)), joint, (1e-2, 2, 0), cholesky, None)
        X = p.f(x + points[:, :n], t - 1) + points[:, n : 2 * n] if t else x + points[:, :n]
        Y = p.h(X, t) + points[:, 2 * n :]
        y = Y[0] + Wm @ wrap(Y - Y[0], p.angles)
        dx, dy = X - Wm @ X, wrap(Y - y, p.angles)
        K = Wc * dx.T @ dy @ inv(Wc * dy.T @ dy)
        x, P = Wm @ X + K @ wrap(p.y[t] - y, p.angles), Wc * dx.T @ (dx - dy @ K.T)
        states.append((x, P := (P + P.T) / 2))
    return tuple(zip(*states, strict=True))


EXTENDED, ITERATED = {"nonlinear": "extended"}, {"nonlinear": "iterated"}
UNSTATED, ANGLES = {"nonlinear": "unscented"}, {"angles": True}
STATED = UNSTATED | {"sigma_points": (0.5, 2, 1)}
RICH = dict.fromkeys(("smoother", "likelihood", "missing"), True)
MERWE = (1e-3, 2, 0)

RIGHT = {
    "extended": (extended(), EXTENDED | ANGLES),
    "extended smoother": (extended(smoother=True, joseph=True), EXTENDED | RICH),
    "extended, float32": (extended(joseph=True), EXTENDED | ANGLES | {"dtype": "float32"}),
    "iterated to 1e-6": (extended(iterations=99, until=1e-6), ITERATED | ANGLES),
    "iterated 4 times": (extended(iterations=4), ITERATED),
    "unscented": (unscented(), STATED | ANGLES),
    "unscented smoother": (unscented(smoother=True), STATED | RICH),
    "unscented, float32": (unscented(), STATED | {"dtype": "float32"}),
    "symmetric root": (unscented(root=symmetric, circular=False), STATED | ANGLES),
    "principal axes": (unscented(root=principal), STATED),
    "alpha 0.001": (unscented(rule=MERWE), UNSTATED | ANGLES | {"sigma_points": MERWE}),
    "alpha 0.001, not stated": (unscented(rule=MERWE), UNSTATED | ANGLES),
    "kappa 3 - n, not stated": (unscented(rule=(1, 0, "3-n"), smoother=True), UNSTATED | RICH),
    "augmented": (augmented, UNSTATED | ANGLES),
    "cubature": (unscented(rule=(1, 0, 0)), {"nonlinear": "cubature"} | ANGLES),
}

# name: (filter, words that the report must hold, options)
FAULTS = {
    f"{kind}, {slip}": (make(slip), words, options)
    for kind, make, cases in (
        (
            "extended",
            extended,
            [
                ("late F", "F is taken at the wrong point: at f(x)", EXTENDED),
                ("stale F", "at the mean before the last update", EXTENDED),
                ("frozen F", "at the initial mean", EXTENDED),
                ("early H", "H is taken at the wrong point: at the mean before the pre", EXTENDED),
                ("F transposed", "F is transposed", EXTENDED),
                ("F @ x", "F @ x for f(x)", EXTENDED),
                ("H @ x", "H @ x for h(x)", EXTENDED),
                ("H by 1.001", "First wrong", EXTENDED),
                ("next Q", "Q from the next step", EXTENDED),
                ("unwrapped residual", "residual of an angle is not wrapped", EXTENDED | ANGLES),
                (None, "does not iterate", ITERATED),
            ],
        ),
        (
            "iterated",
            lambda slip: extended(slip, iterations=5),
            [
                ("uncorrected", "lacks the term H (x_predicted - x_i)", ITERATED),
                ("H not renewed", "at the prediction, in every iteration", ITERATED),
            ],
        ),
        (
            "unscented",
            unscented,
            [
                ("no beta", "those of the mean serve the covariance", STATED),
                ("Wc for the mean", "those of the covariance serve the mean", STATED),
                ("no half", "lack the 1/2", STATED),
                ("equal weights", "they are all equal", STATED),
                ("no lambda", "not sqrt(n + lambda)", STATED),
                ("previous Q", "Q from the previous step", STATED),
                ("unwrapped mean", "mean of angles is not wrapped", STATED | ANGLES),
                ("unwrapped deviations", "deviations in angle are not wrapped", STATED | ANGLES),
            ],
        ),
        (
            "unscented, not stated",
            unscented,
            [
                ("rows of L", "rows of the lower Cholesky factor", UNSTATED),
                ("old points", "the gain lacks Q", UNSTATED),
                ("f of the mean", "f of the mean for the mean of f", UNSTATED),
                ("no lambda", "the points' covariance is off by +2 of P", UNSTATED),
                ("Wc for the mean", "weights for the mean sum to one", UNSTATED),
                ("unwrapped mean", "away from the cut", UNSTATED | ANGLES),
                ("unwrapped residual", "residual of an angle is not wrapped", UNSTATED | ANGLES),
            ],
        ),
    )
    for slip, words, options in cases
}
