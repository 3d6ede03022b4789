"""Stacks that are written a frame at a time, in any order."""

import errno
import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.coordinates.labels import Labels, of_std
from gibbsfield.formats.rasters import geotiff, netcdf, sidecars
from gibbsfield.formats.rasters.frame_series import FrameSeries
from gibbsfield.formats.source import writing_netcdf
from gibbsfield.grid import Grid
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
    sidecars.write_sidecar(path, grid)


@contextmanager
def _geotiff(
    path: Path, grid: Grid, count: int, attributes: dict[str, Any], dates: list[str] | None
) -> Iterator[Write]:
    flips = grid.north_up()
    options = geotiff.profile(geotiff.regular(path, grid.upright()), count) | {
        "BIGTIFF": "IF_SAFER"
    }
    with sidecars.quiet_gdal() as rasterio, rasterio.open(path, "w", **options) as dataset:
        geotiff.describe(dataset, attributes, dates)
        yield lambda number, frame: dataset.write(frame[flips], number + 1)
    if path.stat().st_size < 8 * count * math.prod(grid.shape):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))  # GDAL only logs it


@contextmanager
def _netcdf(path: Path, labels: Labels, name: str, attributes: dict[str, Any]) -> Iterator[Write]:
    library = import_extra("netCDF4", "netcdf", f"writing {path}")
    axes, sizes = labels.axes, labels.sizes
    netcdf.write_dataset(path, labels.around)
    is_turned = list(sizes).index(axes[-1]) < list(sizes).index(axes[-2])

    def write(number: int, frame: Floats) -> None:
        places = dict.fromkeys(axes[-3:-2], number) | dict.fromkeys(axes[-2:], slice(None))
        frame = frame[:: labels.steps[0], :: labels.steps[1]]
        variable[tuple(places.get(axis, 0) for axis in sizes)] = frame.T if is_turned else frame

    with writing_netcdf(path), library.Dataset(path, "a") as file:
        for axis in sizes.keys() - file.dimensions.keys():
            file.createDimension(axis, sizes[axis])
        variable = file.createVariable(
            netcdf.variable_name(name, labels), "f8", tuple(sizes), fill_value=np.nan
        )
        variable.setncatts(netcdf.storable(attributes | labels.links))
        yield write


def frame_writer(
    path: Path, like: FrameSeries, first: int, ahead: Floats, std: bool = False
) -> AbstractContextManager[Write]:
    """Open a file as `write_frames` would write it, and give the function that writes a frame.

    It holds the frames of `like` from `first` on, and then frames this far `ahead` of its last.
    """
    suffix, count = path.suffix.lower(), len(like) - first + len(ahead)
    attributes = of_std(like.name, like.attributes) if std else like.attributes
    if suffix == ".nc":
        labels = Labels.of_stack(like.grid, len(like), like.times, like.clock)
        if len(labels.axes) < 3 and len(ahead):
            labels = labels.with_times(len(like), like.times, like.clock)
        return _netcdf(path, labels.continued(first, ahead), like.name, attributes)
    if suffix == ".npy":
        return _npy(path, like.grid, count)
    return _geotiff(path, like.grid, count, attributes, like.dates(first, ahead))
