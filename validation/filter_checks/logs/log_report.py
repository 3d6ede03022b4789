"""What `check_log` returns, and its picture."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Floats
from validation.filter_checks.logs.innovation_tests import wave_powers
from validation.filter_checks.logs.records import Record
from validation.verdict import Verdict

_STRETCHES, _BANDS, _MOST_LINES = 40, 12, 6  # what a panel can show clearly


def _stretch_means(values: Any, count: int) -> Floats:
    return np.array([part.mean() for part in np.array_split(values, min(count, len(values)))])


def _draw_entries(ax: Any, record: Record, what: str) -> None:
    for name, column in list(zip(record.names, record.standardised.T, strict=True))[:_MOST_LINES]:
        ax.plot(record.frames, column, ".", markersize=2, alpha=0.7, label=name, rasterized=True)
    ax.axhspan(-1.96, 1.96, color="0.88", zorder=0, label="95%")
    ax.set(xlabel="frame", ylabel="standard deviations", title=what)
    ax.legend(fontsize="small", markerscale=4, ncols=4, loc="upper left")


def _draw_squares(ax: Any, record: Record, name: str) -> None:
    frames, squares = (_stretch_means(v, _STRETCHES) for v in (record.frames * 1.0, record.squares))
    ax.plot(frames, squares, marker="o", markersize=3, label="by stretch")
    ax.axhline(record.squares.mean(), color="C1", label=f"mean {record.squares.mean():.3g}")
    ax.axhline(1, color="black", linestyle="--", label="a right filter")
    wide = squares.max() > 10 * max(squares.min(), 0.1)
    ax.set(xlabel="frame", title=f"{name} per entry", yscale="log" if wide else "linear")
    ax.legend(fontsize="small")


def _draw_spectrum(ax: Any, record: Record) -> None:
    from scipy import special

    for at, (name, column) in enumerate(
        zip(record.names[:_MOST_LINES], record.standardised.T, strict=False)
    ):
        power = wave_powers(column[~np.isnan(column)])
        if len(power) < _BANDS or not power.any():
            continue
        edges = np.unique(
            [0, *np.geomspace(min(12, len(power) // 2), len(power), _BANDS).round().astype(int)]
        )
        counts, centres = np.diff(edges), (edges[1:] + edges[:-1] + 1) / 4 / len(power)
        levels = np.add.reduceat(power, edges[:-1]) / counts / power.mean()
        ax.loglog(centres, levels, marker="o", markersize=3, label=name)
        if at == 0:
            low, high = special.chdtri(counts, [[0.975], [0.025]]) / counts
            ax.fill_between(centres, low, high, color="0.88", zorder=0, label="white, 95%")
    ax.set(xlabel="cycles a frame", ylabel="power over the mean", title="whiteness")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" * (f"{y:e}"[0] in "25"))
    ax.legend(fontsize="small")


@dataclass(frozen=True, repr=False)
class LogReport(Verdict):
    """The `Verdict` on a recorded run.

    Attributes
    ----------
    tests : Table
        For each test: `passed`; `p`, its chance under a right filter, adjusted for the number of
        states and bands tried; and the `value` seen `where` it was worst. That is a mean square
        over its stated variance, a mean in standard deviations, or a power over white noise's.
    diagnosis : tuple of str
        What the pattern suggests, if it failed.
    """

    diagnosis: tuple[str, ...] = ()
    _errors: Record | None = None
    _innovations: Record | None = None

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *(f"It suggests {x}." for x in self.diagnosis)])

    def plot(self, *, figure: Any = None) -> Any:
        """Draw the errors, the innovations, NEES, NIS and the spectrum, and return the figure."""
        errors, innovations = self._errors, self._innovations
        panels: list[list[Any]] = []
        if errors:
            panels.append([(_draw_entries, errors, "errors"), (_draw_squares, errors, "NEES")])
        if innovations:
            panels.append([(_draw_entries, innovations, "innovations")])
            panels[-1] += [(_draw_squares, innovations, "NIS")] * innovations.has_scale
            panels[-1].append((_draw_spectrum, innovations))
        if not panels:
            raise InputError(f"there is nothing to draw, as {self.tests['where'][0]}")
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        figure.set_size_inches(12, 0.6 + 3.3 * len(panels))
        rows = figure.add_gridspec(len(panels), 6)
        for at, row in enumerate(panels):
            width = 6 // len(row)
            for place, (draw, *arguments) in enumerate(row):
                draw(figure.add_subplot(rows[at, place * width : (place + 1) * width]), *arguments)
        cause = self.diagnosis[0].split(":")[0] if self.diagnosis else ""
        title = "Passed" if self.passed else "Failed" + f": it suggests {cause}" * bool(cause)
        figure.suptitle(title, fontweight="bold", parse_math=False)
        return figure
