"""Which nodes of a grid are inside the domain, from a raster or from polygons."""

import numpy as np

from gibbsfield.coordinates import outlines, reconcile
from gibbsfield.formats.rasters.any_format import read_layers
from gibbsfield.formats.source import PathLike, counted, warn
from gibbsfield.formats.vectors.features import has_features, read_features
from gibbsfield.grid import Grid
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats


def read_mask(path: PathLike, grid: Grid) -> Bools:
    """Which nodes of `grid` are inside a file's polygons, or are neither 0 nor void in a raster.

    Either may be in another CRS. A raster on another grid gives each node its nearest cell.

    Parameters
    ----------
    path : str or Path
    grid : Grid

    Returns
    -------
    bool array of the grid's shape

    Raises
    ------
    InputError
        If the mask leaves no node inside, or cannot be the same place as the grid.
    """
    if has_features(path):
        levels: Floats | Bools = _inside_polygons(path, grid)
    else:
        levels = reconcile.mask_on(str(path), read_layers(path, None, None).raster, grid)
    try:
        inside = checks.mask(levels, grid.shape)
    except InputError:
        raise InputError(f"{path} leaves no node of {grid} inside") from None
    return np.ones(grid.shape, np.bool_) if inside is None else inside


def _inside_polygons(path: PathLike, grid: Grid) -> Bools:
    shapes, declared, skipped = read_features(path, ("polygon",))
    polygons = [
        s.parts for s in shapes if s.kind == "polygon" and min(map(len, s.parts), default=0) > 2
    ]
    if not polygons:
        raise InputError(f"{path} holds no polygons")
    if skipped := skipped + len(shapes) - len(polygons):
        warn(path, f"skipped {counted(skipped, 'feature')} with no polygon")
    crs = outlines.crs_of([rings[0] for rings in polygons], declared, grid.crs)
    return outlines.inside_polygons(str(path), polygons, crs, grid)
