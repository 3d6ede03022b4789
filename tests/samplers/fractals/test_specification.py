"""Surfaces by their spectrum, with other histograms, varying roughness, endless and refined."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mrf
from mrf.errors import ConvergenceWarning, InputError
from mrf.metrology import measure
from samplers.fractals import ensemble, fractal, refine
from samplers.fractals.ensemble import Ensemble
from samplers.fractals.specification import Specification

RAMP = np.linspace(0, 1, 63).reshape(7, 9)
LAWS = {
    "periodic": {"periodic": True, "rolloff": 6.0},
    "phases": {"periodic": True, "phases_only": True},
    "open": {"anisotropy": (30, 2), "spacing": (1, 0.6)},
    "function": {"spectrum": lambda f: 1 / (0.01 + f**2) ** 2},
    "varying": {"amplitude": 0.2 + RAMP, "hurst": 0.3 + 0.5 * (RAMP < 0.4)},
}


def dense_covariance(shape, **law):
    """That of the heights less their mean."""
    wanted, size = Specification(shape, **law).checked(), np.prod(shape)
    domain, centre = mrf.Domain(shape, periodic=wanted.periodic), np.eye(size) - 1 / size
    return Ensemble(wanted, domain, None, False).law.covary(centre) @ centre


def assert_covariance(draws, expected):
    free = expected.diagonal() > 1e-9
    draws, expected = draws.reshape(len(draws), -1)[:, free], expected[np.ix_(free, free)]
    spread = np.sqrt((np.outer(*[expected.diagonal()] * 2) + expected**2) / len(draws))
    scores = (np.cov(draws.T) - expected) / spread
    assert abs(scores).max() < stats.norm.isf(1e-4 / scores.size)


@pytest.mark.parametrize("name", LAWS)
def test_draws_have_their_law_s_dense_covariance_with_control_points_too(name):
    law, nodes = {"amplitude": 1.0} | LAWS[name], [3, 30, 55]
    prior = dense_covariance((7, 9), **law)
    assert_covariance(fractal((7, 9), draws=800, rng=0, **law), prior)
    steps = np.eye(63) - np.eye(63)[nodes[0]]
    prior, sites = steps @ prior @ steps.T, np.transpose(np.divmod(nodes, 9))
    gain = np.linalg.solve(prior[np.ix_(nodes[1:], nodes[1:])], prior[nodes[1:]]).T
    found = fractal((7, 9), sites=sites, values=[0, 2, -1], draws=800, rng=1, **law)
    posterior = prior - gain @ prior[nodes[1:]]
    assert_covariance(found, posterior)
    misses = abs(found.mean(axis=0).ravel() - gain @ [2, -1])
    assert (misses < 4.5 * np.sqrt(abs(posterior.diagonal()) / 800) + 1e-6).all()


@settings(max_examples=12)
@given(
    st.sampled_from([(300,), (32, 45), (12, 16, 10)]),
    st.floats(0.1, 0.9),
    st.sampled_from([1e-9, 1.0, 30.0]),
    st.sampled_from(["rms_height", "rms_slope"]),
)
def test_fixed_amplitudes_give_the_spectrum_wave_by_wave(shape, hurst, cell, target):
    options = {"rolloff": 8.2 * cell, "cutoff": 2.7 * cell, target: 0.3, "phases_only": True}
    z = fractal(shape, hurst, spacing=cell, periodic=True, rng=0, **options)
    radii = np.linalg.norm(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"), axis=0)
    power = abs(np.fft.fftn(z) / z.size) ** 2
    wanted = radii.clip(1 / 8.2) ** (-2 * hurst - len(shape)) * (radii < 1 / 2.7) * (radii > 0)
    assert_allclose(power / power.sum(), wanted / wanted.sum(), atol=1e-12)
    weights = 1 if target == "rms_height" else (2 * np.pi * radii / cell) ** 2
    assert np.sum(power * weights) == pytest.approx(0.09)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_target_is_met_by_each_draw_or_in_expectation(periodic):
    options = {"rms_height": 2, "periodic": periodic, "rolloff": 20, "draws": 200, "rng": 0}
    assert_allclose(fractal((24, 30), **options).std(axis=(1, 2)), 2)
    squares = fractal((24, 30), in_expectation=True, **options).var(axis=(1, 2))
    assert 0 < abs(squares.mean() - 4) < 4 * stats.sem(squares)


def test_a_large_surface_through_points_measures_as_specified():
    sites = np.random.default_rng(0).uniform(0, 383, (20, 2))
    law = {"spacing": 1e-6, "rolloff": 3e-5, "anisotropy": (35, 2), "rms_slope": 0.2}
    values = fractal((384, 384), 0.6, rng=1, **law)[*sites.astype(int).T]
    found = measure(
        fractal((384, 384), 0.6, sites=sites, values=values, rng=0, **law), spacing=1e-6
    )
    assert found.hurst == pytest.approx(0.6, abs=3 * found.hurst_error)
    assert (found.angle, found.ratio, found.rms_slope) == pytest.approx((35, 2, 0.2), rel=0.1)
    assert found.rolloff == pytest.approx(3e-5, rel=0.3)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("skewness", "kurtosis"), [(-1, 5), (0, 2.2), (0.5, 8)])
def test_skewness_and_kurtosis_are_met_and_the_spectrum_kept(periodic, skewness, kurtosis):
    law = {"rolloff": 24, "periodic": periodic, "rng": 0}
    z = fractal((128, 128), skewness=skewness, kurtosis=kurtosis, **law)
    assert stats.skew(z, None) == pytest.approx(skewness, abs=0.05)
    assert stats.kurtosis(z, None, fisher=False) == pytest.approx(kurtosis, rel=0.03)
    found, gaussian = measure(z, level=False), measure(fractal((128, 128), **law))
    assert_allclose(
        found.structure[:, :6].mean(axis=0), gaussian.structure[:, :6].mean(axis=0), 0.05
    )


def test_heights_that_the_spectrum_forbids_are_warned_of():
    with pytest.warns(ConvergenceWarning, match="do not go together"):
        fractal((64, 64), 0.9, cutoff=16, histogram=[0, 1], periodic=True, rng=0)


@pytest.mark.parametrize("rolloff", [None, 30])
@pytest.mark.parametrize("side", [192, 64])
def test_a_surface_like_another_keeps_its_slope_whatever_its_relief(rolloff, side):
    sample = fractal((192, 192), 0.8, rolloff=rolloff, skewness=0.3, kurtosis=2.8, rng=0)
    theirs = measure(sample)
    # A small piece without a roll-off can be nearly a tilted plane, which has no such histogram.
    may_warn, warned = side < 192 and not rolloff, 0
    for seed in range(1, 11 if may_warn else 4):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ConvergenceWarning)
            ours = measure(fractal((side, side), like=sample, rng=seed), level=False)
        warned += bool(said)
        assert said or ours.rms_curvature == pytest.approx(theirs.rms_curvature, rel=0.1)
        assert ours.skewness == pytest.approx(theirs.skewness, abs=0.01)
        assert side < 192 or ours.rms_height == pytest.approx(theirs.rms_height)
    assert warned <= 3 * may_warn


def test_plains_and_mountains_each_have_their_own_law():
    hills = np.tile(np.arange(256) >= 128, (128, 1))
    z = fractal((128, 256), 0.3 + 0.5 * hills, amplitude=0.1 + 1.9 * hills, draws=8, rng=0)
    for part, hurst, amplitude in ((z[..., :110], 0.3, 0.1), (z[..., 146:], 0.8, 2)):
        plain = fractal(part.shape[1:], hurst, amplitude=amplitude, draws=8, rng=1)
        for step in (1, 6):
            ours, theirs = (np.diff(v[:, ::step], 2, axis=1).std() for v in (part, plain))
            assert ours == pytest.approx(theirs, rel=0.1)
    assert np.diff(z[..., 126:130]).std() < 3


@settings(max_examples=6)
@given(
    st.sampled_from([1, 2]),
    st.sampled_from([0, -250, 10**12]),
    st.integers(0, 40),
    st.sampled_from([{}, {"rolloff": 50, "rms_height": 3}]),
)
def test_windows_of_one_seed_agree_exactly(ndim, start, shift, law):
    whole = fractal((60,) * ndim, origin=(start,) * ndim, rng=5, **law)
    part = fractal((20,) * ndim, origin=(start + shift,) * ndim, rng=5, **law)
    assert_array_equal(part, whole[(slice(shift, shift + 20),) * ndim])
    assert part.std() > 0


@pytest.mark.parametrize("law", [{}, {"periodic": True}, {"origin": (3, 4), "rolloff": 9}])
def test_an_executor_changes_no_draw(law):
    with ThreadPoolExecutor(2) as pool:
        shared = fractal((16, 20), draws=3, rng=0, executor=pool, **law)
    assert_array_equal(shared, fractal((16, 20), draws=3, rng=0, **law))


def test_many_control_points_get_the_dense_answer(monkeypatch):
    rng = np.random.default_rng(0)
    sites = np.transpose(np.divmod(rng.choice(1600, 400, replace=False), 40))
    options = {"sites": sites, "values": rng.normal(size=400), "rng": 0}
    dense = fractal((40, 40), **options)
    monkeypatch.setattr(ensemble, "_MOST_DENSE", 10)
    assert_allclose(fractal((40, 40), **options), dense, atol=1e-5)


def test_over_ten_thousand_control_points_are_passed_through():
    truth = fractal((210, 210), rng=0)
    sites = 2 * np.argwhere(np.ones((105, 105)))
    z = fractal((210, 210), sites=sites, values=truth[*sites.T], rng=1)
    assert_allclose(z[::2, ::2], truth[::2, ::2], atol=1e-4)
    assert np.diff(z).std() == pytest.approx(np.diff(truth).std(), rel=0.05)


def blocks(z, factor):
    return z.reshape(-1, factor, z.shape[1] // factor, factor).mean(axis=(1, 3))


@pytest.mark.parametrize("hurst", [0.4, 0.8])
def test_refining_keeps_block_means_and_voids_and_follows_the_roughness(hurst):
    hills = np.tile(np.arange(256) >= 128, (192, 1))
    truth = fractal(hills.shape, hurst, amplitude=0.1 + hills, rng=0)
    coarse = blocks(truth, 4)
    coarse[5:9, 20:24] = np.nan
    fine = refine(coarse, 4, rng=1)
    assert_allclose(blocks(fine, 4), coarse, atol=1e-10)
    for part in (np.s_[:, :110], np.s_[:, 146:]):
        ours, theirs = (np.nanstd(np.diff(z[part], 2)) for z in (fine, truth))
        assert ours == pytest.approx(theirs, rel=0.3)


def test_a_fault_stays_sharp_and_roughens_nothing():
    truth = fractal((96, 96), rng=0) + 200 * (np.arange(96) >= 50)
    fine = refine(blocks(truth, 4), 4, faults=[[(-1, 12), (25, 12)]], rng=0)
    steps = np.sqrt(np.mean(np.diff(fine) ** 2, axis=0))
    assert steps[49] == pytest.approx(200, rel=0.05)
    assert np.delete(steps, 49).max() < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rolloff": 4, "cutoff": 8}, "roll-off is the longer"),
        ({"rms_height": 1, "rms_slope": 1}, "cannot be combined"),
        ({"phases_only": True}, "periodic"),
        ({"in_expectation": True}, "give one"),
        ({"skewness": 2, "kurtosis": 4}, "must be above"),
        ({"cutoff": 1000, "periodic": True}, "no power"),
        ({"origin": (0, 0), "rms_height": 1}, "no rms height"),
        ({"origin": (0, 0), "periodic": True}, "cannot be combined"),
        ({"origin": (0.5, 0)}, "origin"),
        ({"amplitude": np.ones((3, 3))}, "of shape"),
        ({"spectrum": [[1, 2], [1, -1]]}, "negative"),
    ],
)
def test_a_specification_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fractal((16, 16), **options)
