"""Data to interpolate: each set gives (points, values, withheld places, their values) splits."""

import numpy as np
from scipy import linalg

from benchmarks.accuracy.kriging import matern
from benchmarks.harness import data_folder
from gibbsfield import formats
from tests.gibbsfield.tasks.reference_sets import POINT_SETS, cells, subsamples, table


def raster(name):
    return formats.read_raster(data_folder() / name)


def _folds(points, values, count=5):
    fold = np.random.default_rng(0).permutation(len(values)) % count
    for withheld in (fold == number for number in range(count)):
        yield points[~withheld], values[~withheld], points[withheld], values[withheld]


def _synthetic(smoothness, noise, given=200, stretch=(0, 0), clustered=False, skewed=False):
    for seed in range(2 if given > 100 else 6):
        rng = np.random.default_rng(seed)
        points = rng.random((given + 600, 2))
        if clustered:
            close = 2 * given // 3
            points[:close] = rng.random((8, 2))[np.arange(close) % 8]
            points[:close] += 0.02 * rng.standard_normal((close, 2))
        covariance = matern(points, points, 0.25, smoothness, stretch)
        covariance += (noise**2 + 1e-8) * np.eye(len(points))
        values = linalg.cholesky(covariance, lower=True) @ rng.standard_normal(len(points))
        values = np.exp(values) if skewed else values
        yield points[:given], values[:given], points[given:], values[given:]


def _volcano():
    path = data_folder() / "points" / "volcano.csv"
    return cells(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:])


SETS = {
    **{name: lambda splits=splits: splits(data_folder()) for name, splits in POINT_SETS.items()},
    "Meuse zinc, 124": lambda: _folds(*table(data_folder(), "meuse.csv", "zinc")),
    "Meuse elevation, 124": lambda: _folds(*table(data_folder(), "meuse.csv", "elev")),
    "Davis's heights, 47": lambda: _folds(*table(data_folder(), "topo.csv", "z"), 10),
    "Maunga Whau, 150": lambda: subsamples(*_volcano(), 150, 3),
    "Zion, 400": lambda: subsamples(*cells(raster("dem/zion_srtm.tif").values), 400),
    "Vinschgau, 400": lambda: subsamples(*cells(raster("dem/vinschgau_elev.tif").values), 400),
    "Luxembourg, 200": lambda: subsamples(*cells(raster("dem/luxembourg_elev.tif").values), 200, 2),
    "rough (Matern 0.3), 200": lambda: _synthetic(0.3, 0),
    "smooth (Matern 3.5), 200": lambda: _synthetic(3.5, 0),
    "noisy, 200": lambda: _synthetic(1.5, 0.7),
    "stretched 4 times, 200": lambda: _synthetic(1.5, 0.05, stretch=(0.7, 1.2)),
    "clustered, 200": lambda: _synthetic(0.8, 0.1, clustered=True),
    "lognormal, 200": lambda: _synthetic(1.0, 0.1, skewed=True),
    "few, 25": lambda: _synthetic(1.5, 0.05, given=25),
}
