"""The approximations behind `interpolate`."""

from dataclasses import replace
from typing import Any

import numpy as np
from hypothesis import strategies as st

import mrf
from mrf.fitting import SurfaceModel
from mrf.fitting.gridding import Gridding
from mrf.fitting.reml import RestrictedLikelihood
from mrf.fitting.survey import Survey
from mrf.fitting.tiling import surroundings
from mrf.typing import Floats
from samplers.gaussian.waves import draw_waves
from validation.approximations.entry import Approximation, powers_of_ten, seeds
from validation.oracles import kriging

_SIDE = 20  # of the square that holds the points
_PATTERNS = st.sampled_from(["even", "clusters", "lines"])


def _models(highest_order: int, tensions: tuple[float, ...] = (0.0,)) -> st.SearchStrategy[Any]:
    return st.builds(
        SurfaceModel,
        amplitude=st.just(1.0),
        scale=st.just(1.0),
        range=st.sampled_from([6.0, 2.0, 20.0]),
        tension=st.sampled_from(tensions),
        noise=powers_of_ten(-3, 0),
        angle=st.integers(0, 179),
        ratio=st.sampled_from([1.0, 2.0, 5.0]),
        order=st.integers(2, highest_order),
    )


def _survey(model: SurfaceModel, pattern: str, count: int, seed: int) -> tuple[Floats, Floats]:
    """Points, and values that follow the model."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, _SIDE, (count, 2))
    if pattern == "clusters":
        points[count // 4 :] = rng.choice(points[:5], count - count // 4)
        points = (points + rng.normal(0, 0.4, points.shape)).clip(0, _SIDE)
    elif pattern == "lines":
        points[:, 0] = 2.5 * np.round(points[:, 0] / 2.5)
    return points, np.append(0, kriging.contrast_root(model, points) @ rng.normal(size=count - 1))


def _in_deviations(mean: Floats, std: Floats, exact: tuple[Floats, Floats], noise: float) -> float:
    """The larger rms error of the two, over the std of a new measurement."""
    errors = np.array([mean - exact[0], std - exact[1]]) / np.hypot(exact[1], noise)
    return float(np.sqrt(np.mean(errors**2, axis=1)).max())


def _table_error(model: SurfaceModel, reach: float, unit: float) -> float:
    model = replace(model, range=reach * unit, scale=unit)
    lags = np.geomspace(reach / 1000, 10 * reach, 300)[:, None] * [0.6 * unit, 0.8 * unit]
    exact = kriging.variogram(model, lags, np.zeros((1, 2)))[:, 0]
    return float(abs(model.variogram(*lags.T) / exact - 1).max())


def _grid_table_error(model: SurfaceModel, spacing: tuple[float, float]) -> float:
    model = replace(model, range=min(model.range, 6.0))
    stencil = model.prior((128, 128), spacing=spacing, periodic=True).precision[[0]].toarray()
    covariance = np.fft.ifft2(1 / np.fft.fft2(stencil.reshape(128, 128))).real
    lags = np.ix_(np.r_[-40:41], np.r_[1:41])
    return float(
        abs(model.grid_variogram(spacing)[lags] / (covariance[0, 0] - covariance[lags]) - 1).max()
    )


def _likelihood_error(model: SurfaceModel, pattern: str, count: int, seed: int) -> float:
    points, values = _survey(model, pattern, count, seed)
    root = kriging.contrast_root(model, points)
    exact = np.log(root.diagonal()).sum() + np.square(np.linalg.solve(root, values[1:])).sum() / 2
    likelihood = RestrictedLikelihood(points, np.empty((0, 2, 2)))
    errors, log_stds = likelihood(values, np.full(count, model.noise**2), model.variogram)
    return float(
        abs(log_stds.sum() + np.square(errors / np.exp(log_stds)).sum() / 2 - exact) / count
    )


def _gridding(points: Floats, values: Floats, side: int, **cuts: Any) -> tuple[Gridding, Floats]:
    cell, targets = _SIDE / (side - 1), np.argwhere(np.ones((side, side))).astype(np.float64)
    grid = mrf.Domain((side, side), spacing=cell)
    return Gridding(Survey(grid, points / cell, values, None, targets, **cuts)), targets * cell


def _lattice_error(model: SurfaceModel, pattern: str, count: int, seed: int, cut: bool) -> float:
    if model.order > 2:  # a longer range is refused on so fine a lattice
        model = replace(model, range=min(model.range, 10.0))
    points, values = _survey(model, pattern, count, seed)
    # A crease off the map bends nothing, but calls for the lattice that any cut does.
    creases = [np.array([[-99.0, -99], [-98, -99]])] * cut
    gridding, places = _gridding(points, values, 15, creases=creases)
    gridding = Gridding(gridding.survey, use_lattice=True)
    mean, std = gridding.posterior(model).moments(True)
    assert std is not None
    return _in_deviations(
        mean, std, kriging.ordinary_kriging(model, points, values, places), model.noise
    )


def _vecchia_field_error(model: SurfaceModel, pattern: str, count: int, seed: int) -> float:
    points, values = _survey(model, pattern, count, seed)
    gridding, places = _gridding(points, values, 25)
    posterior = gridding.posterior(model)
    mean, std = (
        posterior.reader @ part("direct") for part in (posterior.field.mean, posterior.field.std)
    )
    return _in_deviations(
        mean, std, kriging.ordinary_kriging(model, points, values, places), model.noise
    )


def _tile_error(model: SurfaceModel, share: float, hole: int, stretch: float, seed: int) -> float:
    rng, shape = np.random.default_rng(seed), (36, 500)
    model = replace(model, range=model.range * stretch, level=0.0)
    prior = model.prior(shape)
    values = prior.solver.factor.correlate(rng.normal(size=prior.size)).reshape(prior.shape)
    values[rng.random(values.shape) > share] = values[8 : 8 + hole, 250 : 250 + hole] = np.nan
    values += model.noise * rng.normal(size=values.shape)

    def filled(cells: Floats) -> Floats:
        voids = np.isnan(cells)
        sites, targets = (np.argwhere(part).astype(np.float64) for part in (~voids, voids))
        survey = Survey(
            mrf.Domain(cells.shape), sites, cells[~voids], None, targets, is_raster=True
        )
        answer = np.full((2, *cells.shape), np.nan)
        answer[:, voids] = Gridding(survey).posterior(model).moments(True)
        return answer

    tile = np.s_[0:36, 224:256]
    (_, columns), cells = surroundings(values.__getitem__, tile, shape, 512, model)
    own, whole = filled(cells)[..., 224 - columns.start :][..., :32], filled(values)[:, *tile]
    return float(np.nan_to_num(abs(own - whole) / whole[1]).max())


def _wave_error(model: SurfaceModel, seed: int) -> float:
    places, count = (
        np.random.default_rng(seed).normal(size=(6, 2)) * np.logspace(-1, 1, 6)[:, None],
        600,
    )
    draws = np.array([draw_waves(model, [places], seed + key)[0] for key in range(count)])
    exact = 2 * kriging.variogram(model, places[1:], places[:1])[:, 0]
    return float(
        abs(np.mean((draws[:, 1:] - draws[:, :1]) ** 2, axis=0) / exact - 1).max()
        / (2 / count) ** 0.5
    )


_IN_DEVIATIONS = "the rms error of the mean or the std, in stds of a new measurement"
_ANY_MODEL = _models(6, (0.0, 0.01, 0.5, 1.0))

ENTRIES = (
    Approximation(
        "variogram table",
        "Bessel functions",
        "the worst relative error",
        2e-4,
        {"model": _ANY_MODEL, "reach": powers_of_ten(-1, 3), "unit": powers_of_ten(-6, 6)},
        _table_error,
        examples=25,
    ),
    Approximation(
        "variogram on a grid",
        "the Fourier transform of the periodic prior",
        "the worst relative error",
        1e-3,
        {"model": _models(3, (0.0, 0.5, 1.0)), "spacing": st.sampled_from([(1, 1), (0.5, 1)])},
        _grid_table_error,
    ),
    Approximation(
        "Vecchia likelihood",
        "the dense density of the contrasts",
        "the error in nats a datum",
        0.1,
        {"model": _models(6), "pattern": _PATTERNS, "count": st.integers(601, 900), "seed": seeds},
        _likelihood_error,
    ),
    Approximation(
        "lattice against plane",
        "dense ordinary kriging",
        _IN_DEVIATIONS,
        0.4,
        {
            "model": _models(3),
            "pattern": _PATTERNS,
            "count": st.integers(20, 300),
            "seed": seeds,
            "cut": st.booleans(),
        },
        _lattice_error,
    ),
    Approximation(
        "Vecchia field",
        "dense ordinary kriging",
        _IN_DEVIATIONS,
        0.2,
        {"model": _models(5), "pattern": _PATTERNS, "count": st.integers(8, 300), "seed": seeds},
        _vecchia_field_error,
    ),
    Approximation(
        "tiles",
        "the untiled solve",
        "the worst error of the mean or the std, in stds",
        0.1,
        {
            "model": _models(2, (0.0, 0.5)),
            "share": st.sampled_from([0.5, 0.1, 0.97]),
            "hole": st.sampled_from([6, 20]),
            "stretch": st.sampled_from([1.0, 30.0]),
            "seed": seeds,
        },
        _tile_error,
        examples=6,
    ),
    Approximation(
        "draws by waves",
        "Bessel functions",
        "the worst error of a squared difference, in standard errors",
        5.5,
        {"model": _ANY_MODEL, "seed": seeds},
        _wave_error,
        examples=4,
    ),
)
