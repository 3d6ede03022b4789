"""The approximations behind `interpolate`."""

from dataclasses import replace
from typing import Any

import numpy as np
from hypothesis import strategies as st

import mrf
from mrf.fitting import SurfaceModel
from mrf.fitting.checked_fit import Choices, checked_posterior
from mrf.fitting.gridding import Gridding
from mrf.fitting.reml import RestrictedLikelihood
from mrf.fitting.roughness import stationary
from mrf.fitting.surface_model import nugget
from mrf.fitting.surface_posterior import on_the_points
from mrf.fitting.survey import Survey
from mrf.fitting.tiling import surroundings
from mrf.fitting.withheld import Gaps, Layout, planned_gaps
from mrf.likelihoods.warping import Warp
from mrf.typing import Floats
from samplers.gaussian.waves import draw_waves
from validation.approximations.entry import Approximation, lacks_any, powers_of_ten, seeds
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


def _local_error(model: SurfaceModel, pattern: str, count: int, seed: int) -> float:
    points, values = _survey(model, pattern, count, seed)
    gridding, places = _gridding(points, values, 15)
    field, reader = on_the_points(gridding.survey, model, stationary, is_local=True)
    exact = kriging.ordinary_kriging(model, points, values, places)
    return _in_deviations(*field.krige(reader.indices, True), exact, model.noise)


def _regression_error(model: SurfaceModel, pattern: str, count: int, seed: int) -> float:
    points, values = _survey(model, pattern, count, seed)
    gridding, places = _gridding(points, values, 15)
    both, noise = np.vstack([points, places]), np.random.default_rng(seed).normal(size=count + 225)
    own = np.sin(both[:, 0] / 3) + 0.2 * noise + 3 * (np.arange(len(both)) >= count)
    values = values + 5 * own[:count] + points @ [2.0, -1.0]
    survey = replace(gridding.survey, values=values, covariates={"own": (own[:count], own[count:])})
    mean, std = Gridding(survey).posterior(replace(model, planar=True)).moments(True)
    assert std is not None
    exact = kriging.ordinary_kriging(model, points, values, places, np.column_stack([both, own]))
    return _in_deviations(mean, std, exact, model.noise)


def _gap_error(model: SurfaceModel, pattern: str, seed: int) -> float:
    points, values = _survey(model, pattern, 700, seed)
    places = np.random.default_rng(seed + 1).uniform(2, _SIDE - 2, (400, 2))
    survey = Survey(mrf.Domain((_SIDE, _SIDE)), points, values, None, places)
    layout = Layout(survey, model)
    gaps = Gaps(layout, *planned_gaps(layout, 700))
    stds = layout.predict(model, values, gaps.tested, gaps.neighbours)[1]
    exact = np.hypot(kriging.ordinary_kriging(model, points, values, places)[1], model.noise)
    # Without its own line, a datum lies twice as far from the rest as any place does.
    excess = np.log(np.mean(stds**2) / np.mean(exact**2)) / 2
    return float(max(-excess, excess / 10))


def _roughness_error(model: SurfaceModel, contrast: float, seed: int) -> float:
    rng, model = np.random.default_rng(seed), replace(model, range=2.0, noise=0.05, ratio=1.0)
    both = rng.uniform(0, _SIDE, (700, 2))
    sizes, ours = contrast ** np.tanh(both[:, 1] / 4 - 2.5).clip(-1, 1), slice(200, None)
    sill = kriging.variogram(model, np.zeros((1, 2)), np.full((1, 2), 1e3))
    covariance = sill - kriging.variogram(model, both, both) + model.noise**2 * np.eye(700)
    covariance *= np.sqrt(np.outer(sizes, sizes))
    values = np.linalg.cholesky(covariance) @ rng.normal(size=700)
    exact = np.linalg.inv(np.linalg.inv(covariance)[:200, :200]).diagonal()
    survey = Survey(mrf.Domain((_SIDE, _SIDE)), both[ours], values[ours], None, both[:200])
    found = checked_posterior(Gridding(survey), None, Choices({}))
    std = found.posterior.moments(True)[1]
    assert std is not None
    std = np.hypot(std, nugget(found.model, found.roughness(both[:200])))
    return float(np.sqrt(np.mean(np.log(std / exact**0.5) ** 2)))


def _warp_error(warp: Warp, mean: float, std: float) -> float:
    steps = np.linspace(-12, 18, 600_001)
    weights, values = np.exp(-(steps**2) / 2), warp.inverse(mean + std * steps)
    exact = np.average(values, weights=weights)
    spread = np.average((values - exact) ** 2, weights=weights) ** 0.5
    found = np.ravel(warp.moments(np.array([mean]), np.array([std])))
    return float(abs(found - [exact, spread]).max() / max(spread, 1e-3 * std))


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
    if lacks_any(own, whole):
        return np.inf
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
        "local kriging",
        "dense ordinary kriging",
        _IN_DEVIATIONS,
        0.35,
        {"model": _models(4), "pattern": _PATTERNS, "count": st.integers(300, 700), "seed": seeds},
        _local_error,
        examples=5,
    ),
    Approximation(
        "trend and covariates",
        "dense universal kriging",
        _IN_DEVIATIONS,
        0.2,
        {"model": _models(3), "pattern": _PATTERNS, "count": st.integers(500, 800), "seed": seeds},
        _regression_error,
        examples=4,
    ),
    Approximation(
        "withheld gaps",
        "the variance of dense kriging at the places themselves",
        "the logarithm of the factor by which the RMSE is too low, or a tenth of it if too high",
        0.2,
        {"model": _models(3), "pattern": _PATTERNS, "seed": seeds},
        _gap_error,
        examples=4,
    ),
    Approximation(
        "varying roughness",
        "dense kriging with the true local amplitude",
        "the rms error of the logarithm of the std",
        0.45,
        {"model": _models(3), "contrast": st.sampled_from([10.0, 1.0, 3.0]), "seed": seeds},
        _roughness_error,
        examples=3,
    ),
    Approximation(
        "moments under a transform and bounds",
        "a fine sum over the density",
        "the error of the mean or the std, in stds",
        1e-4,
        {
            "warp": st.builds(
                Warp,
                st.sampled_from([None, "log", "sqrt"]),
                st.sampled_from([None, 0.5]),
                st.sampled_from([None, 4.0]),
            ),
            "mean": st.floats(-3, 3),
            "std": st.floats(0.01, 3),
        },
        _warp_error,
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
