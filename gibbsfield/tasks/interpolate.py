"""Grid scattered points, or fill a raster's voids, with error bars and draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.tables.points import Points
from gibbsfield.grid import Raster
from gibbsfield.tasks.gridding import arguments, placing, reports
from gibbsfield.tasks.gridding.columns import slices_of, with_columns
from gibbsfield.tasks.gridding.edges import with_found_edges, with_guide
from gibbsfield.tasks.gridding.estimates import AtTargets, Request, read, spread_rows
from gibbsfield.tasks.gridding.surface import Labelling, Surface
from gibbsfield.tasks.inputs import complete_rows, sites_of, warn_if_off_grid
from mrf import checks
from mrf.errors import InputError
from mrf.fitting.checked_fit import Choices, checked_posterior
from mrf.fitting.gridding import Gridding
from mrf.fitting.surface_fit import fixed_parameters
from mrf.fitting.surface_model import SurfaceModel, nugget
from mrf.likelihoods.warping import Warp
from mrf.runtime.executors import Executor
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Seed

Polylines = Sequence[ArrayLike] | None


def _with_noise(found: AtTargets, noise: Floats | float, request: Request) -> AtTargets:
    """The law of a new measurement."""
    std = None if found.std is None else np.hypot(found.std, noise)
    draws = found.draws + noise * request.rng.standard_normal(found.draws.shape)
    return found._replace(std=std, draws=draws)


def _scatter(values: Floats, wanted: Bools, known: Floats | None, factor: float = 1.0) -> Floats:
    """`values` where they are `wanted`; elsewhere `factor` times `known`, or NaN."""
    whole = np.empty(values.shape[:-1] + wanted.shape)
    whole[...] = np.nan if known is None else factor * known + 0.0
    whole[..., wanted] = values
    return whole


def interpolate(
    data: Any,
    *,
    spacing: float | tuple[float, float] | None = None,
    region: ArrayLike | None = None,
    grid: Any = None,
    at: Any = None,
    crs: str | None = None,
    errors: ArrayLike | str | None = None,
    mask: ArrayLike | None = None,
    faults: Polylines = None,
    creases: Polylines = None,
    enclosed: bool = False,
    denoise: bool = False,
    find_edges: bool = False,
    guide: Any = None,
    model: SurfaceModel | None = None,
    std: bool = True,
    draws: int = 0,
    rng: Seed = None,
    executor: Executor | None = None,
    value: str | None = None,
    z: tuple[Any, Any] | str | None = None,
    time: tuple[Any, Any] | str | None = None,
    covariates: Mapping[str, Any] | Sequence[str] | None = None,
    trend: str | None = None,
    transform: str | None = None,
    minimum: float | None = None,
    maximum: float | None = None,
    robust: bool = True,
    stationary: bool = False,
    amplitude: float | None = None,
    range: float | None = None,
    tension: float | None = None,
    order: int | None = None,
    noise: float | None = None,
    anisotropy: tuple[float, float] | None = None,
) -> Surface:
    """Fit a smoothness prior to data, and give the posterior on a grid or at places.

    Nothing need be set: the prior's amplitude, range, tension, order and anisotropy and the noise
    are fitted by marginal likelihood. See `mrf.fitting.SurfaceModel` for what they mean. The fit is
    then checked on data that are withheld in gaps like those to be filled.

    Parameters
    ----------
    data : tuple (x, y, values), formats.Points, data frame, Raster, DataArray or 2-D array
        NaN or masked values are missing. A raster has its voids filled and its known cells kept,
        unless another grid or places are asked for. A `DataArray` goes by its labels.
    value : str, optional
        The column of a data frame, or the variable of a `Dataset`; needed if there are several.
        `errors`, `z`, `time` and `covariates` may name columns too.
    spacing, region, grid
        The output: a cell size (or dx, dy) and (west, east, south, north), or a `Grid` or a
        `DataArray`. By default it covers the points, with about four cells to their usual gap.
    at : (x, y), formats.Places, data frame or labelled stations, optional
        Give values at these places instead.
    crs : str, optional
        That of the data. A wide area in degrees has the sphere's distances.
    errors : float or array, optional
        The standard deviation of each point; 0 makes it exact.
    mask : bool array of the grid's shape, Raster or DataArray, optional
        True where values are wanted. Data outside it still count.
    faults, creases : lists of (k, 2) arrays of (x, y), optional
        Where the height, or only the slope, may jump.
    enclosed, denoise : bool
        For a raster: leave the voids that reach its border; replace its known cells too.
    find_edges : bool
        Find jumps in the data, and keep them sharp. With a `guide`, the edges are the guide's.
    guide : (rows, columns[, channels]) image, Raster or DataArray, optional
        Let the surface jump where this image does. An array has the shape of the grid; by default
        points are placed on it with x as the column and y as the row.
    model : SurfaceModel, optional
        Use this, from an earlier result perhaps, and fit nothing.
    std, draws, rng, executor
        Whether to compute standard deviations, and how many posterior draws to make and where.
    z, time : pair, optional
        A further coordinate, with a scale that is fitted: its values at the data, and those at the
        places. For a grid the second is a number, or a list that gives a slice for each. Times may
        be `datetime64`.
    covariates : dict, optional
        From a name to a `Raster` or `DataArray`, or to a pair of its values at the data and at the
        places or on the grid. The surface varies about a linear function of them.
    trend : "level" or "plane", optional
        By default a plane is fitted if it explains most of the values.
    transform : "log" or "sqrt", optional
        Model these of skewed values. Results are in the values' own units.
    minimum, maximum : float, optional
        Bounds that the mean, the quantiles and the draws keep.
    robust : bool
        Play down values that their neighbours contradict, with a warning that names them.
    stationary : bool
        Keep one roughness for the whole map. By default it varies if the data clearly say so.
    amplitude, range, tension, order, noise, anisotropy : optional
        Fix these parameters of the `SurfaceModel`. `noise` is the root of the nugget, and
        `anisotropy` is (angle, ratio).

    Returns
    -------
    Surface
        On a grid made from points, `std` and `draws` are those of the surface itself. At places
        and in a raster's voids they are those of a new measurement, noise included.

    Raises
    ------
    InputError
        For data at fewer than 3 places, exact data that contradict each other, and inputs that
        cannot be the same place, such as degrees against metres.
    TooLargeError
        Before allocating a grid that would not fit in memory.

    Warns
    -----
    UndeterminedWarning
        If faults seal a block off from all the data. It is NaN.
    InputWarning
        For outliers, and a grid or places far from the data.
    ConvergenceWarning
        If linear interpolation does better on the withheld data.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).uniform(0, 6, (2, 60))
    >>> found = interpolate((x, y, np.sin(x) + y), at=([1.57], [3.0]))
    >>> found.mean.round(1)
    array([4.])
    """
    fixed = fixed_parameters(amplitude, range, tension, order, noise, anisotropy)
    stays = spacing is None and region is None and grid is None
    if at is not None and (not stays or mask is not None):
        raise InputError("at gives the places, so there is no spacing, region, grid or mask")
    if model is not None and fixed:
        raise InputError("give a model or fix some of its parameters, but not both")
    if model is not None and trend not in (None, own := "plane" if model.planar else "level"):
        raise InputError(f"the model's trend is {own!r}, not {trend!r}; leave one of them out")
    warp = Warp(transform, minimum, maximum)
    further: dict[str, Any] = {"z": z, "time": time}
    further = {name: pair for name, pair in further.items() if pair is not None}
    if model is not None and [name for name, _ in model.stretches] != list(further):
        raise InputError(f"the model has the further coordinates {list(dict(model.stretches))}")
    has_edges = find_edges or guide is not None
    if has_edges and (at is not None or model is not None):
        raise InputError("a guide and found edges need a grid, and take no model")
    if has_edges and (further or covariates or trend):
        raise InputError("a guide and found edges take no z, time, covariates or trend")
    if further and ((faults is not None and len(faults)) or (creases is not None and len(creases))):
        raise InputError("faults and creases are lines on a map, and do not go with z or time")

    inputs = placing.placed(
        data, value=value, crs=crs, errors=errors, at=at, grid=grid, region=region, guide=guide,
        further=further, covariates=covariates,
    )  # fmt: skip
    data, at, further, covariates = inputs.data, inputs.at, inputs.further, inputs.covariates
    source = arguments.as_source(data, None, inputs.errors, stays and at is None)
    grid = arguments.output_grid(source, spacing, region, inputs.grid, None, inputs.guide or guide)
    guide = guide if inputs.guide is None else placing.guide_on(inputs.guide, grid)
    known = source.values if isinstance(source, Raster) and not denoise else None
    slices = None if at is not None else slices_of(further)
    if slices is None:
        targets = sites_of(at, grid)
        wanted = np.asarray(~np.isnan(targets).any(axis=1))
        targets = targets[wanted]
    else:
        wanted = arguments.inside(mask, grid) & (True if known is None else np.isnan(known))
        if enclosed:
            wanted &= arguments.enclosed_voids(source)
        wanted = np.broadcast_to(wanted, slices + grid.shape).copy()
        targets = np.argwhere(wanted)[:, -2:].astype(np.float64)
    count = checks.count("draws", draws, 0)
    request = Request(std or bool(warp), count, np.random.default_rng(rng), executor)
    require_memory(32.0 * draws * wanted.size, f"{draws:,} draws", "ask for fewer")
    output, grid = grid, placing.even_grid(grid, isinstance(source, Raster), has_edges)
    if grid is not output:
        source = (
            source if isinstance(source, Points) else arguments.as_source(source, None, None, False)
        )
        targets = placing.sites_between(targets, output, grid)
    survey = arguments.survey_of(source, grid, targets, faults, creases)
    if model is None:
        warn_if_off_grid({"faults": survey.faults, "creases": survey.creases}, grid)
    is_table = isinstance(data, Points)
    given = complete_rows(data)[1] if is_table else ~np.isnan(arguments.single_band(data).values)
    if further or covariates:
        survey, has_all = with_columns(
            survey, grid, given, wanted, slices, further, covariates, output
        )
        wanted[wanted] = has_all
    survey = arguments.warped(survey, warp) if warp else survey
    is_oblique = np.ravel(fixed.get("anisotropy", 0))[0] % 90 != 0
    obstacle = "edges" if has_edges else "an oblique anisotropy" * bool(is_oblique)
    survey = arguments.on_the_globe(survey, grid, at is not None, obstacle, model)

    more: dict[str, Any]
    scatter: Floats | float
    if has_edges:
        found, scatter, summary, edges, regions = (
            with_found_edges(survey, request, fixed)
            if guide is None
            else with_guide(survey, guide, request, fixed)
        )
        more = {"edges": edges, "regions": regions}
    else:
        plane = trend and checks.choice("trend", trend, ("level", "plane")) == "plane"
        choices = Choices(fixed, None if trend is None else bool(plane), not stationary, robust)
        checked, rows = checked_posterior(Gridding(survey), model, choices), np.flatnonzero(given)
        reports.warn_of_doubts(checked, source, rows, warp)
        model, found = checked.model, read(checked.posterior, request)
        rough = checked.roughness(survey.target_points)
        scatter = np.hypot(nugget(model, rough), np.median(survey.noise(0)))
        roughness = _scatter(rough, wanted, None)
        if known is not None and not further:
            roughness[given] = checked.roughness(
                replace(
                    survey,
                    sites=placing.sites_between(np.argwhere(given).astype(float), output, grid),
                ).points
            )
        coefficients = reports.coefficients_of(checked, grid, list(survey.covariates))
        summary = reports.summary_of(checked, coefficients, warp)
        more = {"check": checked.check, "roughness": model.amplitude * roughness}
        more |= {
            "outliers": tuple(sorted(rows[checked.outliers.data].tolist())),
            "coefficients": coefficients,
        }
    if at is not None or known is not None:
        found = _with_noise(found, scatter, request)
    if warp:
        assert found.std is not None
        reports.check_spread(warp, found.std)
        before = None if known is None else warp.forward(known)
        more["_gaussian"] = (
            warp,
            _scatter(found.mean, wanted, before),
            _scatter(found.std, wanted, known, 0.0),
        )
        centre, spread = warp.moments(found.mean, found.std)
        found = found._replace(
            mean=centre, std=spread if std else None, draws=warp.inverse(found.draws)
        )
        known = (
            None if known is None else known.clip(-np.inf if minimum is None else minimum, maximum)
        )
    return Surface(
        _scatter(found.mean, wanted, known),
        None if found.std is None else _scatter(found.std, wanted, known, 0.0),
        _scatter(found.draws, wanted, known) if draws else None,
        output if at is None else None,
        model,
        summary,
        field=found.field,
        reader=spread_rows(found.reader, wanted.ravel()),
        _labels=Labelling(inputs.attributes, inputs.rows, {n: v[1] for n, v in further.items()}),
        **more,
    )
