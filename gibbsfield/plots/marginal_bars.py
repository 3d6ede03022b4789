"""The marginal laws of discrete nodes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.plots.figures import Axes, axes_or_new


def marginals(
    laws: Sequence[ArrayLike], *, ax: Axes | None = None, title: str | None = None
) -> Axes:
    """Draw a column for each node, shaded by the probability of each of its states.

    Parameters
    ----------
    laws : list of arrays
        The probabilities of each node.
    ax : matplotlib axes, optional
        By default those of a new figure.
    title : str, optional

    Returns
    -------
    matplotlib axes
    """
    rows = [np.asarray(law, dtype=float) for law in laws]
    table = np.full((max(map(len, rows)), len(rows)), np.nan)
    for node, row in enumerate(rows):
        table[: len(row), node] = row
    ax = axes_or_new(ax, title)
    image = ax.imshow(table, origin="lower", aspect="auto", interpolation="nearest", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel="node", ylabel="state")
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return ax
