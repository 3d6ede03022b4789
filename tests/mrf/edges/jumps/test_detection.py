import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mrf.errors import (
    InputError,
)
from mrf.lines import find_jumps
from validation.strategies.gmrfs import generators

ROW, COLUMN = np.indices((24, 30))
STEP = 0.02 * ROW + (COLUMN >= 14)


@given(generators, st.sampled_from([np.uint8(0), np.nan]))
@settings(max_examples=6)
def test_a_step_is_found_inside_a_mask_of_any_type(rng, outside):
    inside = ROW >= 5
    sites = np.argwhere(inside & ((rng.random(STEP.shape) < 0.4) | (abs(COLUMN - 13.5) < 1)))
    values = STEP[*sites.T] + rng.normal(0, 0.01, len(sites))
    found = find_jumps(STEP.shape, sites, values, mask=np.where(inside, np.uint8(255), outside))
    assert_array_equal(found.regions, np.where(inside, COLUMN >= 14, -1))
    assert_allclose(found.heights, 1, atol=0.05)
    assert found.noise_std == pytest.approx(0.01, rel=0.4)
    assert "19 pixels of edge" in repr(found)


def test_the_terraces_of_rounded_values_are_no_jumps():
    sites = np.argwhere(np.ones((12, 200)))
    assert repr(find_jumps((12, 200), sites, sites[:, 1] // 8)) == "Jumps(none)"


def test_a_volume_is_refused():
    with pytest.raises(InputError, match="two dimensions"):
        find_jumps((3, 3, 3), [(0, 0)], [1])
