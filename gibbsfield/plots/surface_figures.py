"""The figures that `fractal` and `interpolate` draw for `--plot`."""

from contextlib import suppress

import numpy as np

from gibbsfield.grid import Raster
from gibbsfield.plots.figures import Figure, panels
from gibbsfield.plots.maps import error_map, relief
from gibbsfield.plots.spectra import spectrum
from mrf.errors import InputError
from mrf.fourier import radial_spectrum
from mrf.typing import Floats

Marks = tuple[Floats, Floats] | None


def fractal_figure(terrain: Raster, hurst: float, points: Marks, lines: list[Floats]) -> Figure:
    """Shaded relief, beside the spectrum if the grid is large enough to have one."""
    heights, measured = terrain.bands[0], None
    with suppress(InputError):
        measured = radial_spectrum(heights)
    figure, axes = panels(1, 1 if measured is None else 2, (6.5, 5.5))
    relief(Raster(heights, terrain.grid), points, lines, ax=axes[0], title=f"H = {hurst:g}")
    if measured is not None:
        title = f"measured H = {measured.hurst:.2f}"
        spectrum(
            measured.frequencies,
            measured.power,
            measured.slope,
            measured.band,
            ax=axes[1],
            title=title,
        )
    return figure


def surface_figure(
    mean: Raster,
    std: Floats | None,
    draws: Floats | None,
    name: str,
    points: Marks,
    lines: list[Floats],
) -> Figure:
    """The mean, and the error map and first draw if there are any."""
    figure, axes = panels(1, 1 + (std is not None) + (draws is not None), (6.0, 5.0))
    relief(mean, points, lines, ax=axes[0], title="mean", label=name)
    if std is not None:
        error_map(Raster(std, mean.grid), None, lines, ax=axes[1], title="error")
    if draws is not None:
        relief(Raster(draws[0], mean.grid), None, lines, ax=axes[-1], title="a draw", label=name)
    return figure


def places_figure(x: Floats, y: Floats, mean: Floats, std: Floats, name: str) -> Figure:
    """The mean and the error at places, as coloured dots."""
    figure, axes = panels(1, 2, (6.0, 5.0))
    size = np.clip(9000 / max(len(x), 1), 1, 40)
    shown = (mean, "mean", name, "viridis"), (std, "error", "standard deviation", "magma")
    for ax, (values, title, label, colours) in zip(axes, shown, strict=True):
        dots = ax.scatter(x, y, size, values, cmap=colours)
        figure.colorbar(dots, ax=ax).set_label(label, parse_math=False)
        ax.set(title=title, aspect="equal")
    return figure
