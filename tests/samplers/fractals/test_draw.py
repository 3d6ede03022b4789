import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mrf
from mrf.errors import (
    InputError,
)
from mrf.fourier import frequency_response, prior_spectrum, radial_spectrum
from samplers.fractals import fractal

FAULT = [[(-1, 5.5), (7, 5.5)]]


@pytest.mark.parametrize("hurst", [0.2, 0.55, 0.9])
def test_six_surfaces_have_the_exponent_asked_for(hurst):
    surfaces = fractal((511, 511), hurst, draws=6, rng=0)
    assert np.mean([radial_spectrum(s).hurst for s in surfaces]) == pytest.approx(hurst, abs=0.04)


@pytest.mark.parametrize("hurst", [0.3, 0.8])
def test_the_exponent_survives_a_fault_and_control_points(hurst):
    sites, values = [(30, 40), (150.5, 99.2)], [1.0, -2.0]
    surfaces = fractal(
        (160, 160), hurst, faults=FAULT, sites=sites, values=values, amplitude=1, draws=24, rng=0
    )
    assert np.mean([radial_spectrum(s).hurst for s in surfaces]) == pytest.approx(hurst, abs=0.05)
    np.testing.assert_allclose(surfaces[:, 30, 40], 1)


@pytest.mark.parametrize("shape", [(40,), (15, 15), (16, 16), (6, 7, 8)])
def test_increments_follow_the_power_law_in_every_direction(shape):
    count = 1500
    flat = fractal(shape, 0.4, amplitude=2, aliasing=True, draws=count, rng=0).reshape(count, -1)
    distances = np.linalg.norm(np.indices(shape).reshape(len(shape), -1), axis=0)[1:]
    ratios = np.mean((flat[:, 1:] - flat[:, :1]) ** 2, axis=0) / (4 * distances**0.8)
    assert abs(ratios - 1).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("cuts", [{}, {"faults": FAULT}], ids=["plain", "faulted"])
def test_conditional_draws_have_the_conditioned_prior_s_covariance(cuts):
    count, nodes, values = 3000, np.array([13, 50, 100]), np.array([0.0, 2, -1])
    prior = fractal((10, 11), 0.6, draws=count, rng=0, **cuts).reshape(count, -1)
    sites = np.column_stack(np.divmod(nodes, 11))
    found = fractal(
        (10, 11), 0.6, amplitude=1, sites=sites, values=values, draws=count, rng=1, **cuts
    ).reshape(count, -1)
    np.testing.assert_allclose(found[:, nodes], np.tile(values, (count, 1)), atol=1e-8)
    # Regressing the prior's increments on those of the control points conditions it.
    increments = prior - prior[:, nodes[:1]]
    left = (
        increments
        - increments[:, nodes[1:]] @ np.linalg.lstsq(increments[:, nodes[1:]], increments)[0]
    )
    expected, free = np.cov(left.T), np.delete(np.arange(110), nodes)
    spread = np.sqrt(2 * (np.outer(*[expected.diagonal()] * 2) + expected**2) / count)
    scores = (np.cov(found.T) - expected)[np.ix_(free, free)] / spread[np.ix_(free, free)]
    assert abs(scores).max() < stats.norm.isf(1e-4 / scores.size)


def test_a_fault_lets_the_surface_jump():
    steps = np.diff(
        fractal((24, 24), 0.8, faults=[[(-1, 11.5), (18, 11.5)]], draws=50, rng=0)[:, :6], axis=2
    ).std(axis=(0, 1))
    assert steps[11] > 4 * np.delete(steps, 11).max()


def test_the_spectrum_and_the_response_are_those_of_the_precision():
    wave = np.cos(2 * np.pi * 0.02 * np.arange(400))
    prior = mrf.controlled_continuity((400,), (0, 30, 900))
    assert wave[200] / (prior.precision @ wave)[200] == pytest.approx(
        prior_spectrum((0, 30, 900), 0.02), rel=0.01
    )
    smoothed = prior.observe(np.arange(400)[:, None], wave, 2).mean()
    assert smoothed[200] == pytest.approx(frequency_response((0, 30, 900), 0.02, 2), rel=0.01)


@pytest.mark.parametrize("hurst", [0, 1, np.nan])
def test_an_impossible_exponent_is_refused(hurst):
    with pytest.raises(InputError, match="hurst"):
        fractal((8, 8), hurst)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_a_mask_of_any_type_only_hides_cells(outside):
    inside = np.tri(9, dtype=bool)
    surface = fractal((9, 9), mask=np.where(inside, 255, outside), rng=0)
    assert_array_equal(surface, fractal((9, 9), mask=inside, rng=0))
    assert_array_equal(np.isfinite(surface), inside)
    assert_array_equal(surface[inside], fractal((9, 9), rng=0)[inside])


def test_the_likeliest_amplitude_of_brownian_motion_is_that_of_its_steps():
    options = {"sites": [0, 4, 13], "values": [0, 6, -6], "aliasing": True, "rng": 0}
    expected = fractal(20, 0.5, amplitude=((9 + 16) / 2) ** 0.5, **options)
    assert_allclose(fractal(20, 0.5, **options), expected, atol=0.02)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        (8, {"sites": [1]}, "both sites and values"),
        (8, {"sites": [1], "values": [1, 2]}, "as many values"),
        (8, {"sites": [1], "values": [1], "noise_std": 1}, "need an amplitude"),
        (8, {"sites": [1, 1.5, 2], "values": [0, 5, 0]}, "crowd"),
        ((8, 8), {"periodic": True, "aliasing": True}, "for the plain power law"),
        ((9, 5000), {"creases": FAULT}, "4200 nodes long"),
    ],
)
def test_wrong_input_is_named(shape, options, message):
    with pytest.raises(InputError, match=message):
        fractal(shape, **options)
