"""The flags of `interpolate` for covariates, bounds, outliers, depth and time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gibbsfield import Grid, Raster, formats

GRID = Grid.from_region((0, 10, 0, 10), 1)


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 10, (2, 80))
    return {"x": x, "y": y, "t": np.sin(x / 3) + np.cos(y / 4) + rng.normal(0, 0.02, 80)}


def test_a_covariate_is_a_column_or_a_raster(run, survey):
    elevation = np.random.default_rng(1).normal(size=GRID.shape)
    survey["x"], survey["y"] = np.indices((9, 9)).reshape(2, -1)[:, :80] + 1.0
    survey["elev"] = elevation[*GRID.to_sites(survey["x"], survey["y"]).astype(int).T]
    survey["t"] = np.sin(survey["x"] / 3) - 6.5 * survey["elev"] + survey["t"] / 100
    formats.write_table("a.csv", survey)
    formats.write_raster("elev.tif", Raster(elevation, GRID))
    formats.write_table("at.csv", {"x": [0], "y": [10], "elev": elevation[:1, 0]})
    assert "-6.5" in run("interpolate a.csv --value t --covariates elev --at at.csv -o b.csv")
    run("interpolate a.csv --value t --covariates elev.tif --like elev.tif -o b.tif")
    on_grid = formats.read_raster("b.tif").values
    assert_allclose((on_grid + 6.5 * elevation)[2:9, 2:9], [np.sin(GRID.x[2:9] / 3)] * 7, atol=0.05)
    assert formats.read_points("b.csv", "mean").values == pytest.approx(on_grid[0, 0], abs=0.2)


def test_skewed_values_come_with_quantiles_and_chances(run, survey):
    formats.write_table("a.csv", survey | {"t": np.exp(survey["t"])})
    flags = "--transform log --max 7 --quantiles 0.1,0.9 --exceed 3 --roughness rough.tif"
    run(f"interpolate a.csv --spacing 1 -o b.tif {flags} --plot b.png")
    (low, high), mean = formats.read_frames("b_quantiles.tif").values, formats.read_raster("b.tif")
    chance = formats.read_raster("b_exceed.tif").values
    assert ((low > 0) & (low <= mean.values + 0.01) & (high <= 7)).all()
    assert (chance[low > 3] > 0.9).all()
    assert (chance[high < 3] < 0.1).all()
    assert formats.read_raster("rough.tif").values.min() > 0


def test_longitudes_may_run_past_a_whole_turn(run, survey):
    formats.write_table("a.csv", {"lon": survey["x"] + 355, "lat": survey["y"], "t": survey["t"]})
    formats.write_table("at.csv", {"lon": [-2, 2], "lat": [4, 4]})
    run("interpolate a.csv --at at.csv -o b.csv")
    assert_allclose(
        formats.read_points("b.csv", "mean").values, np.sin([1, 7 / 3]) + np.cos(1), atol=0.05
    )


def test_a_typo_is_named_by_its_line_unless_that_is_turned_off(run, survey):
    survey["t"][30] += 50
    formats.write_table("a.csv", survey)
    assert "line 32" in run("interpolate a.csv --spacing 1 -o b.tif")
    assert formats.read_raster("b.tif").values.max() < 2.5
    assert "line 32" not in run("interpolate a.csv --spacing 1 -o b.tif --keep-outliers")


def test_dates_give_slices_and_an_unused_time_is_pointed_out(run, survey):
    days = np.arange(80) % 9
    dates = [f"2020-03-0{day + 1}" for day in days]
    formats.write_table("a.csv", survey | {"t": survey["t"] + days, "date": dates})
    assert "--time date" in run("interpolate a.csv --value t --at a.csv -o b.csv")
    run(
        "interpolate a.csv --value t --time date --at-time 2020-03-02,2020-03-07 "
        "--spacing 2 -o b.npy"
    )
    assert np.median(np.diff(np.load("b.npy"), axis=0)) == pytest.approx(5, abs=0.1)
