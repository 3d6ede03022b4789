"""A power spectrum with its straight line."""

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.plots.figures import Axes, axes_or_new
from mrf.errors import InputError


def spectrum(
    frequencies: ArrayLike,
    power: ArrayLike,
    slope: float | None = None,
    band: tuple[float, float] | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    label: str = "measured",
) -> Axes:
    """Draw power against frequency on logarithmic axes, with a power law through it.

    The line has the given `slope` (negative for a falling spectrum), or else that of least
    squares on the logarithms. It is fitted and drawn over `band`, a (low, high) of frequencies.

    Parameters
    ----------
    frequencies, power : arrays of one length
    ax : matplotlib axes, optional
        By default those of a new figure.
    title : str, optional
    label : str
        The points' name in the legend.

    Returns
    -------
    matplotlib axes

    Raises
    ------
    InputError
        If the lengths differ.
    """
    x, y = np.asarray(frequencies, dtype=float), np.asarray(power, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"frequencies {x.shape} and power {y.shape} must be vectors of one length")
    shown = (x > 0) & (y > 0) & np.isfinite(y)
    x, y = x[shown], y[shown]
    ax = axes_or_new(ax, title)
    ax.set(xlabel="frequency", ylabel="power")
    if not shown.any():
        ax.text(0.5, 0.5, "no power at any frequency", ha="center", transform=ax.transAxes)
        return ax
    ax.loglog(x, y, "o", markersize=3, label=label)
    fitted = (x >= band[0]) & (x <= band[1]) if band is not None else x > 0
    if np.unique(x[fitted]).size > 1:
        log_x, log_y = np.log(x[fitted]), np.log(y[fitted])
        slope = float(np.polyfit(log_x, log_y, 1)[0]) if slope is None else slope
        line = np.exp(log_y.mean() + slope * (log_x - log_x.mean()))
        ax.loglog(x[fitted], line, color="black", linewidth=1, label=f"slope {slope:.2f}")
    ax.legend(frameon=False)
    return ax
