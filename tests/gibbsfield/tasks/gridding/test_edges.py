import numpy as np
import pytest

from gibbsfield import interpolate
from mrf.errors import InputError, InputWarning
from tests.gibbsfield.tasks.reference_sets import linear, stereo_scene
from validation.edge_scenes import sampled, scene
from validation.studies.edge_methods import depth_errors


@pytest.mark.parametrize(
    ("name", "noise", "unit", "origin"), [("square", 0, 1, 0), ("tilted", 0.1, 1e4, -3e6)]
)
def test_found_edges_halve_the_error_of_linear_interpolation(name, noise, unit, origin):
    ours, theirs, covered = 0, 0, []
    for case in (scene(name, seed) for seed in range(3)):
        found = interpolate(origin + unit * case.observed, find_edges=True, draws=2, rng=0)
        errors, voids = (found.mean - origin) / unit - case.truth, np.isnan(case.observed)
        ours += abs(errors).mean()
        theirs += abs(linear(case.observed) - case.truth).mean()
        # Known cells are kept as they are, and a void's interval is for a new measurement.
        errors = errors[voids] + np.random.default_rng(99).normal(0, noise, (50, voids.sum()))
        covered.append(np.mean(abs(errors) <= 1.96 * found.std[voids] / unit))
        assert found.edges.any()
    assert ours < theirs / 2
    assert np.mean(covered) > 0.95
    assert min(covered) > 0.92  # the noise is estimated from 200 samples, to about 5%


def test_denoised_intervals_hold_the_surface_itself_and_are_not_needlessly_wide():
    case = scene("tilted", 3)
    found = interpolate(case.observed, find_edges=True, denoise=True)
    errors = found.mean - case.truth
    assert np.mean(abs(errors) <= 1.96 * found.std) > 0.92
    assert np.linalg.norm(found.std) < 2 * np.linalg.norm(errors)


def test_a_smooth_surface_has_no_edges():
    row, column = np.indices((50, 60))
    found = interpolate(sampled(np.sin(row / 7) * np.cos(column / 9), 600, 0.02), find_edges=True)
    assert not found.edges.any()
    assert not found.regions.any()


def test_a_guide_gives_the_same_sharp_step_in_any_type():
    white, samples = np.tile(np.arange(12) >= 5, (8, 1)), np.full((8, 12), np.nan)
    samples[2, 1], samples[6, 10] = 3, 7
    for guide in (255 * white.astype(np.uint8), white.astype(float)):
        found = interpolate(samples, guide=guide, draws=1, rng=0)
        np.testing.assert_allclose(found.mean, 3 + 4 * white, atol=1e-3)
        assert np.isfinite(found.draws).all()
    with pytest.raises(InputError, match="guide has shape"):
        interpolate(samples, guide=white[1:])


def test_points_lie_on_a_guide_s_pixels_and_those_off_it_are_counted():
    white = np.tile(np.arange(12) >= 5, (8, 1))
    with pytest.warns(InputWarning, match="1 points lie outside"):
        found = interpolate(([1, 10, 40], [2, 6, 2], [3, 7, 99]), guide=1.0 * white)
    np.testing.assert_allclose(found.mean, 3 + 4 * white, atol=1e-3)


def test_a_guide_beats_the_global_smoother_s_reference_figures(data):
    guide, truth = stereo_scene(data, "ArtL")
    squared, _, bad = depth_errors(interpolate(sampled(truth, 4797), guide=guide).mean, truth)
    assert squared < 0.9 * 4.376
    assert bad < 0.9 * 8.64
