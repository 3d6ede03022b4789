"""The points, lines and polygons of a GIS file, in any of its formats."""

from collections.abc import Collection

import numpy as np

from gibbsfield.formats.source import PathLike, format_of
from gibbsfield.formats.text import peek_text, read_text
from gibbsfield.formats.vectors import geojson, ogr
from gibbsfield.formats.vectors.geojson import Geometry
from gibbsfield.grid import LONGITUDE_LATITUDE


def has_features(path: PathLike) -> bool:
    """Whether a file is one of geometries, rather than a table or a raster."""
    kind = format_of(path)
    if kind == "GeoPackage":
        return not ogr.has_tiles(path)
    return kind in ogr.FORMATS or (kind == "text" and geojson.is_json(peek_text(path)))


def read_features(
    path: PathLike, kinds: Collection[str], layer: str | None = None
) -> tuple[list[Geometry], str | None, int]:
    """The shapes, the CRS that the file declares, and the number of features with no geometry.

    Of several layers, that named is read, or else the one with shapes of the first of `kinds`.
    """
    if format_of(path) in ogr.FORMATS:
        return ogr.read_shapes(path, kinds, layer)
    return geojson.read_shapes(path, read_text(path))


def standard_crs(shapes: list[Geometry]) -> str | None:
    """Longitude and latitude, as in the GeoJSON standard, if the shapes could be in them."""
    xy = np.concatenate([part[:, :2] for shape in shapes for part in shape.parts])
    return LONGITUDE_LATITUDE if (np.abs(xy) <= (180, 90)).all() else None
