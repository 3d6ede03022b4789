"""The roughness of a raster or a profile, in the units of its map."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gibbsfield.coordinates import axes
from gibbsfield.coordinates.labelled import is_labelled
from gibbsfield.coordinates.reconcile import warn_if_uneven
from gibbsfield.coordinates.systems import metres_in, parse_crs
from gibbsfield.formats.profiles import Profile, on_even_steps
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.labelled_inputs import as_raster
from mrf import checks, metrology
from mrf.errors import InputError
from mrf.typing import Floats


def _map_unit(grid: Grid) -> float | None:
    """The metres in a unit of `grid.ground_cell`, if that is known."""
    if grid.crs:
        return 1.0 if grid.geographic else float(parse_crs(grid.crs).linear_units_factor[1])
    axis = grid.labels and axes.along(grid.labels.around, grid.labels.axes[-1])[1]
    return None if axis is None else metres_in(axes.said(axis, "units"))


def heights_and_cells(what: str, surface: Any, spacing: Any) -> tuple[Floats, Floats | None]:
    """Heights without axes of one node, and a cell's length along each axis, if that is known.

    The lengths are in the heights' units where both are stated.
    """
    cells, unit, said = None, None, getattr(surface, "attrs", {})
    if is_labelled(surface) and getattr(surface, "ndim", 2) == 1:
        along = surface.coords.get(surface.dims[0])
        unit = None if along is None else metres_in(axes.said(along, "units"))
        surface = on_even_steps(what, along, surface.values)
    elif hasattr(surface, "iloc") and surface.ndim == 1:  # a pandas Series
        surface = on_even_steps(what, surface.index, surface.to_numpy())
    if isinstance(surface, Profile):
        heights, cells = surface.heights, surface.step and [surface.step]
    elif isinstance(surface, Raster) or is_labelled(surface):
        raster = as_raster(what, surface).north_up()
        if len(raster.bands) > 1:
            raise InputError(f"{what} has {len(raster.bands)} bands; give one, or a plain volume")
        warn_if_uneven(what, raster.grid)
        heights, said, unit = raster.bands[0], raster.attributes, _map_unit(raster.grid)
        cells = list(raster.grid.ground_cell) if raster.grid.on_map else None
    else:
        heights = checks.floats(what, surface, missing=True)
    if spacing is not None:
        cells = checks.spacing(spacing, heights.ndim)[::-1].tolist()
    elif cells and unit and (own := metres_in(str(said.get("units", "")))):
        cells = [cell * unit / own for cell in cells]
    return heights.squeeze(), np.compress(np.array(heights.shape) > 1, cells) if cells else None


def _on_the_map(angle: float, grid: Grid) -> float:
    """An angle from a turned grid's rows, as one from the map's x axis."""
    (down, along), turn = grid.cell_size, math.radians(angle)
    x, y = np.diff(grid.to_map([(0, 0), (-math.sin(turn) / down, math.cos(turn) / along)])).ravel()
    return math.degrees(math.atan2(y, x * grid.x_scale)) % 180


def measure(
    surface: Any,
    *,
    spacing: Any = None,
    periodic: bool | None = None,
    level: bool | None = None,
) -> metrology.Measurement:
    """Measure the spectrum, Hurst exponent, anisotropy and moments of a surface.

    Parameters
    ----------
    surface : Raster, DataArray, or array of 1 to 3 dimensions
        NaN is a void.
    spacing : float or (dx, dy), optional
        The size of a cell, in the units of the heights. By default the map's, converted if the
        heights state their units, and in metres for a map in degrees; or 1.
    periodic : bool, optional
        By default, whether the surface runs on smoothly across its edges.
    level : bool, optional
        True removes steps and the best plane, and False neither. By default steps are removed, and
        the plane if it is far steeper than the roughness explains.

    Returns
    -------
    Measurement
        It prints as a table. If there is no power law, a `ConvergenceWarning` says why.

    Raises
    ------
    InputError
        If the surface is under 12 nodes a side, nearly all void, or a plane.

    Examples
    --------
    >>> import gibbsfield
    >>> low, high = measure(gibbsfield.fractal(256, 0.6, rng=0)).hurst_interval
    >>> low < 0.6 < high
    True
    """
    heights, cells = heights_and_cells("the surface", surface, spacing)
    found = metrology.measure(
        heights, spacing=1.0 if cells is None else cells, periodic=periodic, level=level
    )
    if isinstance(surface, Raster) and surface.grid.rotated and found.ratio > 1:
        return replace(found, angle=_on_the_map(found.angle, surface.grid))
    return found
