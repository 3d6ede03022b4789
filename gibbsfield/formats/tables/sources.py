"""Any file of points as a table: text, a workbook, features, stations in NetCDF, or an array."""

import csv
import io
import re
from typing import Any, NamedTuple

import numpy as np

from gibbsfield.coordinates.outlines import in_one_piece
from gibbsfield.formats.rasters import binary, netcdf
from gibbsfield.formats.rasters.sidecars import crs_beside
from gibbsfield.formats.source import PathLike, counted, decoding, format_of, warn, wrong_format
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.arrays import ArrayTable
from gibbsfield.formats.tables.columns import TextTable
from gibbsfield.formats.tables.dialect import sniff_dialect
from gibbsfield.formats.text import read_text
from gibbsfield.formats.vectors import ogr
from gibbsfield.formats.vectors.features import has_features, read_features, standard_crs
from gibbsfield.formats.vectors.geojson import Geometry
from gibbsfield.grid import is_geographic
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.typing import Floats

_STEPS_ACROSS = 100  # a contour has a point at least this often across the map


class Source(NamedTuple):
    """A table and the CRS that it declares. With `has_geometry`, x and y are its first columns."""

    table: TextTable
    crs: str | None = None
    has_geometry: bool = False


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return value.isoformat() if hasattr(value, "isoformat") else str(value)
    text = repr(value).removesuffix(".0")
    return text + "0" * bool(re.fullmatch(r"-?\d+\.\d{3}", text))  # or it could be thousands


def sheet_text(path: PathLike, sheet: str | None = None) -> str:
    """A workbook's sheet as CSV: that named, or else the first that is a table of points."""
    calamine = import_extra("python_calamine", "gis", f"reading {path}")
    texts, named = {}, {}
    with decoding(path, "a workbook"), open(path, "rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        wanted = [n for n in book.sheet_names if sheet is None or n.lower() == sheet.lower()]
        if not wanted:
            raise InputError(f"{path} has no sheet {sheet!r}; it has {', '.join(book.sheet_names)}")
        for name in wanted:
            buffer, rows = io.StringIO(), book.get_sheet_by_name(name).to_python(False)
            used = [at for at, column in enumerate(zip(*rows, strict=True)) if set(column) != {""}]
            cells = ([_cell(row[at]) for at in used] for row in rows)
            csv.writer(buffer, lineterminator="\n").writerows(cells)
            try:
                header = sniff_dialect(path, buffer.getvalue()).names
            except InputError:
                continue
            texts[name], named[name] = buffer.getvalue(), names.find_coordinates(header or [])
    if not texts:
        raise InputError(f"{path} has no sheet with rows of numbers")
    name = max(texts, key=lambda name: named[name] is not None)
    if len(texts) > 1:
        warn(path, f"read the sheet {name}, of {', '.join(texts)}; choose another with --layer")
    return texts[name]


def _along(line: Floats, step: float) -> Floats:
    """A line's vertices, each once, and points between those that are over `step` apart."""
    pieces = np.ceil(np.hypot(*np.diff(line[:, :2], axis=0).T) / step).astype(int).clip(1)
    at = np.append(0, np.cumsum(pieces))
    points = np.column_stack([np.interp(np.arange(at[-1] + 1), at, column) for column in line.T])
    return points[:-1] if len(line) > 2 and (line[0, :2] == line[-1, :2]).all() else points


def table_of_shapes(
    path: PathLike, shapes: list[Geometry], crs: str | None, contours: bool
) -> Source:
    """A row for each point, and with `contours` for points along each line."""
    kinds = ("point", "linestring") if contours else ("point",)
    usable = [shape for shape in shapes if shape.kind in kinds and len(shape.parts[0])]
    if not any(s.kind == "point" or s.properties or np.isfinite(s.parts[0][0, 2]) for s in usable):
        advice = ", or contour lines with their values" * contours
        raise InputError(f"{path} must hold points{advice}")
    if len(usable) < len(shapes):
        warn(path, f"skipped {counted(len(shapes) - len(usable), 'feature')} with no points")
    parts = [shape.parts[0].copy() for shape in usable]
    lines = [at for at, shape in enumerate(usable) if shape.kind != "point"]
    for at in lines if is_geographic(crs) else ():
        parts[at][:, :2] = in_one_piece(parts[at])
    step = np.hypot(*np.ptp(np.concatenate(parts)[:, :2], axis=0)) / _STEPS_ACROSS or 1.0
    for at in lines:
        parts[at] = _along(parts[at], step)
    x, y, z = np.concatenate(parts).T
    columns: dict[str, Any] = {"x": x, "y": y}
    keys = list({key: None for shape in usable for key in shape.properties})
    # Programs write an altitude of zero for none.
    if np.nan_to_num(z).any():
        columns["altitude" if "z" in map(str.lower, keys) else "z"] = z
    for key in keys:
        cells = np.empty(len(usable), object)
        cells[:] = [shape.properties.get(key) for shape in usable]
        if all(
            isinstance(cell, float | int | None) and not isinstance(cell, bool) for cell in cells
        ):
            cells = cells.astype(np.float64)
        name = f"{key} property" if key.lower() in columns else key
        columns[name] = np.repeat(cells, list(map(len, parts)))
    return Source(ArrayTable(path, columns), crs, True)


def open_table(path: PathLike, layer: str | None = None, contours: bool = True) -> Source:
    """Any of the formats as a table. `layer` is a layer of features or a workbook's sheet."""
    kind = format_of(path)
    if kind in ogr.FORMATS or has_features(path):
        shapes, crs, empty = read_features(path, ("point", "linestring"), layer)
        if empty:
            warn(path, f"skipped {counted(empty, 'feature')} with no geometry")
        if crs is None and kind == "text" and any(shape.parts for shape in shapes):
            crs = standard_crs(shapes)
        return table_of_shapes(path, shapes, crs, contours)
    if kind == "workbook":
        return Source(TextTable(path, sheet_text(path, layer)))
    if layer is not None:
        raise InputError(f"{path} has no layers or sheets to choose from")
    if kind == "NumPy":
        array = binary.read_npy(path)
        if array.ndim != 2 or not 2 <= array.shape[1] <= 16:
            raise InputError(f"{path} has shape {array.shape}, not a row of x, y, z for each point")
        return Source(ArrayTable(path, {f"column {n}": c for n, c in enumerate(array.T, 1)}, False))
    if kind == "NetCDF" and (stations := netcdf.read_stations(path)):
        return Source(ArrayTable(path, stations[0]), stations[1], True)
    if kind != "text":
        raise wrong_format(path, "a table of points")
    return Source(TextTable(path, read_text(path)), crs_beside(path)[0])
