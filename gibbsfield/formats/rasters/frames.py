"""Stacks of frames: .npy, NetCDF, a raster with several bands, or a file for each frame."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.coordinates.clocks import NO_CLOCK, Clock, dates_of
from gibbsfield.coordinates.labels import Labels, of_std
from gibbsfield.formats.rasters import binary, geotiff, netcdf
from gibbsfield.formats.rasters.frame_series import FrameSeries
from gibbsfield.formats.rasters.sidecars import write_sidecar
from gibbsfield.formats.source import PathLike, require_room
from gibbsfield.formats.staging import staged_output
from gibbsfield.grid import Grid, Raster
from mrf.typing import Bools, Floats

FRAME_SUFFIXES = (".npy", ".nc", ".tif", ".tiff")


@dataclass(frozen=True, repr=False, eq=False)
class Frames:
    """(frames, rows, columns) `values` called `name` on a `grid`, with NaN where unobserved.

    Attributes
    ----------
    times : array or None
        The file's own numbers, if it has them and they increase.
    clock : (str, str)
        Their units and calendar; empty where the file does not say.
    domain : bool array or None
        The cells inside the domain, if the file tells those outside from those unobserved.
    attributes : dict
        What the file says of the values, such as their ``units``.
    """

    values: Floats
    grid: Grid
    times: Floats | None = None
    name: str = "z"
    clock: Clock = field(default=NO_CLOCK, kw_only=True)
    domain: Bools | None = field(default=None, kw_only=True)
    attributes: dict[str, Any] = field(default_factory=dict, kw_only=True)

    def __repr__(self) -> str:
        share = np.isfinite(self.values).mean()
        return f"Frames({len(self.values)} of {self.name}, {share:.1%} observed, on {self.grid})"


def read_frames(
    paths: PathLike | Sequence[PathLike], variable: str | None = None, nodata: float | None = None
) -> Frames:
    """Read the frames in one file, or in several: by their dates, or else in the order given.

    One NetCDF or .npy file keeps its order of rows; other rasters are turned north up. `variable`
    and `nodata` are as in `read_raster`.

    Parameters
    ----------
    paths : path, or list of paths

    Returns
    -------
    Frames

    Raises
    ------
    InputError
        If a file is damaged, or is not on the first one's grid.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    series = FrameSeries(files, variable, nodata)
    require_room(files[0], (len(series), *series.grid.shape))
    values = np.empty((len(series), *series.grid.shape))
    for number, frame in enumerate(series.frames()):
        values[number] = frame
    known: dict[str, Any] = {key: getattr(series, key) for key in ("clock", "domain", "attributes")}
    return Frames(values, series.grid, series.times, series.name, **known)


def write_frames(
    path: PathLike, values: ArrayLike, like: Frames | None = None, std: bool = False
) -> None:
    """Write (frames, rows, columns) values to .npy, NetCDF or a GeoTIFF with a band a frame.

    They take the grid and the times of `like`, and from NetCDF to NetCDF also its name, order of
    axes, coordinates and attributes. With `std`, those say that this is a standard deviation.

    Parameters
    ----------
    path : str or Path
    values : (frames, rows, columns) array
    like : Frames, optional
    std : bool

    Raises
    ------
    InputError
        If the path cannot be written, or the values do not fit the grid.
    """
    raster = Raster(values, like.grid if like else None)
    like, count = like or Frames(raster.bands, raster.grid), len(raster.bands)
    attributes = of_std(like.name, like.attributes) if std else like.attributes
    times = like.times if like.times is not None and len(like.times) == count else None
    with staged_output(path, FRAME_SUFFIXES) as staged:
        suffix = staged.suffix.lower()
        if suffix == ".npy":
            binary.write_npy(staged, raster.values)
            write_sidecar(staged, raster.grid)
        elif suffix != ".nc":
            raster = raster.north_up()
            raster = replace(
                raster, grid=geotiff.regular(staged, raster.grid), attributes=attributes
            )
            geotiff.write_geotiff(
                staged, raster, None if times is None else dates_of(times, like.clock)
            )
        else:
            labels = Labels.of_stack(raster.grid, count, times, like.clock)
            variable = {netcdf.variable_name(like.name, labels): (raster.bands, attributes, ())}
            netcdf.write_dataset(staged, labels.dataset(variable))
