"""Grid scattered points, or fill a raster's voids, with error bars and draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.tables.points import Places
from gibbsfield.grid import Grid, Raster, reproject
from gibbsfield.tasks.gridding import arguments
from gibbsfield.tasks.gridding.edges import with_found_edges, with_guide
from gibbsfield.tasks.gridding.estimates import AtTargets, Request, read, spread_rows
from gibbsfield.tasks.gridding.surface import Surface
from gibbsfield.tasks.inputs import columns, warn_if_off_grid
from mrf import checks
from mrf.errors import InputError
from mrf.fitting.gridding import Gridding
from mrf.fitting.surface_fit import PARAMETERS
from mrf.fitting.surface_model import SurfaceModel
from mrf.runtime.executors import Executor
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Seed

Polylines = Sequence[ArrayLike] | None


def _place_sites(at: Any, grid: Grid) -> Floats:
    if isinstance(at, Places):
        return grid.to_sites(*reproject(at.x, at.y, at.crs, grid.crs))
    return grid.to_sites(*columns("at (x, y)", at, 2))


def _with_noise(found: AtTargets, noise: float, request: Request) -> AtTargets:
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
    grid: Grid | None = None,
    at: Any = None,
    crs: str | None = None,
    errors: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    faults: Polylines = None,
    creases: Polylines = None,
    enclosed: bool = False,
    denoise: bool = False,
    find_edges: bool = False,
    guide: ArrayLike | None = None,
    model: SurfaceModel | None = None,
    std: bool = True,
    draws: int = 0,
    rng: Seed = None,
    executor: Executor | None = None,
    **fixed: Any,
) -> Surface:
    """Fit a smoothness prior to data, and give the posterior on a grid or at places.

    Nothing need be set: the prior's amplitude, range, tension, order and anisotropy and the noise
    are fitted by marginal likelihood. See `mrf.fitting.SurfaceModel` for what they mean.

    Parameters
    ----------
    data : tuple (x, y, values), formats.Points, Raster, or 2-D array
        NaN or masked values are missing. A raster has its voids filled and its known cells kept,
        unless another grid or places are asked for.
    spacing, region, grid
        The output: a cell size (or dx, dy) and (west, east, south, north), or a `Grid`. By default
        it covers the points, with about four cells to the gap between them.
    at : (x, y) or formats.Places, optional
        Give values at these places instead.
    crs : str, optional
        That of the data. In degrees, longitude is shrunk by the cosine of the middle latitude.
    errors : float or array, optional
        The standard deviation of each point; 0 makes it exact.
    mask : bool array of the grid's shape, optional
        True where values are wanted. Data outside it still count.
    faults, creases : lists of (k, 2) arrays of (x, y), optional
        Where the height, or only the slope, may jump.
    enclosed, denoise : bool
        For a raster: leave the voids that reach its border; replace its known cells too.
    find_edges : bool
        Find jumps in the data, and keep them sharp.
    guide : (rows, columns[, channels]) image, optional
        Let the surface jump where this image does. It has the shape of the grid; by default
        points are placed on it with x as the column and y as the row.
    model : SurfaceModel, optional
        Use this, from an earlier result perhaps, and fit nothing.
    std, draws, rng, executor
        Whether to compute standard deviations, and how many posterior draws to make and where.
    **fixed
        Any of `amplitude`, `range`, `tension`, `order`, `noise` and `anisotropy` (angle, ratio).

    Returns
    -------
    Surface
        On a grid made from points, `std` and `draws` are those of the surface itself. At places
        and in a raster's voids they are those of a new measurement, noise included.

    Raises
    ------
    InputError
        For data at fewer than 3 places, and exact data that contradict each other.
    TooLargeError
        Before allocating a grid that would not fit in memory.

    Warns
    -----
    UndeterminedWarning
        If faults seal a block off from all the data. It is NaN.
    """
    fixed = {name: value for name, value in fixed.items() if value is not None}
    if unknown := set(fixed) - set(PARAMETERS):
        raise TypeError(f"interpolate() got an unexpected keyword argument {unknown.pop()!r}")
    stays = spacing is None and region is None and grid is None
    if at is not None and (not stays or mask is not None):
        raise InputError("at gives the places, so there is no spacing, region, grid or mask")
    if model is not None and fixed:
        raise InputError("give a model or fix some of its parameters, but not both")
    source = arguments.as_source(data, crs, errors, stays and at is None)
    grid = arguments.output_grid(source, spacing, region, grid, None, guide)
    known = source.values if isinstance(source, Raster) and not denoise else None
    if at is None:
        wanted = arguments.inside(mask, grid) & (True if known is None else np.isnan(known))
        if enclosed:
            wanted &= arguments.enclosed_voids(source)
        targets: Floats = np.argwhere(wanted).astype(np.float64)
    else:
        targets = _place_sites(at, grid)
        wanted = np.asarray(~np.isnan(targets).any(axis=1))
        targets = targets[wanted]
    request = Request(std, checks.count("draws", draws, 0), np.random.default_rng(rng), executor)
    require_memory(32.0 * draws * wanted.size, f"{draws:,} draws", "ask for fewer")
    survey = arguments.survey_of(source, grid, targets, faults, creases)
    if model is None:
        warn_if_off_grid({"faults": survey.faults, "creases": survey.creases}, grid)

    edges = regions = None
    if find_edges or guide is not None:
        if at is not None or model is not None:
            raise InputError("a guide and found edges need a grid, and take no model")
        found, noise, summary, edges, regions = (
            with_found_edges(survey, request, fixed)
            if guide is None
            else with_guide(survey, guide, request, fixed)
        )
    else:
        gridding = Gridding(survey)
        model = gridding.fit(**fixed) if model is None else model
        found, summary = read(gridding.posterior(model), request), str(model)
        noise = float(np.median(survey.noise(model.noise)))
    if at is not None or known is not None:
        found = _with_noise(found, noise, request)
    mean = _scatter(found.mean, wanted, known)
    stds = None if found.std is None else _scatter(found.std, wanted, known, 0.0)
    surfaces = _scatter(found.draws, wanted, known) if draws else None
    on_grid = grid if at is None else None
    reader = spread_rows(found.reader, wanted.ravel())
    return Surface(
        mean, stds, surfaces, on_grid, model, summary, edges, regions, found.field, reader
    )
