"""Rasters that are read and written a window at a time: GeoTIFF and .npy."""

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gibbsfield.formats.rasters import binary, gdal, geotiff, sidecars
from gibbsfield.formats.rasters.any_format import choose_band
from gibbsfield.formats.rasters.nodata import blank_undeclared, to_floats
from gibbsfield.formats.source import format_of
from gibbsfield.grid import Grid
from mrf.errors import InputError
from mrf.fitting.tiling import Window
from mrf.typing import Floats

WINDOWED_SUFFIXES = (".tif", ".tiff", ".npy")


@dataclass(frozen=True)
class WindowedRaster:
    """One band of a file, in the file's own order of rows. It holds no handle, so it pickles."""

    path: Path
    band: int | None = None
    nodata: float | None = None

    @property
    def grid(self) -> Grid:
        kind = format_of(self.path)
        if kind == "NumPy":
            if len(shape := binary.map_npy(self.path).shape) != 2:
                raise InputError(f"{self.path} has shape {shape}, not (rows, columns)")
            return Grid((shape[0], shape[1]))
        if kind not in gdal.FORMATS:
            raise InputError(f"{self.path}: only GeoTIFF, VRT and .npy can be read in tiles")
        with gdal.open_dataset(self.path) as dataset:
            if dataset.subdatasets:
                raise InputError(f"{self.path} holds several pages; save one to read it in tiles")
            return gdal.grid_of(dataset)

    def read(self, window: Window) -> Floats:
        if format_of(self.path) == "NumPy":
            values = to_floats(self.path, binary.map_npy(self.path)[window], self.nodata)
        else:
            with gdal.open_dataset(self.path) as dataset:
                band = choose_band(self.path, gdal.data_bands(dataset), self.band)
                values = gdal.read_bands(self.path, dataset, [band], self.nodata, window)[0]
        if self.nodata is None:
            blank_undeclared(self.path, values)
        return values


@contextmanager
def window_writer(
    path: Path, grid: Grid, attributes: dict[str, str] | None = None
) -> Iterator[Callable[[Window, Floats], None]]:
    """Create a float64 raster, and give the function that writes a window of it."""
    needed, free = 8 * math.prod(grid.shape), shutil.disk_usage(path.parent).free
    if free < needed:
        sizes = f"it would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"
        raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)}: {sizes}", str(path))
    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": grid.shape}
            np.lib.format.write_array_header_1_0(file, header)
            start = file.tell()

            def write_rows(window: Window, values: Floats) -> None:
                for row, line in enumerate(values, window[0].start):
                    file.seek(start + 8 * (row * grid.shape[1] + window[1].start))
                    file.write(line.astype("<f8").tobytes())

            yield write_rows
        sidecars.write_sidecar(path, grid)
        return
    options = geotiff.profile(grid, 1) | {"tiled": True, "BIGTIFF": "IF_SAFER"}
    with sidecars.quiet_gdal() as rasterio, rasterio.open(path, "w", **options) as dataset:
        geotiff.describe(dataset, attributes or {})
        yield lambda window, values: dataset.write(
            values, 1, window=tuple((span.start, span.stop) for span in window)
        )
    if path.stat().st_size < needed:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))  # GDAL only logs it
