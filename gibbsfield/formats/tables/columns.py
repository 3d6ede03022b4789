"""Text tables: numeric columns out of whatever a spreadsheet saved, and plain CSV back."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, counted, quoted, warn
from gibbsfield.formats.staging import staged_output
from gibbsfield.formats.tables.dialect import (
    SPACES,
    TextRow,
    is_comment,
    sniff_dialect,
    split_rows,
    words,
)
from gibbsfield.formats.tables.names import fold, without_units
from gibbsfield.formats.tables.numbers import decimal_marks, is_missing, is_number, parse_number
from gibbsfield.formats.text import read_text
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.typing import Floats, Ints

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xyz")

_MEMORY_PER_CELL = 150  # bytes: about the measured peak, on three columns of numbers
_FOOTER_ROWS = 3  # where a spreadsheet's totals may stand; set by trial
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_ROWS_AT_ONCE = 1 << 16  # bounds the memory; any large number does
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


@dataclass(frozen=True)
class Columns:
    """Chosen columns as (rows, columns) numbers, with NaN for none, and each row's line."""

    numbers: Floats
    lines: Ints
    cells: list[list[str]]  # every cell of those rows, if they were asked for


class TextTable:
    """A text table whose dialect is known, and whose columns are parsed when asked for."""

    def __init__(self, path: PathLike, text: str | None = None) -> None:
        self.path = path
        self._text = read_text(path) if text is None else text
        self.dialect = sniff_dialect(path, self._text)
        self.names = self.dialect.names or [f"column {n + 1}" for n in range(self.dialect.width)]

    def numeric_columns(self) -> list[int]:
        """The columns whose first cells are mostly numbers."""
        width = self.dialect.width
        rows = [cells for _, cells in self.dialect.sample]
        if self.dialect.delimiter == SPACES:
            rows = [cells for cells in rows if len(cells) == width] or rows
        found = []
        for index in range(width):
            filled = [row[index] for row in rows if index < len(row) and not is_missing(row[index])]
            if 2 * sum(map(is_number, filled)) > len(filled):
                found.append(index)
        return found

    def find(self, wanted: str | int) -> int:
        """The index of the column with this name, in any letter case, or this number from 1."""
        if isinstance(wanted, str):
            for simplify in (
                str.strip,
                fold,
                without_units,
                lambda n: re.sub(r"[\W_]", "", fold(n)),
            ):
                key = simplify(wanted)
                found = [at for at, name in enumerate(self.names) if key and simplify(name) == key]
                if len(found) == 1:
                    return found[0]
                if found:
                    numbers = " and ".join(str(index + 1) for index in found)
                    raise InputError(
                        f"{self.path}: columns {numbers} are all named {wanted!r}; give its number"
                    )
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        if self.dialect.names is None:
            raise InputError(
                f"{self.path} has no header, so no column {wanted!r}; "
                f"give a number from 1 to {len(self.names)}"
            )
        raise InputError(f"{self.path} has no column {wanted!r}; it has {self.listed()}")

    def listed(self, indices: Sequence[int] | None = None) -> str:
        """Some columns' names, for a message."""
        names = self.names if indices is None else [self.names[index] for index in indices]
        return ", ".join(map(quoted, names[:30])) + (", ..." if names[30:] else "")

    def read(
        self, indices: Sequence[int], decimal: str | None = None, cells: bool = False
    ) -> Columns:
        """Parse some columns. Rows of words or totals are NaN; other text is an error."""
        if decimal is not None:
            checks.choice("decimal", decimal, (".", ","))
        if self.dialect.above:
            warn(self.path, f"skipped {counted(len(self.dialect.above), 'line')} above the header")
        if not cells and decimal != "," and (plain := self._read_plain(indices)):
            return plain
        size = (self._text.count("\n") + 1) * self.dialect.width * _MEMORY_PER_CELL
        require_memory(size, f"reading {self.path}", "keep only its numeric columns")
        rows = list(self._rows())
        marks = self._decimals(rows, indices, decimal)
        numbers = np.empty((len(rows), len(indices)))
        for at, (line, row) in enumerate(rows):
            parsed = [parse_number(row[i], mark) for i, mark in zip(indices, marks, strict=True)]
            digits = sum(bool(re.search(r"\d", row[index])) for index in indices)
            if at >= len(rows) - _FOOTER_ROWS and any(map(_TOTAL.fullmatch, row[:2])):
                parsed = [None] * len(indices)
            elif None in parsed and 2 * digits > len(indices) - (len(indices) == 2):
                index = indices[parsed.index(None)]
                raise InputError(
                    f"{self.path}, line {line}: {quoted(row[index])} in {self.names[index]} is not "
                    "a number; correct it, or empty the cell"
                )
            numbers[at] = parsed
        lines = np.array([line for line, _ in rows], dtype=np.intp)
        return Columns(numbers, lines, [row for _, row in rows] if cells else [])

    def _read_plain(self, indices: Sequence[int]) -> Columns | None:
        """NumPy's quick reading, if every line is a full row of numbers with decimal points."""
        dialect = self.dialect
        body = self._text.split("\n", dialect.first_line - 1)[-1].rstrip()
        if dialect.delimiter == ";" or not body:
            return None
        delimiter = None if dialect.delimiter == SPACES else dialect.delimiter
        try:
            numbers = np.loadtxt(io.StringIO(body), delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        if numbers.shape != (body.count("\n") + 1, dialect.width):
            return None
        numbers = numbers[:, indices]
        numbers[np.isinf(numbers)] = np.nan
        return Columns(numbers, dialect.first_line + np.arange(len(numbers)), [])

    def _rows(self) -> Iterator[TextRow]:
        dialect, width = self.dialect, self.dialect.width
        lines = self._text.split("\n") if dialect.delimiter == SPACES else []
        for line, row in split_rows(self.path, self._text, dialect.delimiter, dialect.first_line):
            if is_comment(row) and not self._is_labelled(row):
                continue
            if dialect.delimiter == SPACES and not dialect.is_whole(row):
                row = self._align(line, row, lines)
            elif any(row[width:]) and sum(map(is_number, row)) > 1:
                raise InputError(
                    f"{self.path}, line {line}: {len(row)} cells, where {width} are expected; "
                    f"put quotation marks around cells that hold {dialect.delimiter!r}"
                )
            if any(cell.count("\n") and re.search(r"\n[^\n]*\d[,;\t|]-?\d", cell) for cell in row):
                raise InputError(f"{self.path}, line {line}: a quotation mark is not closed")
            yield line, (row + [""] * width)[:width] if len(row) != width else row

    def _is_labelled(self, row: list[str]) -> bool:
        """Whether what looks like a comment is a row whose name starts that way, such as #3."""
        is_full = len(row) == self.dialect.width and sum(map(is_number, row)) > 1
        return is_full and not any(is_number(cells[0]) for _, cells in self.dialect.sample)

    def _align(self, line: int, row: list[str], lines: list[str]) -> list[str]:
        """Place the words of a row with too few or too many under the columns of the full rows."""
        width = self.dialect.width
        remark = next((at for at, cell in enumerate(row) if cell.startswith("#")), None)
        if remark == width:
            return row[:width]
        if sum(map(is_number, row)) < 2 or 2 * sum(map(is_number, row)) < len(row) - width + 1:
            return [""] * width
        full = [
            words(lines[n - 1]) for n, cells in self.dialect.sample if self.dialect.is_whole(cells)
        ]
        spans = [
            (min(word[0] for word in column), max(word[1] for word in column))
            for column in zip(*(cells for cells in full if len(cells) == width), strict=True)
        ]
        aligned = [""] * width
        is_aligned = bool(spans) and all(a[1] < b[0] for a, b in pairwise(spans))
        is_aligned = is_aligned and "  " in "".join(lines[n - 1] for n, _ in self.dialect.sample)
        index = 0
        for start, end, word in words(lines[line - 1]) if is_aligned else ():
            under = [at for at, (left, right) in enumerate(spans) if start < right and end > left]
            index = under[0] if under else index
            is_aligned = is_aligned and len(under) < 2
            aligned[index] = f"{aligned[index]} {word}".strip()
        if not is_aligned and len(row) == width:
            return row
        if not is_aligned:
            raise InputError(
                f"{self.path}, line {line}: {len(row)} cells, where {width} are expected; "
                "write NaN in an empty cell, and put quotation marks around text with spaces"
            )
        return aligned

    def _decimals(
        self, rows: list[TextRow], indices: Sequence[int], decimal: str | None
    ) -> list[str]:
        """Each column's decimal mark: its own cells decide, or else those of the whole table."""
        if decimal is not None:
            return [decimal] * len(indices)
        elsewhere = decimal_marks(cell for _, row in rows[:1000] for cell in row)[0]
        marks = []
        for index in indices:
            proofs, doubtful = decimal_marks(row[index] for _, row in rows)
            if len(proofs) == 2:
                (one, first), (two, second) = (rows[at] for at in sorted(proofs.values()))
                raise InputError(
                    f"{self.path}, line {two}: {quoted(second[index])} and {quoted(first[index])} "
                    f"on line {one} have different decimal marks; use one"
                )
            if proofs or doubtful is None:
                marks.append(next(iter(proofs), "."))
            else:
                line, row = rows[doubtful]
                marks.append(self._settle(line, row[index], set(elsewhere)))
        return marks

    def _settle(self, line: int, cell: str, elsewhere: set[str]) -> str:
        """The decimal mark of a column whose only marks are like those in 1,234 or 1.234."""
        mark = "," if "," in cell else "."
        delimiter = self.dialect.delimiter
        if elsewhere == {mark} or (not elsewhere and mark == ("," if delimiter == ";" else ".")):
            return mark
        if elsewhere == {"."} and delimiter == ",":
            return "."
        if not elsewhere and mark == "." and delimiter != ";":
            warn(
                self.path, f"line {line}: took the point in {cell} as decimal; or set decimal to ,"
            )
            return "."
        raise InputError(
            f"{self.path}, line {line}: {quoted(cell)} could be {parse_number(cell, '.'):.10g} or "
            f"{parse_number(cell, ','):.10g}; give the decimal mark, as --decimal . or --decimal ,"
        )


def _as_text(cell: Any) -> str:
    text = "" if cell is None else str(cell)
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    is_harmless = not text.strip("-") or (is_number(text) and not text.startswith("="))
    return "'" + text if is_formula and not is_harmless else text


def _as_cells(column: Any) -> list[str]:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return ["" if math.isnan(number) else repr(number) for number in column.tolist()]
    return ["" if cell != cell else _as_text(cell) for cell in column]


def write_table(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Write named columns as UTF-8: with commas to .csv, and with tabs to .tsv, .txt and .xyz.

    Numbers keep their full precision, and NaN is an empty cell. Text that a spreadsheet would run
    as a formula gets an apostrophe in front.

    Parameters
    ----------
    path : str or Path
    columns : mapping
        From each name to its cells.

    Raises
    ------
    InputError
        If the path cannot be written, or the columns differ in length.
    """
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise InputError(f"the columns of a table must have one length, not {lengths}")
    with (
        staged_output(path, TABLE_SUFFIXES) as staged,
        staged.open("w", encoding="utf-8", newline="") as file,
    ):
        delimiter = "," if staged.suffix.lower() == ".csv" else "\t"
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        for start in range(0, max(lengths.values()), _ROWS_AT_ONCE):
            block = [_as_cells(cells[start : start + _ROWS_AT_ONCE]) for cells in columns.values()]
            writer.writerows(zip(*block, strict=True))
