import numpy as np
import pytest
import rasterio

import gibbsfield
from gibbsfield import Grid, Raster, formats
from validation.studies import STUDIES, Claim, Findings
from validation.table import Table


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_points(path, count=40):
    x, y = np.random.default_rng(0).uniform(0, 20, (2, count))
    formats.write_table(path, {"x": x, "y": y, "height": y + np.sin(x)})
    return x, y, y + np.sin(x)


def test_the_demo_needs_no_data(cli, tmp_path):
    result = cli("demo", "-o", "tour")
    assert "SparseKL" in result.stdout
    assert {path.name for path in (tmp_path / "tour").iterdir()} == {"terrain.png", "track.png"}


def test_a_fractal_repeats_and_passes_through_its_points(cli, tmp_path):
    (tmp_path / "p.csv").write_text("x,y,z\n3,0,5\n10,8,-2\n")
    (tmp_path / "f.txt").write_text("6.5 -1\n6.5 5\n")
    for name in ("a.npy", "b.tif"):
        cli(
            "fractal",
            "--size",
            "9x14",
            "--points",
            "p.csv",
            "--faults",
            "f.txt",
            "--seed",
            1,
            "-o",
            name,
            "--plot",
            "f.png",
        )
    found = np.load("a.npy")
    np.testing.assert_array_equal(found, formats.read_raster("b.tif").values)
    np.testing.assert_allclose(found[[8, 0], [3, 10]], [5, -2])


def test_a_grid_lies_north_up_in_the_right_place(cli):
    write_points("p.csv")
    flags = (
        "--spacing",
        1,
        "--region",
        "0/20/0/20",
        "--crs",
        "EPSG:32632",
        "--std",
        "s.asc",
        "--draws",
        2,
    )
    cli("interpolate", "p.csv", "-o", "g.tif", *flags, "--plot", "g.png")
    with rasterio.open("g.tif") as grid:
        assert grid.crs.to_epsg() == 32632
        assert grid.transform.e < 0
        assert next(grid.sample([(10, 15)]))[0] == pytest.approx(15 + np.sin(10), abs=1)
    assert formats.read_frames("g_draws.tif").values.shape == (2, 21, 21)


def test_places_get_the_function_s_answer(cli, tmp_path):
    points = write_points("p.csv")
    (tmp_path / "at.csv").write_text("name;X;Y\na;1,5;2\nb;9;9\n")
    cli("interpolate", "p.csv", "--value", "HEIGHT", "--at", "at.csv", "-o", "out.csv")
    table, expected = (
        np.genfromtxt("out.csv", delimiter=",", names=True),
        gibbsfield.interpolate(points, at=([1.5, 9], [2, 9])),
    )
    assert table.dtype.names == ("x", "y", "mean", "std")
    np.testing.assert_allclose([table["mean"], table["std"]], [expected.mean, expected.std])


STEP = np.tile(np.arange(32) > 14, (32, 1))
HOLES = np.where(np.random.default_rng(0).random(STEP.shape) < 0.3, STEP, np.nan)


@pytest.mark.parametrize("flags", ["--find-edges", "--guide guide.png"])
def test_edges_and_guides_from_files(cli, flags):
    np.save("holes.npy", HOLES)
    formats.write_image("guide.png", STEP)
    cli(*f"interpolate holes.npy -o out.pfm --edges e.npy --regions r.npy {flags}".split())
    assert abs(formats.read_raster("out.pfm").values - STEP).mean() < 0.01
    assert np.load("e.npy")[:, 14:16].mean() > 0.8
    assert len(np.unique(np.load("r.npy"))) == 2


def test_tiles_from_files(cli):
    np.save("holes.npy", HOLES)
    cli("interpolate", "holes.npy", "-o", "tiled.npy", "--tile", 16)
    assert np.isfinite(np.load("tiled.npy")).all()
    assert ((np.load("tiled.npy") == HOLES) | np.isnan(HOLES)).all()


def test_a_georeferenced_guide_gives_points_their_grid(cli):
    grid = Grid.from_region((100, 162, 500, 562), 2, "EPSG:32632")
    formats.write_raster("guide.tif", Raster(STEP, grid))
    formats.write_table("p.csv", {"x": [104, 150], "y": [510, 550], "z": [3, 7]})
    cli("interpolate", "p.csv", "--guide", "guide.tif", "-o", "out.tif")
    found = formats.read_raster("out.tif")
    assert found.grid.matches(grid)
    np.testing.assert_allclose(found.values, 3 + 4 * STEP, atol=1e-3)


def test_a_grid_a_mask_and_a_fault_from_files(cli, tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 9, (2, 30))
    formats.write_table("p.csv", {"x": x, "y": y, "z": 10.0 * (x > 4.5)})
    grid, inside = Grid.from_region((0, 9, 0, 9), 1), np.tri(10)
    formats.write_raster("m.tif", Raster(255 * inside, grid))
    (tmp_path / "f.txt").write_text("4.5 -1\n4.5 10\n")
    cli(
        "interpolate",
        "p.csv",
        "--like",
        "m.tif",
        "--mask",
        "m.tif",
        "--faults",
        "f.txt",
        "-o",
        "g.npy",
    )
    np.testing.assert_allclose(np.load("g.npy"), np.where(inside, 10 * (grid.x > 4.5), np.nan))


def test_places_keep_their_columns_beside_the_draws(cli, tmp_path):
    write_points("p.csv", 15)
    (tmp_path / "at.csv").write_text("name,x,y,mean\na,1,2,7\nb,9,9,8\n")
    flags = "--keep-columns", "--draws", 1, "--plot", "at.png"
    cli("interpolate", "p.csv", "--at", "at.csv", "-o", "out.csv", *flags)
    header, first, _ = (tmp_path / "out.csv").read_text().splitlines()
    assert header == "x,y,mean,std,draw_1,name,given_mean"
    assert first.endswith(",a,7")
    assert formats.read_image("at.png").std() > 0


@pytest.mark.parametrize("name", ["luxembourg_elev.tif", "meuse_grid.asc"])
def test_real_voids_are_filled_in_place(cli, data, name):
    cli("interpolate", data / "dem" / name, "-o", "out.tif")
    before, after = formats.read_raster(data / "dem" / name), formats.read_raster("out.tif")
    assert after.grid.matches(before.grid)
    np.testing.assert_array_equal(
        np.where(np.isnan(before.values), after.values, before.values), after.values
    )
    assert np.isfinite(after.values).all()


def test_real_lidar_lies_on_its_ground_points(cli, data):
    cli(
        "interpolate",
        data / "dem" / "nebraska_lot.las",
        "--classes",
        2,
        "--spacing",
        0.5,
        "-o",
        "out.tif",
    )
    points = formats.read_points(data / "dem" / "nebraska_lot.las", classes=[2])
    with rasterio.open("out.tif") as grid:
        heights = np.ravel(list(grid.sample(zip(points.x[::20], points.y[::20], strict=True))))
    assert np.median(abs(heights - points.values[::20])) < 0.15 * points.values.std()


def test_tracking_keeps_coordinates_the_outside_and_gaps_in_time(cli):
    xarray = pytest.importorskip("xarray")
    values = np.add.outer([0.0, 1, 2, 5], gibbsfield.fractal(8, rng=0).values)
    values[np.random.default_rng(0).random(values.shape) < 0.5], values[:, :2, :3] = np.nan, -9999
    coordinates = {"time": [0, 1, 2, 5], "lat": np.arange(8.0), "lon": 10 + np.arange(8.0)}
    array = xarray.DataArray(values, coordinates, name="t", attrs={"missing_value": -9999.0})
    array.to_netcdf("in.nc", encoding={"t": {"_FillValue": None}})
    cli("track", "in.nc", "-o", "out.nc", "--std", "std.npy", "--smooth", "--plot", "t.png")
    np.testing.assert_array_equal(np.isnan(np.load("std.npy")), values == -9999)
    with xarray.open_dataarray("out.nc") as found:
        assert found.coords.equals(array.coords)
        np.testing.assert_array_equal(np.isnan(found), values == -9999)


def test_tracking_takes_a_mask_a_noise_and_a_drift(cli):
    np.save("in.npy", np.random.default_rng(0).normal(size=(3, 5, 5)))
    np.save("mask.npy", np.tri(5))
    flags = "--mask", "mask.npy", "--noise", 0.25, "--drift", "1/-2"
    told = cli("track", "in.npy", "-o", "out.npy", *flags).stdout
    assert "noise std 0.25" in told
    assert "drift 1.00 rows and -2.00 columns" in told
    assert (np.isfinite(np.load("out.npy")) == np.tri(5)).all()


def test_tracking_forecasts_and_resumes_under_a_mask_of_the_file_s_own(cli):
    xarray = pytest.importorskip("xarray")
    values, sea = np.random.default_rng(0).normal(size=(6, 4, 5)).cumsum(axis=0), np.tri(4, 5, 2)
    places = {"lat": np.arange(4.0), "lon": np.arange(5.0)}

    def write(name, frames, times, units):
        variables = {
            "t": (("lon", "time", "lat"), frames.transpose(2, 0, 1)),
            "sea": (("lat", "lon"), sea),
        }
        xarray.Dataset(variables, places | {"time": ("time", times, {"units": units})}).to_netcdf(
            name
        )

    write("a.nc", values[:4], [0, 1, 2, 3], "days since 2000-01-01")
    write("b.nc", values[4:5], [24], "hours since 2000-01-04")
    write("c.nc", values[5:], [0], "hours since 2000-01-07")
    flags = "--mask", "sea", "--state", "state.npz", "--forecast", 2
    cli("track", "a.nc", "-o", "a_out.nc", "--std", "a_std.tif", *flags)
    model = gibbsfield.track(formats.read_frames("a.nc"), mask=sea).model
    whole = gibbsfield.track(values, times=[0, 1, 2, 3, 4, 6], mask=sea, model=model, forecast=2)
    first = formats.read_frames("a_out.nc")
    np.testing.assert_array_equal(first.times, range(6))
    np.testing.assert_allclose(first.values[:4], whole.mean[:4], atol=1e-8)
    np.testing.assert_allclose(formats.read_frames("a_std.tif").values[:4, ::-1], whole.std[:4])
    cli("track", "b.nc", "c.nc", "-o", "out.nc", "--plot", "out.png", *flags)
    later = formats.read_frames("out.nc")
    np.testing.assert_array_equal(later.times, [24, 72, 96, 120])
    np.testing.assert_allclose(later.values, whole.mean[4:], atol=1e-8)
    assert "nothing to do" in cli("track", "c.nc", "-o", "x.nc", *flags[:4], status=1).stderr


def test_flow_writes_the_function_s_answer(cli):
    image = gibbsfield.fractal(17, rng=0).values
    np.save("a.npy", image[:, 1:])
    np.save("b.npy", image[:, :-1])
    cli("flow", "a.npy", "b.npy", "-o", "f.npy", "--std", "s.flo", "--plot", "f.png")
    expected = gibbsfield.flow([image[:, 1:], image[:, :-1]])
    np.testing.assert_array_equal(np.load("f.npy"), expected.mean)
    np.testing.assert_allclose(formats.read_flo("s.flo"), expected.std, rtol=1e-6)
    assert formats.read_image("f.png").std() > 0


def test_studies_are_listed_and_write_their_pages(cli, tmp_path):
    listed = cli("study").stdout
    assert all(name in listed for name in STUDIES)
    assert "DOES NOT HOLD" in cli("study", "spectra", "-o", "out").stdout
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".html", ".png", ".csv"}


def test_text_stays_text_in_a_study_of_one_s_own(tmp_path):
    table = Table({"name": ["=1+1", "<b>"]})
    gibbsfield.study(
        Findings("../A <i>", "", [], {"t": table}, [Claim("<script>", "", True)]), tmp_path
    )
    page = (tmp_path / "a-i.html").read_text()
    assert not any(tag in page for tag in ("<i>", "<b>", "<script>"))
    assert "\n=" not in (tmp_path / "a-i-t.csv").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fractal --size 8 -o out.doc", "extension"),
        ("fractal --size 9999999 -o out.npy", "GB"),
        ("fractal --size 8 --faults bad.txt -o out.npy", "bad.txt, line 3"),
        ("interpolate void.tif -o out.tif", "all void"),
        ("interpolate void.tif -o void.tif", "is an input"),
        ("fractal --size big -o out.npy", "--size must be N or ROWSxCOLS, not 'big'"),
        ("interpolate void.tif --at bad.txt --std s.csv -o out.csv", "drop --std"),
        ("interpolate void.tif --edges e.tif -o out.tif", "need --find-edges or --guide"),
        ("interpolate void.tif --tile 16 --draws 1 -o out.tif", "--draws does not go with --tile"),
        ("interpolate void.tif --workers 2 --scheduler here -o out.tif", "not both"),
        ("sample bad.txt --exact --sweeps 9 -o out.MAR", "--exact does not sample"),
        ("study nonsense", "nine-points"),
        ("track absent.npy -o out.npy", "no such file"),
        ("flow bad.txt bad.txt -o out.flo", "bad.txt"),
    ],
)
def test_bad_input_gives_one_message_and_no_output(cli, tmp_path, words, cause):
    (tmp_path / "bad.txt").write_text("0 0\n1 1\n2\n")
    formats.write_raster("void.tif", Raster(np.full((3, 3), np.nan), Grid((3, 3))))
    result = cli(*words.split(), status=1)
    assert cause in result.stderr.splitlines()[-1]
    assert {path.name for path in tmp_path.iterdir()} == {"bad.txt", "void.tif"}


@pytest.mark.parametrize(
    ("name", "deep_flow"), [("RubberWhale", 0.120), ("Dimetrodon", 0.085), ("Venus", 0.281)]
)
def test_real_flow_is_within_deep_flow_s_error(cli, data, tmp_path, name, deep_flow):
    folder = data / "flow" / name
    cli("flow", folder / "frame10.png", folder / "frame11.png", "-o", tmp_path / "f.flo")
    found, truth = (formats.read_flo(path) for path in (tmp_path / "f.flo", folder / "flow10.flo"))
    assert np.nanmean(np.linalg.norm(found - truth, axis=-1)) < deep_flow
