import numpy as np
import pytest

import gibbsfield
from gibbsfield import Grid, Raster, formats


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
