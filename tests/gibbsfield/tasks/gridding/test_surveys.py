"""What surveys have: lines, typos, uneven roughness, covariates, bounds, depth and the globe."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import griddata
from scipy.spatial.distance import cdist

from gibbsfield import interpolate
from mrf.errors import ConvergenceWarning, InputError, InputWarning
from mrf.fitting.gap_check import GapCheck
from validation.oracles.kriging import ordinary_kriging


def matern(points, reach, rng):
    """A draw with unit variance, by dense algebra."""
    lags = 3**0.5 * cdist(points, points) / reach
    root = np.linalg.cholesky((1 + lags) * np.exp(-lags) + 1e-9 * np.eye(len(points)))
    return root @ rng.normal(size=len(points))


def survey(count, places, seed, reach=2.0, noise=0.05):
    """Data and places on a 10 x 10 square, each as (x, y, value)."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 10, (count + places, 2))
    table = np.vstack([points.T, matern(points, reach, rng) + rng.normal(0, noise, len(points))])
    return table[:, :count], table[:, count:]


def at_places(data, places, **options):
    return interpolate(tuple(data), at=tuple(places[:2]), **options)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def coverage(found, truth, some=slice(None)):
    return np.mean(abs(found.mean - truth)[some] < 1.96 * found.std[some])


def test_scattered_points_are_withheld_singly_and_foretell_the_error():
    data, places = survey(300, 400, 0)
    found = at_places(data, places)
    assert found.check.gaps == "single points"
    assert found.check.rmse == pytest.approx(rmse(found.mean - places[2]), rel=0.25)
    assert found.check.rmse < found.check.baseline_rmse
    assert "linear interpolation" in str(found)


def test_lines_that_each_share_an_error_are_withheld_whole():
    rng = np.random.default_rng(1)
    x, y = (v.ravel() for v in np.meshgrid(np.linspace(0, 10, 17), np.linspace(0, 10, 90)))
    line = np.round(x * 1.6).astype(int)
    x = x + rng.normal(0, 0.01, x.size)
    z = matern(np.c_[x, y], 2.0, rng) + rng.normal(0, 0.15, 17)[line]
    kept = line % 2 == 0
    found = interpolate((x[kept], y[kept], z[kept]), at=(x[~kept], y[~kept]))
    linear = griddata((x[kept], y[kept]), z[kept], (x[~kept], y[~kept]))
    assert found.check.gaps == "lines"
    assert rmse(found.mean - z[~kept]) < 1.05 * np.nanmean((linear - z[~kept]) ** 2) ** 0.5
    assert coverage(found, z[~kept]) > 0.85


def test_a_smooth_slope_without_noise_is_followed():
    x, y = np.reshape(np.meshgrid(1000 * np.arange(10.0), 1000 * np.arange(10.0)), (2, -1))
    found = interpolate((x, y, x / 100 + 5 * np.sin(y / 2000)), at=([4500], [3500]))
    assert found.mean == pytest.approx([45 + 5 * np.sin(1.75)], abs=0.01)


def test_a_model_that_loses_to_linear_interpolation_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="linear interpolation"):
        found = at_places(*survey(300, 100, 2), noise=30.0, amplitude=0.01)
    assert found.check.loses


def test_a_loss_by_chance_is_no_loss():
    values, ours = np.zeros(20), np.r_[3.0, np.full(19, 0.9)]
    check = GapCheck("single points", values, ours, np.ones(20), np.ones(20), "linear")
    assert check.rmse > check.baseline_rmse
    assert not check.loses
    assert replace(check, mean=ours + 1).loses


def test_the_map_hardly_moves_when_a_few_rows_go_or_all_come_twice():
    data, places = survey(400, 200, 3)
    whole = at_places(data, places)
    fewer, twice = at_places(data[:, 4:], places), at_places(np.tile(data, 2), places)
    assert np.median(abs(fewer.mean - whole.mean) / whole.std) < 0.03
    assert np.median(fewer.std / whole.std) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose([twice.mean, twice.std], [whole.mean, whole.std], atol=1e-8)


@pytest.mark.parametrize("cut", ["faults", "creases"])
def test_a_cut_in_one_corner_leaves_the_far_side(cut):
    data, places = survey(250, 300, 4)
    places = places[:, places[:2].min(axis=0) > 5]
    plain = at_places(data, places)
    found = at_places(data, places, **{cut: [[(-1, 1.2), (0.8, 0.4)]]})
    assert rmse((found.mean - plain.mean) / plain.std) < 0.2
    assert rmse(np.log(found.std / plain.std)) < 0.15


def test_error_bars_and_draws_follow_the_roughness():
    data, places = survey(900, 600, 5, reach=0.7, noise=0.01)
    for table in (data, places):
        table[2] *= 10 ** (np.tanh(table[0] - 5) / 2)
    found = at_places(data, places, draws=4, rng=0)
    plain, hills = places[0] < 3, places[0] > 7
    for values in (found.roughness, found.std, (found.draws - found.mean).std(axis=0)):
        assert 5 < values[hills].mean() / values[plain].mean() < 20
    assert coverage(found, places[2], hills) > 0.88
    fixed = at_places(data, places, stationary=True)
    assert np.ptp(fixed.roughness) == 0
    assert coverage(fixed, places[2], hills) < 0.88


def test_a_slipped_decimal_point_is_named_and_played_down():
    data, places = survey(200, 200, 6)
    data[2] += 20
    clean, slipped = at_places(data, places), data.copy()
    slipped[2, 17] *= 10
    with pytest.warns(InputWarning, match="contradict"):
        found = at_places(slipped, places)
    assert (clean.outliers, found.outliers) == ((), (17,))
    assert rmse((found.mean - clean.mean) / clean.std) < 0.3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        trusting = at_places(slipped, places, robust=False)
    assert not trusting.outliers
    assert rmse(trusting.mean - clean.mean) > 0.5


def test_a_peak_that_several_readings_support_stays():
    data, _ = survey(200, 0, 7)
    peak = np.array([[5, 5.1, 4.9, 5, 5.05], [5, 5, 5.05, 5.1, 4.9], [30, 28, 27, 28.5, 27.5]])
    found = at_places(np.hstack([data, peak]), peak[:, :1])
    assert not set(found.outliers) & set(range(200, 205))
    assert found.mean[0] > 25


def test_covariates_give_universal_kriging_with_their_coefficients():
    data, places = survey(150, 60, 8)
    own = np.random.default_rng(8).normal(size=210) + 2.0 * (np.arange(210) >= 150)
    data[2] += 3 * own[:150]
    covariates = {"own": (own[:150], own[150:])}
    found = at_places(data, places, covariates=covariates, trend="level", stationary=True)
    points, targets = (np.c_[-table[1], table[0]] for table in (data, places))  # down, across
    mean, std = ordinary_kriging(found.model, points, data[2], targets, own[:, None])
    assert abs(found.mean - mean).max() < 0.05 * std.min()
    np.testing.assert_allclose(found.std, np.hypot(std, found.model.noise), rtol=0.01)
    value, error = found.coefficients["own"]
    assert abs(value - 3) < 3 * error < 0.2


def test_intervals_hold_beyond_the_data_on_a_steep_slope():
    held = []
    for seed in range(4):
        data, places = survey(200, 100, seed, reach=1.0)
        data = data[:, data[0] < 5]
        places = places[:, places[0] > 6]
        for table in (data, places):
            table[2] += 10 * table[0] - 4 * table[1]
        held.append(coverage(at_places(data, places), places[2]))
    assert np.mean(held) > 0.85


def test_bounds_hold_for_the_mean_the_quantiles_and_every_draw():
    data, _ = survey(150, 0, 9)
    data[2] = (0.5 + 0.6 * data[2]).clip(0, 1)
    found = interpolate(tuple(data), spacing=0.4, minimum=0, maximum=1, draws=5, rng=0)
    for values in (found.mean, found.draws, found.quantile(0.01), found.quantile(0.99)):
        assert 0 <= values.min() < values.max() <= 1
    assert not found.exceedance(1.0).any()


def test_the_logarithm_gives_lognormal_results():
    data, places = survey(150, 50, 10)
    logs = at_places(data, places)
    data[2] = np.exp(data[2])
    found, law = (
        at_places(data, places, transform="log"),
        stats.lognorm(logs.std, 0, np.exp(logs.mean)),
    )
    np.testing.assert_allclose([found.mean, found.std], [law.mean(), law.std()], rtol=1e-3)
    np.testing.assert_allclose(found.quantile(0.9), law.ppf(0.9), rtol=1e-3)
    np.testing.assert_allclose(found.exceedance(2.0), law.sf(2.0), atol=1e-3)
    data[2, 3] = -1
    with pytest.raises(InputError, match="log"):
        at_places(data, places, transform="log")


def test_on_the_globe_the_seam_closes_and_a_pole_has_one_value():
    rng = np.random.default_rng(11)
    lon, lat = rng.uniform(20, 380, 300), np.degrees(np.arcsin(rng.uniform(-1, 1, 300)))
    a, b = np.radians([lon, lat])
    values = matern(np.c_[np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)], 0.6, rng)
    places = [-180, 180, 20.001, 379.999, 0, 123, 250], [10, 10, -30, -30, 90, 90, 90]
    found = interpolate((lon, lat, values), at=places, crs="EPSG:4326")
    np.testing.assert_allclose(found.mean[[0, 2, 4, 5]], found.mean[[1, 3, 5, 6]], atol=1e-3)
    wrapped = interpolate(((lon + 180) % 360 - 180, lat, values), at=places, crs="EPSG:4326")
    assert abs(wrapped.mean - found.mean).max() < 0.05 * found.std.min()


@pytest.mark.parametrize(("name", "unit"), [("z", 1e-3), ("time", 1e4)])
def test_a_further_coordinate_gets_its_own_scale(name, unit):
    rng = np.random.default_rng(12)
    points = rng.uniform(0, 10, (600, 3))
    values, (x, y, w) = matern(points, 3.0, rng), points.T * [[1], [1], [unit]]
    data, places = (x[:400], y[:400], values[:400]), (x[400:], y[400:])
    found = interpolate(data, at=places, **{name: (w[:400], w[400:])})
    assert dict(found.model.stretches)[name] * unit == pytest.approx(1, rel=0.3)
    assert rmse(found.mean - values[400:]) < 0.4 * rmse(
        interpolate(data, at=places).mean - values[400:]
    )
    assert coverage(found, values[400:]) > 0.88
    slices = interpolate(data, spacing=2, model=found.model, **{name: (w[:400], w[:2])})
    assert slices.mean.shape == (2, *slices.grid.shape)


def test_typos_of_every_size_are_found_under_a_strong_covariate():
    data, places = survey(200, 50, 13)
    own = np.random.default_rng(13).normal(size=250)
    data[2] += 3 * own[:200]
    data[2, [5, 50, 90, 150]] += [1e4, 300, 20, 4]
    with pytest.warns(InputWarning, match="contradict"):
        found = at_places(data, places, covariates={"own": (own[:200], own[200:])})
    assert found.outliers == (5, 50, 90, 150)
    assert rmse(found.mean - places[2] - 3 * own[200:]) < 0.3


@pytest.mark.parametrize(("at", "where"), [(3, "data"), (42, "places")])
def test_a_code_for_no_data_in_a_covariate_is_pointed_out(at, where):
    (data, places), own = survey(40, 5, 14), np.random.default_rng(14).normal(size=45)
    own[at] = -9999
    with pytest.warns(InputWarning, match=f"-9999 at 1 of the {where}"):
        at_places(data, places, covariates={"own": (own[:40], own[40:])})


def test_a_small_survey_round_the_pole():
    (x, y, values), _ = survey(60, 0, 15, reach=6.0)
    lon, lat = np.degrees(np.arctan2(y - 5, x - 5)), 90 - np.hypot(x - 5, y - 5) / 50
    found = interpolate((lon, lat, values), at=(lon[:5], lat[:5]), crs="EPSG:4326")
    np.testing.assert_allclose(found.mean, values[:5], atol=0.15)


def test_a_noise_in_the_wrong_units_for_the_logarithm_is_refused():
    data, places = survey(30, 5, 16)
    data[2] = 1000 + 100 * data[2]
    with (
        pytest.raises(InputError, match="that of the logarithm"),
        warnings.catch_warnings(action="ignore"),
    ):
        at_places(data, places, transform="log", noise=50)
