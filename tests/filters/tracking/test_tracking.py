from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import filters
import gibbsfield
from filters.kl import backward_draws
from filters.tracking import Part, TrackingModel
from filters.tracking.patches import Patches
from filters.tracking.roughness import noise_ceiling
from filters.tracking.stack import Stack
from filters.tracking.state_space import StateSpace
from filters.tracking.tracker import Tracker
from gibbsfield import formats
from mrf.errors import ConvergenceWarning, InputError, InputWarning
from tests.filters.tracking.stacks import spline_through_each_frame, weather


def thinned(truth, share):
    return np.where(np.random.default_rng(0).random(truth.shape) < share, truth, np.nan)


def assert_beats_the_spline(truth, observed, found, ratio):
    hidden = np.isnan(observed) & ~np.isnan(truth)
    errors, peer = (
        (mean - truth)[hidden] for mean in (found.mean, spline_through_each_frame(observed))
    )
    assert np.linalg.norm(errors) < ratio * np.linalg.norm(peer)
    assert 0.88 <= np.mean(abs(errors) < 1.96 * found.std[hidden]) <= 0.99


def test_drift_is_found_and_followed():
    truth = weather(10, (24, 24), 2, 2.5, 20, lambda _: (1.0, -2.0), np.random.default_rng(0))
    observed = thinned(truth, 0.15)
    found = gibbsfield.track(observed, smooth=True)
    np.testing.assert_allclose(found.model.drift, (1, -2), atol=0.15)
    assert_beats_the_spline(truth, observed, found, 0.7)


@pytest.mark.slow
def test_a_lasting_pattern_under_a_swinging_level_is_learnt(data):
    truth = formats.read_frames(data / "spacetime" / "bcsd_obs_1999.nc", "tas").values
    observed = thinned(truth, 0.1)
    with pytest.warns(InputWarning, match="outside"):
        found = gibbsfield.track(observed)
    assert_beats_the_spline(truth, observed, found, 0.7)


def matern(part, distance):
    scaled = np.maximum(np.sqrt(2 * part.smoothness) * distance / part.length, 1e-12)
    bessel = scaled**part.smoothness * special.kv(part.smoothness, scaled)
    return part.std**2 * bessel * 2 ** (1 - part.smoothness) / special.gamma(part.smoothness)


def dense_covariance(model, observed):
    """That of all the cells, from the formulas in `TrackingModel`'s docstring."""
    cells = np.indices(observed.shape).reshape(3, -1)
    lag, down, right = cells[:, :, None] - cells[:, None]
    ratio, angle = np.exp(np.hypot(*model.stretch)), np.arctan2(*model.stretch[::-1]) / 2
    swings = ((np.nanmean(observed, axis=(1, 2)) - model.mean) / model.swing_unit)[cells[0]]
    total = 0
    for name, part in model.parts.items():
        row_speed, column_speed = model.drift if name == "moving" else (0, 0)
        rows, columns = down - row_speed * lag, right - column_speed * lag
        along = rows * np.cos(angle) + columns * np.sin(angle)
        across = columns * np.cos(angle) - rows * np.sin(angle)
        in_space = matern(part, np.sqrt(along**2 / ratio + across**2 * ratio))
        in_time = np.exp(-((abs(lag) / part.persistence) ** model.time_exponent))
        total += in_space * in_time * (np.outer(swings, swings) if name == "swing" else 1)
    return total


SMOOTH = Part(2.0, 3.0, 2.5, 4.0)


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param({"local": SMOOTH}, id="in place"),
        pytest.param({"moving": SMOOTH, "drift": (0.5, -0.8)}, id="drifting"),
        pytest.param({"local": SMOOTH, "stretch": (0.3, 0.7)}, id="anisotropic"),
        pytest.param(
            {
                "level": Part(1.0, persistence=2.0),
                "pattern": Part(1.0, 4.0, 2.0),
                "swing": Part(0.7, 5.0, 2.0),
                "local": Part(0.5, 2.0, 3.0, 1.5),
                "moving": SMOOTH,
                "drift": (-0.6, 0.3),
                "stretch": (-0.5, 0.4),
                "time_exponent": 1.5,
                "swing_unit": 0.8,
            },
            id="every part",
        ),
        pytest.param({"moving": Part(2.0, 3.0, 1.0, 4.0), "drift": (0.5, 0)}, id="plate"),
        pytest.param({"local": Part(2.0, 3.0, 0.5, 4.0)}, id="rough"),
    ],
)
def test_a_small_stack_is_kriged_exactly(parts):
    model = TrackingModel(5.0, 0.3, **parts)
    observed = thinned(np.random.default_rng(1).normal(5, 2, (3, 4, 4)), 0.4)
    prior, seen = dense_covariance(model, observed), ~np.isnan(observed.ravel())
    gain = np.linalg.solve(prior[seen][:, seen] + 0.09 * np.eye(seen.sum()), prior[seen])
    mean, variance = 5 + (observed.ravel()[seen] - 5) @ gain, np.diag(prior - prior[:, seen] @ gain)
    found = gibbsfield.track(observed, smooth=True, model=model, mask=np.ones((4, 4), bool))
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=1e-3)
    np.testing.assert_allclose(found.std.ravel() ** 2, variance, atol=1e-3)


@pytest.mark.parametrize("markov", [False, True])
def test_a_filter_does_not_look_ahead(markov):
    model = TrackingModel(5.0, 0.3, moving=Part(2.0, 3.0, 1.0, 4.0), drift=(0.5, 0), markov=markov)
    observed = thinned(np.random.default_rng(1).normal(5, 2, (3, 4, 4)), 0.4)
    whole, start = (
        gibbsfield.track(part, model=model, mask=np.ones((4, 4), bool)).mean
        for part in (observed, observed[:2])
    )
    np.testing.assert_allclose(whole[:2], start, atol=1e-9)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"drift": (1, 2, 3)}, "drift must be two numbers"), ({"time_exponent": 3}, "at most 2")],
)
def test_a_model_refuses_bad_parameters(parameters, message):
    with pytest.raises(InputError, match=message):
        TrackingModel(**parameters)


EVERY_TERM = TrackingModel(
    noise_std=0.2,
    level=Part(0.5, persistence=3.0),
    pattern=Part(0.6, 1.5, 0.5, 50.0),
    swing=Part(0.4, 2.0, 1.0, 50.0),
    moving=Part(1.0, 1.5, 1.3, 3.0),
    drift=(0.3, -1.2),
    stretch=(0.2, 0.3),
    time_exponent=1.5,
    scale_exponent=0.7,
    markov=True,
)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_result_is_the_posterior_of_the_model_that_is_handed_out(smooth):
    observed = thinned(np.random.default_rng(1).normal(0, 0.5, (4, 4, 4)), 0.7)
    options = {"times": [0, 1, 2, 5.5], "mask": np.tri(4, k=2), "model": EVERY_TERM}
    found = gibbsfield.track(observed, smooth=smooth, **options)
    exact = (filters.smooth if smooth else filters.run)(found.state_space, filters.Information())
    assert np.nanmax(abs(found.frames_of(exact.mean) - found.mean) / found.std) < 0.05


def test_the_fit_sees_the_likelihood_of_the_model_that_is_run():
    values = np.full((3, 20, 20), np.nan)
    values[:, 8:12, 8:12] = np.random.default_rng(0).normal(size=(3, 4, 4))
    stack = Stack(values, np.array([0.0, 1, 2]), np.ones((20, 20), bool), False)
    patches, model = Patches(stack, np.zeros(2)), replace(EVERY_TERM, swing_unit=stack.swing_unit)
    cost, linearised = patches.cost(model)
    for change in (
        {"drift": (0.3, -1.200001)},
        {"noise_std": 0.200001},
        {"swing": Part(0.400001, 2.0, 1.0, 50.0)},
        {"time_exponent": 1.500001},
    ):
        moved = replace(model, **change)
        assert linearised(moved) == pytest.approx(patches.cost(moved)[0] - cost, rel=1e-3)
    plain = replace(model, pattern=Part(), swing=Part(), time_exponent=1.0)
    # Given the first frame, as the filter starts from only the nearest polynomial to its spectrum.
    first = Patches(replace(stack, values=values[:1], times=stack.times[:1]), np.zeros(2))
    later = first.cost(plain)[0] - patches.cost(plain)[0] - 16 * np.log(2 * np.pi)
    runs = [gibbsfield.track(part, model=plain, mask=stack.inside) for part in (values, values[:1])]
    whole, start = (filters.log_likelihood(run.state_space, filters.SparseKL()) for run in runs)
    assert later == pytest.approx(whole - start, abs=0.3)
    assert abs(patches.cost(replace(plain, drift=(-0.3, 1.2)))[0] - patches.cost(plain)[0]) > 1


def test_a_long_outage_is_bridged_and_an_outlier_is_played_down():
    truth = gibbsfield.fractal(16, rng=0).values
    truth /= truth.std()
    frames = np.repeat(truth[None], 10, 0)
    frames[2:8], frames[1, 5, 5] = np.nan, 50
    model = TrackingModel(local=Part(1, 6, 1, 300.0), noise_std=0.01)
    found = gibbsfield.track(frames, smooth=True, model=model)
    assert abs(found.mean - truth).max() < 0.1
    assert found.std[5].min() > 2 * found.std[0].max()


def test_a_spike_that_comes_again_is_believed():
    frames = np.random.default_rng(0).normal(0, 0.1, (3, 8, 8))
    frames[1:, 4, 4] += 20
    model = TrackingModel(local=Part(0.1, 0.5, 1, 2.0), noise_std=0.001, markov=True)
    first, second = gibbsfield.track(frames, model=model).mean[1:, 4, 4]
    assert (abs(first) < 1, second) == (True, pytest.approx(20, abs=0.5))


def test_stray_spikes_that_meet_in_a_cell_by_chance_are_not_believed():
    rng = np.random.default_rng(0)
    frames = rng.normal(0, 0.1, (5, 16, 16))
    for t in range(5):
        frames[t, 3 * t + 1, ::5] += 20
    frames[1:, 15, 13] += 20
    model = TrackingModel(local=Part(0.1, 0.5, 1, 2.0), noise_std=0.001, markov=True)
    mean = gibbsfield.track(frames, model=model).mean
    assert (abs(mean[:3]).max() < 1, mean[4, 15, 13]) == (True, pytest.approx(20, abs=0.5))


@pytest.mark.parametrize("share", [1, 0.1])
def test_only_what_the_calmest_places_have_too_can_be_noise(share):
    rng, inside = np.random.default_rng(0), np.ones((64, 64), bool)
    frames = np.where(rng.random((5, 64, 64)) < share, rng.normal(size=(5, 64, 64)), np.nan)
    assert 1 < noise_ceiling(frames, inside, False) < 1.5
    frames[:, :, :24] /= 10
    assert noise_ceiling(frames, inside, False) < 0.05


def test_a_smoother_whose_gain_is_not_found_warns(monkeypatch):
    tracker = Tracker(StateSpace(EVERY_TERM, np.ones((6, 6), bool), False))
    frames = thinned(np.random.default_rng(1).normal(0, 0.5, (3, 6, 6)), 0.7)
    monkeypatch.setattr(backward_draws, "_STEPS", 0)
    with pytest.warns(ConvergenceWarning, match="gain was not found"):
        list(tracker.smoothed(frames, np.arange(3.0), draws=8))
