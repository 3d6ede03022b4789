import json

import numpy as np
import pytest
from scipy import ndimage, stats

from mrf.errors import ConvergenceWarning, InputError
from mrf.metrology import measure
from samplers.fractals import fractal


def test_the_moments_of_one_wave_are_known():
    phase = 2 * np.pi * (3 * np.arange(64)[:, None] / 64 + 4 * np.arange(64) / 64)
    with pytest.warns(ConvergenceWarning, match="no power law"):
        found = measure(2 * np.sin(phase), spacing=0.5)
    number = 2 * np.pi * 5 / 32
    assert found.periodic
    assert (
        found.rms_height,
        found.rms_slope,
        found.rms_curvature,
        found.kurtosis,
    ) == pytest.approx((2**0.5, 2**0.5 * number, 2**0.5 * number**2 / 2, 1.5))


def test_a_piece_of_a_periodic_surface_has_the_whole_one_s_derivatives():
    z = fractal((256, 256), 0.5, periodic=True, rolloff=16, rng=0)
    whole, piece = measure(z), measure(z[:200, :230])
    assert (whole.periodic, piece.periodic) == (True, False)
    assert piece.rms_slope == pytest.approx(whole.rms_slope, rel=0.03)
    assert piece.rms_curvature == pytest.approx(whole.rms_curvature, rel=0.03)


def test_the_interval_covers_exact_brownian_motion():
    walks = np.random.default_rng(0).normal(size=(40, 2000)).cumsum(axis=1)
    intervals = np.array([measure(walk).hurst_interval for walk in walks])
    covered = np.sum((intervals[:, 0] < 0.5) & (intervals[:, 1] > 0.5))
    assert covered >= stats.binom.ppf(1e-3, 40, 0.95)
    assert np.median(np.diff(intervals)) < 0.25


def test_voids_a_tilt_and_a_step_change_little():
    z = fractal((200, 200), 0.8, rolloff=50, rng=0)
    plain, spoilt = measure(z), z + 300 * (np.arange(200) > 90) + 2.0 * np.arange(200)[:, None]
    spoilt[40:70, 30:80] = np.nan
    found = measure(spoilt)
    assert found.hurst == pytest.approx(plain.hurst, abs=found.hurst_error * 2)
    assert (found.rms_height, found.rms_slope) == pytest.approx(
        (plain.rms_height, plain.rms_slope), rel=0.1
    )
    assert (found.steps, found.tilt) == pytest.approx((200, 2), rel=0.05)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["voids"] == pytest.approx(
        0.0375
    )


@pytest.mark.parametrize("blur", [0, 3])
def test_noise_has_no_power_law(blur):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), blur)
    with pytest.warns(ConvergenceWarning, match="no power law"):
        assert "none: there is no power law" in str(measure(noise))


def test_a_bend_is_not_called_a_roll_off():
    def bent(f):
        return 1 / (f**2 + 0.04**2) ** 2 + 0.02 * f**-4 / (1 + (f / 0.01) ** 4) * 1e3

    assert measure(fractal((512, 512), spectrum=bent, periodic=True, rng=0)).rolloff is None


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        (np.ones((5, 40)), "12 nodes"),
        (np.ones((20, 1)) * np.arange(20), "plane"),
        ([np.nan], "void"),
    ],
)
def test_what_cannot_be_measured_is_refused(surface, message):
    with pytest.raises(InputError, match=message):
        measure(surface)
