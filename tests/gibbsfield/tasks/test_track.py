import numpy as np
import pytest

import filters
import gibbsfield
from filters.tracking import Part
from gibbsfield.formats import Frames
from mrf.errors import InputError, InputWarning

MODEL = gibbsfield.TrackingModel(0.0, 0.1, local=Part(1.0, 2.0, 1.5, 3.0))
VALUES = np.random.default_rng(0).normal(size=(4, 3, 3))


def test_constant_and_empty_stacks():
    assert (gibbsfield.track(np.full((2, 3, 3), 4.0)).mean == 4).all()
    with pytest.raises(InputError, match="no cell"):
        gibbsfield.track(np.full((2, 3, 3), np.nan))


def test_the_gaps_between_fixed_stations_are_inside_the_domain():
    stations = np.random.default_rng(0).random((16, 16)) < 0.1
    frames = np.where(stations, np.random.default_rng(1).normal(size=(3, 16, 16)), np.nan)
    assert np.isfinite(gibbsfield.track(frames).mean).all()


def test_an_absent_frame_is_an_unobserved_one():
    def tracked(values, times):
        return gibbsfield.track(Frames(values, gibbsfield.Grid((3, 3)), times), model=MODEL).mean

    padded = tracked(np.insert(VALUES, [3, 3], np.nan, axis=0), None)
    np.testing.assert_allclose(tracked(VALUES, np.array([0.0, 6, 12, 30])), padded[[0, 1, 2, 5]])


@pytest.mark.parametrize("markov", [False, True])
def test_uneven_times_are_taken_as_they_are(markov):
    model = gibbsfield.TrackingModel(0.0, 1e-3, local=Part(1.0, 2.0, 1.0, 3.0), markov=markov)
    frames, hours = np.insert(VALUES[:3], 3, np.nan, axis=0), np.array([0, 10, 20, 36])
    times = np.datetime64("2020-01-01") + hours * np.timedelta64(1, "h")
    mean = gibbsfield.track(frames, model=model, times=times, forecast=1).mean
    np.testing.assert_allclose(mean[3:], np.exp([[[-1.6 / 3]], [[-2.6 / 3]]]) * mean[2], rtol=1e-3)


def test_a_grid_around_the_globe_has_no_edge():
    grid = gibbsfield.Grid((4, 12), (30, 0, 0, 0, -30, 60), "EPSG:4326")
    values = np.random.default_rng(0).normal(size=(3, 4, 12))
    values[1:, :, :2] = np.nan
    model = gibbsfield.TrackingModel(0.0, 0.1, moving=Part(1.0, 2.0, 1.0, 3.0), drift=(0, 1.4))
    first, turned = (
        gibbsfield.track(Frames(np.roll(values, turn, 2), grid), model=model, smooth=True).mean
        for turn in (0, 5)
    )
    np.testing.assert_allclose(np.roll(first, 5, 2), turned, atol=1e-3)


RICH = gibbsfield.TrackingModel(
    5.0,
    0.1,
    level=Part(1.0, persistence=2.0),
    swing=Part(0.5, 3.0),
    moving=Part(1.0, 3.0, 0.7, 4.0),
    drift=(0.4, -0.7),
    markov=True,
)


@pytest.mark.parametrize("name", ["state.npz", "state.nc"])
def test_a_resumed_run_is_one_long_run(tmp_path, name):
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 6.5, 7.5])
    values = np.where(rng.random((7, 14, 15)) < 0.6, rng.normal(5, 0.2, (7, 14, 15)), np.nan)
    values[2:4, 3, 3], values[4], options = 30, np.nan, {"mask": np.ones((14, 15))}
    whole = gibbsfield.track(values, times=times, model=RICH, forecast=2, **options)
    options["state"] = tmp_path / name
    gibbsfield.track(values[:3], times=times[:3], model=RICH, forecast=1, **options)
    with pytest.warns(InputWarning, match="passed 3 of these"):
        middle = gibbsfield.track(values[:5], times=times[:5], **options)
    last = gibbsfield.track(values[5:], times=times[5:], forecast=2, **options)
    np.testing.assert_allclose(np.concatenate([middle.mean, last.mean]), whole.mean[3:], atol=1e-7)
    np.testing.assert_allclose(np.concatenate([middle.std, last.std]), whole.std[3:], rtol=1e-7)
    again = middle.frames_of(filters.run(middle.state_space, filters.Information()).mean)
    assert np.mean(((again - middle.mean) / middle.std) ** 2) < 0.03**2


def test_a_state_that_does_not_fit_is_refused_and_kept(tmp_path):
    path = tmp_path / "state.npz"
    gibbsfield.track(VALUES, times=[0, 1, 2, 3], model=MODEL, state=path)
    kept, later = path.read_bytes(), {"times": [4, 5, 6, 7], "state": path}
    for frames, options, message in [
        (VALUES[:, :2], {}, "is on Grid"),
        (VALUES, {"times": None}, "no times"),
        (VALUES, {"noise_std": 1.0}, "another noise"),
        (VALUES, {"periodic": True}, "another periodicity"),
        (VALUES, {"mask": np.eye(3)}, "another mask"),
    ]:
        with pytest.raises(InputError, match=message):
            gibbsfield.track(frames, **later | options)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [kept]
    with np.load(path) as archive:
        arrays = dict(archive)
    for change, message in [
        ({"version": 2}, "version 2"),
        ({"centre": arrays["centre"] + 1}, "damaged"),
        ({"centre": np.array([{}])}, "a state of track"),
    ]:
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=message):
            gibbsfield.track(VALUES, **later)


def test_a_mask_of_0_and_255_is_a_mask():
    found = gibbsfield.track(VALUES, model=MODEL, mask=255 * np.eye(3, dtype=np.uint8))
    assert isinstance(found, gibbsfield.Tracked)
    assert (np.isfinite(found.mean) == np.eye(3)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": np.eye(3)}, r"shape \(frames, rows, columns\)"),
        ({"model": MODEL, "drift": (0, 1)}, "not both"),
        ({"times": [0, 1, 1, 2]}, "increasing"),
        ({"forecast": -1}, "forecast"),
        ({"state": "state.pkl"}, "must be one of"),
        ({"drift": 1}, r"drift must be \(rows, columns\)"),
        ({"noise_std": -1}, "noise_std must be zero or more"),
        ({"noise_std": np.nan}, "noise_std must be zero or more"),
        ({"mask": np.ones((3, 4))}, "mask must have shape"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        gibbsfield.track(**{"frames": VALUES} | arguments)
