"""The verdict of `check_filter` on the filters of FilterPy, pykalman and statsmodels.

A wrong number counts only once exact fractions, on the joint Gaussian of all frames, confirm it.
"""

import warnings
from fractions import Fraction
from functools import partial
from importlib.metadata import version

import numpy as np
import pykalman
import pykalman.sqrt
from filterpy import kalman
from filterpy.hinfinity import HInfinityFilter
from scipy.linalg import block_diag

import validation
from benchmarks.harness import Row
from examples.verify_statsmodels import state_space


def by_fractions(problem, frame, smoother):
    """The mean and covariance of one frame, by conditioning on one datum after another."""
    exact = np.vectorize(Fraction, otypes=[object])
    n, m, T = problem.states, problem.measurements, problem.frames
    sources = exact(block_diag(problem.initial_cov, *problem.Q, *problem.R))
    unit = np.eye(len(sources) + 1, dtype=int).astype(object)  # the last column is the constant
    state, rows = unit[:n] + np.outer(exact(problem.initial_mean), unit[-1]), []
    for t in range(T):
        if t:
            state = exact(problem.A[t - 1]) @ state + unit[t * n : (t + 1) * n]
            state = state + np.outer(exact(problem.state_offset[t - 1]), unit[-1])
        rows.append((state, exact(problem.C[t]) @ state + unit[T * n + t * m :][:m]))
    last = T if smoother else frame + 1
    joint = np.vstack([rows[frame][0], *(seen for _, seen in rows[:last])])
    mean, covariance = joint[:, -1], joint[:, :-1] @ sources @ joint[:, :-1].T
    for k, value in enumerate((problem.y - problem.observation_offset)[:last].ravel(), n):
        if not np.isnan(value):
            gain = covariance[k] / covariance[k, k]
            mean = mean + gain * (Fraction(value) - mean[k])
            covariance = covariance - np.outer(gain, covariance[k])
    return mean[:n].astype(float), covariance[:n, :n].astype(float)


def verdict(package, name, run, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = validation.check_filter(run, **options)
        detail = " ".join([report.message, *report.diagnosis]) if not report else ""
        if report.quantity in ("mean", "covariance"):
            small, part = report.counterexample, int(report.quantity == "covariance")
            right = by_fractions(small, report.frame, options.get("smoother"))[part]
            got = np.asarray(run(validation.Problem(**small.arrays()))[part])[report.frame]
            error = abs(got - right).max() / abs(right).max()
            if error < 1e-9:
                raise AssertionError(f"{name}: fractions do not confirm the failure\n{report}")
            detail += f"; confirmed by fractions, relative error {error:.2g}"
        if not report and report.counterexample.y.size < 6:
            arrays = report.counterexample.arrays().items()
            detail += "; " + ", ".join(f"{k} = {a.tolist()}" for k, a in arrays if a.any())
    job = f"{package} {version(package)} {name} ({', '.join(options) or 'plain'})"
    return Row(job, "passed", float(report.passed), detail=detail)


def stepped(make, predict=None, update=None, read=lambda f: (f.x, f.P)):
    """An adapter for a FilterPy class. It predicts nothing before frame 0."""

    def plain_predict(f, A, Q):
        f.F, f.Q = A, Q
        f.predict()

    def plain_update(f, C, R, y):
        f.H, f.R = C, R
        f.update(y)

    def run(p):
        f, states = make(p), []
        if hasattr(f, "P_inv"):
            f.x, f.P_inv = p.initial_mean.copy(), p.initial_precision
        else:
            f.x, f.P = p.initial_mean.copy(), p.initial_cov.copy()
        for t in range(p.frames):
            if t:
                (predict or plain_predict)(f, p.A[t - 1], p.Q[t - 1])
            (update or plain_update)(f, p.C[t], p.R[t], p.y[t])
            states.append([np.array(part) for part in read(f)])
        return np.array([x.ravel() for x, _ in states]), np.array([P for _, P in states])

    return run


def sized(kind, *first, **options):
    return lambda p: kind(*first, p.states, p.measurements, **options)


def information_update(f, C, R, y):
    f.H = C
    f.update(y, np.linalg.inv(R))


def extended_update(f, C, R, y):
    f.update(y, lambda x: C, lambda x: C @ x, R)


def unscented(p):
    points = kalman.JulierSigmaPoints(p.states, kappa=1)
    return kalman.UnscentedKalmanFilter(p.states, p.measurements, 1, None, None, points)


def sigma_predict(f, A, Q):
    f.fx, f.Q = (lambda x, dt: A @ x), Q
    f.predict()
    f.has_points = True


def sigma_update(f, C, R, y):
    if not hasattr(f, "has_points"):  # only a prediction makes them
        sigma_predict(f, np.eye(len(f.P)), 0 * f.P)
    f.hx = lambda x: C @ x
    f.update(y.reshape(-1, *f.x.shape[1:]), R)


def h_infinity(p):
    """With gamma = 0 it is a Kalman filter, and a unit transition separates its update."""
    f, states = HInfinityFilter(p.states, p.measurements, 0, gamma=0), []
    f.x, f.P = p.initial_mean, p.initial_cov
    for t in range(p.frames):
        if t:
            f.F, f.W, f.H, f.V = p.A[t - 1], p.Q[t - 1], 0 * p.C[t], p.R[t]
            f.update(p.y[t])
            f.predict()
        f.F, f.W, f.H, f.V = np.eye(p.states), 0, p.C[t], p.R[t]
        f.update(p.y[t])
        states.append((f.x, f.P))
    return tuple(zip(*states, strict=True))


def ensemble(p):
    """FilterPy draws from NumPy's global generator."""
    return kalman.EnsembleKalmanFilter(p.initial_mean, p.initial_cov, p.measurements, 1, 100, 0, 0)


def ensemble_update(f, C, R, y):
    f.hx = lambda x: C @ x
    f.update(y, R)


def rts(p, method):
    filtered = stepped(sized(kalman.KalmanFilter))(p)
    if not method:
        return kalman.rts_smoother(*filtered, p.A, p.Q)[:2]
    padded = ([None, *stack] for stack in (p.A, p.Q))  # here step k leads into frame k
    return kalman.KalmanFilter(p.states, p.measurements).rts_smoother(*filtered, *padded)[:2]


def fixed_lag(p):
    """At a lag of one frame its estimates should be the filter's."""
    f, states = kalman.FixedLagSmoother(p.states, p.measurements, N=1), []
    f.x, f.P = p.initial_mean, p.initial_cov
    for t in range(p.frames):
        f.F, f.Q = (p.A[t - 1], p.Q[t - 1]) if t else (np.eye(p.states), 0)
        f.H, f.R = p.C[t], p.R[t]
        f.smooth(p.y[t])
        states.append((f.xSmooth[t], f.P))
    return tuple(zip(*states, strict=True))


def bench_filterpy():
    information = partial(sized, kalman.InformationFilter)
    root = sized(kalman.SquareRootKalmanFilter)
    cubature = sized(kalman.CubatureKalmanFilter, dt=1, hx=None, fx=None)
    runs = {
        "KalmanFilter": stepped(sized(kalman.KalmanFilter)),
        "FadingKalmanFilter, alpha 1": stepped(sized(kalman.FadingKalmanFilter, 1.0)),
        "InformationFilter": stepped(information(), update=information_update),
        "InformationFilter, no likelihood": stepped(
            information(compute_log_likelihood=False), update=information_update
        ),
        "SquareRootKalmanFilter": stepped(root),
        "SquareRootKalmanFilter.P_post": stepped(root, read=lambda f: (f.x_post, f.P_post)),
        "ExtendedKalmanFilter": stepped(sized(kalman.ExtendedKalmanFilter), None, extended_update),
        "UnscentedKalmanFilter": stepped(unscented, sigma_predict, sigma_update),
        "CubatureKalmanFilter": stepped(cubature, sigma_predict, sigma_update),
        "HInfinityFilter, gamma 0": h_infinity,
        "FixedLagSmoother, N 1": fixed_lag,
    }
    yield from (verdict("filterpy", name, run) for name, run in runs.items())
    for name, method in (("KalmanFilter.rts_smoother", True), ("rts_smoother", False)):
        yield verdict("filterpy", name, partial(rts, method=method), smoother=True)
    np.random.seed(0)  # noqa: NPY002
    found = validation.check_consistency(stepped(ensemble, sigma_predict, ensemble_update))
    detail = "; ".join(f"{row['test']} {row['mean']:.2f}" for row in found.tests.rows)
    yield Row("filterpy EnsembleKalmanFilter, N 100", "consistent", found.passed, detail=detail)


def from_pykalman(kind, p, smoother=False, constant=False, likelihood=False):
    def held(stack):
        return stack if not constant else stack[0] if len(stack) else None

    f = kind(
        *map(held, (p.A, p.C, p.Q, p.R, p.state_offset, p.observation_offset)),
        p.initial_mean,
        p.initial_cov,
    )
    y = np.ma.masked_invalid(p.y) if np.isnan(p.y).any() else p.y
    moments = (f.smooth if smoother else f.filter)(y)
    return (*moments, f.loglikelihood(y)) if likelihood else moments


def unscented_pykalman(kind, p):
    moves = [partial(np.dot, A) for A in p.A] or None
    Q = p.Q[0] if len(p.Q) else None
    reads = [partial(np.dot, C) for C in p.C]
    return kind(moves, reads, Q, p.R[0], p.initial_mean, p.initial_cov).filter(p.y)


def bench_pykalman():
    plain, rich = partial(from_pykalman, pykalman.KalmanFilter), {"offsets": True}
    yield verdict("pykalman", "KalmanFilter", plain, missing="frames", **rich)
    for constant in (False, True):
        run = partial(plain, constant=constant, likelihood=True)
        narrowed = {"constant": True} if constant else {}
        yield verdict("pykalman", "KalmanFilter", run, likelihood=True, **narrowed)
    yield verdict("pykalman", "KalmanFilter", partial(plain, smoother=True), smoother=True)
    yield verdict("pykalman", "KalmanFilter", plain, missing=True)
    for kind in (pykalman.sqrt.CholeskyKalmanFilter, pykalman.sqrt.BiermanKalmanFilter):
        run = partial(from_pykalman, kind, constant=True)
        yield verdict("pykalman", kind.__name__, run, constant=True)
    for module in (pykalman, pykalman.sqrt):
        run = partial(unscented_pykalman, module.AdditiveUnscentedKalmanFilter)
        yield verdict("pykalman", f"{module.__name__}.AdditiveUnscented", run, constant=True)


def from_statsmodels(p, smoother=False, **settings):
    model = state_space(p)
    for name, value in settings.items():
        setattr(model, name, value)
    result, stage = (model.smooth(), "smoothed") if smoother else (model.filter(), "filtered")
    means, covariances = (getattr(result, f"{stage}_{part}") for part in ("state", "state_cov"))
    return means.T, np.moveaxis(covariances, -1, 0), result.llf


def bench_statsmodels():
    rich = {"likelihood": True, "missing": True, "offsets": True, "singular_noise": True}
    yield verdict("statsmodels", "KalmanFilter", from_statsmodels)
    yield verdict("statsmodels", "KalmanFilter", from_statsmodels, **rich)
    yield verdict(
        "statsmodels", "KalmanSmoother", partial(from_statsmodels, smoother=True), smoother=True
    )
    yield verdict("statsmodels", "univariate", partial(from_statsmodels, filter_univariate=True))
