"""Reference data to interpolate, for the tests and the benchmarks. `data` is their folder."""

import numpy as np
from matplotlib import cbook
from scipy.interpolate import griddata

from gibbsfield import formats

DISPARITY_SCALES = {"tsukuba": 16, "venus": 8, "sawtooth": 8, "cones": 4}


def table(data, name, value):
    points = formats.read_points(data / "points" / name, value=value)
    return np.c_[points.x, points.y], points.values


def cells(heights):
    return np.argwhere(np.isfinite(heights))[:, ::-1] * [1.0, -1.0], heights[np.isfinite(heights)]


def jacksboro():
    return cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)


def subsamples(points, values, given, repeats=1):
    for seed in range(repeats):
        order = np.random.default_rng(seed).permutation(len(values))
        known, withheld = order[:given], order[given : given + 3000]
        yield points[known], values[known], points[withheld], values[withheld]


def _sic97(data):
    yield *table(data, "sic97_train.csv", "rainfall"), *table(data, "sic97_test.csv", "rainfall")


def _walker(data):
    truth = formats.read_raster(data / "points" / "walker_exhaustive_V.asc")
    places = np.c_[truth.grid.to_map(np.argwhere(np.isfinite(truth.values)))]
    yield *table(data, "walker_sample.csv", "V"), places[::13], truth.values.ravel()[::13]


# Each gives splits of (points, values, withheld places, their values).
POINT_SETS = {
    "SIC97 rainfall, 100": _sic97,
    "Walker Lake, 470": _walker,
    "Jacksboro, 800": lambda _: subsamples(*cells(jacksboro()[:200, :200]), 800),
}


def stereo_scene(data, name):
    """The guide in 8 bits, and the true disparity."""
    folder, is_old = data / "stereo" / name, name in DISPARITY_SCALES
    guide = formats.read_image(folder / ("im2.png" if is_old else "im0.png"))
    truth = formats.read_raster(folder / ("disp2.png" if is_old else "disp0GT.pfm")).values
    if is_old:
        truth = np.where(truth > 0, truth / DISPARITY_SCALES[name], np.nan)
    return np.rint(255 * guide).astype(np.uint8), truth


def linear(observed):
    sites, cells = np.argwhere(~np.isnan(observed)), tuple(np.indices(observed.shape))
    inner, nearest = (griddata(sites, observed[*sites.T], cells, m) for m in ("linear", "nearest"))
    return np.where(np.isnan(inner), nearest, inner)
