import numpy as np
import pytest
from scipy import ndimage

import filters
import gibbsfield
from mrf.errors import InputError
from tests.filters.tracking.stacks import texture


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


def test_the_displacement_warps_the_earlier_frame_onto_the_later():
    earlier = texture((48, 64), 3, 3, np.random.default_rng(0))
    row, column = np.indices(earlier.shape)
    sources = row + 1.5 - 0.02 * column, column - 2 + 0.02 * row  # a shift and a turn
    later = ndimage.map_coordinates(earlier, sources, mode="grid-wrap")
    flow = gibbsfield.flow([earlier, later])
    assert isinstance(flow, gibbsfield.Flow)

    def error(displacement):
        moved = filters.warp(displacement) @ earlier.ravel()
        return np.linalg.norm((moved.reshape(later.shape) - later)[4:-4, 4:-4])

    assert error(flow.displacement) < 0.1 * error(0 * flow.mean) < 0.1 * error(flow.mean)


def test_the_flow_is_carried_across_unseen_pixels():
    image = texture((40, 50), 1.5, 2.5, np.random.default_rng(0))
    frames = np.array([image[:, 2:], image[:, 1:-1], image[:, :-2]])
    frames[1, 15:25, 20:30] = np.nan
    assert abs(gibbsfield.flow(frames).mean - [1, 0]).max() < 0.05


def test_grey_stored_as_colour_has_the_flow_of_grey():
    image = texture((20, 24), 1.5, 2.5, np.random.default_rng(0))
    frames = np.array([image[1:], image[:-1]])
    grey, colour = (gibbsfield.flow(f).mean for f in (frames, np.stack([frames] * 3, axis=-1)))
    np.testing.assert_array_equal(grey, colour)


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (3, "sequence of images, not int"),
        ([np.eye(9)], "at least two"),
        ([np.eye(9), np.eye(8)], "frame 1 has"),
        (np.ones((2, 9, 9, 5)), "at most 4 channels"),
        (np.ones((2, 3, 9)), "at least 4 pixels each way"),
        ([np.eye(9), np.full((9, 9), np.nan)], "frame 1 has no known pixel"),
    ],
)
def test_refusals(frames, message):
    with pytest.raises(InputError, match=message):
        gibbsfield.flow(frames)
