import numpy as np
import pytest

from benchmarks.accuracy import edges
from gibbsfield import interpolate
from mrf.errors import InputError
from validation.edge_scenes import sampled, scene
from validation.studies.edge_methods import depth_errors


@pytest.mark.parametrize(("name", "unit", "origin"), [("square", 1, 0), ("tilted", 1e4, -3e6)])
def test_found_edges_halve_the_error_of_linear_interpolation(name, unit, origin):
    ours = linear = 0
    for case in (scene(name, seed) for seed in range(3)):
        found = interpolate(origin + unit * case.observed, find_edges=True, draws=2, rng=0)
        ours += abs((found.mean - origin) / unit - case.truth).mean()
        linear += abs(edges.linear(case.observed) - case.truth).mean()
        assert (
            np.mean(abs(found.mean - origin - unit * case.truth) <= 1.96 * found.std + 0.3 * unit)
            > 0.95
        )
        assert found.edges.any()
    assert ours < linear / 2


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


def test_a_guide_beats_the_global_smoother_s_reference_figures(data):
    guide, truth = edges.stereo_scene("ArtL")
    squared, _, bad = depth_errors(interpolate(sampled(truth, 4797), guide=guide).mean, truth)
    assert squared < 0.9 * 4.376
    assert bad < 0.9 * 8.64
