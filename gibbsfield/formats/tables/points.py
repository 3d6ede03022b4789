"""Scattered measurements, and places to predict at."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gibbsfield.coordinates.clocks import seconds_of
from gibbsfield.coordinates.reconcile import Located, stated_crs
from gibbsfield.coordinates.systems import LAST_LONGITUDE, crs_name, fits_degrees, is_geographic
from gibbsfield.formats.rasters.nodata import blank_undeclared, to_floats
from gibbsfield.formats.source import PathLike, counted, format_of, warn
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.columns import TextTable
from gibbsfield.formats.tables.lidar import read_lidar
from gibbsfield.formats.tables.numbers import is_missing
from gibbsfield.formats.tables.sources import Source, open_table
from gibbsfield.grid import LONGITUDE_LATITUDE
from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats, Ints

Column = str | int | None
Degrees = tuple[Floats, Floats] | None  # a table's longitudes and latitudes, beside its x and y
Table = TypeVar("Table", "Points", "Places")


def pairs_of(what: str, table: "Points | Places") -> list[Located]:
    """Each pair of coordinates that a table has, in order of preference."""
    pairs = [Located(what, table.x, table.y, table.crs)]
    return pairs + [Located(what, *pair, LONGITUDE_LATITUDE) for pair in [table._degrees] if pair]


def with_pair(table: Table, pair: int) -> Table:
    """The table with only one of its `pairs_of`."""
    if not pair or table._degrees is None:
        return replace(table, _degrees=None)
    x, y = table._degrees
    if lost := np.count_nonzero(np.isnan(x + y) & ~np.isnan(table.x + table.y)):
        message = f"longitude and latitude are used, and {counted(int(lost), 'row')} lack them"
        warnings.warn(message, InputWarning, stacklevel=3)
    return replace(table, x=x, y=y, crs=LONGITUDE_LATITUDE, _degrees=None, _is_planar=False)


def with_crs(what: str, table: Table, crs: str | None) -> Table:
    """The table in the system that the user states, by the pair of columns that can be in it."""
    if crs is None:
        return table
    if is_geographic(crs) and table._degrees:
        table = with_pair(table, 1)
    elif is_geographic(crs) and table._is_planar and fits_degrees(table.x, table.y):
        message = f"{what} have eastings and northings, but the CRS {crs_name(crs)} is in degrees"
        warnings.warn(message, InputWarning, stacklevel=3)
    return replace(table, crs=stated_crs(pairs_of(what, table)[0], crs), _is_planar=False)


@dataclass(frozen=True, repr=False, eq=False)
class Points:
    """Finite `values` called `name` at (`x`, `y`), perhaps with a standard error for each.

    `lines` are those of their rows in a table, and `columns` the further ones that were asked for.
    `units` are those of the values, if the file says.
    """

    x: Floats
    y: Floats
    values: Floats
    errors: Floats | None = None
    crs: str | None = None
    name: str = "z"
    lines: Ints | None = None
    columns: dict[str, Floats] = field(default_factory=dict)
    units: str = field(default="", kw_only=True)
    _degrees: Degrees = field(default=None, kw_only=True)
    _is_planar: bool = field(default=False, kw_only=True)  # by the names of its columns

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
    _degrees: Degrees = field(default=None, kw_only=True)
    _is_planar: bool = field(default=False, kw_only=True)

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
    layer: str | None = None,
) -> Points:
    """Read measurements from a table, a workbook, lidar, or the points or contours of a GIS file.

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
    layer : str, optional
        The layer of a GIS file, or the sheet of a workbook; needed if several would do.
    path : str or Path

    Returns
    -------
    Points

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
        cloud, crs, units = read_lidar(path, name, classes)
        cloud = cloud[_complete(path, cloud, np.arange(1, len(cloud) + 1), ["x", "y", name])]
        east, north, values = cloud.T.copy()
        return Points(east, north, values, None, crs, name, units=units)
    if classes:
        raise InputError(f"{path} is not LAS or LAZ, so it has no classes to choose from")
    return points_of(open_table(path, layer), value, x, y, error, nodata, decimal, further)


def points_of(
    source: Source,
    value: Column,
    x: Column = None,
    y: Column = None,
    error: Column = None,
    nodata: float | None = None,
    decimal: str | None = None,
    further: Collection[str] = (),
    keep: bool = False,
) -> Points:
    """`read_points` of an open table. With `keep`, rows that lack a number stay, as NaN."""
    table, path = source.table, source.table.path
    chosen = [*_coordinates(source, x, y, value, error)]
    errors = [] if error is None else [table.find(error)]
    taken = chosen + errors + [table.find(name) for name in further]
    chosen += [_value(source, taken) if value is None else table.find(value), *errors]
    columns = table.read(chosen, decimal)
    numbers, lines = columns.numbers, columns.lines
    numbers[:, 2] = to_floats(path, numbers[:, 2], nodata)
    if nodata is None:
        blank_undeclared(path, numbers[:, 2])
    kept = (
        lines > 0 if keep else _complete(path, numbers, lines, [table.names[at] for at in chosen])
    )
    east, north, values, *rest = numbers[kept].T.copy()
    if rest and (rest[0] < 0).any():
        line = lines[kept][np.nanargmin(rest[0])]
        raise InputError(f"{path}, line {line}: the error {np.nanmin(rest[0]):g} is below zero")
    name = table.names[chosen[2]] if table.dialect.names else "z"
    if chosen[2] in taken[2 + len(errors) :]:
        raise InputError(f"{path}: {name} is the value, so it is no coordinate or covariate")
    more = {name: _further(table, name, lines[kept], decimal, nodata) for name in further}
    crs, said = _system(source, chosen, east, north, lines[kept], decimal)
    said["units"] = names.with_units(name)[1]
    numbered = None if keep else lines[kept]
    return Points(east, north, values, rest[0] if rest else None, crs, name, numbered, more, **said)


def _east_and_north(table: TextTable, columns: Sequence[int], *degrees: Floats) -> None:
    for at, values in zip(columns, degrees, strict=False):
        if names.counts_backwards(table.names[at]) and not (values < 0).any():
            warn(table.path, f"{table.listed([at])} counts west or south, so it was negated")
            values *= -1


def _system(
    source: Source, chosen: list[int], x: Floats, y: Floats, lines: Ints, decimal: str | None
) -> tuple[str | None, dict[str, Any]]:
    """The CRS of the chosen columns, and what else the table says of its coordinates.

    Degrees west and south are turned in place.
    """
    table = source.table
    implied = _implied_crs(table, chosen, x, y, lines)
    if implied:
        _east_and_north(table, chosen, x, y)
    if source.has_geometry:
        return (source.crs if chosen[:2] == [0, 1] else implied), {}
    # A sidecar describes the pair of columns that can be in its system.
    fits = is_geographic(source.crs) == bool(implied) or (not implied and fits_degrees(x, y))
    said: dict[str, Any] = {"_is_planar": names.are_planar(*(table.names[at] for at in chosen[:2]))}
    pair = names.find_coordinates(table.names, degrees=True)
    if pair and not implied and not set(pair) & set(chosen):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            found = table.read(pair, decimal)
            east, north = found.numbers[np.searchsorted(found.lines, lines)].T.copy()
            if fits_degrees(east, north) and np.isfinite(east + north).any():
                _east_and_north(table, pair, east, north)
                said["_degrees"] = east, north
    return source.crs if source.crs and fits else implied, said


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
    return seconds_of(date) / 86400


def column_names(path: PathLike, layer: str | None = None) -> list[str]:
    """Those in a table's header; none for lidar."""
    with warnings.catch_warnings(action="ignore"):
        return (
            []
            if format_of(path) == "LAS"
            else list(open_table(path, layer).table.dialect.names or ())
        )


def read_places(
    path: PathLike,
    x: Column = None,
    y: Column = None,
    *,
    decimal: str | None = None,
    further: Collection[str] = (),
) -> Places:
    """Read positions as `read_points` does, keeping the other columns as text.

    Parameters
    ----------
    path : str or Path
    x, y, decimal, further
        As in `read_points`.

    Returns
    -------
    Places

    Raises
    ------
    InputError
        If no pair of coordinates is found, or one is not a number.
    """
    return places_of(open_table(path, contours=False), x, y, decimal, further)


def places_of(
    source: Source,
    x: Column = None,
    y: Column = None,
    decimal: str | None = None,
    further: Collection[str] = (),
    keep: bool = False,
) -> Places:
    """`read_places` of an open table. With `keep`, every row stays, and no text is copied."""
    table = source.table
    chosen = [*_coordinates(source, x, y, None, None, spare=0)]
    columns = table.read(chosen, decimal, cells=not keep)
    titles = [table.names[at] for at in chosen]
    kept = (
        columns.lines > 0 if keep else _complete(table.path, columns.numbers, columns.lines, titles)
    )
    east, north = columns.numbers[kept].T.copy()
    others: dict[str, list[str]] = {}
    for index, name in enumerate(() if keep else table.names):
        cells = [row[index] for row, stays in zip(columns.cells, kept, strict=True) if stays]
        if index not in chosen and any(cells):
            others[name if name and name not in others else f"column {index + 1}"] = cells
    crs, said = _system(source, chosen, east, north, columns.lines[kept], decimal)
    more = {name: _further(table, name, columns.lines[kept], decimal, None) for name in further}
    return Places(east, north, crs, others, more, **said)


def own_columns(source: Source, x: Column, y: Column) -> tuple[Column, Column]:
    """The data's columns of x and y if a table of places has them too; else it has its own."""
    table = source.table
    is_numbered = any(str(column).isdecimal() for column in (x, y))
    if source.has_geometry or (is_numbered and names.find_coordinates(table.names)):
        return None, None
    try:
        for column in (x, y):
            if column is not None:
                table.find(column)
    except InputError:
        return None, None
    return x, y


def _coordinates(
    source: Source, x: Column, y: Column, value: Column, error: Column, spare: int = 1
) -> tuple[int, int]:
    table = source.table
    named = (0, 1) if source.has_geometry else names.find_coordinates(table.names)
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


def _value(source: Source, taken: list[int]) -> int:
    table = source.table
    numeric = [index for index in table.numeric_columns() if index not in taken]
    free = [index for index in numeric if not names.is_label(table.names[index])]
    free = [at for at in free if not names.is_coordinate(table.names[at])] or free
    free = [at for at in free if table.names[at].lower() not in ("x property", "y property")]
    usual = [index for index in free if names.without_units(table.names[index]) in ("z", "value")]
    if source.has_geometry and usual == [2] and table.names[2] == "z" and len(free) > 1:
        warn(
            table.path,
            f"took z as the value; choose another (--value) from {table.listed(free[1:])}",
        )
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
    off = (np.abs(y) > 90) | (np.abs(x) > LAST_LONGITUDE)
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
