"""A small table of results, as comparisons and studies return."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError


def cell_text(value: Any) -> str:
    """A value as it is shown: three digits of a float, and a dash for none."""
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)


@dataclass(frozen=True, repr=False)
class Table:
    """Named columns of equal length. ``pandas.DataFrame(table.columns)`` converts it.

    ``table["name"]`` is a column as an array, and ``table.where(name=value)`` selects rows.
    """

    columns: dict[str, list[Any]]

    @classmethod
    def from_rows(cls, rows: Iterable[Mapping[str, Any]]) -> "Table":
        """A table of dictionaries; an entry that a row lacks is NaN."""
        rows = list(rows)
        names = dict.fromkeys(name for row in rows for name in row)
        return cls({name: [row.get(name, np.nan) for row in rows] for name in names})

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Each row as a dictionary."""
        values = zip(*self.columns.values(), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in values]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def _column(self, name: str) -> list[Any]:
        if name not in self.columns:
            raise InputError(f"there is no column {name!r}, only {', '.join(self.columns)}")
        return self.columns[name]

    def __getitem__(self, name: str) -> Any:
        return np.array(self._column(name))

    def where(self, **values: Any) -> "Table":
        """The rows that have the given values."""
        kept = [
            i
            for i in range(len(self))
            if all(self._column(name)[i] == value for name, value in values.items())
        ]
        return Table({name: [column[i] for i in kept] for name, column in self.columns.items()})

    def without(self, *names: str) -> "Table":
        """The table less some columns."""
        return Table({name: column for name, column in self.columns.items() if name not in names})

    def plot(self, x: str, y: str, *, by: str | None = None, log: str = "", ax: Any = None) -> Any:
        """Draw column `y` against `x`, a line for each value of `by`, and return the axes.

        `log` names the axes that are logarithmic: "", "x", "y" or "xy". A line with no finite
        value is marked as failed in the legend.
        """
        checks.choice("log", log, ("", "x", "y", "xy"))
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        for label in dict.fromkeys(self._column(by)) if by else [None]:
            part = self.where(**{by: label}) if by else self
            failed = "" if np.isfinite(part[y].astype(float)).any() else " (failed)"
            ax.plot(part[x], part[y], marker="o", markersize=4, label=cell_text(label) + failed)
        ax.set(xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
        for axis in log:
            ax.set(**{f"{axis}scale": "log"})
        if self[x].dtype.kind == "i" and "x" not in log:
            ax.xaxis.get_major_locator().set_params(integer=True)
        ax.grid(alpha=0.25)
        if by:
            ax.legend(title=by.replace("_", " "), fontsize="small", title_fontsize="small")
        return ax

    def __repr__(self) -> str:
        padded = []
        for name, column in self.columns.items():
            texts = [name, *map(cell_text, column)]
            pad = str.ljust if any(isinstance(value, str) for value in column) else str.rjust
            padded.append([pad(text, max(map(len, texts))) for text in texts])
        return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))
