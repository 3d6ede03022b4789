"""Making and saving figures without pyplot, so with no window and no global state."""

import sys
from typing import Any, TypeAlias

from gibbsfield.formats.source import PathLike
from gibbsfield.formats.staging import staged_output

# matplotlib is imported only when something is drawn.
Axes: TypeAlias = Any  # matplotlib.axes.Axes
Figure: TypeAlias = Any  # matplotlib.figure.Figure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.5, 4.0)
) -> tuple[Figure, list[Axes]]:
    """A figure, and its axes row by row. `size` is one panel's width and height in inches.

    Parameters
    ----------
    rows, columns : int
    size : (float, float)

    Returns
    -------
    figure : matplotlib figure
    axes : list
    """
    import matplotlib.figure

    figure = matplotlib.figure.Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save(picture: Figure | Axes, path: PathLike, dpi: float = 120) -> None:
    """Save a figure, or the figure that holds some axes, whole or not at all.

    Parameters
    ----------
    picture : matplotlib figure or axes
    path : str or Path
        A .png, .pdf, .svg or .jpg file.
    dpi : float

    Raises
    ------
    InputError
        If the path cannot be written.
    """
    with staged_output(path, FIGURE_SUFFIXES) as staged:
        picture.figure.figure.savefig(staged, dpi=dpi, bbox_inches="tight")


def axes_or_new(ax: Axes | None, title: str | None) -> Axes:
    """`ax`, or new axes, which `pyplot.show` knows of only if the caller is using pyplot."""
    if ax is None and "matplotlib.pyplot" in sys.modules:
        ax = sys.modules["matplotlib.pyplot"].subplots(layout="constrained")[1]
    elif ax is None:
        ax = panels(size=(7.0, 6.0))[1][0]
    if title:
        ax.set_title(title, parse_math=False)  # It may be a column's name, dollars and all.
    return ax
