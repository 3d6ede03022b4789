import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mrf
from mrf import geodesic
from mrf.edges.guided.walk import RandomWalk, Samples
from mrf.linalg import Analysis
from validation.strategies.gmrfs import generators

ROW, COLUMN = np.indices((24, 30))
RIGHT = COLUMN >= 14


@given(generators, st.sampled_from([0.1, 100]))
def test_leaving_a_sample_out_in_closed_form_is_solving_without_it(rng, data_weight):
    links, pixels = mrf.membrane((4, 5)).precision, rng.integers(20, size=6)
    sites, values, weights = (
        np.column_stack(np.divmod(pixels, 5)),
        rng.random(6),
        rng.uniform(1, 2, 6),
    )
    walk = RandomWalk(
        links, Samples(sites, pixels, values, weights), data_weight, Analysis(links, (4, 5))
    )
    for sample, moments in enumerate(walk.left_out.moments):
        loads = np.eye(20)[:, pixels] * data_weight * weights * (np.arange(6) != sample)
        chances = np.linalg.solve(links.toarray() + np.diag(loads.sum(axis=1)), loads)[
            pixels[sample]
        ]
        assert_allclose(
            moments, chances @ np.column_stack([values[:, None] ** [1, 2, 3], sites]), atol=1e-9
        )


@pytest.mark.parametrize("outside", [np.uint8(0), np.nan])
def test_a_step_is_kept_inside_a_mask_of_any_type(outside):
    inside, guide = ROW >= 5, np.where((ROW == 9) & (COLUMN == 3), np.nan, RIGHT)
    sites = np.argwhere(inside & (ROW % 3 == 0) & (COLUMN % 3 == 1))
    found = geodesic.interpolate(
        guide, sites, 3 + 4 * RIGHT[*sites.T], mask=np.where(inside, np.uint8(255), outside)
    )
    assert_allclose(found.mean, np.where(inside, 3 + 4 * RIGHT, np.nan), atol=1e-3)
    assert_array_equal(found.regions < 0, ~inside)
    assert_allclose(found.errors.std(), found.std, rtol=1e-6)


@pytest.mark.parametrize("noise_std", [None, 0.1])
def test_noise_is_smoothed_and_a_gap_is_covered(noise_std):
    sites = np.argwhere((abs(ROW - 12) > 4) | (abs(COLUMN - 6) > 4))
    values = RIGHT[*sites.T] + np.random.default_rng(0).normal(0, 0.1, len(sites))
    found = geodesic.interpolate(RIGHT, sites, values, noise_std=noise_std)
    assert found.noise_std == pytest.approx(0.1, rel=0.15)
    assert np.std(found.mean - RIGHT) < 0.03
    assert np.mean(abs(found.mean - RIGHT) < 1.96 * found.std) > 0.85
    assert "2 regions" in repr(found)


def test_a_few_samples_give_wide_error_bars():
    found = geodesic.interpolate(RIGHT, [(3, 3), (20, 25)], [10, 30])
    assert_allclose(found.mean, 10 + 20 * RIGHT, atol=0.01)
    assert np.median(found.std) == pytest.approx(0.1 * 20, rel=0.05)
