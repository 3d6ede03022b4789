"""Columns that are already arrays, behind the interface of a text table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, quoted
from gibbsfield.formats.tables.columns import Columns, TextTable
from gibbsfield.formats.tables.dialect import Dialect
from gibbsfield.formats.tables.numbers import is_missing, parse_number
from mrf.errors import InputError

_SAMPLED_ROWS = 200


def _text(cell: Any) -> str:
    if cell is None or str(cell) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


class ArrayTable(TextTable):
    """Columns of numbers, text or dates. A row's line is its number from 1."""

    def __init__(self, path: PathLike, columns: Mapping[str, Any], has_names: bool = True) -> None:
        self.path, self.names = path, list(columns)
        self._columns = [np.asarray(column) for column in columns.values()]
        sample = list(enumerate(self._cells(_SAMPLED_ROWS), 1))
        self.dialect = Dialect(",", self.names if has_names else None, len(columns), 1, [], sample)

    def _cells(self, stop: int | None = None) -> list[list[str]]:
        texts = (
            c[:stop].astype("M8[s]") if c.dtype.kind == "M" else c[:stop] for c in self._columns
        )
        return [list(row) for row in zip(*(map(_text, c.tolist()) for c in texts), strict=True)]

    def numeric_columns(self) -> list[int]:
        typed = {
            at for at, c in enumerate(self._columns) if c.dtype.kind in "iuf" and (c == c).any()
        }
        return sorted({*typed, *super().numeric_columns()})

    def _numbers(self, index: int, decimal: str | None) -> Any:
        if (column := self._columns[index]).dtype.kind in "biuf":
            return np.where(np.isinf(column), np.nan, column)
        cells = [_text(cell) for cell in column.tolist()]
        numbers = [
            np.nan if is_missing(cell) else parse_number(cell, decimal or ".") for cell in cells
        ]
        if None in numbers:
            row = numbers.index(None)
            raise InputError(
                f"{self.path}, row {row + 1}: {quoted(cells[row])} in {self.names[index]} is not a "
                "number; correct it, or empty the cell"
            )
        return numbers

    def read(
        self, indices: Sequence[int], decimal: str | None = None, cells: bool = False
    ) -> Columns:
        numbers = np.array([self._numbers(index, decimal) for index in indices], np.float64).T
        return Columns(numbers, 1 + np.arange(len(numbers)), self._cells() if cells else [])
