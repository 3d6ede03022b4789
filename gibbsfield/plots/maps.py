"""Maps of a surface and of its error, with the data and faults on top."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.coordinates import labelled
from gibbsfield.coordinates.outlines import turns_on
from gibbsfield.coordinates.systems import nearest_turn
from gibbsfield.grid import Grid, Raster
from gibbsfield.plots.figures import Axes, axes_or_new
from gibbsfield.plots.quantities import Look, colour_map
from mrf.errors import InputError
from mrf.typing import Floats

_MOST_PIXELS = 1600  # more than a panel has, at any usual size
_TYPICAL_SLOPE = 0.55  # of the upper quartile, once exaggerated; set by trial


def relief(
    surface: Raster | ArrayLike,
    points: tuple[ArrayLike, ...] | None = None,
    faults: Iterable[ArrayLike] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = "",
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    exaggeration: float | None = None,
) -> Axes:
    """Draw a surface in colour, lit from the north-west.

    Parameters
    ----------
    surface : Raster, DataArray or 2-D array
        NaN is left blank. For an array, x is the column and y the row.
    points : (x, y) or (x, y, values), optional
        Data to mark, in the colours of their values if those are given.
    faults : list of (k, 2) arrays of (x, y), optional
    label : str or None
        The colour bar's label. None leaves the bar out.
    limits : (low, high), optional
        The ends of the colour scale.
    exaggeration : float, optional
        The factor on slopes. By default it suits the surface, whatever its units; give one
        value to several panels to compare their roughness.
    ax : matplotlib axes, optional
        By default those of a new figure.
    title : str, optional
    cmap : str or colour map, optional

    Returns
    -------
    matplotlib axes

    Raises
    ------
    InputError
        If the values are not one band, or the colour map is unknown.
    """
    raster = _as_raster(surface)
    ax = axes_or_new(ax, title)
    values, grid = _thinned(raster)
    scale = _colour_scale(values, limits, cmap or "land")
    colours = scale.to_rgba(np.ma.masked_invalid(values))
    light = _lighting(values, grid, not raster.grid.on_map, exaggeration)[..., None]
    rgb = colours[..., :3]
    colours[..., :3] = np.where(light < 0, rgb * (1 + 0.7 * light), rgb + (1 - rgb) * 0.9 * light)
    _draw(ax, colours.clip(0, 1), grid, raster.grid, scale, label)
    _overlay(ax, raster.grid, points, faults, scale, "black", "crimson")
    return ax


def error_map(
    std: Raster | ArrayLike,
    points: tuple[ArrayLike, ...] | None = None,
    faults: Iterable[ArrayLike] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = "standard deviation",
    limits: tuple[float, float] | None = None,
    cmap: Any = "magma",
) -> Axes:
    """Draw standard deviations, or any field without shading.

    Parameters
    ----------
    std : Raster, DataArray or 2-D array
    points, faults, ax, title, label, limits, cmap
        As in `relief`.

    Returns
    -------
    matplotlib axes

    Raises
    ------
    InputError
        If the values are not one band, or the colour map is unknown.
    """
    raster = _as_raster(std)
    ax = axes_or_new(ax, title)
    values, grid = _thinned(raster)
    scale = _colour_scale(values, limits, cmap)
    _draw(ax, scale.to_rgba(np.ma.masked_invalid(values)), grid, raster.grid, scale, label)
    _overlay(ax, raster.grid, points, faults, scale, "white", "cyan")
    return ax


def value_map(
    values: Raster | ArrayLike,
    points: tuple[ArrayLike, ...] | None = None,
    faults: Iterable[ArrayLike] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str | None = "",
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    shade: bool | None = None,
) -> Axes:
    """Draw any quantity in the way that suits it, and return the axes.

    Heights, known by the name of a `Raster` or `DataArray`, are shaded unless `shade` says
    otherwise. Values of both signs get a diverging scale about zero. By default the colour bar
    has the quantity's name and units.

    Parameters
    ----------
    values : Raster, DataArray or 2-D array
    points, faults, ax, title, label, limits, cmap
        As in `relief`.
    shade : bool, optional

    Returns
    -------
    matplotlib axes

    Raises
    ------
    InputError
        If the values are not one band, or the colour map is unknown.
    """
    raster = _as_raster(values)
    look = Look.of(raster.name, raster.attributes, cmap=cmap, shade=shade)
    ends, cmap = look.scale(_thinned(raster)[0])
    label, limits = look.label if label == "" else label, limits or ends
    if look.shade:
        return relief(
            raster, points, faults, ax=ax, title=title, label=label, limits=limits, cmap=cmap
        )
    ax = error_map(raster, ax=ax, title=title, label=label, limits=limits, cmap=cmap)
    _overlay(
        ax,
        raster.grid,
        points,
        faults,
        _colour_scale(raster.values, limits, cmap),
        "black",
        "crimson",
    )
    return ax


def _as_raster(surface: Raster | ArrayLike) -> Raster:
    if labelled.is_labelled(surface):
        surface = labelled.as_raster("the map", surface.squeeze())  # type: ignore[union-attr]
    raster = surface if isinstance(surface, Raster) else Raster(surface)
    if raster.values.ndim != 2:
        raise InputError(f"a map shows one band, not values of shape {raster.values.shape}")
    return raster


def _thinned(raster: Raster) -> tuple[Floats, Grid]:
    rows, columns = (slice(None, None, -(-side // _MOST_PIXELS)) for side in raster.grid.shape)
    return raster.values[rows, columns], raster.grid.window(rows, columns)


def _colour_scale(values: Floats, limits: tuple[float, float] | None, cmap: Any) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    known = values[np.isfinite(values)]
    low, high = limits or ((known.min(), known.max()) if known.size else (0.0, 1.0))
    if high - low <= 1e-12 * abs(high):
        low, high = low - (0.05 * abs(low) or 1), high + (0.05 * abs(high) or 1)
    return ScalarMappable(Normalize(low, high), colour_map(cmap))


def _slope(values: Floats, axis: int) -> Floats:
    """Central differences, one-sided at edges and beside voids."""
    steps = np.diff(np.moveaxis(values, axis, 0), axis=0, prepend=np.nan, append=np.nan)
    known = np.isfinite(steps)
    steps[~known] = 0
    mean = (steps[1:] + steps[:-1]) / np.maximum(known[1:].astype(int) + known[:-1], 1)
    return np.asarray(np.moveaxis(mean, 0, axis))


def _lighting(values: Floats, grid: Grid, y_down: bool, exaggeration: float | None) -> Floats:
    """Lambert's law, less its value on level ground: from -1 in shadow to 0.41 facing the sun."""
    a, b, _, d, e, _ = grid.affine
    down, along = _slope(values, 0), _slope(values, 1)
    east = (e * along - d * down) / ((a * e - b * d) * grid.x_scale)
    north = (a * down - b * along) / (a * e - b * d) * (-1 if y_down else 1)
    if exaggeration is None:
        rounding = 1e-10 * np.abs(np.nan_to_num(values)).max()
        slopes = np.hypot(east, north)[np.hypot(down, along) > rounding]
        exaggeration = _TYPICAL_SLOPE / np.quantile(slopes, 0.75) if slopes.size else 0.0
    east, north = exaggeration * east, exaggeration * north
    lit = (1 + (east - north) / np.sqrt(2)) / np.sqrt(1 + east**2 + north**2)
    return np.asarray(lit.clip(0) - 1)


def _draw(
    ax: Axes, colours: Floats, drawn: Grid, grid: Grid, scale: Any, label: str | None
) -> None:
    from matplotlib.transforms import Affine2D

    if drawn.nodes:
        corners = np.moveaxis(np.indices(np.add(drawn.shape, 1).tolist()), 0, -1) - 0.5
        x, y = drawn.to_map(corners)
        x = np.unwrap(np.unwrap(x, period=360, axis=0), period=360) if grid.geographic else x
        ax.pcolormesh(x, y, colours, rasterized=True)
    else:
        a, b, c, d, e, f = drawn.affine
        image = ax.imshow(colours, origin="upper", extent=(0, drawn.shape[1], drawn.shape[0], 0))
        image.set_transform(Affine2D.from_values(a, d, b, e, c, f) + ax.transData)
        bottom, right = grid.shape[0] - 0.5, grid.shape[1] - 0.5
        x, y = grid.to_map([(-0.5, -0.5), (-0.5, right), (bottom, -0.5), (bottom, right)])
    ax.set_xlim(x.min(), x.max())
    ax.set_ylim((y.max(), y.min()) if not grid.on_map else (y.min(), y.max()))
    is_strip = not 1 / 12 < np.ptp(y) / np.ptp(x) < 12
    ax.set_aspect("auto" if is_strip else 1 / grid.x_scale)
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small")
    if grid.geographic:
        ax.set(xlabel="longitude", ylabel="latitude")
    if label is not None:
        bar = ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        bar.set_label(label, parse_math=False)
        bar.ax.tick_params(labelsize="small")


def _overlay(
    ax: Axes,
    grid: Grid,
    points: tuple[ArrayLike, ...] | None,
    faults: Iterable[ArrayLike] | None,
    scale: Any,
    point_colour: str,
    fault_colour: str,
) -> None:
    if points is not None:
        x, y = np.asarray(points[0], float), np.asarray(points[1], float)
        x = nearest_turn(x, sum(grid.region[:2]) / 2) if grid.geographic else x
        many = x.size > 5000
    if points is not None and len(points) > 2:
        size = float(np.clip(6000 / (x.size + 1), 0.6, 30))
        colours, rim = scale.to_rgba(np.ravel(points[2])), 0.1 * np.sqrt(size) * (not many)
        ax.scatter(
            x, y, size, colours, edgecolors="black", linewidths=rim, rasterized=many, label="data"
        )
    elif points is not None:
        ax.plot(
            *(x.ravel(), y.ravel(), "o"),
            markersize=float(np.clip(45 / np.sqrt(x.size + 1), 0.5, 4)),
            markeredgewidth=0,
            color=point_colour,
            alpha=0.3 if many else 0.85,
            rasterized=many,
            label="data",
        )
    for line in () if faults is None else faults:
        for turn in turns_on(np.asarray(line, dtype=float), grid):
            ax.plot(*turn.T, color=fault_colour, linewidth=1.4, label="fault")
