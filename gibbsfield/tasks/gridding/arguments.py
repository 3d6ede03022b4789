"""Turn the arguments of `interpolate` into a grid and a survey on it."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.coordinates.reconcile import grid_with_crs
from gibbsfield.formats.tables.points import Points
from gibbsfield.grid import Grid, Raster, is_geographic
from gibbsfield.tasks.inputs import as_points, lines_on, sites_of
from gibbsfield.tasks.labelled_inputs import as_mask, as_raster
from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError, InputWarning
from mrf.fitting.spacings import usual_gap
from mrf.fitting.survey import Survey
from mrf.likelihoods.warping import Warp
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats

_BYTES_A_NODE = 200  # the least that any method takes; set by trial
_CELLS_A_GAP = 4  # set by trial
# Of a grid that we choose; set by trial.
_LEAST_SIDE, _MOST_SIDE, _MOST_NODES = 200, 8000, 1_000_000
# The most that a degree of longitude may change in length over a map that is taken as flat: where
# the sphere costs nothing, and where it costs the lattice.
_LITTLE_DISTORTION, _MUCH_DISTORTION = 1.25, 1.75
_WIDE_DEGREES, _FEW_DATA, _MOST_ON_THE_SPHERE = 90, 6000, 2_000_000


def _grid_over(points: Points, spacing: Any, region: ArrayLike | None) -> Grid:
    """The grid over `region` or the points. A chosen spacing is well under their usual gap."""
    if region is None:
        region = points.x.min(), points.x.max(), points.y.min(), points.y.max()
    if spacing is None:
        edges = checks.floats("region", region)
        west, east, south, north = edges if edges.shape == (4,) else (0, 1, 0, 1)
        width, height = (east - west) % 360 if east < west else east - west, abs(north - south)
        longest, gap = max(width, height), usual_gap(np.column_stack([points.x, points.y]))
        fine = min(gap / _CELLS_A_GAP, longest / _LEAST_SIDE)
        is_wide = is_geographic(points.crs) and width > _WIDE_DEGREES
        most = _MOST_NODES / (4 if is_wide else 1)  # kriging on the sphere is the slower
        spacing = max(fine, math.sqrt(width * height / most), longest / _MOST_SIDE) or 1.0
        spacing = longest / max(round(longest / spacing), 1) or spacing
        if is_geographic(points.crs) and height and north + spacing > 90:  # no row beyond the pole
            spacing = spacing, height / math.ceil(height / spacing)
    return Grid.from_region(region, spacing, points.crs, _BYTES_A_NODE)


def single_band(data: Any) -> Raster:
    """A raster of one band that has some data."""
    raster = as_raster("the raster", data)
    if len(raster.bands) > 1:
        raise InputError(f"the raster has {len(raster.bands)} bands; choose one")
    values = checks.floats("the raster", raster.bands[0], missing=True)
    if np.isnan(values).all():
        raise InputError("the raster is all void, so there is nothing to fill it from")
    return Raster(values, raster.grid)


def _cells_as_points(raster: Raster) -> Points:
    """The known cells of a raster."""
    known = ~np.isnan(raster.values)
    x, y = raster.grid.to_map(np.argwhere(known))
    return Points(x, y, raster.values[known], crs=raster.grid.crs)


def as_source(
    data: Any, crs: str | None, errors: ArrayLike | None, stays_on_grid: bool
) -> Points | Raster:
    """The data as points, unless they are a raster that is to be filled on its own grid."""
    if isinstance(data, tuple | Points):
        return as_points(data, crs, errors)
    raster = single_band(data)
    if errors is not None:
        raise InputError("errors are for points; for a raster, fix the noise")
    if crs is not None:
        raster = Raster(raster.values, grid_with_crs("the raster", raster.grid, crs))
    return raster if stays_on_grid else _cells_as_points(raster)


def output_grid(
    data: Any,
    spacing: Any,
    region: ArrayLike | None,
    grid: Grid | None,
    crs: str | None,
    guide: Any,
) -> Grid:
    """The grid that these arguments of `interpolate` ask for."""
    laid_out = spacing is not None or region is not None
    if grid is not None:
        if laid_out:
            raise InputError("give a grid, or a spacing and a region, but not both")
        crs = crs or getattr(getattr(data, "grid", data), "crs", None)
        return grid if grid.crs or not crs else grid_with_crs("the grid", grid, crs)
    source = as_source(data, crs, None, not laid_out)
    if isinstance(source, Raster):
        return source.grid
    if isinstance(guide, Raster) and not laid_out:
        return output_grid(source, None, None, guide.grid, None, None)
    if guide is not None and not laid_out:
        return Grid(np.shape(guide)[:2])
    return _grid_over(source, spacing, region)


def enclosed_voids(raster: Points | Raster) -> Bools:
    """Everything but the voids that reach the raster's border, which are taken to be outside."""
    from scipy.ndimage import binary_fill_holes

    if not isinstance(raster, Raster):
        raise InputError("only a raster that is filled on its own grid has enclosed voids")
    return np.asarray(binary_fill_holes(~np.isnan(raster.values)))


def inside(mask: ArrayLike | None, grid: Grid) -> Bools:
    """The nodes that are wanted."""
    require_memory(
        math.prod(grid.shape) * _BYTES_A_NODE, f"work on {grid}", "fill it in tiles (--tile 1024)"
    )
    wanted = checks.mask(as_mask(mask, grid), grid.shape)
    return np.ones(grid.shape, np.bool_) if wanted is None else wanted


def survey_of(
    data: Points | Raster,
    grid: Grid,
    targets: Floats,
    faults: Sequence[ArrayLike] | None,
    creases: Sequence[ArrayLike] | None,
) -> Survey:
    """The survey of finding the surface at `targets`, which are positions on `grid`."""
    if isinstance(data, Raster):
        known = ~np.isnan(data.values)
        sites, values, errors = np.argwhere(known).astype(np.float64), data.values[known], None
    else:
        sites, values, errors = sites_of(data, grid), data.values, data.errors
    return Survey(
        Domain(grid.shape, spacing=grid.cell_size),
        sites,
        values,
        errors,
        targets.astype(np.float64),
        lines_on("faults", faults, grid),
        lines_on("creases", creases, grid),
        isinstance(data, Raster),
    )


def on_the_globe(survey: Survey, grid: Grid, is_places: bool, obstacle: str, model: Any) -> Survey:
    """The survey on the sphere, if it is too wide to be flat or its model is spherical."""
    if not grid.geographic:
        if model is not None and model.spherical:
            raise InputError("the model is on the sphere, so it needs degrees; give their crs")
        return survey
    a, b, _, d, e, _ = grid.affine
    globe = np.array([(b, e), (a, d), grid.to_map((0, 0))], float)
    east, north = (np.vstack([survey.sites, survey.targets]) @ globe[:2] + globe[2]).T
    lengths = np.cos(np.radians([north.min(), north.max(), np.clip(0, north.min(), north.max())]))
    distortion = (
        math.inf if np.ptp(east) > _WIDE_DEGREES else lengths.max() / max(lengths.min(), 1e-9)
    )
    is_cheap = not survey.is_raster and (is_places or len(survey.sites) <= _FEW_DATA)
    obstacle = "faults or creases" if survey.is_cut else obstacle
    if len(survey.targets) > _MOST_ON_THE_SPHERE:
        obstacle = "so many cells"
    is_wide = distortion > (_LITTLE_DISTORTION if is_cheap and not obstacle else _MUCH_DISTORTION)
    if not (is_wide if model is None else model.spherical):
        return survey
    if not obstacle:
        return replace(survey, globe=globe)
    if model is not None:
        raise InputError(f"a model on the sphere does not go with {obstacle}")
    warnings.warn(
        f"with {obstacle} this wide area is taken as flat, so distances are off far from its "
        "middle latitude, and it does not wrap; project the data, or work on a part",
        InputWarning,
        stacklevel=3,
    )
    return survey


def warped(survey: Survey, warp: Warp) -> Survey:
    """The survey of the values that are Gaussian."""
    values = survey.values
    if (
        warp.transform
        and (bad := values <= 0 if warp.transform == "log" else values < 0).any()
        and not (warp.low or 0) > 0
    ):
        advice = "use sqrt" if values.min() == 0 else "use no transform"
        raise InputError(
            f"{np.count_nonzero(bad):,} values, down to {values.min():g}, have no "
            f"{warp.transform}; {advice}"
        )
    held = np.clip(
        values,
        -np.inf if warp.low is None else warp.low,
        np.inf if warp.high is None else warp.high,
    )
    if beyond := np.count_nonzero(held != values):
        if beyond == len(values):
            raise InputError(
                f"all the values lie beyond the bounds: {values.min():g} to {values.max():g}"
            )
        message = f"{beyond:,} values lie beyond the bounds, and are taken to be at them"
        warnings.warn(message, InputWarning, stacklevel=3)
    errors = None if survey.errors is None else survey.errors * warp.slope(held, survey.errors)
    return replace(survey, values=warp.forward(held), errors=errors)


def cells_survey(
    grid: Grid,
    sites: Floats,
    values: Floats,
    faults: Sequence[ArrayLike] | None,
    creases: Sequence[ArrayLike] | None,
) -> Survey:
    """Some cells of a raster, to fit a model to; it has no targets."""
    cuts = lines_on("faults", faults, grid), lines_on("creases", creases, grid)
    return Survey(
        Domain(grid.shape, spacing=grid.cell_size), sites, values, None, sites[:0], *cuts, True
    )
