"""Fill a raster that is too large for memory, in overlapping tiles under one fitted model."""

import itertools
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.rasters.windows import (
    WINDOWED_SUFFIXES,
    WindowedRaster,
    window_writer,
)
from gibbsfield.formats.source import PathLike
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.gridding import arguments
from gibbsfield.tasks.interpolate import interpolate
from mrf import checks
from mrf.errors import InputError, InputWarning, UndeterminedWarning
from mrf.fitting.gridding import Gridding
from mrf.fitting.surface_fit import fixed_parameters
from mrf.fitting.surface_model import SurfaceModel
from mrf.fitting.tiling import Window, surroundings
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.progress import progress
from mrf.typing import Floats

_MOST_OVERLAP = 2  # tiles, or 512 cells if that is more: a bound on memory
_FITTED_CELLS = 1_000_000  # about one tile of the default size

_Lines = Sequence[ArrayLike] | None


def _within(inner: Window, outer: Window) -> Window:
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )
    return rows, columns


@dataclass(frozen=True)
class _Filler:
    source: WindowedRaster
    grid: Grid
    model: SurfaceModel
    most_overlap: int
    options: dict[str, Any]

    def __call__(self, tile: Window) -> tuple[Floats, Floats]:
        own = self.source.read(tile)
        if not np.isnan(own).any():
            return own, np.zeros(own.shape)
        window, values = surroundings(
            self.source.read,
            tile,
            self.grid.shape,
            self.most_overlap,
            self.model,
            min(self.grid.cell_size),
        )
        if np.isnan(values).all():
            return own, own
        part, raster = _within(tile, window), Raster(values, self.grid.window(*window))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UndeterminedWarning)  # counted for all tiles at once
            surface = interpolate(raster, model=self.model, **self.options)
        return surface.mean[part], own if surface.std is None else surface.std[part]


def _fit(
    source: WindowedRaster, grid: Grid, tiles: list[Window], lines: list[_Lines], **fixed: Any
) -> SurfaceModel:
    """The model of the whole raster if that is small, or else of tiles from all over it."""
    values: list[Floats] = []
    places = []
    order = np.argsort(np.arange(len(tiles)) * (np.sqrt(5) - 1) / 2 % 1)
    for window in (tiles[index] for index in order):
        if sum(map(len, values)) >= _FITTED_CELLS:
            break
        cells = source.read(window)
        places.append(np.argwhere(~np.isnan(cells)) + np.array([span.start for span in window]))
        values.append(cells[~np.isnan(cells)])
    if not sum(map(len, values)):
        raise InputError(f"{source.path} is all void, so there is nothing to fill it from")
    sites = np.concatenate(places).astype(np.float64)
    return Gridding(arguments.cells_survey(grid, sites, np.concatenate(values), *lines)).fit(
        **fixed
    )


def fill_in_tiles(
    source: PathLike,
    output: PathLike,
    *,
    std: PathLike | None = None,
    tile: int = 1024,
    band: int | None = None,
    nodata: float | None = None,
    faults: _Lines = None,
    creases: _Lines = None,
    model: SurfaceModel | None = None,
    executor: Executor | None = None,
    amplitude: float | None = None,
    range: float | None = None,
    tension: float | None = None,
    order: int | None = None,
    noise: float | None = None,
    anisotropy: tuple[float, float] | None = None,
) -> SurfaceModel:
    """Fill the voids of a GeoTIFF or .npy file as `interpolate` would, a tile at a time.

    One model is fitted, to tiles from all over the raster. Each tile is solved with as much of its
    surroundings as its voids need, up to two tiles or 512 cells on each side. The outputs keep the
    source's order of rows. Workers on other machines must see `source` at the same path.

    Parameters
    ----------
    source, output, std : paths
    tile : int
        The side of a tile, in cells.
    band, nodata
        As for `formats.read_raster`.
    faults, creases, model, executor, amplitude, range, tension, order, noise, anisotropy
        As for `interpolate`.

    Returns
    -------
    SurfaceModel
        The model that was used.

    Raises
    ------
    InputError
        If the source is all void or cannot be read by window, or an output is not .tif or .npy.

    Warns
    -----
    UndeterminedWarning
        If some cells have no data within reach. They stay void.
    """
    tile, raster = (
        checks.count("tile", tile, 16),
        WindowedRaster(Path(source).absolute(), band, nodata),
    )
    fixed = fixed_parameters(amplitude, range, tension, order, noise, anisotropy)
    if model is not None and (ignored := list(fixed)):
        message = f"a model is given, so nothing is fitted and {ignored[0]} is ignored"
        warnings.warn(message, InputWarning, stacklevel=2)
    with staged_outputs(inputs=[source]) as stage, ExitStack() as files:
        paths = [stage(path, WINDOWED_SUFFIXES) for path in (output, std)]
        grid = raster.grid
        spans = (
            [slice(at, min(at + tile, n)) for at in np.arange(0, n, tile).tolist()]
            for n in grid.shape
        )
        tiles: list[Any] = list(itertools.product(*spans))
        model = model or _fit(raster, grid, tiles, [faults, creases], **fixed)
        options = {"faults": faults, "creases": creases, "std": std is not None}
        filler = _Filler(raster, grid, model, max(_MOST_OVERLAP * tile, 512), options)
        writers = [files.enter_context(window_writer(path, grid)) for path in paths if path]
        empty = 0
        with progress("Filling tiles", len(tiles)) as advance:
            for window, found in zip(tiles, run_tasks(filler, tiles, executor), strict=True):
                for write, values in zip(writers, found, strict=False):
                    write(window, values)
                empty += int(np.isnan(found[0]).sum())
                advance(1)
    if empty:
        message = f"{empty:,} cells have no data within reach, and are left empty"
        warnings.warn(message, UndeterminedWarning, stacklevel=2)
    return model
