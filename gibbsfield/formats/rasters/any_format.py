"""Rasters in any format: read by their content, and written by the extension."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.rasters import (
    binary,
    esri_ascii,
    geotiff,
    images,
    meshes,
    netcdf,
)
from gibbsfield.formats.rasters.nodata import blank_undeclared, to_floats
from gibbsfield.formats.rasters.text_grids import is_matrix, read_text_grid, write_text_grid
from gibbsfield.formats.source import PathLike, format_of
from gibbsfield.formats.staging import staged_output
from gibbsfield.formats.text import peek_text
from gibbsfield.grid import Grid, Raster
from mrf import checks
from mrf.errors import InputError

GDAL_FORMATS = ("GeoTIFF", "GDAL raster")

_ALL_BANDS: dict[str, Callable[[Path, Raster], None]] = {
    ".tif": geotiff.write_geotiff,
    ".tiff": geotiff.write_geotiff,
    ".npy": lambda path, raster: binary.write_npy(path, raster.values),
    ".nc": lambda path, raster: netcdf.write_dataset(path, raster.to_xarray()),
    ".csv": write_text_grid,
    ".xyz": write_text_grid,
}
_ONE_BAND: dict[str, Callable[[Path, Raster], None]] = {
    ".asc": esri_ascii.write_esri_ascii,
    ".png": images.write_height_map,
    ".pfm": lambda path, raster: binary.write_pfm(path, raster.values),
    ".ply": meshes.write_ply,
    ".obj": meshes.write_obj,
}
RASTER_SUFFIXES = (*_ALL_BANDS, *_ONE_BAND)


def is_raster(path: PathLike) -> bool:
    """Whether a file holds a raster, rather than points."""
    kind = format_of(path)
    if kind == "text":
        start = peek_text(path)
        return esri_ascii.is_esri_ascii(start) or is_matrix(path, start)
    return kind in (*GDAL_FORMATS, "NumPy", "NetCDF", "PFM", "image")


def choose_band(path: PathLike, bands: Sequence[int], band: int | None) -> int:
    """`band` if it is among `bands`, or else the only one."""
    if band is None and len(bands) == 1:
        return bands[0]
    if band is None or checks.count("band", band) not in bands:
        raise InputError(f"{path} has {len(bands)} bands or colours; choose the band, from 1")
    return band


def read_all_bands(path: PathLike, variable: str | None, nodata: float | None) -> Raster:
    """Every band of a raster, in the file's own order of rows, with declared voids as NaN."""
    kind = format_of(path)
    if kind in GDAL_FORMATS:
        with geotiff.open_dataset(path) as dataset:
            values = geotiff.read_bands(path, dataset, geotiff.data_bands(dataset), nodata)
            return Raster(values, geotiff.grid_of(dataset))
    if kind == "NumPy":
        values = binary.read_npy(path, nodata)
        if values.ndim not in (2, 3):
            raise InputError(f"{path} has shape {values.shape}, not ([frames,] rows, columns)")
        return Raster(values)
    if kind == "NetCDF":
        found = netcdf.read_variable(path, variable, nodata)
        return Raster(found.values, found.grid)
    if kind == "PFM":
        return Raster(to_floats(path, np.moveaxis(binary.read_pfm(path), -1, 0), nodata))
    if kind == "image":
        return images.read_levels(path, nodata)
    if kind != "text":
        raise InputError(f"{path} is in {kind} format, where a raster is expected")
    if esri_ascii.is_esri_ascii(peek_text(path)) or Path(path).suffix.lower() == ".asc":
        return esri_ascii.read_esri_ascii(path, nodata)
    return read_text_grid(path, variable, nodata)


def read_raster(
    path: PathLike,
    band: int | None = None,
    variable: str | None = None,
    nodata: float | None = None,
) -> Raster:
    """Read one band, north up, with its scale and offset applied and NaN for no data.

    Parameters
    ----------
    path
        GeoTIFF, ESRI ASCII, NetCDF, .npy, PFM, a picture (its stored numbers), SRTM .hgt, .bil,
        .flt, .img, or a text table that holds a matrix or a lattice of points.
    band : int, optional
        From 1; needed if there are several.
    variable : str, optional
        The NetCDF variable or the table's column; needed if there are several.
    nodata : float, optional
        A stored value that means no data, beside the file's own. By default the usual codes, such
        as -9999, do so with a warning if they lie far from all other values. NaN turns that off.

    Raises
    ------
    InputError
        If the file is damaged, or holds less than its header claims.
    TooLargeError
        If it would not fit in memory.
    """
    if format_of(path) in GDAL_FORMATS:
        with geotiff.open_dataset(path) as dataset:
            bands = geotiff.data_bands(dataset)
            if band is None and dataset.colorinterp[0].name == "red":
                colours = geotiff.read_bands(path, dataset, bands)
                bands = bands[:1] if not (np.ptp(colours, axis=0) > 0).any() else bands  # grey
            chosen = choose_band(path, bands, band)
            values = geotiff.read_bands(path, dataset, [chosen], nodata)[0]
            grid = geotiff.grid_of(dataset)
    else:
        raster = read_all_bands(path, variable, nodata)
        chosen = choose_band(path, range(1, len(raster.bands) + 1), band)
        values, grid = raster.bands[chosen - 1], raster.grid
    if nodata is None:
        blank_undeclared(path, values)
    return Raster(values, grid).north_up()


def read_grid(path: PathLike) -> Grid:
    """The grid that `read_raster` would give. Of a GeoTIFF or .npy, only the header is read."""
    kind = format_of(path)
    if kind in GDAL_FORMATS:
        with geotiff.open_dataset(path) as dataset:
            grid = geotiff.grid_of(dataset)
    elif kind == "NumPy" and len(shape := binary.map_npy(path).shape) in (2, 3):
        grid = Grid((shape[-2], shape[-1]))
    else:
        grid = read_all_bands(path, None, None).grid
    flips = grid.north_up()
    return grid.window(*flips) if any(flip.step for flip in flips) else grid


def write_raster(path: PathLike, raster: Raster | ArrayLike) -> None:
    """Write a raster north up, whole or not at all, in the format that the extension names.

    Several bands, such as draws, become bands in .tif, .npy and .nc, columns in .csv and .xyz, and
    numbered files (``name_1.asc``, ...) in .asc, .png, .pfm, .ply and .obj.
    """
    raster = (raster if isinstance(raster, Raster) else Raster(raster)).north_up()
    with staged_output(path, RASTER_SUFFIXES) as staged:
        suffix, bands = staged.suffix.lower(), raster.bands
        if suffix in _ALL_BANDS:
            _ALL_BANDS[suffix](staged, raster)
            return
        for number, band in enumerate(bands, 1):
            ending = f"_{number:0{len(str(len(bands)))}}" if len(bands) > 1 else ""
            _ONE_BAND[suffix](staged.with_stem(staged.stem + ending), Raster(band, raster.grid))
