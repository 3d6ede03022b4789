"""How `check_filter` judges nonlinear filters: textbook ones, FilterPy's and Stone Soup's."""

import datetime
import warnings
from importlib.metadata import version

import numpy as np
from filterpy import kalman
from stonesoup.base import Property
from stonesoup.models.base import GaussianModel
from stonesoup.models.measurement.base import MeasurementModel
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.base import TransitionModel
from stonesoup.predictor import kalman as predictors
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.updater import kalman as updaters

import validation
from benchmarks.harness import Row
from tests.validation.filter_checks.nonlinear.textbook import FAULTS, RIGHT, wrap

SEEDS = range(50)


def false_alarms(job, run, options, seeds=SEEDS):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reports = [validation.check_filter(run, rng=seed, **options) for seed in seeds]
    failed = [report for report in reports if not report]
    detail = " ".join([failed[0].message, *failed[0].diagnosis]) if failed else ""
    return Row(f"{job}, {len(seeds)} seeds", "failed", len(failed), detail=detail)


def bench_textbook_filters():
    for name, (run, options) in RIGHT.items():
        found = false_alarms(name, run, options)
        yield Row(found.job, "false alarms", found.value, at_most=0, detail=found.detail)


def bench_faults():
    missed = [
        f"{name}, seed {seed}"
        for name, (run, _, options) in FAULTS.items()
        for seed in range(5)
        if validation.check_filter(run, rng=seed, **options)
    ]
    job = f"{len(FAULTS)} faulty nonlinear filters, 5 seeds"
    yield Row(job, "missed", len(missed), at_most=0, detail="; ".join(missed))


def filterpy_extended(p):
    f, states = kalman.ExtendedKalmanFilter(p.states, p.measurements), []
    f.x, f.P = p.initial_mean, p.initial_cov
    for t in range(p.frames):
        if t:
            f.F, f.Q, moved = p.F(f.x, t - 1), p.Q[t - 1], p.f(f.x, t - 1)
            f.predict()
            f.x = moved  # its own prediction of the mean is linear
        f.update(p.y[t], p.H, p.h, p.R[t], t, t, lambda a, b: wrap(a - b, p.angles))
        states.append((f.x, f.P))
    return tuple(zip(*states, strict=True))


def filterpy_unscented(points):
    def run(p):
        def mean(values, weights):
            return values[0] + weights @ wrap(values - values[0], p.angles)

        f = kalman.UnscentedKalmanFilter(
            *(p.states, p.measurements, 1, p.h, p.f, points(p.states)),
            z_mean_fn=mean,
            residual_z=lambda a, b: wrap(a - b, p.angles),
        )
        f.x, f.P, states = p.initial_mean, p.initial_cov, []
        f.sigmas_f = f.points_fn.sigma_points(f.x, f.P)  # only a prediction makes them
        for t in range(p.frames):
            if t:
                f.Q = p.Q[t - 1]
                f.predict(dt=t - 1)
            f.update(p.y[t], p.R[t], t=t)
            states.append((f.x, f.P))
        return tuple(zip(*states, strict=True))

    return run


def filterpy_cubature(p):
    f, states = kalman.CubatureKalmanFilter(p.states, p.measurements, 1, p.h, p.f), []
    f.x, f.P = p.initial_mean[:, None], p.initial_cov
    for t in range(p.frames):
        f.fx, f.Q = (p.f, p.Q[t - 1]) if t else (lambda x, _: x, 0 * f.P)
        f.predict(dt=t - 1)
        f.update(p.y[t][:, None], p.R[t], t)
        states.append((f.x.ravel(), f.P))
    return tuple(zip(*states, strict=True))


def _columns(values, angles=()):
    """Stone Soup knows an angle by its type."""
    cells = values.T.astype(object) if len(angles) else values.T
    for at in angles:
        cells[at] = [Bearing(angle) for angle in cells[at]]
    return (StateVector if len(values) == 1 else StateVectors)(cells)


class _Frame(GaussianModel):
    problem: object = Property()
    t: int = Property()

    def at(self, function, state):
        return function(np.array(state.state_vector, float).T, self.t)


class _Motion(TransitionModel, _Frame):
    ndim_state = property(lambda self: self.problem.states)

    def function(self, state, noise=None, **_):
        return _columns(self.at(self.problem.f, state))

    def jacobian(self, state, **_):
        return self.at(self.problem.F, state)[0]

    def covar(self, **_):
        return self.problem.Q[self.t]


class _Sensor(MeasurementModel, _Frame):
    ndim_meas = property(lambda self: self.problem.measurements)

    def function(self, state, noise=None, **_):
        return _columns(self.at(self.problem.h, state), self.problem.angles)

    def jacobian(self, state, **_):
        return self.at(self.problem.H, state)[0]

    def covar(self, **_):
        return self.problem.R[self.t]


def stone_soup(predictor, updater, **settings):
    def run(p):
        times = [datetime.datetime(2000, 1, 1) + datetime.timedelta(t) for t in range(p.frames)]
        state, states = GaussianStatePrediction(p.initial_mean, p.initial_cov, times[0]), []
        for t, time in enumerate(times):
            if t:
                state = predictor(_Motion(problem=p, t=t - 1)).predict(state, time)
            sensor = _Sensor(ndim_state=p.states, mapping=(), problem=p, t=t)
            seen = Detection(_columns(p.y[t][None], p.angles), time, sensor)
            state = updater(sensor, **settings).update(SingleHypothesis(state, seen))
            states.append((np.array(state.mean, float).ravel(), np.array(state.covar, float)))
        return tuple(zip(*states, strict=True))

    return run


def peers():
    """Each filter's package, name, adapter and options."""
    extended, unscented = {"nonlinear": "extended"}, {"nonlinear": "unscented"}
    angles, cubature = {"angles": True}, {"nonlinear": "cubature"}
    merwe = filterpy_unscented(lambda n: kalman.MerweScaledSigmaPoints(n, 0.1, 2, 0))
    julier = filterpy_unscented(lambda n: kalman.JulierSigmaPoints(n, 1))
    yield "filterpy", "extended", filterpy_extended, extended | angles
    yield "filterpy", "unscented", merwe, unscented | angles | {"sigma_points": (0.1, 2, 0)}
    yield "filterpy", "Julier's points", julier, unscented | angles
    yield "filterpy", "simplex points", filterpy_unscented(kalman.SimplexSigmaPoints), unscented
    yield "filterpy", "cubature", filterpy_cubature, cubature
    for name, options in (
        ("Extended", extended | angles),
        ("Unscented", unscented | angles | {"sigma_points": (0.5, 2, "3-n")}),
        ("Cubature", cubature),
        ("Cubature", cubature | angles),
    ):
        parts = (
            getattr(predictors, f"{name}KalmanPredictor"),
            getattr(updaters, f"{name}KalmanUpdater"),
        )
        yield "stonesoup", name.lower(), stone_soup(*parts), options
    iterated = stone_soup(predictors.ExtendedKalmanPredictor, updaters.IteratedKalmanUpdater)
    yield "stonesoup", "iterated", iterated, {"nonlinear": "iterated"} | angles


def bench_peers():
    for package, name, run, options in peers():
        job = f"{package} {version(package)} {name}{', angles' * ('angles' in options)}"
        yield false_alarms(job, run, options)


def bench_stone_soup_bearing():
    """Its cubature filter's failure, with its own radar and no adapter."""
    radar = CartesianToBearingRange(2, (0, 1), np.diag([1e-4, 1.0]))
    for east in (100.0, -100.0):  # mirror images, which must give one variance
        prior = GaussianStatePrediction([east, 0.5], np.eye(2))
        seen = Detection(radar.function(prior), measurement_model=radar)
        after = updaters.CubatureKalmanUpdater(radar).update(SingleHypothesis(prior, seen))
        job = f"stonesoup cubature, a target at ({east:g}, 0.5)"
        yield Row(job, "variance across the beam", float(after.covar[1, 1]))
