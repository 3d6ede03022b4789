"""The figures that `interpolate` draws for `--plot`."""

from typing import Any

import numpy as np

from gibbsfield.coordinates.reconcile import Located
from gibbsfield.grid import Raster, is_geographic, unwrap_longitudes
from gibbsfield.plots.figures import Figure, panels
from gibbsfield.plots.maps import error_map, value_map
from gibbsfield.plots.quantities import Look
from mrf.fitting.gap_check import GapCheck
from mrf.typing import Floats

Marks = tuple[Floats, ...] | None


def _with_check(count: int, check: GapCheck | None) -> tuple[Figure, list[Any]]:
    """So many empty panels, and then the withheld data against their predictions."""
    total = count + (check is not None)
    figure, axes = panels(*((2, 2) if total == 4 else (1, total)), (6.0, 5.0))
    if check is not None:
        ax, compared = axes[-1], check.values[: len(check.baseline)]
        theirs = f"{check.baseline_name}: RMSE {check.baseline_rmse:.3g}"
        ours = f"this model: RMSE {check.rmse:.3g}, 95% intervals hold {check.coverage:.0%}"
        ax.plot(compared, check.baseline, "x", color="0.6", markersize=4, label=theirs)
        ax.errorbar(
            compared,
            check.mean[: compared.size],
            1.96 * check.std[: compared.size],
            fmt=".",
            markersize=4,
            elinewidth=0.3,
            label=ours,
        )
        ax.axline((compared[0], compared[0]), slope=1, color="black", linewidth=0.8)
        ax.set(title=f"data withheld as {check.gaps}", xlabel="measured", ylabel="predicted")
        ax.legend(loc="upper left", fontsize="small")
    return figure, list(axes[:count])


def surface_figure(
    mean: Raster,
    std: Floats | None,
    draws: Floats | None,
    look: Look,
    points: Marks,
    lines: list[Floats],
    check: GapCheck | None = None,
) -> Figure:
    """The mean, and the error map, first draw and check if there are any."""
    figure, axes = _with_check(1 + (std is not None) + (draws is not None), check)
    shown = [mean.values.ravel(), *([] if draws is None else [draws[0].ravel()])]
    limits, cmap = look.scale(np.concatenate(shown))
    shared: dict[str, Any] = {
        "label": look.label,
        "limits": limits,
        "cmap": cmap,
        "shade": look.shade,
    }
    value_map(mean, points, lines, ax=axes[0], title="mean", **shared)
    if std is not None:
        error_map(
            Raster(std, mean.grid), None, lines, ax=axes[1], title="error", label=look.std_label
        )
    if draws is not None:
        value_map(Raster(draws[0], mean.grid), None, lines, ax=axes[-1], title="a draw", **shared)
    return figure


def places_figure(
    places: Located, mean: Floats, std: Floats, look: Look, check: GapCheck | None = None
) -> Figure:
    """The mean and the error at places, as coloured dots."""
    figure, axes = _with_check(2, check)
    x, y, aspect = places.x, places.y, 1.0
    if is_geographic(places.crs):
        x, aspect = unwrap_longitudes(x), 1 / max(np.cos(np.radians(y.min() + y.max()) / 2), 0.1)
    size = np.clip(9000 / max(len(x), 1), 1, 40)
    shown = (
        (mean, "mean", look.label, *look.scale(mean)),
        (std, "error", look.std_label, (None, None), "magma"),
    )
    for ax, (values, title, label, (low, high), colours) in zip(axes, shown, strict=True):
        dots = ax.scatter(x, y, size, values, cmap=colours, vmin=low, vmax=high)
        figure.colorbar(dots, ax=ax).set_label(label, parse_math=False)
        ax.set(title=title, aspect=aspect, facecolor="0.85")
        ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        ax.locator_params(nbins=4)
        if is_geographic(places.crs):
            ax.set(xlabel="longitude", ylabel="latitude")
    return figure
