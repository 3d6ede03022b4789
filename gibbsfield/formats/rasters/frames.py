"""Stacks of frames: .npy, NetCDF, a raster with several bands, or a file for each frame."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.rasters import binary, netcdf
from gibbsfield.formats.rasters.any_format import read_all_bands, write_raster
from gibbsfield.formats.rasters.nodata import blank_undeclared
from gibbsfield.formats.source import PathLike, format_of, require_room, warn
from gibbsfield.formats.staging import staged_output
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError
from mrf.typing import Bools, Floats

FRAME_SUFFIXES = (".npy", ".nc", ".tif", ".tiff")


@dataclass(frozen=True, repr=False, eq=False)
class Frames:
    """(frames, rows, columns) `values` called `name` on a `grid`, with NaN where unobserved.

    `times` are the file's own numbers, if it has them and they increase.
    """

    values: Floats
    grid: Grid
    times: Floats | None = None
    name: str = "z"
    _variable: netcdf.Variable | None = None

    @property
    def domain(self) -> Bools | None:
        """The cells inside the domain, if the file tells those outside from those unobserved."""
        return self._variable.domain if self._variable else None

    @property
    def clock(self) -> tuple[str, str]:
        """The units and the calendar of `times`; empty where the file does not say."""
        return self._variable.clock if self._variable else ("", "")

    def __repr__(self) -> str:
        share = np.isfinite(self.values).mean()
        return f"Frames({len(self.values)} of {self.name}, {share:.1%} observed, on {self.grid})"


def read_frames(
    paths: PathLike | Sequence[PathLike], variable: str | None = None, nodata: float | None = None
) -> Frames:
    """Read the frames in one file, or in several in the order given.

    One NetCDF or .npy file keeps its order of rows; other rasters are turned north up. `variable`
    and `nodata` are as in `read_raster`.

    Raises
    ------
    InputError
        If a file is damaged, or is not on the first one's grid.
    """
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise InputError("give at least one file of frames")
    if len(files) == 1 and format_of(files[0]) == "NetCDF":
        found = netcdf.read_variable(files[0], variable, nodata)
        times = found.times
        if times is not None and (np.diff(times) <= 0).any():
            warn(files[0], "its times do not increase, so the frames are taken as they come")
            times = None
        frames = Frames(found.values, found.grid, times, found.name, found)
    else:
        rasters = [read_all_bands(files[0], variable, nodata).north_up()]
        grid = rasters[0].grid
        require_room(files[0], (len(files) * len(rasters[0].bands), *grid.shape))
        for path in files[1:]:
            rasters.append(read_all_bands(path, variable, nodata).north_up())
            if not grid.matches(rasters[-1].grid):
                raise InputError(f"{path} is on {rasters[-1].grid}, but {files[0]} is on {grid}")
        frames = Frames(np.concatenate([raster.bands for raster in rasters]), grid)
    if nodata is None:
        blank_undeclared(files[0], frames.values)
    return frames


def write_frames(
    path: PathLike, values: ArrayLike, like: Frames | None = None, std: bool = False
) -> None:
    """Write (frames, rows, columns) values to .npy, NetCDF or a GeoTIFF with a band a frame.

    They take the grid of `like`, and from NetCDF to NetCDF also its variable's name, order of axes,
    coordinates and attributes. With `std`, those say that this is a standard deviation.
    """
    raster = Raster(values, like.grid if like else None)
    source = like._variable if like else None
    with staged_output(path, FRAME_SUFFIXES) as staged:
        suffix = staged.suffix.lower()
        if suffix == ".npy":
            binary.write_npy(staged, raster.values)
        elif suffix != ".nc":
            write_raster(staged, raster)
        elif source is not None and source.values.shape == raster.bands.shape:
            netcdf.write_like(staged, raster.bands, source, std)
        else:
            array = Raster(raster.bands, raster.grid).to_xarray(like.name if like else "z")
            netcdf.write_dataset(staged, array.rename(band="time"))
