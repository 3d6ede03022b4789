"""Shapefiles, GeoPackage, FlatGeobuf, KML and GPX, read by GDAL through pyogrio."""

import re
import sqlite3
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, decoding, format_of, warn
from gibbsfield.formats.vectors.geojson import Geometry
from gibbsfield.grid import parse_crs
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.runtime.memory import require_memory
from mrf.typing import Floats

_SUFFIXES = {
    "shapefile": ".shp",
    "GeoPackage": ".gpkg",
    "FlatGeobuf": ".fgb",
    "KML": ".kml",
    "GPX": ".gpx",
}
FORMATS = tuple(_SUFFIXES)
_KINDS = {1: "point", 2: "linestring", 3: "polygon"}
# pyogrio cannot be held to one driver, so XML that another would claim is refused.
_OTHER_DRIVERS = re.compile(rb"OGRVRT|OGRWFS|WFS_Capabilities|gdal_streamed_alg|<!ENTITY", re.I)
_STYLES = {"tessellate", "extrude", "visibility", "draworder", "altitudemode", "icon"}
_MEMORY_PER_BYTE = 30


def has_tiles(path: PathLike) -> bool:
    """Whether a GeoPackage holds a raster and no features."""
    address = f"{Path(path).absolute().as_uri()}?mode=ro&immutable=1"
    with decoding(path, "GeoPackage"), closing(sqlite3.connect(address, uri=True)) as database:
        kinds = {kind for (kind,) in database.execute("SELECT data_type FROM gpkg_contents")}
    return bool(kinds - {"attributes"}) and "features" not in kinds


@contextmanager
def _unpacked(path: Path, kind: str) -> Iterator[list[Path]]:
    """The file itself, or those of its kind in a ZIP or KMZ archive."""
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"PK"
    if not is_zipped:
        yield [path]
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path) as archive:
        wanted = r"(?!__MACOSX).*\.(shp|shx|dbf|prj|cpg|kml)"
        members = [m for m in archive.infolist() if re.fullmatch(wanted, m.filename, re.I)]
        size = sum(member.file_size for member in members)
        require_memory(_MEMORY_PER_BYTE * size, f"reading {path}", "export a part of it")
        files = [Path(archive.extract(member, folder)) for member in members]
        yield [file for file in files if file.suffix.lower() == _SUFFIXES[kind]]


def _require_plain(path: PathLike, file: Path, kind: str) -> None:
    if format_of(file) != kind or (
        kind in ("KML", "GPX") and _OTHER_DRIVERS.search(file.read_bytes())
    ):
        raise InputError(f"{path} is not plain {kind}, and might refer to other sources")
    if kind == "shapefile" and not any(file.with_suffix(s).exists() for s in (".shx", ".SHX")):
        raise InputError(f"{path} lacks its .shx file; keep all the parts of a shapefile together")


def _parse(wkb: bytes, at: int, found: list[tuple[str, list[Floats]]]) -> int:
    """Add the simple shapes of well-known binary to `found`, and give the place after them."""
    order = "<" if wkb[at] else ">"
    (code,), at = struct.unpack_from(f"{order}I", wkb, at + 1), at + 5
    extra, kind = divmod(code & 0xFFFF, 1000)
    has_z = bool(code >> 31) or extra in (1, 3)
    width = 2 + has_z + (bool(code >> 30 & 1) or extra > 1)

    def count() -> int:
        nonlocal at
        at += 4
        return int(struct.unpack_from(f"{order}I", wkb, at - 4)[0])

    if kind in (4, 5, 6, 7):
        for _ in range(count()):
            at = _parse(wkb, at, found)
        return at
    if kind not in _KINDS:
        raise ValueError("it holds curves or surfaces; convert them to points, lines or polygons")
    parts = []
    for _ in range(count() if kind == 3 else 1):
        part = np.full((1 if kind == 1 else count(), 3), np.nan)
        stored = np.frombuffer(wkb, f"{order}f8", len(part) * width, at).reshape(-1, width)
        part[:, : 2 + has_z], at = stored[:, : 2 + has_z], at + stored.nbytes
        parts.append(part)
    if parts and len(parts[0]) and np.isfinite(parts[0][:, :2]).all():
        found.append((_KINDS[kind], parts))
    return at


def _read_layer(
    pyogrio: Any, file: Path, layer: str, kind: str
) -> tuple[list[Geometry], str | None, int]:
    about, _, geometries, columns = pyogrio.raw.read(file, layer=layer, datetime_as_string=True)
    fields = {
        name: [None if cell != cell else cell for cell in column.tolist()]
        for name, column in zip(about["fields"], columns, strict=True)
        if kind != "KML" or name.lower() not in _STYLES
    }
    shapes, empty = [], 0
    for row, wkb in enumerate(() if geometries is None else geometries):
        found: list[tuple[str, list[Floats]]] = []
        if wkb:
            _parse(wkb, 0, found)
        properties = {name: cells[row] for name, cells in fields.items()}
        shapes += [Geometry(shape, parts, properties) for shape, parts in found]
        empty += not found
    return shapes, about["crs"], empty


def read_shapes(
    path: PathLike, kinds: Collection[str], layer: str | None
) -> tuple[list[Geometry], str | None, int]:
    """As `features.read_features`. The folders of KML are one layer, unless one is named."""
    kind = format_of(path)
    pyogrio = import_extra("pyogrio", "gis", f"reading {path}")
    require_memory(_MEMORY_PER_BYTE * Path(path).stat().st_size, f"reading {path}", "export a part")
    layers, names = {}, []
    with (
        decoding(path, kind),
        _unpacked(Path(path).absolute(), kind) as files,
        warnings.catch_warnings(action="ignore"),
    ):
        for file in files:
            _require_plain(path, file, kind)
            for name, geometry in pyogrio.list_layers(file):
                names.append(name)
                if geometry and (layer is None or name.lower() == layer.lower()):
                    layers[name] = _read_layer(pyogrio, file, name, kind)
    if layer is not None and not layers:
        raise InputError(f"{path} has no layer {layer!r} of features; it has {', '.join(names)}")
    suitable = (
        [n for n, read in layers.items() if any(s.kind == k for s in read[0])] for k in kinds
    )
    chosen = next(filter(None, suitable), list(layers)[:1])
    if kind == "KML":
        chosen = list(layers)
    elif len(chosen) > 1:
        raise InputError(
            f"{path} has the layers {', '.join(chosen)}; choose one (--layer for the data), or "
            "export it to a file of its own"
        )
    elif others := [name for name, read in layers.items() if read[0] and name not in chosen]:
        warn(path, f"read its layer {chosen[0]}, and not {', '.join(others)}")
    crs = layers[chosen[0]][1] if chosen else None
    try:
        is_placed = crs and (parse_crs(crs).is_geographic or parse_crs(crs).is_projected)
        crs = crs if is_placed and "Undefined" not in str(crs)[:30] else None
    except InputError as error:
        warn(path, f"its CRS was ignored: {error}")
        crs = None
    return [s for name in chosen for s in layers[name][0]], crs, sum(layers[n][2] for n in chosen)
