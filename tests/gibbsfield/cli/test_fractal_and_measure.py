import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import gibbsfield
from gibbsfield import Grid, Raster, formats
from gibbsfield.cli import fractal as command
from samplers.fractals import windows

UTM = Grid((40, 50), (30, 0, 5e5, 0, -30, 4e6), "EPSG:32612")


def test_a_surface_in_metres_measures_as_it_was_asked_for(run):
    law = "--spacing 2e-7 --periodic --rolloff 1e-5 --cutoff 8e-7 --rms-slope 0.1 --hurst 0.8"
    assert "slope 0.1," in run(f"fractal --size 256 {law} --seed 1 -o a.tif --plot a.png")
    found = json.loads(run("measure a.tif --json -o spectrum.csv --plot m.png"))
    assert found["rms_slope"] == pytest.approx(0.1)
    assert (found["rolloff"], found["cutoff"]) == pytest.approx((1e-5, 8e-7), rel=0.2)
    assert found["hurst_interval"][0] < 0.8 < found["hurst_interval"][1]
    for source in ("--spectrum spectrum.csv --spacing 2e-7 --size 256", "--like a.tif"):
        run(f"fractal {source} --periodic --seed 2 -o b.tif")
        assert gibbsfield.measure(formats.read_raster("b.tif")).rms_slope == pytest.approx(
            0.1, 0.06
        )


@pytest.mark.parametrize("suffix", ["tif", "nc", "png", "raw", "obj", "ply", "stl"])
def test_a_file_records_the_seed_that_makes_it_again(run, suffix):
    seed = run(f"fractal --size 12 --hurst 0.35 -o a.{suffix}").split("seed ")[1].split()[0]
    content = b"".join(path.read_bytes() for path in Path().glob("a.*"))
    assert seed.encode() in content
    assert b"0.35" in content
    run(f"fractal --size 12 --hurst 0.35 --seed {seed} -o b.{suffix}")
    assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()


def test_a_raw_height_map_is_plain_levels_that_read_back_in_place(tmp_path):
    heights = gibbsfield.fractal(UTM.shape, rng=0).values
    heights[3, 4] = np.nan
    formats.write_raster(tmp_path / "a.r16", Raster(heights, UTM))
    levels = np.fromfile(tmp_path / "a.r16", "<u2").reshape(UTM.shape)
    assert (levels.argmax(), levels.max()) == (np.nanargmax(heights), 65535)
    found = formats.read_raster(tmp_path / "a.r16")
    assert_allclose(found.values, heights, atol=1e-3)
    assert found.grid.matches(UTM)
    assert rasterio.CRS.from_user_input(found.grid.crs).to_epsg() == 32612


def test_a_solid_is_watertight_and_faces_outwards_round_a_void(tmp_path):
    heights = np.full(UTM.shape, 7.0)
    heights[10:14, 10:20] = np.nan
    formats.write_raster(tmp_path / "a.stl", Raster(heights, UTM), solid=True)
    facets = np.fromfile(tmp_path / "a.stl", [("v", "<f4", (4, 3)), ("_", "<u2")], offset=84)["v"]
    corners = facets[:, 1:].astype(float)
    edges = Counter((*t[k - 1], *t[k]) for t in corners.tolist() for k in range(3))
    assert all(count == 1 == edges[edge[3:] + edge[:3]] for edge, count in edges.items())
    area = 900 * (39 * 49 - 5 * 11 + 2)
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(area * np.ptp(corners[..., 2]), 1e-5)


@pytest.mark.parametrize("suffix", ["tif", "npy"])
def test_windows_make_the_same_file_and_have_their_own_place(run, monkeypatch, suffix):
    monkeypatch.setitem(windows.WINDOW_SIDES, 2, 32)
    monkeypatch.setattr(command, "_MOST_IN_MEMORY", 1000)
    assert "by window" in run(
        f"fractal --size 70x90 --spacing 5 --seed 3 -o a.{suffix} --plot a.png"
    )
    whole, part = (
        formats.read_raster(f"a.{suffix}"),
        gibbsfield.fractal(20, spacing=5, origin=(30, 25), rng=3),
    )
    assert_array_equal(whole.values[30:50, 25:45], part.values)
    assert part.grid.region == (125, 220, -245, -150)


def test_a_refined_terrain_keeps_its_place_and_its_means(run):
    coarse = 900 + gibbsfield.fractal(UTM.shape, rng=0).values
    formats.write_raster("a.tif", Raster(coarse, UTM))
    run("fractal --refine a.tif --factor 3 -o b.tif")
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert (after.bounds, after.crs) == (before.bounds, before.crs)
        assert_allclose(after.read(1).reshape(40, 3, 50, 3).mean(axis=(1, 3)), coarse)
    assert "cannot be combined with --periodic" in run(
        "fractal --refine a.tif --periodic -o c.tif", 1
    )


def test_rasters_of_roughness_and_masks_give_the_grid(run):
    hills = np.tile(np.arange(50) >= 25, (40, 1))
    formats.write_raster("rough.tif", Raster(0.1 + 5 * hills, UTM))
    formats.write_raster("mask.tif", Raster(1.0 * np.tri(40, 50, 30), UTM))
    run("fractal --amplitude rough.tif --mask mask.tif --seed 0 -o a.tif")
    found = formats.read_raster("a.tif")
    assert found.grid.matches(UTM)
    assert_array_equal(np.isfinite(found.values), np.tri(40, 50, 30))
    steps = np.diff(found.values, 2, axis=0)
    assert np.nanstd(steps[:, 30:]) / np.nanstd(steps[:, :20]) == pytest.approx(51, rel=0.25)


@pytest.mark.parametrize("form", ["heights", "distances", "gaps", "ours", "npy"])
def test_a_profile_is_measured_however_it_is_saved(run, form):
    profile = gibbsfield.fractal((1, 2000), 0.6, spacing=0.5, rolloff=40, rms_slope=0.3, rng=0)
    rows, flags = np.c_[profile.grid.x, profile.values[0]], ""
    if form == "ours":
        formats.write_raster("p.csv", profile)
    elif form == "npy":
        np.save("p.npy", rows)
    elif form == "heights":
        np.savetxt("p.csv", rows[:, 1], header="height", comments="")
        flags = "--spacing 0.5"
    else:
        np.savetxt("p.csv", np.delete(rows, np.s_[500 : 500 + 40 * (form == "gaps")], 0))
    found = json.loads(run(f"measure {next(Path().glob('p.*'))} --json {flags}"))
    assert found["rms_slope"] == pytest.approx(0.3, rel=0.02)
    assert found["voids"] == pytest.approx(0.02 * (form == "gaps"))


def test_the_named_column_of_a_profile_is_the_one_measured(run):
    heights, load = np.random.default_rng(0).normal(size=(2, 2000)).cumsum(axis=1) * [[2e-3], [5]]
    formats.write_table("p.csv", {"distance": np.arange(2000), "height": heights, "load": load})
    for name, values in (("height", heights), ("load", load)):
        run(f"measure p.csv --variable {name} --no-level -o p.json")
        found = json.loads(Path("p.json").read_text())
        assert found["rms_height"] == pytest.approx(values.std(), rel=1e-3)
    assert "as x and y, not as heights" in run("measure p.csv")


def test_a_volume_s_cells_are_in_the_units_of_its_values(run):
    values = np.random.default_rng(0).normal(size=(16, 16, 16))
    grid = Grid((16, 16), UTM.transform, UTM.crs)
    formats.write_raster("v.tif", Raster(values, grid, attributes={"units": "mm"}))
    slopes = []
    for flags in ("", "--spacing 30000"):
        run(f"measure v.tif --volume -o v.json {flags}")
        slopes.append(json.loads(Path("v.json").read_text())["rms_slope"])
    assert slopes[0] == pytest.approx(slopes[1])


def test_slopes_in_degrees_are_by_the_metre_and_labels_give_the_cells():
    z = gibbsfield.fractal(64, region=(10, 10.2, 60, 60.1), crs="EPSG:4326", rms_slope=0.2, rng=0)
    metres = 111_195 * abs(z.grid.affine[4])
    assert gibbsfield.measure(z.values, spacing=metres).rms_slope == pytest.approx(0.2, rel=1e-3)
    assert gibbsfield.measure(z.to_xarray().T).rms_slope == pytest.approx(0.2, rel=1e-3)


def test_a_window_of_one_row_is_no_profile():
    whole, row = (gibbsfield.fractal((n, 30), origin=(4, 5), rolloff=9, rng=3) for n in (6, 1))
    assert_array_equal(row.values, whole.values[:1])


def test_stated_units_an_index_and_a_turned_grid_are_heeded():
    z = gibbsfield.fractal(128, spacing=50, anisotropy=(40, 3), rms_slope=0.1, rng=0)
    labelled = z.to_xarray().assign_attrs(units="m")
    in_km = labelled.assign_coords(
        {d: (d, labelled[d].data / 1e3, {"units": "km"}) for d in labelled.dims}
    )
    assert gibbsfield.measure(in_km).rms_slope == pytest.approx(0.1)
    assert gibbsfield.measure(labelled[0].to_series()).spacing == pytest.approx([50])
    turned = np.multiply(50, [0.75**0.5, 0.5, 0, 0.5, -(0.75**0.5), 0])
    found = gibbsfield.measure(Raster(z.values, Grid(z.grid.shape, turned)))
    assert found.angle == pytest.approx(70, abs=3)


def test_a_transect_s_spectrum_is_not_taken_for_a_surface_s(run):
    steps, heights = np.arange(500.0), gibbsfield.fractal((1, 500), rng=0).values[0]
    formats.write_table("a.csv", {"x": 3 * steps, "y": 9 - 4 * steps, "z": heights})
    formats.write_table("b.csv", {"height": heights, "distance": 5 * steps})
    one, other = (json.loads(run(f"measure {n}.csv --json -o s.csv")) for n in "ab")
    assert (one["spacing"], one["rms_slope"]) == (
        [pytest.approx(5)],
        pytest.approx(other["rms_slope"]),
    )
    assert "spectrum in 1-D" in run("fractal --spectrum s.csv -o c.tif", 1)


def test_points_too_close_for_the_cut_off_are_warned_of(run):
    formats.write_table("a.csv", {"x": np.arange(20, 26), "y": [9] * 6, "z": [0, 2, -1, 1, 0, 2]})
    assert "too close" in run(
        "fractal --size 64 --points a.csv --cutoff 20 --rms-height 1 -o a.tif"
    )
