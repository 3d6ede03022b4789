"""The optical flow at the end of a sequence of frames."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from filters.flow import Flow, stream
from gibbsfield.coordinates import axes, reconcile
from gibbsfield.coordinates.labelled import is_labelled
from gibbsfield.coordinates.labels import Labels
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.labelled_inputs import as_raster
from mrf.errors import InputError
from mrf.runtime.progress import progress


@dataclass(frozen=True, repr=False, eq=False)
class FlowMap(Flow):
    """A `Flow` that knows its grid."""

    _grid: Grid = field(kw_only=True)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of u, v, u_std and v_std, with the earlier frame's coordinates."""
        variables = {}
        for part, (name, axis) in enumerate((("u", "columns"), ("v", "rows"))):
            said = {"long_name": f"motion towards later {axis}", "units": "cells a frame"}
            variables[name] = self.mean[..., part], said, ()
            variables[f"{name}_std"] = self.std[..., part], {"units": said["units"]}, ()
        return Labels.for_xarray(self._grid).to_xarray(variables)


def _each_frame(array: Any) -> Iterator[Any]:
    """The frames of a `DataArray`, in the order of its times."""
    if hasattr(array, "data_vars"):
        raise InputError(f"frames: choose one variable from {', '.join(map(str, array.data_vars))}")
    dimensions = axes.ordered("frames", array.coords.to_dataset(), array, any_levels=True)
    if len(dimensions) < 3:
        raise InputError(f"frames must have a dimension of time beside {' and '.join(dimensions)}")
    time = dimensions[-3]
    order = np.argsort(array[time].to_numpy(), kind="stable")
    return (
        array.isel({time: at}) for at in (order if array[time].dtype.kind != "U" else sorted(order))
    )


def _aligned(frames: Iterable[Any], grids: deque[Grid]) -> Iterator[Any]:
    """Plain pictures, all on the first one's grid. `grids` is left with those of the last two."""
    first = None
    for number, frame in enumerate(_each_frame(frames) if is_labelled(frames) else frames, 1):
        if is_labelled(frame) or isinstance(frame, Raster):
            raster = as_raster(f"frame {number}", frame)
            first = first or raster.grid
            is_same = raster.grid == first
            grids.append(raster.grid if is_same else first)
            frame = np.moveaxis(
                reconcile.frame_on(f"frame {number}", raster, first, "frame 1"), 0, -1
            )
            frame = frame[..., 0] if frame.shape[-1] == 1 else frame
        yield frame


def flow(frames: Iterable[Any], *, smoothness: float = 1.0) -> FlowMap:
    """The motion between the last two frames, filtered over all of them.

    The model is that of section 4.2.4 of Chin, Karl and Willsky (1995): brightness moves with the
    flow, which is a membrane that changes slowly. For real footage the constraints are robust and
    include the gradient, and are solved by warping on a pyramid. The evidence of earlier frames is
    carried along the flow, and forgotten where the motion changes. `filters.flow.stream` yields
    the flow of every pair.

    Parameters
    ----------
    frames : images of one shape, (rows, columns) or (rows, columns, channels); or a DataArray
        In any units. NaN marks a pixel that was not seen. An iterator is read one at a time. A
        `DataArray` goes by its labels: x is along the columns, and y down the rows, as stored.
    smoothness : float
        A factor on the membrane's weight.

    Returns
    -------
    Flow
        `mean` and `std` of (u, v) in pixels, u to the right and v down; and `to_xarray()`.

    Raises
    ------
    InputError
        For fewer than two frames, or frames that differ in shape.
    """
    last: deque[Flow] = deque(maxlen=1)
    grids: deque[Grid] = deque(maxlen=2)
    aligned = _aligned(frames, grids) if np.iterable(frames) else frames
    with progress("Following the motion") as advance:
        for found in stream(aligned, smoothness=smoothness):
            last.append(found)
            advance(1)
    found = last[0]
    grid = grids[0] if grids else Grid((found.mean.shape[0], found.mean.shape[1]))
    return FlowMap(found.mean, found.std, found.frames, _grid=grid)
