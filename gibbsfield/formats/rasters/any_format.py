"""Rasters in any format: read by their content, and written by the extension."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.formats.rasters import (
    binary,
    esri_ascii,
    gdal,
    geotiff,
    images,
    meshes,
    netcdf,
    raw_heights,
)
from gibbsfield.formats.rasters.layers import Layers
from gibbsfield.formats.rasters.nodata import blank_undeclared, to_floats
from gibbsfield.formats.rasters.sidecars import write_sidecar
from gibbsfield.formats.rasters.text_grids import is_matrix, read_text_grid, write_text_grid
from gibbsfield.formats.source import PathLike, format_of, require_room, wrong_format
from gibbsfield.formats.staging import staged_output
from gibbsfield.formats.text import peek_text
from gibbsfield.formats.vectors import geojson, ogr
from gibbsfield.grid import Grid, Raster
from mrf import checks
from mrf.errors import InputError

_WITH_CRS = (".tif", ".tiff", ".nc", ".asc", ".png", ".raw", ".r16")
_WITH_EVERY_NODE = (".nc", ".csv", ".xyz", ".ply", ".obj", ".stl", ".npy", ".pfm")

_ALL_BANDS: dict[str, Callable[[Path, Raster], None]] = {
    ".tif": geotiff.write_geotiff,
    ".tiff": geotiff.write_geotiff,
    ".npy": lambda path, raster: binary.write_npy(path, raster.values),
    ".nc": netcdf.write_raster,
    ".csv": write_text_grid,
    ".xyz": write_text_grid,
}
_ONE_BAND: dict[str, Callable[[Path, Raster], None]] = {
    ".asc": esri_ascii.write_esri_ascii,
    ".png": images.write_height_map,
    ".pfm": lambda path, raster: binary.write_pfm(path, raster.values),
    ".raw": raw_heights.write_raw,
    ".r16": raw_heights.write_raw,
}
RASTER_SUFFIXES = (*_ALL_BANDS, *_ONE_BAND, *meshes.MESH_SUFFIXES)


def is_raster(path: PathLike) -> bool:
    """Whether a file holds a raster, rather than points.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    bool

    Raises
    ------
    InputError
        If the file is missing or empty.
    """
    kind = format_of(path)
    if kind == "text":
        start = peek_text(path)
        return not geojson.is_json(start) and (
            esri_ascii.is_esri_ascii(start) or is_matrix(path, start)
        )
    if kind == "GeoPackage":
        return ogr.has_tiles(path)
    if kind == "NetCDF":
        return netcdf.read_stations(path) is None
    return kind in (*gdal.FORMATS, "NumPy", "PFM", "image")


def choose_band(path: PathLike, bands: Sequence[int], band: int | None) -> int:
    """`band` if it is among `bands`, or else the only one."""
    if band is None and len(bands) == 1:
        return bands[0]
    if band is None or checks.count("band", band) not in bands:
        raise InputError(f"{path} has {len(bands)} bands or colours; choose the band, from 1")
    return band


def read_layers(
    path: PathLike,
    variable: str | None,
    nodata: float | None,
    frames: slice = slice(None),
    by_number: bool = False,
) -> Layers:
    """Some bands of a raster, in the file's own order of rows, with declared voids as NaN."""
    kind = format_of(path)
    if kind in gdal.FORMATS:
        return gdal.read_layers(path, variable, nodata, frames, by_number)
    if kind == "NetCDF":
        return netcdf.read_layers(path, variable, nodata, frames)
    grid = None
    if kind == "NumPy":
        stored = binary.map_npy(path)
        if stored.ndim not in (2, 3):
            raise InputError(f"{path} has shape {stored.shape}, not ([frames,] rows, columns)")
        stored = stored if stored.ndim == 3 else stored[None]
        require_room(path, stored[frames].shape)
    elif kind == "PFM":
        stored = np.moveaxis(binary.read_pfm(path), -1, 0)
    else:
        if kind == "image":
            whole = images.read_levels(path, nodata)
        elif kind not in ("text", "workbook"):
            raise wrong_format(path, "a raster")
        elif kind == "text" and (
            esri_ascii.is_esri_ascii(peek_text(path)) or Path(path).suffix.lower() == ".asc"
        ):
            whole = esri_ascii.read_esri_ascii(path, nodata)
        else:
            whole = read_text_grid(path, variable, nodata)
        stored, grid, nodata = whole.bands, whole.grid, None
    if not len(stored[frames]):
        choose_band(path, range(1, len(stored) + 1), None if len(stored) > 1 else 2)
    return Layers(Raster(to_floats(path, stored[frames], nodata), grid), len(stored))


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
        GeoTIFF, ENVI, GRIB, Surfer, GRASS, GeoPackage, VRT and other formats of GDAL; NetCDF, ESRI
        ASCII, .npy, PFM, a picture (its stored numbers), or a table of a matrix or a lattice.
    band : int, optional
        From 1; needed if there are several.
    variable : str, optional
        The NetCDF or GRIB variable, GeoPackage table, band's name or table's column;
        needed if there are several.
    nodata : float, optional
        A stored value that means no data, beside the file's own. By default the usual codes, such
        as -9999, do so with a warning if they lie far from all other values. NaN turns that off.

    Returns
    -------
    Raster

    Raises
    ------
    InputError
        If the file is damaged, or holds less than its header claims.
    TooLargeError
        If it would not fit in memory.
    """
    first = 0 if band is None else checks.count("band", band) - 1
    if first < 0:
        raise InputError(f"{path}: bands are numbered from 1")
    layers = read_layers(path, variable, nodata, slice(first, first + 1), band is not None)
    choose_band(path, range(1, layers.count + 1), band)
    values, grid = layers.raster.bands[0], layers.raster.grid
    if nodata is None:
        blank_undeclared(path, values)
    grid = replace(grid, labels=grid.labels and grid.labels.of_frames([first]))
    return replace(layers.raster, values=values, grid=grid).north_up()


def read_grid(path: PathLike) -> Grid:
    """The grid that `read_raster` would give, whatever the file's variables, levels or bands.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Grid

    Raises
    ------
    InputError
        If the file is missing, damaged or in another format.
    """
    kind = format_of(path)
    if kind in gdal.FORMATS:
        return gdal.read_grid(path).upright()
    if kind == "NetCDF":
        return netcdf.read_grid(path).upright()
    return read_layers(path, None, None, slice(1)).raster.grid.upright()


def write_raster(path: PathLike, raster: Raster | ArrayLike, *, solid: bool = False) -> None:
    """Write a raster north up, whole or not at all, in the format that the extension names.

    Several bands, such as draws, become bands in .tif, .npy and .nc, columns in .csv and .xyz, and
    numbered files (``name_1.asc``, ...) in the other formats. A CRS that the format cannot hold
    goes in ``NAME.aux.xml``. `solid` closes a mesh (.stl, .ply, .obj) with walls and a base.

    Raises
    ------
    InputError
        For an unknown extension, or a path that cannot be written.
    """
    raster = (raster if isinstance(raster, Raster) else Raster(raster)).north_up()
    with staged_output(path, meshes.MESH_SUFFIXES if solid else RASTER_SUFFIXES) as staged:
        suffix, bands = staged.suffix.lower(), raster.bands
        if suffix not in _WITH_EVERY_NODE:
            raster = replace(raster, grid=geotiff.regular(staged, raster.grid))
        files = {staged: raster}
        if suffix not in _ALL_BANDS:
            endings = [
                f"_{n + 1:0{len(str(len(bands)))}}" * (len(bands) > 1) for n in range(len(bands))
            ]
            files = {
                staged.with_stem(staged.stem + ending): replace(raster, values=band)
                for ending, band in zip(endings, bands, strict=True)
            }
        for file, content in files.items():
            if suffix in meshes.MESH_SUFFIXES:
                meshes.write_mesh(file, content, solid)
            else:
                (_ALL_BANDS | _ONE_BAND)[suffix](file, content)
            if suffix not in _WITH_CRS:
                write_sidecar(file, raster.grid)
