import numpy as np
import pytest
from hypothesis import given, settings
from scipy import optimize

import filters
import validation
from mrf.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    UndeterminedError,
)
from validation.problems import cone_problem, lorenz63
from validation.strategies import filter_problems

doubts_aside = pytest.mark.filterwarnings("ignore::mrf.errors.ConvergenceWarning")


def model_of(p, given=True, iterations=1):
    def by_row(function, t):
        return lambda x: np.array([function(row, t) for row in x])

    def slopes(function, t):
        return (lambda x: function(x, t)) if given else None

    steps = [
        filters.NonlinearDynamics(by_row(p.f, t), p.Q[t], jacobian=slopes(p.F, t))
        for t in range(p.frames - 1)
    ]
    options = {"angles": p.angles, "iterations": iterations}
    seen = [
        filters.NonlinearObservation(by_row(p.h, t), y, p.R[t], jacobian=slopes(p.H, t), **options)
        for t, y in enumerate(p.y)
    ]
    return filters.Model(filters.prior(p.initial_mean, p.initial_cov), steps, seen)


@doubts_aside
@pytest.mark.parametrize(
    ("kind", "ours", "theirs"),
    [
        ("extended", {}, {"missing": True}),
        ("extended", {"given": False}, {"tolerance": 1e-3}),
        ("iterated", {"iterations": 3}, {"iterations": 3}),
    ],
)
def test_it_passes_our_own_check_of_nonlinear_filters(kind, ours, theirs):
    def run(p):
        track = filters.run(model_of(p, **ours), covariance=True)
        return track.mean, track.covariance

    validation.assert_filter(run, nonlinear=kind, angles=True, examples=0, **theirs)


@doubts_aside
@pytest.mark.parametrize(
    "method",
    [filters.Information(), filters.SparseKL(), filters.MaskedSeries(), filters.BandSweep()],
    ids=str,
)
def test_linear_functions_give_each_method_s_own_answer_under_a_mask(method):
    shape, rng = (6, 6), np.random.default_rng(0)
    mask = np.arange(36).reshape(shape) != 8
    A, start = filters.diffusion(shape, 0.1, mask=mask), filters.prior(np.ones(shape), 1, mask=mask)
    frames = np.where(mask.ravel(), rng.normal(size=(3, 36)), np.nan)
    plain = filters.Model(
        start, filters.Dynamics(A, 1.0), [filters.Observation(None, y, 1.0) for y in frames]
    )
    step = filters.NonlinearDynamics(lambda x: x @ A.T, 1.0)
    seen = [filters.NonlinearObservation(lambda x: x, y, 1.0) for y in frames]
    found, right = (
        filters.smooth(filters.Model(start, step, seen), method),
        filters.smooth(plain, method),
    )
    np.testing.assert_allclose([found.mean, found.std], [right.mean, right.std], atol=1e-7)
    assert found.diagnostics["linearisation_error"].max() < 1e-6


def pendulum(frames, noise=0.01, **options):
    def swing(x):
        return x + 0.2 * np.stack([x[..., 1], -np.sin(x[..., 0]) - 0.2 * x[..., 1]], axis=-1)

    seen = filters.NonlinearObservation(lambda x: np.sin(x[..., :1]), [0], noise, **options)
    step = filters.NonlinearDynamics(swing, 1e-3)
    return filters.simulate(
        filters.Model(filters.prior([0.5, 0], 0.02), step, [seen] * frames), rng=0
    )


def test_the_iterated_smoother_finds_the_likeliest_path():
    model = pendulum(10)[1]
    y = np.ravel([seen.y for seen in model.observations])

    def misfits(path):
        x = path.reshape(-1, 2)
        moves = (x[1:] - model.dynamics[0].f(x[:-1])).ravel() / 1e-3**0.5
        return np.r_[(x[0] - [0.5, 0]) / 0.02**0.5, moves, (y - np.sin(x[:, 0])) / 0.1]

    best = optimize.least_squares(misfits, np.zeros(20), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    np.testing.assert_allclose(filters.smooth(model, iterations=20).mean.ravel(), best, atol=1e-6)
    assert abs(filters.smooth(model).mean.ravel() - best).max() > 1e-4


def test_the_innovations_of_a_right_model_pass_the_log_s_tests():
    track = filters.run(pendulum(300)[1])
    covariances = track.innovation_covariances
    assert validation.check_log(innovations=track.innovations, innovation_covariances=covariances)
    np.testing.assert_allclose(track.innovation_std**2, covariances[:, 0])


@settings(max_examples=10)
@given(filter_problems(missing=True))
def test_the_innovations_give_the_exact_likelihood(problem):
    track, total = filters.run(problem.model()), 0
    for value, covariance in zip(track.innovations, track.innovation_covariances, strict=True):
        seen = ~np.isnan(value)
        value, covariance = value[seen], covariance[np.ix_(seen, seen)]
        total -= (
            value @ np.linalg.solve(covariance, value)
            + np.linalg.slogdet(2 * np.pi * covariance)[1]
        )
    assert total / 2 == pytest.approx(validation.exact(problem).log_likelihood, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("method", "error"), [(None, 1e-9), (filters.SparseKL(), 0.02)], ids=str)
def test_a_forecast_is_a_run_with_frames_that_have_no_data(method, error):
    model = cone_problem("P2", 8, 3, rng=0)[1]
    longer = filters.Model(
        model.initial, model.dynamics[0], [*model.observations, None, None], model.coherence[0]
    )
    found, right = (
        filters.forecast(filters.smooth(model, method), 2),
        validation.exact(longer).filtered,
    )
    np.testing.assert_allclose([found.mean, found.std], [right.mean[3:], right.std[3:]], atol=error)


def test_a_poor_tangent_and_a_lost_track_warn():
    cube = filters.NonlinearObservation(lambda x: x**3, [8.0], 0.01)
    with pytest.warns(ConvergenceWarning, match="linearising leaves out|diverged"):
        filters.Filter(filters.prior([1.0], 1.0)).update(cube)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        filters.run(lorenz63(100, rng=0)[1])


def far_from_its_prior():
    cube = filters.NonlinearObservation(lambda x: x**3, [8.0], 0.01)
    return filters.Model(filters.prior([0.3], 4.0), filters.Dynamics([[1.0]], 0.01), [cube] * 3)


@pytest.mark.parametrize("method", [None, filters.SparseKL()], ids=str)
def test_paths_warn_of_a_poor_tangent_and_not_of_a_good_one(method):
    with pytest.warns(ConvergenceWarning, match="linearising leaves out|diverged"):
        filters.sample_paths(far_from_its_prior(), method=method, rng=0)
    filters.sample_paths(pendulum(10)[1], method=method, rng=0)


@pytest.mark.parametrize("std", [True, False])
def test_iterations_that_have_not_settled_warn(std):
    with pytest.warns(ConvergenceWarning, match="still moves"):
        filters.smooth(far_from_its_prior(), iterations=2, std=std)
    settled = filters.smooth(far_from_its_prior(), iterations=30, std=std)
    np.testing.assert_allclose(settled.mean, 2, atol=1e-3)


def test_slips_are_named():
    start = filters.prior([1.0, 2.0], 1.0)
    by_first_axis = filters.NonlinearDynamics(lambda x: np.array([x[1], -x[0]]), 1.0)
    for method in (None, filters.Ensemble(2)):
        with pytest.raises(InputError, match=r"frame 1: .*x\[\.\.\., 0\]"):
            filters.Filter(start, method).predict(by_first_axis)
    with pytest.raises(InputError, match=r"Jacobian of f must have shape \(2, 2\)"):
        filters.Filter(start).predict(filters.NonlinearDynamics(np.sin, 1.0, jacobian=np.cos))
    with pytest.raises(UndeterminedError, match="rough guess"):
        filters.Filter(filters.no_prior(2)).predict(filters.NonlinearDynamics(np.sin, 1.0))
    with pytest.raises(ConvergenceError, match="not finite"):
        filters.Filter(start).predict(filters.NonlinearDynamics(lambda x: x * np.inf, 1.0))
    model = pendulum(2)[1]
    for job in (model.field, lambda: validation.exact(model)):
        with pytest.raises(InputError, match="needs a linear model"):
            job()


@pytest.mark.parametrize("method", [None, filters.Ensemble(8, rng=0)])
@pytest.mark.parametrize("pull", [lambda x: np.roll(x, 1), lambda x: x.mean()])
def test_a_function_that_mixes_the_states_it_is_given_is_warned_of(method, pull):
    step = filters.NonlinearDynamics(lambda x: x + 0.05 * (pull(x) - x), covariance=0.1)
    seen = [filters.Observation(None, [1, 2, 0], 1)] * 2
    with pytest.warns(InputWarning, match="axis=-1"):
        filters.run(filters.Model(filters.prior([1, 0, 2], 0.1), step, seen), method)


def test_innovations_under_a_singular_precision_are_unbounded_only_where_it_is_blind():
    seen = filters.Observation(None, [1, 2, 3], precision=[[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    track = filters.run(filters.Model(filters.prior(np.zeros(3), 1), [], [seen]))
    expected = [[np.inf, np.inf, 0], [np.inf, np.inf, 0], [0, 0, 2]]
    np.testing.assert_allclose(track.innovation_covariances[0], expected, atol=1e-12)
