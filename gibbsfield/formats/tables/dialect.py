"""Find the delimiter, the header and the rows of a text table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import TypeAlias

from gibbsfield.formats.source import PathLike
from gibbsfield.formats.tables.names import find_coordinates, is_unit
from gibbsfield.formats.tables.numbers import is_missing, is_number
from mrf.errors import InputError

TextRow: TypeAlias = tuple[int, list[str]]  # a line's number and its trimmed cells

SPACES = " "
_SAMPLED_CHARACTERS = 1 << 16  # room for the sampled rows, at 300 characters each
_SAMPLED_ROWS = 200  # more than any usual preamble; set by trial
_COMMENT = re.compile(r"\s*(#|%|//|>)[#\s]*")
_DECLARED = re.compile(r'"?sep=(.)"?[^\S\n]*\n', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t]+)')
_RULE = re.compile(r"(?=.*?[-=_]{3})[-=+:_\s]*+")


@dataclass(frozen=True)
class Dialect:
    """How a table is laid out."""

    delimiter: str
    names: list[str] | None
    width: int
    first_line: int  # where the rows below the header start
    above: list[int]  # the lines above that are neither header nor comment
    sample: list[TextRow]  # the first rows of data

    @cached_property
    def _usual(self) -> tuple[bool, ...]:
        full = (_pattern(cells) for _, cells in self.sample if len(cells) == self.width)
        return max(full, key=sum, default=())

    def is_whole(self, cells: list[str]) -> bool:
        """Whether a row has every cell, and no word where the fullest rows have a number."""
        pairs = zip(cells, self._usual, strict=False)
        fits = (is_number(cell) or is_missing(cell) for cell, numeric in pairs if numeric)
        return len(cells) == self.width and all(fits)


def split_rows(path: PathLike, text: str, delimiter: str, first_line: int = 1) -> Iterator[TextRow]:
    """The rows that are not blank, from `first_line` on. Comments are among them."""
    lines = islice(io.StringIO(text), first_line - 1, None)
    if delimiter == SPACES:
        for number, line in enumerate(lines, first_line):
            if line.strip():
                yield number, [cell for _, _, cell in words(line)] if '"' in line else line.split()
        return
    # A quotation mark in a comment must not swallow the rows after it.
    safe = (
        line.replace('"', "") if line.count('"') % 2 and line[0] == "#" else line for line in lines
    )
    reader = csv.reader(safe, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield number, trimmed
            number = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {number}: a quotation mark is not closed ({error})"
        ) from None


def words(line: str) -> list[tuple[int, int, str]]:
    """The start, end and text of each cell in a line of aligned columns."""
    return [
        (found.start(), found.end(), (found[2] or found[1].replace('""', '"')).strip())
        for found in _WORD.finditer(line.rstrip().expandtabs())
    ]


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment or a ruled line."""
    mark = _COMMENT.match(cells[0])
    if mark and not (cells[0][1:] and is_missing(cells[0])):
        return True
    return bool(_RULE.fullmatch("".join(cells)))


def _is_data(cells: list[str]) -> bool:
    return sum(map(is_number, cells[:64])) >= 2


def _sample(path: PathLike, text: str, delimiter: str) -> list[TextRow]:
    try:
        return list(islice(split_rows(path, text, delimiter), _SAMPLED_ROWS))
    except InputError:
        return []


def _choose_delimiter(samples: dict[str, list[TextRow]]) -> str:
    data = {
        delimiter: [cells for _, cells in rows if not is_comment(cells) and _is_data(cells)]
        for delimiter, rows in samples.items()
    }
    most = max(map(len, data.values()))
    spaced = data[SPACES]
    # Tabs may only align the columns, several in a row or mixed with spaces.
    tabs_align = (
        len(spaced) == most
        and len({len(cells) for cells in spaced}) == 1
        and all(is_number(cell) for cells in spaced for cell in cells[:64])
        and (
            len({len(cells) for cells in data["\t"]}) > 1
            or any(cell and not is_number(cell) for cells in data["\t"] for cell in cells[:64])
        )
    )
    for delimiter in ";|" if tabs_align else ";\t|":
        if 2 * len(data[delimiter]) > most:
            return delimiter

    def merit(delimiter: str) -> tuple[int, int, int]:
        cells = [cell for row in data[delimiter] for cell in row[:64]]
        numbers = sum(" " not in cell and is_number(cell) for cell in cells)
        return len(data[delimiter]), numbers, -len(cells)

    return max(",", SPACES, key=merit)


def _header_cells(line: str, cells: list[str], delimiter: str, width: int) -> list[str]:
    if mark := _COMMENT.match(cells[0]):
        rest = cells[0][mark.end() :]
        if rest or (delimiter == SPACES and len(cells) != width):
            cells, line = [rest] * bool(rest) + cells[1:], _COMMENT.sub("", line, count=1)
    if delimiter == SPACES and len(cells) > width:  # names of several words
        for pattern in (r"\s{2,}|\t", r"\s+(?![\s(\[])"):
            if len(parts := re.split(pattern, line.strip())) == width:
                return parts
    return cells


def _find_header(above: list[TextRow], width: int) -> TextRow | None:
    """Of the rows that may be it, the last that names coordinates, or else the last of words."""
    for number, cells in reversed(above):
        if len(cells) >= min(width - 1, 3) and find_coordinates(cells):
            return number, cells
    for number, cells in reversed(above):
        named = [cell for cell in cells if cell]
        is_full = width - 1 <= len(cells) and len(named) >= max(2, width // 2)
        # One of many names may be a number, such as a year.
        numbers = sum(map(is_number, named)) - (len(cells) == width and len(named) > 3)
        if is_full and numbers <= 0 and not all(map(is_unit, named)):
            return number, cells
    return None


def sniff_dialect(path: PathLike, text: str) -> Dialect:
    """Work out a table's dialect from its first rows.

    Raises
    ------
    InputError
        If none of them holds two numbers.
    """
    start = text[: text.find("\n", _SAMPLED_CHARACTERS) + 1 or None]
    declared = _DECLARED.match(start)
    if declared and declared[1] != '"':
        delimiter = declared[1]
        rows = _sample(path, start, delimiter)[1:]
    else:
        samples = {mark: _sample(path, start, mark) for mark in (";", "\t", "|", ",", SPACES)}
        delimiter = _choose_delimiter(samples)
        rows = samples[delimiter]
    numeric = [row for row in rows if _is_data(row[1]) and not find_coordinates(row[1])]
    # If every row looks like a comment, they have names such as #1.
    data = [row for row in numeric if not is_comment(row[1])] or numeric
    if not data:
        raise InputError(f"{path} has no rows of data: none of the first holds two numbers")
    width = Counter(len(cells) for _, cells in reversed(data)).most_common(1)[0][0]
    # A title may hold numbers too, so the data start at the first row like those below it.
    usual = Counter(_pattern(cells) for _, cells in reversed(data)).most_common(1)[0][0]
    first = next(number for number, cells in data if _pattern(cells) == usual)
    lines = start.split("\n")
    candidates = [
        (number, _header_cells(lines[number - 1], cells, delimiter, width))
        for number, cells in rows
        if number < first
    ]
    comments = {number for number, cells in rows if is_comment(cells)}
    header = _find_header(
        [(n, cells) for n, cells in candidates if n not in comments or find_coordinates(cells)],
        width,
    )
    if header is None:
        return Dialect(delimiter, None, width, rows[0][0], [], data)
    number, names = header
    if delimiter == SPACES and len(names) > max(len(cells) for _, cells in data):
        if not find_coordinates(names):  # a title, then
            return Dialect(delimiter, None, width, rows[0][0], [], data)
        raise InputError(
            f"{path}, line {number}: the header has {len(names)} words, but the rows have {width} "
            "cells; separate the columns with commas or tabs"
        )
    data = [row for row in data if row[0] > number]
    if len(names) == width - 1 and _has_row_names(data):
        names = ["", *names]
    above = [n for n, _ in rows if n < number and n not in comments]
    return Dialect(delimiter, names, len(names), number + 1, above, data)


def _pattern(cells: list[str]) -> tuple[bool, ...]:
    return tuple(map(is_number, cells[:64]))


def _has_row_names(data: list[TextRow]) -> bool:
    """R writes a name before each row, and nothing above those names."""
    firsts = [cells[0] for _, cells in data]
    counts = len(firsts) > 2 and firsts == [str(n) for n in range(1, len(firsts) + 1)]
    return all(cells[-1] for _, cells in data) and (counts or not any(map(is_number, firsts)))
