"""The figures that `fractal` and `measure` draw for `--plot`."""

import warnings
from contextlib import suppress

import numpy as np

from gibbsfield.grid import Grid, Raster
from gibbsfield.plots.figures import Axes, Figure, panels
from gibbsfield.plots.maps import relief
from gibbsfield.tasks.measure import measure
from mrf.errors import InputError
from mrf.metrology import Measurement
from mrf.typing import Floats

_MOST_MEASURED = 2048  # cells a side


def _heights(
    ax: Axes, raster: Raster, points: tuple[Floats, ...] | None, lines: list[Floats]
) -> None:
    if min(raster.grid.shape) > 1:
        relief(raster, points, lines, ax=ax)
        return
    step = raster.grid.ground_cell[int(np.argmax(raster.grid.shape))]
    ax.plot(step * np.arange(raster.values.size), raster.values.ravel(), linewidth=0.6)
    ax.set(xlabel="distance", ylabel="height")


def _spectrum(ax: Axes, found: Measurement) -> None:
    shown = found.power > 1e-20 * found.power.max()  # beyond a cut-off there is only rounding
    ax.loglog(found.frequencies[shown], found.power[shown], "o", markersize=3, label="measured")
    ax.set(xlabel="frequency (cycles a unit of length)", ylabel="power", title="no power law")
    if found.power_law:
        ax.loglog(*found.fitted, color="black", linewidth=1, label="fitted")
        ax.set_title(f"measured H = {found.hurst:.2f} ± {1.96 * found.hurst_error:.2f}")
    for name, length, style in (("roll-off", found.rolloff, "--"), ("cut-off", found.cutoff, ":")):
        if length:
            ax.axvline(1 / length, color="0.5", linestyle=style, label=f"{name} {length:.3g}")
    ax.legend(frameon=False)


def fractal_figure(
    terrain: Raster, points: tuple[Floats, ...] | None, lines: list[Floats]
) -> Figure:
    """Shaded relief, beside the spectrum if the grid is large enough to have one."""
    first, found = Raster(terrain.bands[0], terrain.grid), None
    part = (slice(_MOST_MEASURED if min(first.grid.shape) > 1 else None),) * 2
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the title says so
        found = measure(Raster(first.values[part], first.grid.window(*part)))
    figure, axes = panels(1, 1 if found is None else 2, (6.5, 5.5))
    _heights(axes[0], first, points, lines)
    if found is not None:
        _spectrum(axes[1], found)
    return figure


def measurement_figure(found: Measurement) -> Figure:
    """The heights that were measured, their spectrum, structure function and histogram."""
    figure, (picture, power, structure, histogram) = panels(2, 2, (5.5, 4.5))
    heights = np.atleast_2d(found.heights[0] if found.heights.ndim == 3 else found.heights)
    dy, dx = np.r_[found.spacing[0], found.spacing][-2:]
    grid = Grid((len(heights), heights.shape[1]), (dx, 0, 0, 0, -dy, dy * len(heights)))
    _heights(picture, Raster(heights, grid), None, [])
    picture.set_title("as measured" if not (found.tilt or found.steps) else "levelled")
    _spectrum(power, found)
    for name, lags, squares in zip("xyz", found.lags[::-1], found.structure[::-1], strict=False):
        structure.loglog(lags, squares, "o-", markersize=3, label=f"along {name}")
    structure.set(xlabel="distance", ylabel="mean squared difference", title="structure function")
    structure.legend(frameon=False)
    known = found.heights[np.isfinite(found.heights)]
    edges = histogram.hist(known - known.mean(), 60, density=True, color="0.7")[1]
    bell = np.exp(-0.5 * (edges / found.rms_height) ** 2) / (found.rms_height * (2 * np.pi) ** 0.5)
    histogram.plot(edges, bell, color="black", linewidth=1, label="Gaussian")
    title = f"skewness {found.skewness:.2f}, kurtosis {found.kurtosis:.2f}"
    histogram.set(xlabel="height", ylabel="density", title=title)
    histogram.legend(frameon=False)
    return figure
