"""A fractal terrain on the map."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.inputs import as_points, lines_on, sites_of, warn_if_off_grid
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.typing import Seed
from samplers import fractals


def _grid_over(region: ArrayLike, shape: tuple[int, int], crs: str | None) -> Grid:
    """The grid of cells that are square on the ground which just covers `region`."""
    edges = checks.floats("region", region)
    if edges.shape != (4,) or edges[0] > edges[1] or edges[2] > edges[3]:
        raise InputError(f"region must be (west, east, south, north), not {region!r}")
    west, east, south, north = edges.tolist()
    shrink = Grid.from_region((west, west, south, north), north - south or 1, crs).x_scale
    links = max(shape[0] - 1, 1), max(shape[1] - 1, 1)
    dy = max((north - south) / links[0], (east - west) * shrink / links[1]) or 1.0
    dx = dy / shrink
    corner = (west + east - dx * shape[1]) / 2, (south + north + dy * shape[0]) / 2
    return Grid(shape, (dx, 0, corner[0], 0, -dy, corner[1]), crs)


def fractal(
    size: int | tuple[int, int],
    hurst: float = 0.7,
    *,
    points: Any = None,
    faults: Sequence[ArrayLike] | None = None,
    creases: Sequence[ArrayLike] | None = None,
    region: ArrayLike | None = None,
    crs: str | None = None,
    amplitude: float | None = None,
    draws: int | None = None,
    rng: Seed = None,
) -> Raster:
    """Draw a fractal terrain, through control points and with cliffs and folds if asked.

    This is `samplers.fractal` in map coordinates; use that for profiles, volumes and plain arrays.

    Parameters
    ----------
    size : int, or (rows, columns)
    hurst : float
        Between 0 (rough) and 1 (smooth). The fractal dimension is 3 - `hurst`.
    points : (x, y, heights) or formats.Points, optional
        The surface passes through these.
    faults, creases : lists of (k, 2) arrays of (x, y), optional
        Where the height, or only the slope, may jump.
    region : (west, east, south, north), optional
        What the grid covers, with square cells. By default x counts columns from the left and y
        rows from the bottom; if control points lie outside that, the grid is laid over them.
    amplitude : float, optional
        The root mean square difference between neighbouring cells. By default the likeliest for
        the control points, or 1.
    draws : int, optional
        Give this many surfaces, as bands.

    Returns
    -------
    Raster
        `values` has north at the top.

    Raises
    ------
    InputError
        For control points outside a given region, or too crowded for the grid.
    """
    sides = checks.grid_shape(size if np.iterable(size) else (size, size), "size")
    if len(sides) != 2:
        raise InputError(f"size must be a number or (rows, columns), not {size!r}")
    shape = sides[0], sides[1]
    control = None if points is None else as_points(points, crs)
    crs = crs if control is None else control.crs
    grid = Grid(shape, (1, 0, -0.5, 0, -1, shape[0] - 0.5), crs)
    if region is not None:
        grid = _grid_over(region, shape, crs)
    elif control is not None and (crs or not grid.contains(sites_of(control, grid)).all()):
        box = control.x.min(), control.x.max(), control.y.min(), control.y.max()
        grid = _grid_over(box, shape, crs)
        message = f"the control points are in map coordinates, so they set the region: {grid}"
        warnings.warn(message, InputWarning, stacklevel=2)
    sites = None
    if control is not None:
        sites = sites_of(control, grid)
        if (outside := np.flatnonzero(~grid.contains(sites))).size:
            x, y = control.x[outside[0]], control.y[outside[0]]
            raise InputError(f"the control point at ({x:g}, {y:g}) lies outside {grid}")
        sites = sites.clip(0, np.subtract(shape, 1))
    cuts = {
        "faults": lines_on("faults", faults, grid),
        "creases": lines_on("creases", creases, grid),
    }
    warn_if_off_grid(cuts, grid)
    heights = fractals.fractal(
        shape,
        hurst,
        amplitude=amplitude,
        sites=sites,
        values=None if control is None else control.values,
        faults=cuts["faults"],
        creases=cuts["creases"],
        draws=draws,
        rng=rng,
    )
    return Raster(heights, grid)
