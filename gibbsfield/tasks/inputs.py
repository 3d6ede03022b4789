"""Points and lines on the map, as `fractal` and `interpolate` take them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.coordinates.outlines import turns_on
from gibbsfield.coordinates.reconcile import Located, sites_on
from gibbsfield.formats.tables.points import Places, Points, with_crs
from gibbsfield.grid import Grid, is_geographic, unwrap_longitudes
from gibbsfield.tasks.labelled_inputs import table_points
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats


def columns(name: str, arrays: Any, count: int) -> Floats:
    """`count` arrays of one length, as rows. NaN and masked entries stay NaN."""
    if not hasattr(arrays, "__len__") or len(arrays) != count:
        raise InputError(f"{name} must be a tuple of {count} arrays")
    parts = [checks.floats(name, part, missing=True) for part in arrays]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"the arrays of {name} differ in shape: {[part.shape for part in parts]}")
    return np.array([part.ravel() for part in parts])


def complete_rows(data: Any) -> tuple[Points, Bools]:
    """`Points` or (x, y, values) as they are, and the rows that miss nothing."""
    data = table_points(data, None) or data
    if not isinstance(data, Points):
        x, y, values = columns("the points (x, y, values)", data, 3)
        data = Points(x, y, values)
    return data, ~np.isnan(data.x + data.y + data.values)


def as_points(data: Any, crs: str | None = None, errors: ArrayLike | None = None) -> Points:
    """`Points` or (x, y, values) without the missing rows. `crs` and `errors` override."""
    data, known = complete_rows(with_crs("the points", complete_rows(data)[0], crs))
    if not known.any():
        raise InputError("there are no points with a position and a value")
    stds = data.errors if errors is None else checks.floats("errors", errors, missing=True)
    if stds is not None:
        stds = checks.noise("errors", np.ravel(stds).squeeze(), known)[known]
    crs = data.crs
    x = unwrap_longitudes(data.x[known]) if is_geographic(crs) else data.x[known]
    kept: Points = replace(data, x=x, y=data.y[known], values=data.values[known], errors=stds)
    return replace(kept, _degrees=None, lines=None if data.lines is None else data.lines[known])


def sites_of(points: Points | Places, grid: Grid) -> Floats:
    """The points' positions on the grid, whatever its CRS."""
    return sites_on(Located("the points", points.x, points.y, points.crs), grid)


def lines_on(name: str, lines: Sequence[ArrayLike] | None, grid: Grid) -> list[Floats]:
    """Polylines of (x, y) as polylines of (row, column)."""
    polylines = [checks.floats(name, line) for line in (() if lines is None else lines)]
    for line in polylines:
        if line.ndim != 2 or line.shape[1] != 2 or len(line) < 2:
            raise InputError(
                f"{name} must be a list of polylines, each of two or more (x, y) points, "
                f"but one has shape {line.shape}"
            )
    return [grid.to_sites_unwrapped(*turn.T) for line in polylines for turn in turns_on(line, grid)]


def warn_if_off_grid(cuts: dict[str, list[Floats]], grid: Grid) -> None:
    """Lines that all miss the grid are usually in other coordinates."""
    for name, lines in cuts.items():
        near = ((line.max(axis=0) >= 0) & (line.min(axis=0) < grid.shape) for line in lines)
        if lines and not any(both.all() for both in near):
            message = f"the {name} lie outside {grid}; check their coordinates"
            warnings.warn(message, InputWarning, stacklevel=3)
