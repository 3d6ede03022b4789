"""A small table of results, as comparisons and studies return."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError

_MARKERS = "os^Dv<>p"


def cell_text(value: Any) -> str:
    """A value as it is shown: three digits of a float, and a dash for none."""
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "NO"
    return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)


def _draw_line(
    ax: Any, x: Any, y: Any, name: str, texts: list[Any], turn: int, boldness: float
) -> None:
    known = np.flatnonzero(np.isfinite(y))
    stops = not len(known) or known[-1] < len(y) - 1
    (line,) = ax.plot(
        x,
        y,
        label=name + (" (failed)" if not len(known) else " (fails at the cross)" * bool(stops)),
        marker=_MARKERS[turn % len(_MARKERS)],
        markersize=3.5 + 5.5 * boldness,
        markerfacecolor="none",
        linewidth=1 + 2 * boldness,
        linestyle="-" if turn % 2 == 0 else "--",
    )
    if stops and len(known):
        style = {"color": line.get_color(), "edgecolors": "black", "zorder": 3}
        ax.scatter(x[known[-1]], y[known[-1]], 170, marker="X", **style)
    for at in known if texts else ():
        place = {"xytext": (5, 5), "textcoords": "offset points", "parse_math": False}
        ax.annotate(str(texts[at]), (x[at], y[at]), color=line.get_color(), size="x-small", **place)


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

    def plot(
        self,
        x: str,
        y: str,
        *,
        by: str | None = None,
        log: str = "",
        labels: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw column `y` against `x`, a line for each value of `by`, and return the axes.

        `log` names the axes that are logarithmic: "", "x", "y" or "xy". The column `labels` is
        written beside the points. Lines differ in width and marker, so that one shows under
        another. A line that ends in NaN is marked with a cross, and as failed in the legend.
        """
        checks.choice("log", log, ("", "x", "y", "xy"))
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        groups = list(dict.fromkeys(self._column(by))) if by else [None]
        for at, group in enumerate(groups):
            part = self.where(**{by: group}) if by else self
            texts = part._column(labels) if labels else []
            boldness = 1 - at / (len(groups) - 1) if len(groups) > 1 else 0.2
            _draw_line(ax, part[x], part[y].astype(float), cell_text(group), texts, at, boldness)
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
