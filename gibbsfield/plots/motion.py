"""Optical flow in the usual colours."""

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.plots.figures import Axes, Figure, axes_or_new, panels
from gibbsfield.plots.maps import error_map
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

# Red, yellow, green, cyan, blue, magenta and red again, at their places on a wheel of 55 steps.
_STOPS = (0, 15, 21, 25, 36, 49, 55)
_CHANNELS = ((1, 1, 0, 0, 0, 1, 1), (0, 1, 1, 1, 0, 0, 0), (0, 0, 0, 1, 1, 1, 0))


def flow_colours(uv: ArrayLike, largest: float | None = None) -> Floats:
    """Colour (rows, columns, 2) flow on the wheel of Baker et al., IJCV 2011, as RGB in 0..1.

    Hue is direction: red to the right, yellow down, light blue to the left. Rest is white, speed
    `largest` (by default the largest there is) is fully saturated, and unknown flow is black.

    Parameters
    ----------
    uv : (rows, columns, 2) array
    largest : float, optional

    Returns
    -------
    (rows, columns, 3) array

    Raises
    ------
    InputError
        If the shape is wrong.
    """
    values = checks.floats("flow", uv, missing=True)
    if values.ndim != 3 or values.shape[2] != 2:
        raise InputError(f"flow must have the shape (rows, columns, 2), not {values.shape}")
    u, v = np.moveaxis(np.nan_to_num(values), -1, 0)
    speed = np.hypot(u, v)[..., None]
    speed /= (speed.max() or 1) if largest is None else checks.positive("largest", largest)
    place = np.arctan2(v, u) / (2 * np.pi) % 1 * _STOPS[-1]
    hue = np.stack([np.interp(place, _STOPS, channel) for channel in _CHANNELS], axis=-1)
    colours = np.where(speed <= 1, 1 - speed * (1 - hue), 0.75 * hue)
    colours[np.isnan(values).any(axis=-1)] = 0
    return np.asarray(colours)


def flow(
    uv: ArrayLike, *, ax: Axes | None = None, largest: float | None = None, title: str | None = None
) -> Axes:
    """Draw flow in the colours of `flow_colours`, with the wheel in a corner as a key.

    Parameters
    ----------
    uv : (rows, columns, 2) array
    largest : float, optional
        The speed of the full colour.
    ax : matplotlib axes, optional
        By default those of a new figure.
    title : str, optional

    Returns
    -------
    matplotlib axes

    Raises
    ------
    InputError
        If the shape is wrong.
    """
    colours = flow_colours(uv, largest)
    if largest is None:
        largest = float(np.linalg.norm(np.nan_to_num(np.asarray(uv, dtype=float)), axis=-1).max())
    ax = axes_or_new(ax, title)
    ax.imshow(colours, origin="upper")
    ax.set(xticks=[], yticks=[])
    disc = np.stack(np.meshgrid(*[np.linspace(-1, 1, 65)] * 2), axis=-1)
    key = ax.inset_axes((0.84, 0.02, 0.14, 0.14))
    key.imshow(
        np.dstack([flow_colours(disc, 1), np.linalg.norm(disc, axis=-1) <= 1]), origin="upper"
    )
    key.set_title(f"{largest:.3g} px", fontsize="x-small", pad=2)
    key.set_axis_off()
    return ax


def flow_figure(mean: Floats, std: Floats) -> Figure:
    """The flow's colours beside its error map."""
    figure, axes = panels(1, 2, (6.0, 4.5))
    flow(mean, ax=axes[0], title="flow")
    error_map(np.linalg.norm(std, axis=-1), ax=axes[1], title="error", label="pixels")
    return figure
