import numpy as np
import pytest
from scipy import ndimage

import gibbsfield
from benchmarks.accuracy.stacks import texture, weather
from benchmarks.accuracy.tracking import spline_through_each_frame
from filters.tracking import Part, TrackingModel
from filters.tracking.covariance import Covariance
from gibbsfield import formats
from mrf.errors import InputError, InputWarning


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


def test_a_lasting_pattern_under_a_swinging_level_is_learnt(data):
    truth = formats.read_frames(data / "spacetime" / "bcsd_obs_1999.nc", "tas").values
    observed = thinned(truth, 0.1)
    with pytest.warns(InputWarning, match="outside"):
        found = gibbsfield.track(observed)
    assert_beats_the_spline(truth, observed, found, 0.7)


def test_a_small_stack_is_kriged_exactly_and_a_filter_does_not_look_ahead():
    model = TrackingModel(5.0, 0.3, moving=Part(2.0, 3.0, 1.0, 4.0), drift=(0.5, 0))
    observed = thinned(np.random.default_rng(1).normal(5, 2, (3, 4, 4)), 0.4)
    points = np.vstack([np.indices(observed.shape).reshape(3, -1), np.zeros(48)])
    prior, seen, inside = (
        Covariance(model, 3).between(points, points),
        ~np.isnan(observed.ravel()),
        np.ones((4, 4), bool),
    )
    gain = np.linalg.solve(prior[seen][:, seen] + 0.09 * np.eye(seen.sum()), prior[seen])
    found = gibbsfield.track(observed, smooth=True, model=model, mask=inside)
    np.testing.assert_allclose(
        found.mean.ravel(), 5 + (observed.ravel()[seen] - 5) @ gain, atol=1e-3
    )
    np.testing.assert_allclose(
        found.std.ravel() ** 2, np.diag(prior - prior[:, seen] @ gain), atol=1e-3
    )
    whole, start = (
        gibbsfield.track(part, model=model, mask=inside).mean for part in (observed, observed[:2])
    )
    np.testing.assert_allclose(whole[:2], start, atol=1e-9)


def test_constant_and_empty_stacks():
    assert (gibbsfield.track(np.full((2, 3, 3), 4.0)).mean == 4).all()
    with pytest.raises(InputError, match="no cell"):
        gibbsfield.track(np.full((2, 3, 3), np.nan))


@pytest.mark.parametrize("kind", [np.uint8, np.float64])
def test_a_texture_moved_right_has_unit_flow(kind):
    levels = (
        (128 + 35 * texture((48, 64), 1.5, 2.5, np.random.default_rng(0)))
        .clip(0, 255)
        .astype(np.uint8)
    )
    image = levels if kind is np.uint8 else levels / 255
    errors = abs(gibbsfield.flow([image[:, 1:], image[:, :-1]]).mean - [1, 0])
    assert errors.max() < 0.05
    np.testing.assert_allclose(gibbsfield.flow([image, image]).mean, 0, atol=1e-6)


def test_many_noisy_frames_beat_two():
    rng = np.random.default_rng(0)
    image = texture((64, 64), 1.5, 2.5, rng)
    frames = [
        ndimage.shift(image, (0.4 * t, 1.3 * t), mode="grid-wrap") + rng.normal(0, 0.3, image.shape)
        for t in range(8)
    ]
    many, two = (
        np.linalg.norm(gibbsfield.flow(f).mean - [1.3, 0.4], axis=-1).mean()
        for f in (frames, frames[-2:])
    )
    assert many < 0.85 * two


@pytest.mark.parametrize(
    ("name", "deep_flow"), [("RubberWhale", 0.120), ("Dimetrodon", 0.085), ("Venus", 0.281)]
)
def test_real_flow_is_within_deep_flow_s_error(cli, data, tmp_path, name, deep_flow):
    folder = data / "flow" / name
    cli("flow", folder / "frame10.png", folder / "frame11.png", "-o", tmp_path / "f.flo")
    found, truth = (formats.read_flo(path) for path in (tmp_path / "f.flo", folder / "flow10.flo"))
    assert np.nanmean(np.linalg.norm(found - truth, axis=-1)) < deep_flow


def test_frames_must_be_several_and_alike():
    with pytest.raises(InputError, match="at least two"):
        gibbsfield.flow([np.eye(9)])
    with pytest.raises(InputError, match="frame 1 has"):
        gibbsfield.flow([np.eye(9), np.eye(8)])


def test_the_gaps_between_fixed_stations_are_inside_the_domain():
    stations = np.random.default_rng(0).random((16, 16)) < 0.1
    frames = np.where(stations, np.random.default_rng(1).normal(size=(3, 16, 16)), np.nan)
    assert np.isfinite(gibbsfield.track(frames).mean).all()
