"""Faults and creases, from a GIS file or as lines of text."""

import math
import re
from itertools import groupby

import numpy as np

from gibbsfield.coordinates import outlines
from gibbsfield.coordinates.systems import fits_degrees
from gibbsfield.formats.source import PathLike, counted, format_of, quoted, warn
from gibbsfield.formats.tables.columns import TextTable
from gibbsfield.formats.tables.names import are_degrees, find_coordinates, fold
from gibbsfield.formats.tables.numbers import is_missing, is_number, parse_number
from gibbsfield.formats.tables.sources import sheet_text
from gibbsfield.formats.text import read_text
from gibbsfield.formats.vectors.features import has_features, read_features
from gibbsfield.grid import LONGITUDE_LATITUDE, Grid
from mrf.errors import InputError
from mrf.typing import Floats

_SEPARATORS = r"\s*[;|\t]\s*", r"\s+", r"\s*,\s*|\s+"
_GROUP_NAME = re.compile(r"(fault|crease|line|segment|part|shape|)[ _]?(id|name|no|)")


def read_polylines(path: PathLike, crs: str | None = None) -> list[Floats]:
    """Read lines as (k, 2) arrays of (x, y).

    GeoJSON, a shapefile, GeoPackage or KML may hold lines and polygons. Text or a workbook holds a
    vertex a row, with a blank row, ``>`` or ``NaN NaN`` between lines; or a header that names x, y
    and perhaps the line (``id``, ``fault``, ``name``); or Surfer's counts, in a ``.bln`` file.
    The vertices are moved to `crs`, if that is given and the file's own is known.

    Parameters
    ----------
    path : str or Path
    crs : str, optional

    Returns
    -------
    list of (k, 2) arrays

    Raises
    ------
    InputError
        Naming the line, for a row that is not a vertex or a line with only one.
    """
    return outlines.moved(str(path), *read_lines(path, crs), crs)


def read_lines_on(path: PathLike, grid: Grid) -> list[Floats]:
    """`read_polylines` for a grid: edges bend as they are reprojected, and systems are checked."""
    return outlines.lines_in(str(path), *read_lines(path, grid.crs), grid)


def read_lines(path: PathLike, crs: str | None) -> tuple[list[Floats], str | None]:
    """The lines in their own CRS, and that CRS as far as it can be told for a map in `crs`."""
    if has_features(path):
        lines, own = _from_features(path)
        own = outlines.crs_of(lines, own, crs) if lines else None
    else:
        text = sheet_text(path) if format_of(path) == "workbook" else read_text(path)
        if '"coordinates"' in text:
            raise InputError(f"{path}, line 1: there is text before the GeoJSON; remove it")
        lines, own = _from_text(path, text), None
        for cells in (_cells(row.lstrip("#")) for row in text.split("\n", 50)[:50]):
            if lines and (axes := find_coordinates(cells)):
                is_named = are_degrees(cells[axes[0]], cells[axes[1]])
                own = (
                    LONGITUDE_LATITUDE
                    if is_named and fits_degrees(*np.concatenate(lines).T)
                    else None
                )
                break
    if not lines:
        raise InputError(f"{path} holds no lines")
    return lines, own


def _from_features(path: PathLike) -> tuple[list[Floats], str | None]:
    shapes, declared, skipped = read_features(path, ("linestring", "polygon"))
    lines = []
    for shape in shapes:
        for part in shape.parts:
            if shape.kind == "point" or len(part) < 2:
                skipped += 1
            elif shape.kind == "polygon" and (part[0, :2] != part[-1, :2]).any():
                lines.append(np.vstack([part, part[:1]]))
            else:
                lines.append(part)
    if lines and skipped:
        warn(path, f"skipped {counted(skipped, 'feature')} with no line")
    return [line[:, :2] for line in lines], declared


def _cells(row: str) -> list[str]:
    """A row's cells, by the first separator that gives two numbers."""
    splits = [[cell.strip("\"' ") for cell in re.split(s, row.strip())] for s in _SEPARATORS]
    words = splits[0] if len(splits[0]) > 1 else splits[-1]
    return next((cells for cells in splits if sum(map(is_number, cells)) > 1), words)


def _from_text(path: PathLike, text: str) -> list[Floats]:
    rows = text.split("\n")
    for row in rows[:50]:
        cells = _cells(row.lstrip("#"))
        if sum(map(is_number, cells)) > 1 and not row.startswith("#"):
            break
        if len(cells) > 2 and (axes := find_coordinates(cells)) and not row.startswith("#"):
            return _from_table(path, text, axes)
        if len(cells) == 2 and find_coordinates(cells) == (1, 0):
            return [line[:, ::-1] for line in _from_vertices(path, rows)]
    return _from_vertices(path, rows)


def _from_vertices(path: PathLike, rows: list[str]) -> list[Floats]:
    is_counted = str(path).lower().endswith(".bln")
    vertices: list[tuple[int, int, float, float]] = []  # polyline, line of the file, x, y
    triples: list[list[float | None]] = []
    polyline = left = titles = 0
    for number, row in enumerate(rows, 1):
        if (failed := _cells(row)[0]).startswith("#") and is_missing(failed):
            raise InputError(f"{path}, line {number}: {quoted(row.strip())} is not an x and a y")
        cells = [cell for cell in _cells(row.partition("#")[0]) if cell]
        values = [parse_number(cell, "," if "," in cell else ".") for cell in cells]
        if row.lstrip().startswith("#") or (is_counted and not cells):
            continue
        if row.lstrip().startswith(">") or all(v is not None and math.isnan(v) for v in values):
            polyline += 1
        elif values[0] is None and not _looks_numeric(cells[0]):
            # "Fault 2" names a line only in a file whose first line has a name too.
            if sum(map(is_number, cells)) > (0 if vertices and not titles else 1):
                raise InputError(
                    f"{path}, line {number}: {quoted(row.strip())} does not start with x and y; "
                    "add a header that names the columns"
                )
            polyline += 1  # a title, a header, or the name of the next line
            titles += not find_coordinates(cells)
        elif is_counted and left == 0:
            polyline, left = polyline + 1, int(np.nan_to_num(values[0] or 0))
        elif len(values) < 2 or not all(map(is_number, cells[:2])):
            raise InputError(f"{path}, line {number}: {quoted(row.strip())} is not an x and a y")
        elif sum(map(is_number, cells)) > 3:
            raise InputError(
                f"{path}, line {number}: {len(cells)} numbers; write one vertex, x and y, to a row"
            )
        else:
            vertices.append((polyline, number, values[0] or 0.0, values[1] or 0.0))
            left -= 1
            triples += [values[:3]] * (len(values) > 2)
    if is_counted and left:
        raise InputError(f"{path}: the last line has {left} vertices fewer than its count claims")
    is_one_line = len(triples) == len(vertices) and len({vertex[0] for vertex in vertices}) == 1
    if is_one_line and any(map(_numbers_lines, np.array(triples, float).T[::2])):
        raise InputError(f"{path}: a column may number the lines; add a header, such as id x y")
    if titles and vertices:
        warn(path, f"took {counted(titles, 'row')} of words to start a new line")
    return _group(path, vertices)


def _numbers_lines(column: Floats) -> bool:
    """Whether it counts up in ones, with two rows or more for each number."""
    counts = np.unique(column, return_counts=True)[1]
    return bool(np.isin(np.diff(column), (0, 1)).all() and len(counts) > 1 and counts.min() > 1)


def _looks_numeric(cell: str) -> bool:
    return cell[0] in "+-.0123456789"


def _from_table(path: PathLike, text: str, axes: tuple[int, int]) -> list[Floats]:
    table = TextTable(path, text)
    axes = find_coordinates(table.names) or (table.find(axes[0] + 1), table.find(axes[1] + 1))
    columns = table.read(axes, cells=True)
    named = [
        at for at, name in enumerate(table.names) if name and _GROUP_NAME.fullmatch(fold(name))
    ]
    labels = [[row[at] for at in named] for row in columns.cells]
    # A column in which every row differs numbers the vertices, not the lines.
    shared = [len(set(column)) < len(labels) for column in zip(*labels, strict=True)]
    labels = [[cell for cell, keep in zip(row, shared, strict=True) if keep] for row in labels]
    rows = text.split("\n")
    vertices = []
    polyline = 0
    for at, ((x, y), number) in enumerate(zip(columns.numbers, columns.lines, strict=True)):
        between = rows[columns.lines[at - 1] : number - 1] if at and not any(shared) else []
        polyline += labels[at] != labels[at - 1] or any(not row.startswith("#") for row in between)
        if math.isnan(x) != math.isnan(y):
            raise InputError(f"{path}, line {number}: a vertex needs both x and y")
        if math.isnan(x):
            polyline += 1
        else:
            vertices.append((polyline, int(number), x, y))
    return _group(path, vertices)


def _group(path: PathLike, vertices: list[tuple[int, int, float, float]]) -> list[Floats]:
    lines = []
    for _, group in groupby(vertices, key=lambda vertex: vertex[0]):
        members = list(group)
        if len(members) < 2:
            raise InputError(
                f"{path}, line {members[0][1]}: a line needs two vertices; a blank row ends one"
            )
        lines.append(np.array([vertex[2:] for vertex in members]))
    return lines
