"""GeoJSON features, flattened to their geometries."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, quoted
from gibbsfield.formats.tables.numbers import parse_number
from gibbsfield.grid import LONGITUDE_LATITUDE, parse_crs
from mrf.errors import InputError
from mrf.typing import Floats

# How many lists lie around each list of positions.
_DEPTHS = {
    "point": -1,
    "multipoint": 0,
    "linestring": 0,
    "multilinestring": 1,
    "polygon": 1,
    "multipolygon": 2,
}
_GAP = re.compile(r"[\s\x1e]*")


@dataclass(frozen=True)
class Geometry:
    """A point, line or polygon: (k, 3) arrays of x, y and z or NaN, one a ring."""

    kind: str
    parts: list[Floats]
    properties: dict[str, Any]


def is_json(start: str) -> bool:
    """Whether text starts like JSON."""
    return re.match(r"[\s\x1e]*(\{|\[\s*[\[{\]])", start) is not None


def read_shapes(path: PathLike, text: str) -> tuple[list[Geometry], str | None, int]:
    """The shapes in a GeoJSON text, the CRS that it declares, and the features with no geometry."""
    return shapes_of(path, _documents(path, text))


def shapes_of(path: PathLike, documents: Iterable[Any]) -> tuple[list[Geometry], str | None, int]:
    """`read_shapes` of parsed documents."""
    shapes: list[Geometry] = []
    empty = number = 0
    crs = None
    try:
        for document in documents:
            if isinstance(document, dict) and document.get("crs"):
                crs = _declared_crs(path, document["crs"])
            for geometry, properties in _geometries(path, document, {}):
                number += 1
                found = list(_shapes(f"{path}, feature {number}", geometry, properties))
                shapes += found
                empty += not found
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be GeoJSON") from None
    return shapes, crs, empty


def _documents(path: PathLike, text: str) -> Iterator[Any]:
    """One document, or a sequence of them, a feature to a line."""
    decoder = json.JSONDecoder(parse_int=float, strict=False)
    at = 0
    while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {error.lineno}, column {error.colno}: not JSON: {error.msg}"
            ) from None
        yield document


def _declared_crs(path: PathLike, member: Any) -> str:
    name = json.dumps(member)
    if "CRS84" in name.upper():
        return LONGITUDE_LATITUDE
    code = re.search(r"EPSG(?::[\d.]*:|:|/\d/|\D+)(\d{4,6})", name, re.IGNORECASE)
    try:
        parse_crs(crs := f"EPSG:{code[1]}" if code else name)
    except InputError:
        raise InputError(f"{path}: its crs is not known; name one as EPSG:32632") from None
    return crs


def _geometries(path: PathLike, node: Any, properties: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(node, list):
        for member in node:
            yield from _geometries(path, member, properties)
        return
    if node is not None and not isinstance(node, dict):
        raise InputError(f"{path}: {quoted(node)} stands where a GeoJSON object is expected")
    members = {key.lower(): value for key, value in (node or {}).items()}
    if members.keys() & {"arcs", "geometrytype", "spatialreference"}:
        kind = "TopoJSON" if "arcs" in members else "ESRI JSON"
        raise InputError(f"{path} is {kind}; convert it with: ogr2ogr out.gpkg FILE")
    if members.get("type") == "Feature":
        members.setdefault("geometry", None)
    for key in ("features", "geometries", "geometry"):
        if key in members:
            yield from _geometries(path, members[key], members.get("properties", properties))
            return
    yield members, properties if isinstance(properties, dict) else {}


def _shapes(where: str, geometry: dict[str, Any], properties: dict[str, Any]) -> Iterator[Geometry]:
    kind = str(geometry.get("type")).lower().strip()
    if not geometry or (kind in _DEPTHS and geometry.get("coordinates") == []):
        return
    if kind not in _DEPTHS:
        raise InputError(f"{where}: {quoted(geometry.get('type'))} is not a GeoJSON geometry")
    nested = geometry.get("coordinates")
    for _ in range(2 - _DEPTHS[kind]):
        nested = [nested]
    for member in _listed(where, nested):
        parts = [_positions(where, part) for part in _listed(where, member)]
        yield Geometry(kind.removeprefix("multi"), parts, properties)


def _listed(where: str, value: Any) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{where}: {quoted(value)} stands where a list of coordinates is expected")
    return list(value)


def as_number(value: Any) -> float | None:
    """A JSON value as a number: NaN for null, None for what is no number."""
    if isinstance(value, str):
        return parse_number(value.strip()) if "," not in value else None
    return np.nan if value is None else value if isinstance(value, float) else None


def _positions(where: str, part: Any) -> Floats:
    array = np.full((len(_listed(where, part)), 3), np.nan)
    for row, position in zip(array, part, strict=True):
        numbers = [as_number(value) for value in _listed(where, position)[:3]]
        row[: len(numbers)] = numbers
        if not np.isfinite(row[:2]).all():
            raise InputError(f"{where}: {quoted(position)} is not a position [x, y]")
    return array
