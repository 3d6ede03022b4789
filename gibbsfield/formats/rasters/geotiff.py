"""Writing GeoTIFF."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.coordinates.reconcile import grids_of
from gibbsfield.coordinates.systems import same_crs
from gibbsfield.formats.rasters.sidecars import quiet_gdal, write_sidecar
from gibbsfield.formats.source import warn
from gibbsfield.grid import Grid, Raster, parse_crs


def regular(path: Path, grid: Grid) -> Grid:
    """The grid as a format with only a transform can hold it, with a warning if it cannot."""
    if grid.nodes is None:
        return grid
    even, sites = Grid(grid.shape, grid.affine, grid.crs), np.argwhere(np.ones(grid.shape))
    if (off := np.abs(even.to_sites(*grid.to_map(sites)) - sites).max()) < 0.25:
        warn(
            path.name, f"this format needs even cells, which moves nodes by up to {off:.2g} of one"
        )
        return even
    warn(
        path.name,
        "this format cannot hold curvilinear or uneven coordinates, so it is not on the map; "
        ".nc and .csv keep them",
    )
    planar = grids_of(grid)[0]
    return Grid(grid.shape, planar.transform)


def describe(dataset: Any, attributes: dict[str, Any], dates: Sequence[str] | None = None) -> None:
    """Give each band its units, and its date or else the quantity's name."""
    name, units = (str(attributes.get(key, "")) for key in ("long_name", "units"))
    if dates or name:
        dataset.descriptions = dates or [name] * dataset.count
    if units:
        dataset.units = [units] * dataset.count
    if "source" in attributes:
        dataset.update_tags(source=str(attributes["source"]))


def profile(grid: Grid, bands: int) -> dict[str, Any]:
    """rasterio's options for the GeoTIFFs that we write: float64, with NaN for no data."""
    from rasterio import Affine

    return {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": bands,
        "dtype": "float64",
        "nodata": np.nan,
        "interleave": "band",
        "transform": Affine(*grid.transform) if grid.transform else None,
        "crs": parse_crs(grid.crs) if grid.crs else None,
    }


def write_geotiff(path: Path, raster: Raster, dates: Sequence[str] | None = None) -> None:
    """Write every band of a raster."""
    # GDAL only logs some failures to write, so the bytes reach the disk through Python.
    with quiet_gdal() as rasterio, rasterio.MemoryFile() as memory:
        with memory.open(**profile(raster.grid, len(raster.bands))) as dataset:
            dataset.write(raster.bands)
            describe(dataset, raster.attributes, dates)
        path.write_bytes(memory.getbuffer())
        with rasterio.open(path, driver="GTiff") as dataset:
            kept = dataset.crs.to_wkt() if dataset.crs else None
    if not same_crs(kept, raster.grid.crs):
        write_sidecar(path, raster.grid)
