"""The exact filters and smoothers against batch least squares."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import filters
import validation
from filters.exact import exact_methods
from mrf.errors import ConvergenceWarning, InputError, UndeterminedWarning
from tests.filters.helpers import assert_close, assert_same_frames, in_units, undetermined_allowed
from validation.strategies.models import SENSORS, state_space_models

EXACT = [filters.Information(), filters.SquareRoot()]
both_methods = pytest.mark.parametrize("method", EXACT, ids=str)


@settings(max_examples=60)
@given(state_space_models())
def test_filters_and_smoothers_match_batch_least_squares(model):
    exact = validation.exact(model)
    for method in EXACT:
        with undetermined_allowed():
            filtered = filters.run(model, method, covariance=True)
            smoothed = filters.smooth(model, method, covariance=True)
        assert_same_frames(filtered, exact.filtered)
        assert_same_frames(smoothed, exact.smoothed)
        assert np.array_equal(smoothed.undetermined, exact.smoothed.undetermined)
        assert filtered.log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-9, abs=1e-8)


@given(state_space_models(sensors=[kind for kind in SENSORS if kind != "exact"]))
def test_the_two_filter_smoother_matches_batch_least_squares(model):
    with undetermined_allowed():
        track = filters.smooth(model, two_filter=True, covariance=True)
    assert_same_frames(track, validation.exact(model).smoothed)


@given(state_space_models(), st.integers(0, 999))
def test_each_state_may_have_its_own_units(model, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-12, 12, model.shape)
    for method in EXACT:
        with undetermined_allowed():
            plain, scaled = (filters.smooth(m, method) for m in (model, in_units(model, units)))
        assert_same_frames(replace(scaled, mean=scaled.mean / units, std=scaled.std / units), plain)
        assert scaled.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-9, abs=1e-8)


@given(state_space_models(priors=["proper"], noises=["covariance", "deficient", "zero", "tall B"]))
def test_the_space_time_field_and_the_last_belief_are_the_posterior(model):
    track = filters.smooth(model)
    scale = np.abs([track.mean, track.std]).max()
    assert_close(model.field().mean(), track.mean, 1e-7, scale)
    assert_close(model.field().std() ** 2, track.std**2, 1e-7, scale**2)
    assert_close(track.final.mean("direct"), track.mean[-1], 1e-7, scale)
    assert_close(track.final.std("direct") ** 2, track.std[-1] ** 2, 1e-7, scale**2)


def long_model(seed, frames=70):
    rng = np.random.default_rng(seed)
    spread, noise = rng.normal(size=(3, 2)), rng.normal(size=(3, 4))
    motions = [
        filters.Dynamics(rng.normal(size=(3, 3)) / 2, spread @ spread.T, offset=[1, 0, -2]),
        filters.Dynamics(np.diag([1, 1, 0.0]), precision=noise @ noise.T),
    ]
    observations = []
    for frame in range(frames):
        count = 1 + frame % 3
        y = np.where(rng.random(count) < 0.3, np.nan, rng.normal(size=count))
        kind = {["covariance", "precision"][frame % 2]: noise[:count] @ noise[:count].T}
        observations.append(filters.Observation(rng.normal(size=(count, 3)), y, **kind))
    observations[5] = None
    dynamics = [motions[frame % 2] for frame in range(frames - 1)]
    return filters.Model(filters.prior([1, 2, 3], spread @ spread.T), dynamics, observations)


@pytest.mark.parametrize("job", [filters.run, filters.smooth])
def test_the_compiled_loop_equals_the_plain_one(job, monkeypatch):
    model = long_model(0)
    monkeypatch.setattr("filters.exact.long_series._FRAMES_A_CALL", 16)
    assert exact_methods.run_compiled(model, True, False, False) is not None
    compiled = job(model, covariance=True)
    monkeypatch.setattr(exact_methods, "run_compiled", lambda *arguments: None)
    plain = job(model, covariance=True)
    assert_same_frames(compiled, plain, 1e-11)
    assert_close(compiled.final.mean(), plain.final.mean())
    assert compiled.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-11)


def test_square_root_stays_right_where_information_does_not():
    # As the gap shrinks, the posterior tends to this matrix (Dyer and McReynolds's example).
    limit, errors = np.array([[5, -3, -2], [-3, 5, -2], [-2, -2, 4]]) / 8, []
    for gap in (2.7e-8, 3.3e-8, 4.1e-8):  # several, as one may round luckily
        seen = filters.Observation([[1, 1, 1], [1, 1, 1 + gap]], [1, 1], covariance=gap**2)
        model = filters.Model(filters.prior(np.zeros(3), 1), [], [seen])
        right = filters.run(model, filters.SquareRoot(), covariance=True)
        assert_close(right.covariance[0], limit, 1e-6)
        with pytest.warns(ConvergenceWarning, match="SquareRoot"):
            wrong = filters.run(model, filters.Information(), covariance=True)
        errors.append(np.abs(wrong.covariance[0] - limit).max())
    assert max(errors) > 1e-3


@both_methods
def test_noiseless_diffusion_may_become_singular(method):
    step = filters.diffusion((12,), 0.25).toarray()
    seen = filters.Observation(np.eye(12)[:1], [1.0], covariance=1)
    model = filters.Model(filters.prior(np.zeros(12), 1), filters.Dynamics(step, 0), [seen] * 60)
    powers = np.array([np.linalg.matrix_power(step, frame) for frame in range(60)])
    first = np.linalg.inv(np.eye(12) + powers[:, 0].T @ powers[:, 0])
    assert_close(
        filters.smooth(model, method, covariance=True).covariance, powers @ first @ powers.mT
    )
    assert_close(filters.run(model, method).mean[-1], powers[-1] @ first @ powers[:, 0].sum(axis=0))


@both_methods
def test_a_plate_seen_along_one_line_stays_undetermined_beside_it(method):
    plate = filters.spatial_coherence((12, 12), {(2, 0): 1, (0, 2): 1, (1, 1): 2})
    line = np.where(np.eye(12) > 0, 1.0, np.nan)
    frames = [filters.Observation(None, image, 0.1) for image in (line, line, line[::-1])]
    model = filters.Model(
        filters.no_prior((12, 12)), filters.Dynamics(np.eye(144), 1), frames, plate
    )
    with pytest.warns(UndeterminedWarning, match=r"2 of 3 frames \(0, 1\)"):
        track = filters.run(model, method)
    assert np.array_equal(track.undetermined[1], np.isnan(line))
    assert_close(track.mean[2], np.ones((12, 12)))
    assert_close(filters.smooth(model, method).mean, np.ones((3, 12, 12)))


def test_exact_data_may_repeat_but_not_contradict():
    def model(second):
        frames = [filters.Observation([[1, 2]], [value], 0) for value in (5, second)]
        return filters.Model(filters.prior([0, 0], 1), filters.Dynamics(np.eye(2), 0), frames)

    assert_close(filters.run(model(5)).mean[1], np.array([1, 2]))
    with pytest.raises(InputError, match=r"frame 1: .* contradict"):
        filters.run(model(6))
