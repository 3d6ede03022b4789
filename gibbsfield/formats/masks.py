"""Which nodes of a grid are inside the domain, from a raster or from polygons."""

import numpy as np

from gibbsfield.formats.rasters.any_format import read_all_bands
from gibbsfield.formats.source import PathLike, format_of
from gibbsfield.formats.text import peek_text, read_text
from gibbsfield.formats.vectors import geojson
from gibbsfield.grid import Grid
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats


def read_mask(path: PathLike, grid: Grid) -> Bools:
    """Which nodes of `grid` are inside GeoJSON polygons, or are neither 0 nor void in a raster."""
    if format_of(path) == "text" and geojson.is_json(peek_text(path)):
        levels: Floats | Bools = _inside_polygons(path, grid)
    else:
        raster = read_all_bands(path, None, None).north_up()
        flips = grid.north_up()
        if not raster.grid.matches(grid.window(*flips) if grid.transform else grid):
            raise InputError(f"{path} is on {raster.grid}, but the mask must be on {grid}")
        levels = np.fmax.reduce(abs(raster.bands))
        levels = levels[flips] if raster.grid.transform else levels
    try:
        inside = checks.mask(levels, grid.shape)
    except InputError:
        raise InputError(f"{path} leaves no node of {grid} inside") from None
    return np.ones(grid.shape, np.bool_) if inside is None else inside


def _inside_polygons(path: PathLike, grid: Grid) -> Bools:
    """Which nodes of `grid` are inside the polygons of a GeoJSON file, and not in their holes."""
    shapes, declared, _ = geojson.read_shapes(path, read_text(path))
    polygons = [
        s.parts for s in shapes if s.kind == "polygon" and min(map(len, s.parts), default=0) > 2
    ]
    if not polygons:
        raise InputError(f"{path} holds no polygons")
    rings = iter(geojson.to_crs(path, [r for rings in polygons for r in rings], declared, grid.crs))
    inside = np.zeros(grid.shape, dtype=bool)
    for polygon in polygons:
        inside |= _even_odd([grid.to_sites(*next(rings).T) for _ in polygon], grid.shape)
    return inside


def _even_odd(rings: list[Floats], shape: tuple[int, int]) -> Bools:
    """The nodes that have an odd number of edges to their left."""
    crossings = np.zeros((shape[0], shape[1] + 1), dtype=bool)
    for ring in rings:
        for (r0, c0), (r1, c1) in zip(ring, np.roll(ring, -1, axis=0), strict=True):
            rows = np.arange(*np.ceil(np.clip(sorted((r0, r1)), 0, shape[0])).astype(int))
            if rows.size:
                columns = np.ceil(c0 + (rows - r0) * (c1 - c0) / (r1 - r0))
                crossings[rows, columns.clip(0, shape[1]).astype(int)] ^= True
    return np.asarray(np.logical_xor.accumulate(crossings[:, :-1], axis=1))
