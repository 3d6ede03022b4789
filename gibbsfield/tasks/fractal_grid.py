"""Where a fractal lies on the map, and the rasters that shape it, at its nodes."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.coordinates import reconcile
from gibbsfield.coordinates.labelled import is_labelled
from gibbsfield.formats.tables.points import Points
from gibbsfield.grid import Grid, Raster, is_geographic
from gibbsfield.tasks.inputs import sites_of
from gibbsfield.tasks.labelled_inputs import as_raster
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.typing import Floats

_USUAL_SIDE = 512


def is_raster(value: Any) -> bool:
    """Whether an argument that may be one number has a value for each cell."""
    return isinstance(value, Raster) or is_labelled(value) or np.ndim(value) >= 2


def _grid_over(region: ArrayLike, shape: tuple[int, int], crs: str | None) -> Grid:
    """The grid of cells that are square on the ground which just covers `region`."""
    edges = np.array(checks.floats("region", region))
    if edges.shape == (4,) and edges[0] > edges[1] and is_geographic(crs):
        edges[1] += 360
    if edges.shape != (4,) or edges[0] > edges[1] or edges[2] > edges[3]:
        raise InputError(f"region must be (west, east, south, north), not {region!r}")
    west, east, south, north = edges.tolist()
    shrink = Grid.from_region((west, west, south, north), north - south or 1, crs).x_scale
    links = max(shape[0] - 1, 1), max(shape[1] - 1, 1)
    dy = max((north - south) / links[0], (east - west) * shrink / links[1]) or 1.0
    return _centred(shape, (dy / shrink, dy), ((west + east) / 2, (south + north) / 2), crs)


def _centred(shape: tuple[int, int], cell: Any, middle: Any, crs: str | None) -> Grid:
    (dx, dy), (x, y) = cell, middle
    return Grid(shape, (dx, 0, x - dx * shape[1] / 2, 0, -dy, y + dy * shape[0] / 2), crs)


def laid_out(
    shape: tuple[int, int] | None,
    spacing: Any,
    region: ArrayLike | None,
    crs: str | None,
    origin: Any,
    control: Points | None,
    guide: Grid | None,
) -> Grid:
    """The grid. What the other arguments leave open comes from `guide`, that of an input."""
    if guide is not None and guide.on_map and (region is not None or spacing is not None):
        crs = crs or guide.crs
        region = guide.region if region is None and shape is None else region
    if region is not None and spacing is not None:
        if shape is not None:
            raise InputError("give two of size, region and spacing, as the third follows")
        return Grid.from_region(region, spacing, crs)
    if guide is not None and region is None and spacing is None and guide.on_map:
        guide = guide if crs is None else reconcile.grid_with_crs("the raster", guide, crs)
        return guide if shape in (None, guide.shape) else _grid_over(guide.region, shape, guide.crs)
    shape = shape or (guide.shape if guide else (_USUAL_SIDE, _USUAL_SIDE))
    if region is not None:
        return _grid_over(region, shape, crs)
    dx, dy = checks.spacing(1.0 if spacing is None else spacing, 2).tolist()
    top, left = (1 - shape[0], 0) if origin is None else origin[-2:]
    grid = Grid(shape, (dx, 0, (left - 0.5) * dx, 0, -dy, (0.5 - top) * dy), crs)
    if control is not None and (crs or not grid.contains(sites_of(control, grid)).all()):
        box = control.x.min(), control.x.max(), control.y.min(), control.y.max()
        grid = _grid_over(box, shape, crs)
        if spacing is not None:
            grid = _centred(shape, (dx, dy), np.reshape(box, (2, 2)).mean(axis=1), crs)
        message = f"the control points are in map coordinates, so they set the region: {grid}"
        warnings.warn(message, InputWarning, stacklevel=4)
    return grid


def control_sites(control: Points, grid: Grid) -> Floats:
    """The control points' rows and columns."""
    sites = sites_of(control, grid)
    if (outside := np.flatnonzero(~grid.contains(sites))).size:
        x, y = control.x[outside[0]], control.y[outside[0]]
        raise InputError(f"the control point at ({x:g}, {y:g}) lies outside {grid}")
    return sites.clip(0, np.subtract(grid.shape, 1))


def at_nodes(name: str, value: Any, grid: Grid) -> Any:
    """A raster at the grid's nodes, stretched over them if it is not on the map; or a number."""
    from scipy import ndimage

    if not is_raster(value):
        return value
    raster = as_raster(name, value)
    if raster.grid.on_map:
        return reconcile.raster_on(name, raster, grid, "a raster of roughness").squeeze()
    stretch = [1, *np.divide(grid.shape, raster.grid.shape)]
    return ndimage.zoom(raster.bands, stretch, order=1, mode="nearest", grid_mode=True).squeeze()
