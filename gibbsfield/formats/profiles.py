"""Profiles, and spectra: tables of one or two columns."""

import re
from typing import Any, NamedTuple

import numpy as np

from gibbsfield.formats.rasters import binary, esri_ascii
from gibbsfield.formats.rasters.nodata import blank_undeclared
from gibbsfield.formats.source import PathLike, format_of, require_room, warn
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.numbers import is_missing, is_number, parse_number
from gibbsfield.formats.tables.sources import open_table
from gibbsfield.formats.text import peek_text, read_text
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

_OFF_LINE = 1e-3  # of its length
_OFF_STEP = 0.25  # of a step: distances that were printed with few digits


class Profile(NamedTuple):
    """Heights at even steps, with NaN for gaps. `step` is None if no distances were given."""

    heights: Floats
    step: float | None = None


def on_even_steps(what: PathLike, distances: Any, heights: Any) -> Profile:
    """Heights by their distances. Missing rows become gaps; uneven ones are interpolated."""
    heights = checks.floats("heights", heights, missing=True)
    if distances is None or np.asarray(distances).dtype.kind not in "iuf":
        return Profile(heights)
    distances = np.asarray(distances, float)
    order = np.argsort(distances)[: np.isfinite(distances).sum()]
    distances, heights = distances[order], heights[order]
    if not (gaps := np.diff(distances)).size or not gaps.all():
        raise InputError(f"{what}: a profile needs two or more distances, all different")
    usual = gaps[gaps < 1.5 * np.median(gaps)].mean()
    places = np.r_[0, np.rint(gaps / usual).cumsum()]
    require_room(what, [places[-1]])
    step = float(np.ptp(distances) / places[-1])
    even = distances[0] + step * np.arange(places[-1] + 1)
    if abs(even[places.astype(int)] - distances).max() > _OFF_STEP * step:
        warn(what, f"uneven distances are interpolated every {step:.3g}, which smooths short waves")
        is_gap = np.r_[0, gaps][np.searchsorted(distances, even).clip(max=len(gaps))] > 4 * usual
        return Profile(np.where(is_gap, np.nan, np.interp(even, distances, heights)), step)
    spread = np.full(len(even), np.nan)
    spread[places.astype(int)] = heights
    return Profile(spread, step)


def _one_column(path: PathLike) -> Floats | None:
    """The numbers of a text file that has one on each line, under any header."""

    def cells(text: str) -> list[str]:
        lines = [line.strip() for line in text.strip().splitlines() if not line.startswith("#")]
        return lines[1:] if lines and not is_number(lines[0]) else lines

    first = cells(peek_text(path))[:-1]
    if not first or not all(is_number(cell) or is_missing(cell) for cell in first):
        return None
    if any(set(cell) & set(", \t") for cell in first):
        return None
    numbers = [parse_number(cell, ".") for cell in cells(read_text(path))]
    if None in numbers:
        raise InputError(f"{path}: value {numbers.index(None) + 1} is not a number")
    return np.array(numbers, float)


def read_columns(path: PathLike, most: int) -> Floats | None:
    """The columns of numbers, as rows, if the file is a table of at most so many."""
    kind = format_of(path)
    if kind == "NumPy":
        shape = binary.map_npy(path).shape
        is_table = len(shape) == 1 or (len(shape) == 2 and shape[1] <= most)
        return binary.read_npy(path).reshape(shape[0], -1).T if is_table else None
    if kind not in ("text", "workbook"):
        return None
    if kind == "text" and esri_ascii.is_esri_ascii(peek_text(path)):
        return None
    if kind == "text" and (column := _one_column(path)) is not None:
        return column[None]
    table = open_table(path).table
    numeric = table.numeric_columns()
    return table.read(numeric).numbers.T if 0 < len(numeric) <= most else None


def _along_the_line(x: Floats, y: Floats) -> Floats | None:
    """The distances of places that lie on one straight line."""
    places = np.column_stack([x, y])
    known = places[np.isfinite(x + y)]
    _, spreads, directions = np.linalg.svd(known - known.mean(axis=0), full_matrices=False)
    return places @ directions[0] if spreads[-1] < _OFF_LINE * spreads[0] else None


def _is_sorted(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).all() or (steps < 0).all())


def _with_heights(path: PathLike, value: str) -> tuple[Floats, list[str]] | None:
    """A table's columns of position, and last that of the heights; and their names."""
    kind = format_of(path)
    if kind != "workbook" and (kind != "text" or esri_ascii.is_esri_ascii(peek_text(path))):
        return None
    table = open_table(path).table
    at = table.find(value)
    others = [index for index in table.numeric_columns() if index != at]
    # Unless they are named, x and y can only be the two columns before the heights.
    unnamed = others if len(others) == 2 and others[-1] < at else others[:1]
    chosen = [*(names.find_coordinates(table.names) or unnamed), at]
    columns = table.read(chosen).numbers.T
    if len(chosen) == 2 and len(others) > 2 and not _is_sorted(columns[0]):
        return None  # a lattice with several columns of values
    return columns, [table.names[index] for index in chosen]


def read_profile(path: PathLike, value: str | None = None) -> Profile | None:
    """Heights; distances and heights; or x, y and heights along a line. Otherwise None.

    `value` names the column of heights.
    """
    columns, titles = read_columns(path, 3), None
    is_single = columns is not None and len(columns) == 1
    if value is not None and not is_single and (found := _with_heights(path, value)):
        columns, titles = found
    if columns is None:
        return None
    if not titles and len(columns) == 2 and _is_sorted(columns[1]) and not _is_sorted(columns[0]):
        columns = columns[::-1]
    distances = columns[0] if len(columns) == 2 else None
    if len(columns) == 3:
        if (distances := _along_the_line(columns[0], columns[1])) is None:
            return None
        header = titles or open_table(path).table.dialect.names or []
        if header and names.are_degrees(*header[:2]):
            raise InputError(
                f"{path} is a profile in degrees; give distances in the heights' units"
            )
        if header and not titles and not names.find_coordinates(header):
            warn(path, f"took the first two of {', '.join(header)} as x and y, not as heights")
    blank_undeclared(path, columns[-1:])
    return on_even_steps(path, distances, columns[-1])


def read_spectrum(path: PathLike) -> tuple[Floats, int | None]:
    """(frequencies, power) from two columns; and the axes that it is for, if its header says."""
    columns = read_columns(path, 2)
    if columns is None or len(columns) != 2:
        raise InputError(f"{path} must have two columns of numbers: frequency and power")
    named = re.search(r"power_(\d)d", peek_text(path)) if format_of(path) == "text" else None
    return columns, int(named[1]) if named else None
