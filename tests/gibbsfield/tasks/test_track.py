import numpy as np
import pytest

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


def test_an_absent_frame_is_an_unobserved_one_and_uneven_times_are_said():
    def tracked(values, times):
        return gibbsfield.track(Frames(values, gibbsfield.Grid((3, 3)), times), model=MODEL).mean

    padded = tracked(np.insert(VALUES, [3, 3], np.nan, axis=0), None)
    np.testing.assert_allclose(tracked(VALUES, np.array([0.0, 6, 12, 30])), padded[[0, 1, 2, 5]])
    with pytest.warns(InputWarning, match="not evenly spaced"):
        np.testing.assert_array_equal(
            tracked(VALUES, np.array([0, 1, 2.5, 4])), tracked(VALUES, None)
        )


def test_a_mask_of_0_and_255_is_a_mask():
    found = gibbsfield.track(VALUES, model=MODEL, mask=255 * np.eye(3, dtype=np.uint8))
    assert isinstance(found, gibbsfield.Tracked)
    assert (np.isfinite(found.mean) == np.eye(3)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": np.eye(3)}, r"shape \(frames, rows, columns\)"),
        ({"model": MODEL, "drift": (0, 1)}, "not both"),
        ({"drift": 1}, r"drift must be \(rows, columns\)"),
        ({"noise_std": -1}, "noise_std must be zero or more"),
        ({"noise_std": np.nan}, "noise_std must be zero or more"),
        ({"mask": np.ones((3, 4))}, "mask must have shape"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        gibbsfield.track(**{"frames": VALUES} | arguments)
