"""The roughness of a raster or a profile, in the units of its map."""

from typing import Any

import numpy as np

from gibbsfield.coordinates.labelled import is_labelled
from gibbsfield.coordinates.reconcile import warn_if_uneven
from gibbsfield.formats.profiles import Profile, on_even_steps
from gibbsfield.grid import Raster
from gibbsfield.tasks.labelled_inputs import as_raster
from mrf import checks, metrology
from mrf.errors import InputError
from mrf.typing import Floats


def heights_and_cells(what: str, surface: Any, spacing: Any) -> tuple[Floats, Floats | None]:
    """Heights without axes of one node, and a cell's length along each axis, if that is known."""
    cells = None
    if is_labelled(surface) and getattr(surface, "ndim", 2) == 1:
        along = surface.coords.get(surface.dims[0])
        surface = on_even_steps(what, along, surface.values)
    if isinstance(surface, Profile):
        heights, cells = surface.heights, surface.step and [surface.step]
    elif isinstance(surface, Raster) or is_labelled(surface):
        raster = as_raster(what, surface).north_up()
        if len(raster.bands) > 1:
            raise InputError(f"{what} has {len(raster.bands)} bands; give one, or a plain volume")
        warn_if_uneven(what, raster.grid)
        heights = raster.bands[0]
        cells = list(raster.grid.ground_cell) if raster.grid.on_map else None
    else:
        heights = checks.floats(what, surface, missing=True)
    if spacing is not None:
        cells = checks.spacing(spacing, heights.ndim)[::-1].tolist()
    return heights.squeeze(), np.compress(np.array(heights.shape) > 1, cells) if cells else None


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
        The size of a cell, in the units of the heights. By default the map's, in metres where
        that is in degrees; or 1.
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
    return metrology.measure(
        heights, spacing=1.0 if cells is None else cells, periodic=periodic, level=level
    )
