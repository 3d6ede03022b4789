"""Profiles, and spectra: tables of one or two columns."""

from typing import Any, NamedTuple

import numpy as np

from gibbsfield.formats.rasters import binary, esri_ascii
from gibbsfield.formats.rasters.nodata import blank_undeclared
from gibbsfield.formats.source import PathLike, format_of, require_room, warn
from gibbsfield.formats.tables.numbers import is_missing, is_number, parse_number
from gibbsfield.formats.tables.sources import open_table
from gibbsfield.formats.text import peek_text, read_text
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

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


def read_profile(path: PathLike) -> Profile | None:
    """Heights; distances and heights; or x, y and heights along one axis. Otherwise None."""
    if (columns := read_columns(path, 3)) is None:
        return None
    if len(columns) == 3:
        columns = columns[[*(np.nanstd(columns[:2], axis=1) > 1e-12 * abs(columns[:2, 0])), True]]
    if len(columns) == 3:
        return None
    blank_undeclared(path, columns[-1:])
    return on_even_steps(path, columns[0] if len(columns) == 2 else None, columns[-1])


def read_spectrum(path: PathLike) -> Floats:
    """(frequencies, power) from a table of two columns."""
    columns = read_columns(path, 2)
    if columns is None or len(columns) != 2:
        raise InputError(f"{path} must have two columns of numbers: frequency and power")
    return columns
