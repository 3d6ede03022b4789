"""`interpolate` returns the field that it solved."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrf
import samplers
from gibbsfield import interpolate
from mrf.errors import ConvergenceWarning, InputError, UndeterminedWarning
from mrf.fitting import SurfaceModel, fit_surface
from validation.oracles import kriging

X, Y = np.random.default_rng(0).uniform(0, 10, (2, 60))
Z = 1e4 + np.sin(X) * np.cos(Y / 2) + np.random.default_rng(1).normal(0, 0.1, 60)
MODEL, GRID = SurfaceModel(0.5, 1, 4, noise=0.1), {"spacing": 1, "region": (0, 10, 0, 10)}


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (Z, {}),
        (Z, {"faults": [[(4.5, -1), (4.5, 6)]]}),
        (Z + 100 * X, {"creases": [[(4.5, -1), (4.5, 6)]]}),
        (1 + X - Y, {"noise": 0.2}),
    ],
    ids=["points", "lattice", "about a plane", "a plane alone"],
)
def test_the_field_gives_the_surface_and_takes_more_data(values, options):
    surface = interpolate((X, Y, values), **GRID, **options)
    field, reader = pickle.loads(pickle.dumps(surface.field)), surface.reader
    assert_allclose(reader @ field.mean().ravel(), surface.mean.ravel(), atol=1e-6)
    assert_allclose(field.variance_of(reader) ** 0.5, surface.std.ravel(), rtol=0.05)
    average = reader.mean(axis=0)[None]
    pinned = field.observe_linear(average, [surface.mean.mean() + 0.01], 0)
    draws = samplers.direct(pinned, 2, chains=1, rng=0).draws.reshape(2, -1)
    assert_allclose(np.nan_to_num(draws) @ average[0], surface.mean.mean() + 0.01, atol=1e-6)


def test_a_sealed_block_without_data_is_outside_the_field():
    with pytest.warns(UndeterminedWarning):
        surface = interpolate((X * 0.4, Y, Z), **GRID, faults=[[(4.5, 0), (4.5, 10)]])
    assert (np.diff(surface.reader.indptr) == 0).tolist() == np.isnan(surface.mean).ravel().tolist()
    assert np.isnan(surface.field.domain.split(surface.field.mean())[0][:, -1]).all()


def test_all_neighbours_make_the_vecchia_field_exact():
    points = np.c_[-Y, X]
    prior = MODEL.prior(mrf.Domain(60, coordinates=points), neighbours=60)
    field, root = prior.observe(range(60), Z, 0.1), kriging.contrast_root(MODEL, points)
    assert_allclose(
        [field.mean(), field.std()], kriging.ordinary_kriging(MODEL, points, Z, points), 1e-5
    )
    white = np.linalg.solve(root, Z[1:] - Z[0])
    right = (np.log(60) - 59 * np.log(2 * np.pi) - white @ white) / 2 - np.log(
        root.diagonal()
    ).sum()
    assert field.log_evidence() == pytest.approx(right, abs=1e-3)
    kriged = interpolate((X, Y, Z), model=MODEL, **GRID).field
    assert kriged.log_evidence() == pytest.approx(right, abs=1e-3)


def test_a_lattice_that_is_too_coarse_for_its_model_is_warned_of():
    stretched = SurfaceModel(1, 1, 10, noise=1e-3, angle=40, ratio=6, order=3)
    with pytest.warns(ConvergenceWarning, match="are coarse"):
        interpolate((X, Y, Z), model=stretched, **GRID, creases=[[(1, 1), (2, 2)]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SurfaceModel(1, 1, 1, tension=2), "from 0 to 1"),
        (lambda: SurfaceModel(1, 1, 1, order=7), "at most 6"),
        (lambda: SurfaceModel(0, 1, 1).prior((3, 3)), "amplitude 0"),
        (lambda: MODEL.prior((3, 3, 3)), "two dimensions"),
        (lambda: MODEL.prior(mrf.Domain(2, coordinates=[0, 1])), "in the plane"),
        (lambda: fit_surface(X, Z), r"must be \(k, 2\)"),
        (lambda: fit_surface(np.c_[X, Y], Z, errors=-1), "zero or more"),
        (lambda: fit_surface(np.c_[X, Y], Z, anisotropy=2), "angle, ratio"),
        (lambda: fit_surface(np.c_[X, Y] // 5, Z, noise=0), "at one place differ"),
        (
            lambda: interpolate(
                np.where(np.eye(9), np.nan, 1), model=SurfaceModel(1, 1, 1e4, order=4)
            ),
            "too smooth",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_on_a_lattice_a_cluster_of_data_does_not_set_the_level():
    rng = np.random.default_rng(0)
    x, y = np.hstack([rng.uniform(0, 10, (2, 30)), rng.uniform(4.5, 5.5, (2, 60))])
    z, model = np.r_[np.zeros(30), np.ones(60)], SurfaceModel(1, 1, 1, noise=0.3)
    plane = interpolate((x, y, z), **GRID, model=model)
    lattice = interpolate((x, y, z), **GRID, model=model, creases=[[(-9, -9), (-8, -9)]])
    assert np.sqrt(np.mean(((lattice.mean - plane.mean) / plane.std) ** 2)) < 0.2


def test_one_roughness_for_all_points_is_that_at_each():
    domain = mrf.Domain(60, coordinates=np.c_[X, Y])
    one, each = (MODEL.prior(domain, roughness=r).precision for r in (2.0, np.full(60, 2.0)))
    assert_allclose(one.toarray(), each.toarray())


@pytest.mark.parametrize(
    "options", [{"highest_grid_order": 1}, {"blocks": [0]}, {"blocks": [-1] * 60}]
)
def test_a_fit_names_a_wrong_option(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit_surface(np.c_[X, Y], Z, **options)


def test_arguments_that_go_unused_are_not_refused():
    sites = np.random.default_rng(0).uniform(0, 9, (30, 2))
    values = np.r_[np.nan, np.sin(sites[1:, 0])]

    def fit(**options):
        return mrf.fitting.fit_surface(sites, values, spacing=1.0, **options)

    assert fit(highest_grid_order=0) == fit(highest_grid_order=6)
    assert fit(highest_grid_order=1, order=2) == fit(order=2)
    assert fit(blocks=[-1] + [0] * 29) == fit()
