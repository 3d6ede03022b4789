"""Stacks that are written a frame at a time, in any order."""

import errno
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.rasters import geotiff, netcdf
from gibbsfield.formats.rasters.frame_series import FrameSeries
from gibbsfield.grid import Grid, Raster
from mrf.runtime.extras import import_extra
from mrf.typing import Floats

Write = Callable[[int, Floats], None]


@contextmanager
def _npy(path: Path, grid: Grid, count: int) -> Iterator[Write]:
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (count, *grid.shape)}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()

        def write(number: int, frame: Floats) -> None:
            file.seek(start + 8 * number * frame.size)
            file.write(frame.astype("<f8").tobytes())

        yield write


@contextmanager
def _geotiff(path: Path, grid: Grid, count: int) -> Iterator[Write]:
    flips = grid.north_up()
    turned = Raster(np.empty(grid.shape), grid).north_up().grid
    options = geotiff.profile(turned, count) | {"BIGTIFF": "IF_SAFER"}
    with geotiff.quiet_gdal() as rasterio, rasterio.open(path, "w", **options) as dataset:
        yield lambda number, frame: dataset.write(frame[flips], number + 1)
    if path.stat().st_size < 8 * count * math.prod(grid.shape):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))  # GDAL only logs it


def _retimed(dataset: Any, axis: str, first: int, count: int, ahead: Floats) -> Any:
    """With the `count` frames from `first` on, and then frames this far `ahead` of the last."""
    if axis not in dataset.dims:
        return dataset
    last = dataset.sizes[axis] - 1
    dataset = dataset.isel({axis: np.minimum(np.arange(first, first + count + len(ahead)), last)})
    if not len(ahead):
        return dataset
    times = [axis, dataset[axis].attrs.get("bounds")] if axis in dataset.variables else []
    for name, variable in list(dataset.variables.items()):
        if name in times and variable.dtype.kind in "iuf":
            moves = np.append(np.zeros(count), ahead) / variable.attrs.get("scale_factor", 1)
            moves = moves.reshape([-1 if dim == axis else 1 for dim in variable.dims])
            values = variable.to_numpy() + moves
            dataset[name] = variable.dims, values, variable.attrs, variable.encoding
        elif axis in variable.dims:
            dataset = dataset.drop_vars(name)  # nothing says how it goes on
    return dataset


def _plain(like: FrameSeries, first: int, ahead: Floats) -> tuple[Any, dict[str, Any]]:
    """The dataset around frames that came from other formats or several files, and attributes."""
    array = Raster(np.zeros(like.grid.shape), like.grid).to_xarray(like.name)
    dataset = array.to_dataset().drop_vars(like.name).reset_coords()
    if like.times is not None:
        said = {
            key: value
            for key, value in zip(("units", "calendar"), like.clock, strict=True)
            if value
        }
        dataset["time"] = "time", np.append(like.times[first:], like.times[-1] + ahead), said
    return dataset, dict.fromkeys(["grid_mapping"] * bool(like.grid.crs), "spatial_ref")


@contextmanager
def _netcdf(path: Path, like: FrameSeries, first: int, ahead: Floats, std: bool) -> Iterator[Write]:
    library, source = import_extra("netCDF4", "netcdf", f"writing {path}"), like.variable
    count = len(like) - first
    if source is None or (len(source.axes) == 2 and count + len(ahead) > 1):
        axes: tuple[str, ...] = ("time", "y", "x")
        sizes = dict(zip(axes, (0, *like.grid.shape), strict=True))
        dataset, attributes = _plain(like, first, ahead)
    else:
        axes, sizes = source.axes, dict(source.stored_sizes)
        dataset, attributes = netcdf.described_like(source, std)
        dataset = _retimed(dataset, axes[-3], first, count, ahead) if len(axes) > 2 else dataset
    sizes |= dict.fromkeys(axes[-3:-2], count + len(ahead))
    netcdf.write_dataset(path, dataset)
    is_turned = list(sizes).index(axes[-1]) < list(sizes).index(axes[-2])

    def write(number: int, frame: Floats) -> None:
        places = dict.fromkeys(axes[-3:-2], number) | dict.fromkeys(axes[-2:], slice(None))
        variable[tuple(places.get(axis, 0) for axis in sizes)] = frame.T if is_turned else frame

    try:
        with library.Dataset(path, "a") as file:
            for axis in sizes.keys() - file.dimensions.keys():
                file.createDimension(axis, sizes[axis])
            variable = file.createVariable(like.name, "f8", tuple(sizes), fill_value=np.nan)
            variable.setncatts(attributes)
            yield write
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(
            errno.EIO, f"could not be written; is the disk full? ({error})", str(path)
        ) from None


def frame_writer(
    path: Path, like: FrameSeries, first: int, ahead: Floats, std: bool = False
) -> AbstractContextManager[Write]:
    """Open a file as `write_frames` would write it, and give the function that writes a frame.

    It holds the frames of `like` from `first` on, and then frames this far `ahead` of its last.
    """
    suffix, count = path.suffix.lower(), len(like) - first + len(ahead)
    if suffix == ".nc":
        return _netcdf(path, like, first, ahead, std)
    return (_npy if suffix == ".npy" else _geotiff)(path, like.grid, count)
