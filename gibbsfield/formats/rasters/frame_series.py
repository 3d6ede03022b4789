"""Stacks that are read a few frames at a time, so that memory does not grow with their number."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gibbsfield.formats.rasters import binary, geotiff, netcdf
from gibbsfield.formats.rasters.any_format import GDAL_FORMATS, read_all_bands
from gibbsfield.formats.rasters.nodata import blank_undeclared, to_floats
from gibbsfield.formats.source import PathLike, format_of, warn
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError, InputWarning
from mrf.runtime.extras import import_extra
from mrf.typing import Bools, Floats

_VALUES_AT_ONCE = 2**18  # two megabytes


def on_clock(times: Floats, own: tuple[str, str], wanted: tuple[str, str]) -> Floats:
    """Times in other units. A clock is CF units, such as "days since 2000-1-1", and a calendar."""
    if own[0] == wanted[0]:
        return times
    cftime = import_extra("cftime", "netcdf", "comparing times in different units")
    try:
        dates = cftime.num2date(times, own[0], own[1] or "standard")
        return np.asarray(cftime.date2num(dates, wanted[0], wanted[1] or "standard"), float)
    except (ValueError, OverflowError):
        raise InputError(
            f"times in {own[0]!r} cannot be compared with those in {wanted[0]!r}"
        ) from None


class FrameSeries:
    """What `read_frames` would give, left in its files. Several NetCDF files keep their times.

    Attributes
    ----------
    grid, name, times, clock, domain
        As for `Frames`.
    variable : netcdf.Variable or None
        What describes them, if they are in one NetCDF file.
    """

    def __init__(self, paths: Sequence[PathLike], name: str | None, nodata: float | None) -> None:
        if not paths:
            raise InputError("give at least one file of frames")
        self._paths, self._name, self._nodata = list(paths), name, nodata
        self._is_one_netcdf = len(paths) == 1 and format_of(paths[0]) == "NetCDF"
        self._counts, self.variable, self.clock = list[int](), None, ("", "")
        times: list[Floats | None] = []
        for path in paths:
            count, raster, found = self._read(path, 0, 1)
            self._counts.append(count)
            if not times:
                self.grid: Grid = raster.grid
                self.variable, self.clock = found, found.clock if found else self.clock
            elif not self.grid.matches(raster.grid):
                raise InputError(f"{path} is on {raster.grid}, but {paths[0]} is on {self.grid}")
            is_timed = (
                found and found.times is not None and bool(found.clock[0]) == bool(self.clock[0])
            )
            times.append(on_clock(found.times, found.clock, self.clock) if is_timed else None)  # type: ignore[arg-type,union-attr]
        self.name = self.variable.name if self.variable and self._is_one_netcdf else "z"
        self.variable = self.variable if self._is_one_netcdf else None
        known = [part for part in times if part is not None]
        self.times = np.concatenate(known) if len(known) == len(times) else None
        if self.times is not None and (np.diff(self.times) <= 0).any():
            warn(paths[0], "its times do not increase, so the frames are taken as they come")
            self.times = None
        self.domain: Bools | None = None
        self._is_read = False

    def __len__(self) -> int:
        return sum(self._counts)

    def _read(
        self, path: PathLike, start: int, stop: int
    ) -> tuple[int, Raster, netcdf.Variable | None]:
        """The number of frames in a file, and some of them."""
        kind, found = format_of(path), None
        if kind == "NetCDF":
            found = netcdf.read_variable(path, self._name, self._nodata, slice(start, stop))
            count, raster = found.frames, Raster(found.values, found.grid)
        elif kind in GDAL_FORMATS:
            with geotiff.open_dataset(path) as dataset:
                bands = geotiff.data_bands(dataset)
                values = geotiff.read_bands(path, dataset, bands[start:stop], self._nodata)
                count, raster = len(bands), Raster(values, geotiff.grid_of(dataset))
        elif kind == "NumPy" and (stored := binary.map_npy(path)).ndim == 3:
            count, raster = len(stored), Raster(to_floats(path, stored[start:stop], self._nodata))
        else:
            whole = read_all_bands(path, self._name, self._nodata)
            count, raster = len(whole.bands), Raster(whole.bands[start:stop], whole.grid)
        return count, raster if self._is_one_netcdf else raster.north_up(), found

    def frames(self, start: int = 0, stop: int | None = None) -> Iterator[Floats]:
        """Each frame in turn. Once all have been read, `domain` is known and no warning repeats."""
        first, stop = 0, len(self) if stop is None else stop
        step = max(_VALUES_AT_ONCE // (self.grid.shape[0] * self.grid.shape[1]), 1)
        filled, has_gaps = np.ones(self.grid.shape, np.bool_), False
        for path, count in zip(self._paths, self._counts, strict=True):
            end = min(stop - first, count)
            for at in range(max(start - first, 0), end, step):
                with warnings.catch_warnings():
                    if self._is_read:
                        warnings.simplefilter("ignore", InputWarning)
                    _, raster, found = self._read(path, at, min(at + step, end))
                    if self._nodata is None:
                        blank_undeclared(path, raster.values)
                if found is not None and self.variable is not None:
                    filled, has_gaps = filled & found.filled, has_gaps or found.has_gaps
                yield from raster.bands
            first += count
        if self.variable is not None and not self._is_read:
            self.domain = replace(self.variable, filled=filled, has_gaps=has_gaps).domain
        self._is_read = True

    def mask(self, name: str) -> Bools:
        """Where another variable of the first file is neither 0 nor void, in any of its frames."""
        other = FrameSeries(self._paths[:1], name, np.nan)
        levels = np.zeros(other.grid.shape)
        for frame in other.frames():
            levels = np.fmax(levels, abs(frame))
        raster = Raster(levels, other.grid)
        raster = raster if self._is_one_netcdf else raster.north_up()
        if not self.grid.matches(raster.grid):
            raise InputError(f"{name} is on {raster.grid}, but the mask must be on {self.grid}")
        if not levels.any():
            raise InputError(f"the mask {name} leaves no cell inside")
        return np.asarray(raster.values > 0)
