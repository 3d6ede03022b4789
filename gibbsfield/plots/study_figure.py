"""The figure of a study."""

import numpy as np

from gibbsfield.plots.figures import Axes, Figure, panels
from gibbsfield.plots.maps import error_map, relief
from validation.studies.findings import Curves, Findings, Picture

_ARROWS = 16  # along the longer side; set by trial


def _draw_flow(ax: Axes, picture: Picture) -> None:
    """Arrows over the speed. `limits` are the speed's, and set the arrows' length too."""
    speed = np.linalg.norm(picture.values, axis=-1)
    limits, step = picture.limits or (0, speed.max() or 1), -(-max(speed.shape) // _ARROWS)
    error_map(speed, ax=ax, title=picture.title, label="speed", limits=limits, cmap="Blues")
    rows, columns = np.indices(speed.shape)[:, step // 2 :: step, step // 2 :: step]
    u, v = np.moveaxis(picture.values[rows, columns], -1, 0)
    ax.quiver(
        columns,
        rows,
        u,
        v,
        angles="xy",
        scale_units="xy",
        scale=limits[1] / step / 1.3,
        pivot="mid",
    )


def _draw_picture(ax: Axes, picture: Picture) -> None:
    if picture.values.ndim == 3:
        _draw_flow(ax, picture)
    elif picture.relief:
        relief(picture.values, ax=ax, title=picture.title, limits=picture.limits)
    else:
        error_map(
            picture.values,
            ax=ax,
            title=picture.title,
            label="",
            limits=picture.limits,
            cmap="viridis",
        )
    for axis, cuts in enumerate(picture.lines or ()):
        rows, columns = np.nonzero(cuts)
        if axis == 0:
            ax.hlines(rows + 0.5, columns - 0.5, columns + 0.5, color="red")
        else:
            ax.vlines(columns + 0.5, rows - 0.5, rows + 0.5, color="red")
    ax.set(xticks=[], yticks=[], xlabel="", ylabel="")


def findings_figure(findings: Findings) -> Figure:
    """All the panels, under the study's title."""
    columns = max(map(len, findings.figure))
    size = (6.5, 4.5) if columns == 1 else (4.6, 3.8) if columns < 4 else (3.6, 3.0)
    figure, axes = panels(len(findings.figure), columns, size)
    slots = (panel for row in findings.figure for panel in [*row, *[None] * (columns - len(row))])
    for ax, panel in zip(axes, slots, strict=True):
        if isinstance(panel, Curves):
            panel.table.plot(
                panel.x, panel.y, by=panel.by, log=panel.log, labels=panel.labels, ax=ax
            )
            ax.set_title(panel.title, parse_math=False)
        elif panel is not None:
            _draw_picture(ax, panel)
        else:
            ax.set_axis_off()
    figure.suptitle(findings.title, fontweight="bold", parse_math=False)
    return figure
