"""Scattered measurements, and places to predict at."""

import csv
import io
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from gibbsfield.formats.rasters import binary
from gibbsfield.formats.rasters.nodata import blank_undeclared, to_floats
from gibbsfield.formats.source import PathLike, counted, format_of, warn
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.columns import TextTable
from gibbsfield.formats.tables.lidar import read_lidar
from gibbsfield.formats.tables.numbers import is_missing
from gibbsfield.formats.text import read_text
from gibbsfield.formats.vectors import geojson
from gibbsfield.grid import LONGITUDE_LATITUDE
from mrf.errors import InputError
from mrf.typing import Bools, Floats, Ints

Column = str | int | None


@dataclass(frozen=True, repr=False, eq=False)
class Points:
    """Finite `values` called `name` at (`x`, `y`), perhaps with a standard error for each.

    `lines` are those of their rows in a table, and `columns` the further ones that were asked for.
    """

    x: Floats
    y: Floats
    values: Floats
    errors: Floats | None = None
    crs: str | None = None
    name: str = "z"
    lines: Ints | None = None
    columns: dict[str, Floats] = field(default_factory=dict)

    def __repr__(self) -> str:
        spans = (
            f"{name} {column.min():.8g} to {column.max():.8g}"
            for name, column in (("x", self.x), ("y", self.y), (self.name, self.values))
        )
        return f"Points({len(self.x):,}: {', '.join(spans)})"


@dataclass(frozen=True, repr=False, eq=False)
class Places:
    """Positions (`x`, `y`), and the other `columns` of their table as text.

    `numbers` are the columns that were asked for as such.
    """

    x: Floats
    y: Floats
    crs: str | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)
    numbers: dict[str, Floats] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Places({len(self.x):,}, with columns {list(self.columns)})"


def read_points(
    path: PathLike,
    value: Column = None,
    x: Column = None,
    y: Column = None,
    error: Column = None,
    classes: Collection[int] | None = None,
    *,
    nodata: float | None = None,
    decimal: str | None = None,
    further: Collection[str] = (),
) -> Points:
    """Read measurements from a text table, LAS or LAZ, GeoJSON points, or a .npy table.

    Parameters
    ----------
    value, x, y, error : str or int, optional
        Columns, by name in any letter case or by number from 1. Coordinates are found by their
        usual names. The value is the only other numeric column, or the one named z or value.
    classes : collection of int, optional
        The lidar classes to keep, such as ``[2]`` for the ground.
    nodata : float, optional
        A value that means none. By default codes such as -9999 do, if far from all else.
    decimal : {".", ","}, optional
        Needed only where the table leaves it open.
    further : collection of str
        More columns to read, such as depths or covariates. Dates become days since 1970.

    Raises
    ------
    InputError
        Naming the line and the cell, for text among numbers or anything ambiguous.

    Warns
    -----
    InputWarning
        With a count, for rows skipped because a number is missing.
    """
    if format_of(path) == "LAS":
        if (x, y, error) != (None, None, None) or further:
            raise InputError(f"{path} is lidar, which has no columns to choose but the value")
        name = str(value or "z")
        cloud, crs = read_lidar(path, name, classes)
        cloud = cloud[_complete(path, cloud, np.arange(1, len(cloud) + 1), ["x", "y", name])]
        return Points(cloud[:, 0].copy(), cloud[:, 1].copy(), cloud[:, 2].copy(), None, crs, name)
    if classes:
        raise InputError(f"{path} is not LAS or LAZ, so it has no classes to choose from")
    table, crs = _open_table(path)
    chosen = [*_coordinates(table, x, y, value, error)]
    errors = [] if error is None else [table.find(error)]
    taken = chosen + errors + [table.find(name) for name in further]
    chosen += [_value(table, taken) if value is None else table.find(value), *errors]
    columns = table.read(chosen, decimal)
    numbers, lines = columns.numbers, columns.lines
    numbers[:, 2] = to_floats(path, numbers[:, 2], nodata)
    if nodata is None:
        blank_undeclared(path, numbers[:, 2])
    kept = _complete(path, numbers, lines, [table.names[index] for index in chosen])
    east, north, values, *rest = numbers[kept].T.copy()
    if rest and (rest[0] < 0).any():
        line = lines[kept][rest[0].argmin()]
        raise InputError(f"{path}, line {line}: the error {rest[0].min():g} is below zero")
    crs = crs or _implied_crs(table, chosen, east, north, lines[kept])
    name = table.names[chosen[2]] if table.dialect.names else "z"
    if chosen[2] in taken[2 + len(errors) :]:
        raise InputError(f"{path}: {name} is the value, so it is no coordinate or covariate")
    more = {name: _further(table, name, lines[kept], decimal, nodata) for name in further}
    return Points(east, north, values, rest[0] if rest else None, crs, name, lines[kept], more)


def _further(
    table: TextTable, name: str, lines: Ints, decimal: str | None, nodata: float | None
) -> Floats:
    """A column of numbers or of ISO dates, on these lines."""
    index, numeric = table.find(name), table.numeric_columns()
    with warnings.catch_warnings(action="ignore"):  # the first reading gave them
        found = table.read(
            [index] if index in numeric else numeric[:1], decimal, cells=index not in numeric
        )
    rows = np.searchsorted(found.lines, lines)
    if index in numeric:
        numbers = to_floats(table.path, found.numbers[rows, 0], nodata)
        if nodata is None:
            blank_undeclared(table.path, numbers)
        return numbers
    days = np.empty(len(rows))
    for at, row in enumerate(rows):
        try:
            days[at] = np.nan if is_missing(cell := found.cells[row][index]) else days_of(cell)
        except ValueError:
            raise InputError(
                f"{table.path}, line {lines[at]}: {cell!r} in {name} is neither a number nor a "
                "date such as 2020-01-31 or 2020-01-31T12:00"
            ) from None
    return days


def days_of(date: str) -> float:
    """The days since 1970 of an ISO date; one without a zone is taken as UTC."""
    moment = datetime.fromisoformat(date.strip())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86400


def column_names(path: PathLike) -> list[str]:
    """Those in a table's header; none for lidar."""
    return [] if format_of(path) == "LAS" else list(_open_table(path)[0].dialect.names or ())


def read_places(
    path: PathLike,
    x: Column = None,
    y: Column = None,
    *,
    decimal: str | None = None,
    further: Collection[str] = (),
) -> Places:
    """Read positions as `read_points` does, keeping the other columns as text."""
    table, crs = _open_table(path)
    chosen = [*_coordinates(table, x, y, None, None, spare=0)]
    columns = table.read(chosen, decimal, cells=True)
    kept = _complete(path, columns.numbers, columns.lines, [table.names[at] for at in chosen])
    east, north = columns.numbers[kept].T.copy()
    others: dict[str, list[str]] = {}
    for index, name in enumerate(table.names):
        cells = [row[index] for row, keep in zip(columns.cells, kept, strict=True) if keep]
        if index not in chosen and any(cells):
            others[name if name and name not in others else f"column {index + 1}"] = cells
    crs = crs or _implied_crs(table, chosen, east, north, columns.lines[kept])
    more = {name: _further(table, name, columns.lines[kept], decimal, None) for name in further}
    return Places(east, north, crs, others, more)


def _open_table(path: PathLike) -> tuple[TextTable, str | None]:
    """Any of the formats as a table, and the CRS that it declares."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    if format_of(path) == "NumPy":
        array = binary.read_npy(path)
        if array.ndim != 2 or not 2 <= array.shape[1] <= 16:
            raise InputError(f"{path} has shape {array.shape}, not a row of x, y, z for each point")
        writer.writerows(array.tolist())
        return TextTable(path, buffer.getvalue()), None
    text = read_text(path)
    if not geojson.is_json(text):
        return TextTable(path, text), None
    shapes, crs, _ = geojson.read_shapes(path, text)
    points = [(row, s.properties) for s in shapes if s.kind == "point" for row in s.parts[0]]
    if not points or any(shape.kind != "point" for shape in shapes):
        raise InputError(f"{path} must hold points, and nothing else")
    keys = list({key: None for _, properties in points for key in properties})
    has_z = any(np.isfinite(row[2]) for row, _ in points)
    writer.writerow(["x", "y", "z"][: 2 + has_z] + keys)
    for row, properties in points:
        cells = ["" if (v := properties.get(key)) is None else str(v) for key in keys]
        writer.writerow(row.tolist()[: 2 + has_z] + [cell.removesuffix(".0") for cell in cells])
    in_degrees = all((np.abs(row[:2]) <= (180, 90)).all() for row, _ in points)
    return TextTable(path, buffer.getvalue()), crs or (LONGITUDE_LATITUDE if in_degrees else None)


def _coordinates(
    table: TextTable, x: Column, y: Column, value: Column, error: Column, spare: int = 1
) -> tuple[int, int]:
    named = names.find_coordinates(table.names)
    if x is not None or y is not None:
        if named is None and None in (x, y):
            raise InputError(f"{table.path}: give the columns of both x and y")
        usual = named or (0, 0)
        named = usual[0] if x is None else table.find(x), usual[1] if y is None else table.find(y)
        if named[0] == named[1]:
            raise InputError(f"{table.path}: x and y are both {table.listed(named[:1])}")
    if named is not None:
        return named
    taken = [table.find(column) for column in (value, error) if column is not None]
    free = [
        i for i in table.numeric_columns() if i not in taken and not names.is_label(table.names[i])
    ]
    advice = f"give the columns of x and y, from {table.listed()}"
    if len(free) < 2:
        raise InputError(f"{table.path}: found no two columns of coordinates; {advice}")
    is_wide = len(free) > 2 + spare * (value is None)
    firsts = [cells[free[0]] for _, cells in table.dialect.sample if free[0] < len(cells)]
    counts = all(map(str.isdecimal, firsts)) and (np.diff(np.array(firsts, dtype=float)) == 1).all()
    if is_wide and counts and len(firsts) > 3:
        raise InputError(f"{table.path}: {table.names[free[0]]} only counts the rows; {advice}")
    if table.dialect.names is not None or is_wide:
        warn(table.path, f"took {table.listed(free[:2])} as x and y")
    return free[0], free[1]


def _value(table: TextTable, taken: list[int]) -> int:
    numeric = [index for index in table.numeric_columns() if index not in taken]
    free = [index for index in numeric if not names.is_label(table.names[index])]
    usual = [index for index in free if names.without_units(table.names[index]) in ("z", "value")]
    if len(usual) == 1 or len(free) == 1 or (free and table.dialect.names is None):
        return (usual or free)[0]
    if free:
        raise InputError(
            f"{table.path}: choose the value column (--value) from {table.listed(free)}"
        )
    others = [index for index in range(len(table.names)) if index not in taken]
    if len(others) == 1 and others != numeric:
        return others[0]  # Reading it will name the first cell that is no number.
    raise InputError(f"{table.path} has no column of values beside {table.listed(taken)}")


def _complete(path: PathLike, numbers: Floats, lines: Ints, columns: list[str]) -> Bools:
    """Which rows have every number. The others are counted aloud."""
    missing = ~np.isfinite(numbers)
    kept = np.asarray(~missing.any(axis=1))
    lacking = " or ".join(np.array(columns)[missing.any(axis=0)])
    if not kept.any():
        raise InputError(f"{path} has no usable rows: each lacks a number for {lacking}")
    if not kept.all():
        skipped = lines[~kept]
        where = ", ".join(map(str, skipped[:5])) + (", ..." if len(skipped) > 5 else "")
        warn(
            path,
            f"skipped {len(skipped):,} of {counted(len(kept), 'row')} with no number for {lacking} "
            f"(line{'s' * (len(skipped) > 1)} {where})",
        )
    return kept


def _implied_crs(
    table: TextTable, chosen: list[int], x: Floats, y: Floats, lines: Ints
) -> str | None:
    if not names.are_degrees(table.names[chosen[0]], table.names[chosen[1]]):
        return None
    off = (np.abs(y) > 90) | (np.abs(x) > 360)
    if not off.any():
        return LONGITUDE_LATITUDE
    if off.all() and np.abs([x, y]).max() > 360:
        warn(table.path, f"{table.listed(chosen[:2])} are not degrees, so were taken as planar")
        return None
    at = off.argmax()
    raise InputError(
        f"{table.path}, line {lines[at]}: longitude {x[at]:g}, latitude {y[at]:g} is off the "
        "globe; are the columns swapped?"
    )
