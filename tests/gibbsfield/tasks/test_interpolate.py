import tracemalloc

import numpy as np
import pytest
from scipy import special

import gibbsfield
from gibbsfield import Grid, Raster, interpolate
from mrf.errors import InputError, InputWarning, TooLargeError, UndeterminedWarning
from mrf.fitting import SurfaceModel, fit_surface
from tests.gibbsfield.tasks.reference_sets import POINT_SETS


def hills(count, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 10, (2, count))
    return x, y, np.sin(x) * np.cos(y / 2) + 0.3 * np.sin(3 * x + y)


def matern(first, second, reach=4.0):
    scaled = np.maximum(np.linalg.norm(first[:, None] - second, axis=2), 1e-9) * 8**0.5 / reach
    return scaled * special.k1(scaled)


def test_a_given_model_is_dense_kriging_in_the_plane_and_on_a_lattice():
    x, y, z = hills(60)
    points, step = np.c_[x, y], np.array([[0.0, 0], [0, 1]])
    model = SurfaceModel(np.sqrt(2 - 2 * matern(step, step)[0, 1]), 1, 4, noise=0.1, level=0.0)
    found = interpolate((x, y, z), model=model, spacing=0.5, region=(2, 8, 2, 8), draws=300, rng=0)
    places = np.column_stack(found.grid.to_map(np.argwhere(np.ones(found.mean.shape))))
    gain = np.linalg.solve(matern(points, points) + 0.01 * np.eye(60), matern(points, places))
    mean, std = z @ gain, np.sqrt(1 - np.sum(gain * matern(points, places), axis=0))
    np.testing.assert_allclose(found.mean.ravel(), mean, atol=0.01)
    np.testing.assert_allclose(found.std.ravel(), std, rtol=0.02)
    np.testing.assert_allclose(found.draws.std(axis=0).ravel(), std, rtol=4.5 / np.sqrt(600))
    # A crease in a corner changes nothing here, but needs the lattice.
    gridded = interpolate(
        (x, y, z), model=model, spacing=0.5, region=(2, 8, 2, 8), creases=[[(1, 1), (2, 2)]]
    )
    assert np.median(abs(gridded.mean.ravel() - mean) / std) < 0.1
    assert np.median(abs(gridded.std.ravel() / std - 1)) < 0.1


def test_fitting_recovers_noise_and_direction():
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 12, (400, 2))
    stretched = sites * [2, 0.5]
    values = np.linalg.cholesky(matern(stretched, stretched) + 0.04 * np.eye(400)) @ rng.normal(
        size=400
    )
    model = fit_surface(sites, values)
    assert model.noise == pytest.approx(0.2, rel=0.35)
    assert model.ratio == pytest.approx(4, rel=0.35)
    assert abs((model.angle + 90) % 180 - 90) < 10
    assert fit_surface(sites, values, noise=0.5, anisotropy=(0, 1)).noise == 0.5


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("SIC97 rainfall, 100", 59),
        ("Walker Lake, 470", 1.04 * 147.9),
        ("Jacksboro, 800", 1.04 * 42),
    ],
)
def test_withheld_points_are_predicted_with_honest_errors(data, name, limit):
    points, values, places, truth = next(POINT_SETS[name](data))
    found = interpolate((*points.T, values), at=tuple(places.T))
    assert np.sqrt(np.mean((found.mean - truth) ** 2)) < limit
    assert 0.9 <= np.mean(abs(found.mean - truth) < 1.96 * found.std) <= 0.985


def test_no_result_depends_on_units_origin_or_order():
    (x, y, z), (u, v, _) = hills(80), hills(20, 1)
    plain = interpolate((x, y, z), at=(u, v))
    moved = interpolate(
        (5e5 + 1e3 * x[::-1], 1e3 * y[::-1] - 4e6, 7 + 1e-4 * z[::-1]),
        at=(5e5 + 1e3 * u, 1e3 * v - 4e6),
    )
    assert (abs((moved.mean - 7) * 1e4 - plain.mean) < 0.01 * plain.std).all()
    np.testing.assert_allclose(moved.std * 1e4, plain.std, rtol=0.01)


def test_many_points_on_a_plane_give_the_plane_in_little_memory():
    x, y = np.random.default_rng(0).uniform(0, 99, (2, 120_000))
    tracemalloc.start()
    found = interpolate((x, y, 1 + x - 2 * y), spacing=1, region=(0, 99, 0, 99))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found.mean, 1 + found.grid.x - 2 * found.grid.y[:, None], atol=1e-6)
    assert np.isfinite(found.std).all()
    assert peak < 1e9


def test_no_row_or_column_is_lost_to_rounding():
    x, y = np.array([[0, 0.3, 0, 0.3, 0.1, 0.2], [0, 0, 0.7, 0.7, 0.3, 0.5]])
    found = interpolate((x, y, 1 + 2 * x + 3 * y), spacing=0.1, region=(0, 0.3, 0, 0.7))
    np.testing.assert_allclose(found.mean, 1 + 0.2 * np.arange(4) + 0.3 * np.arange(8)[::-1, None])


def test_degenerate_data_give_sense_or_a_cause():
    x, y, z = hills(12)
    assert np.ptp(interpolate((x, y, 0 * z + 3), spacing=1).mean) == 0
    assert np.isfinite(
        interpolate((np.tile(x, 2), np.tile(y, 2), np.r_[z, z + 0.1]), spacing=1).std
    ).all()
    with pytest.warns(InputWarning, match="slope across it is undetermined"):
        assert np.isfinite(
            interpolate(([0, 1, 2], [0, 0, 0], [1, 2, 3]), spacing=1, region=(0, 2, 0, 2)).mean
        ).all()
    with pytest.raises(InputError, match="3 places"):
        interpolate((x[:2], y[:2], z[:2]))
    with pytest.raises(TooLargeError):
        interpolate((x, y, z), spacing=1e-5)
    with pytest.raises(InputError, match="all void"):
        interpolate(np.full((4, 4), np.nan))


def test_a_fault_gives_an_exact_step_and_a_sealed_block_is_flagged():
    x, y = np.array([[0, 1, 2, 3, 4, 5], [0, 5, 2, 1, 4, 3]], float)
    options = {"spacing": 1, "region": (0, 5, 0, 5), "faults": [[(2.5, -1), (2.5, 6)]]}
    np.testing.assert_allclose(
        interpolate((x, y, 10 * (x > 2.5)), **options).mean, np.tile(10 * (x > 2.5), (6, 1))
    )
    with pytest.warns(UndeterminedWarning, match="seal"):
        half = interpolate((x[:3], y[:3], [1, 2, 4]), **options).mean
    np.testing.assert_array_equal(np.isnan(half), np.tile(x > 2.5, (6, 1)))


def test_a_raster_keeps_its_cells_and_its_outside():
    values = gibbsfield.fractal(16, rng=0).values
    values[[0, -1]] = values[:, [0, -1]] = values[7:9, 7:9] = np.nan
    ring = np.pad(np.zeros((14, 14), bool), 1, constant_values=True)
    for options in ({"enclosed": True}, {"mask": ~ring}):
        found = interpolate(Raster(values, Grid((16, 16))), **options)
        np.testing.assert_array_equal(np.isnan(found.mean), ring)
        np.testing.assert_array_equal(found.mean[~np.isnan(values)], values[~np.isnan(values)])
        np.testing.assert_array_equal(found.std > 0, np.isnan(values) & ~ring)


def test_degrees_of_longitude_shrink():
    (x, y, z), (u, v, _) = hills(60), hills(20, 1)
    fixed = {"anisotropy": (0, 1)}
    plane = interpolate((x, y, z), at=(u, v), **fixed)
    globe = interpolate(
        (x / 50, 60 + y / 100, z), at=(u / 50, 60 + v / 100), crs="EPSG:4326", **fixed
    )
    assert (abs(globe.mean - plane.mean) < 0.1 * plane.std).all()


def test_a_point_with_a_large_error_counts_little():
    x, y, z = hills(80)
    errors = np.r_[1e3, np.full(79, 0.01)]
    found = interpolate((x, y, np.r_[50, z[1:]]), errors=errors, at=(x[:1], y[:1]))
    assert abs(found.mean[0] - z[0]) < 1


def test_a_raster_is_resampled_onto_another_grid_in_the_crs_that_is_given():
    xarray = pytest.importorskip("xarray")
    coarse, fine = (Grid.from_region((0, 8, 0, 6), step) for step in (2, 1))
    raster = Raster(1 + coarse.x - 2 * coarse.y[:, None], coarse)
    found = interpolate(raster, grid=fine, crs="EPSG:32632", draws=2, rng=0)
    assert isinstance(found.model, gibbsfield.SurfaceModel)
    assert found.grid == Grid(fine.shape, fine.transform, "EPSG:32632")
    dataset = found.to_xarray()
    xarray.testing.assert_allclose(dataset["mean"], 1 - 2 * dataset.y + dataset.x)
    assert (dataset["std"].dims, dataset["draws"].shape) == (("y", "x"), (2, 7, 9))


def test_lines_in_other_coordinates_are_noticed():
    x, y, _ = hills(12)
    with pytest.warns(InputWarning, match="the faults lie outside"):
        interpolate((x, y, x), spacing=1, faults=[[(500, 0), (500, 9)]])


POINTS, HOLED = hills(12), np.where(np.eye(5), np.nan, np.arange(5.0))
GIVEN = SurfaceModel(1.0, 1, 4)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (POINTS[:2], {}, "tuple of 3 arrays"),
        (([0, 1], [0, 1], [0]), {}, "differ in shape"),
        (([0, np.nan], [0, 1], [np.nan, 1]), {}, "no points with a position and a value"),
        (POINTS, {"errors": [1, 2]}, r"errors must be a number or of shape \(12,\)"),
        (POINTS, {"errors": -1}, "errors must be zero or more"),
        (POINTS, {"noise": -1, "spacing": 1}, "noise must be"),
        (POINTS, {"spacing": (1, 0)}, "spacing must be one or 2 numbers above zero"),
        (POINTS, {"spacing": 1, "faults": [(0, 0), (1, 1)]}, "list of polylines"),
        (POINTS, {"spacing": 1, "grid": Grid((3, 3))}, "a grid, or a spacing"),
        (POINTS, {"spacing": 1, "at": POINTS[:2]}, "at gives the places"),
        (POINTS, {"spacing": 1, "enclosed": True}, "only a raster"),
        (POINTS, {"model": GIVEN, "noise": 1}, "a model or fix"),
        (POINTS, {"at": POINTS[:2], "find_edges": True}, "need a grid"),
        (POINTS, {"spacing": 1, "region": (11, 20, 0, 9), "find_edges": True}, "no point lies on"),
        (POINTS, {"guide": np.eye(11), "errors": 1, "noise": -1}, "noise must be zero or more"),
        (HOLED, {"guide": np.eye(5), "tension": 1}, "tension cannot be given together"),
        (HOLED, {"errors": 1}, "errors are for points"),
        (HOLED, {"mask": np.zeros((5, 5))}, "mask is False everywhere"),
        (np.ones((2, 4, 4)), {}, "has 2 bands"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(InputError, match=message):
        interpolate(data, **options)


def test_a_misspelt_parameter_and_places_as_a_grid_are_refused():
    with pytest.raises(TypeError, match="unexpected keyword argument 'tenson'"):
        interpolate(POINTS, tenson=1)
    with pytest.raises(InputError, match="no grid to convert"):
        interpolate(POINTS, at=POINTS[:2], model=GIVEN).to_xarray()


def test_a_trend_that_the_given_model_lacks_is_refused():
    x, y = np.random.default_rng(0).uniform(0, 6, (2, 30))
    data, at = (x, y, np.sin(x)), ([1.0], [2.0])
    model = gibbsfield.interpolate(data, at=at, trend="level").model
    assert gibbsfield.interpolate(data, at=at, model=model, trend="level").model == model
    with pytest.raises(InputError, match="the model's trend is 'level'"):
        gibbsfield.interpolate(data, at=at, model=model, trend="plane")
