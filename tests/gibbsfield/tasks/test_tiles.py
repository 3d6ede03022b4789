import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import gibbsfield
from gibbsfield import Grid, Raster, formats
from mrf.errors import InputError, InputWarning, UndeterminedWarning

MODEL = gibbsfield.SurfaceModel(1.0, 1, 4)


@pytest.mark.parametrize("suffix", [".tif", ".npy"])
def test_seams_are_under_a_twentieth_of_a_deviation(tmp_path, suffix):
    values = gibbsfield.fractal((90, 130), rng=0).values
    values[np.random.default_rng(0).random(values.shape) < 0.6] = values[25:55, 50:85] = np.nan
    raster = Raster(values, Grid(values.shape, (30, 0, 5e5, 0, -30, 4e6), "EPSG:32632"))
    source, mean, std = (tmp_path / f"{name}{suffix}" for name in ("in", "mean", "std"))
    formats.write_raster(source, raster)
    model = gibbsfield.fill_in_tiles(source, mean, std=std, tile=40)
    whole = gibbsfield.interpolate(formats.read_raster(source), model=model)
    assert (abs(formats.read_raster(mean).values - whole.mean) <= 0.05 * whole.std).all()
    np.testing.assert_allclose(formats.read_raster(std).values, whole.std, rtol=0.05)
    assert formats.read_grid(mean).matches(whole.grid)


def test_full_tiles_are_copied_and_those_out_of_reach_stay_void(tmp_path):
    values = np.full((2, 16 + 512 + 16), np.nan)
    values[:, :16] = np.arange(16)
    np.save(tmp_path / "in.npy", values)
    with pytest.warns(UndeterminedWarning, match="32 cells have no data within reach"):
        gibbsfield.fill_in_tiles(tmp_path / "in.npy", tmp_path / "out.npy", tile=16, model=MODEL)
    found = np.load(tmp_path / "out.npy")
    np.testing.assert_array_equal(found[:, :16], values[:, :16])
    assert np.isfinite(found[:, :-16]).all()


def test_parameters_beside_a_model_are_not_dropped_in_silence(tmp_path):
    np.save(tmp_path / "in.npy", np.eye(4))
    with pytest.warns(InputWarning, match="noise is ignored"):
        gibbsfield.fill_in_tiles(tmp_path / "in.npy", tmp_path / "out.npy", model=MODEL, noise=0)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("in.npy", np.full((4, 4), np.nan), "is all void"),
        ("in.npy", np.ones((2, 4, 4)), r"not \(rows, columns\)"),
        ("in.asc", np.eye(4), "only GeoTIFF, VRT and .npy"),
    ],
)
def test_refusals(tmp_path, name, values, message):
    formats.write_raster(tmp_path / name, values)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        gibbsfield.fill_in_tiles(tmp_path / name, tmp_path / "out.npy")


def test_a_disk_without_room_is_noticed_before_the_tiles_are_filled(tmp_path, monkeypatch):
    np.save(tmp_path / "in.npy", np.eye(4))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(OSError, match="No space") as caught:
        gibbsfield.fill_in_tiles(tmp_path / "in.npy", tmp_path / "out.tif", model=MODEL)
    assert caught.value.filename == str(tmp_path / "out.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]
