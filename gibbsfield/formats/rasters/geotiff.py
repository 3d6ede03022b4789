"""GeoTIFF, and the few other rasters that GDAL reads for us."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.source import PathLike, decoding, format_of, require_bytes, require_room
from gibbsfield.grid import Grid, Raster, parse_crs
from mrf.errors import InputError
from mrf.typing import Floats

# The driver is always named: left to guess, GDAL would follow a disguised file's references.
_DRIVERS = {".hgt": "SRTMHGT", ".bil": "EHdr", ".flt": "EHdr", ".img": "HFA"}


@contextmanager
def quiet_gdal() -> Iterator[Any]:
    """rasterio, without its warning that a plain picture is not on the map."""
    import rasterio

    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=64 << 20, RAW_CHECK_FILE_SIZE="YES"):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        yield rasterio


@contextmanager
def open_dataset(path: PathLike) -> Iterator[Any]:
    """Open a file with rasterio. Anything that goes wrong in the block names the file."""
    kind = format_of(path)
    driver = {"GeoTIFF": "GTiff", "image": "PNG"}.get(kind) or _DRIVERS[Path(path).suffix.lower()]
    with (
        decoding(path, kind),
        quiet_gdal() as rasterio,
        rasterio.open(Path(path).absolute(), driver=driver) as dataset,
    ):
        if dataset.count == 0:
            raise InputError(f"{path} holds no bands")
        if driver == "GTiff":
            _require_last_block(path, dataset)
        yield dataset


def _require_last_block(path: PathLike, dataset: Any) -> None:
    height, width = dataset.block_shapes[0]
    last = f"{(dataset.width - 1) // width}_{(dataset.height - 1) // height}"
    offset, size = (
        int(dataset.get_tag_item(f"BLOCK_{item}_{last}", "TIFF", bidx=dataset.count) or 0)
        for item in ("OFFSET", "SIZE")
    )
    claim = f"{dataset.height} x {dataset.width} values"
    file_size = Path(path).stat().st_size
    require_bytes(path, claim, offset + size, file_size)
    if not size and dataset.nodata is None:  # GDAL would make up zeros
        raise InputError(f"{path}: the header claims {claim}, but the last of them are absent")
    # A block may be left out to mean "no data", but it still has its entry in the file.
    require_bytes(
        path, claim, 4 * -(-dataset.width // width) * -(-dataset.height // height), file_size
    )


def grid_of(dataset: Any) -> Grid:
    """The grid of an open dataset, in the file's own order of rows."""
    transform = None if dataset.transform.is_identity and not dataset.crs else dataset.transform
    try:
        return Grid(dataset.shape, transform, dataset.crs.to_wkt() if dataset.crs else None)
    except InputError as error:
        raise InputError(f"{dataset.name}: {error}") from None


def data_bands(dataset: Any) -> list[int]:
    """The numbers of the bands that are not transparency."""
    bands = [n for n, meaning in enumerate(dataset.colorinterp, 1) if meaning.name != "alpha"]
    return bands or [1]


def read_bands(
    path: PathLike,
    dataset: Any,
    bands: Sequence[int],
    nodata: float | None = None,
    window: tuple[slice, slice] = (slice(None), slice(None)),
) -> Floats:
    """(bands, rows, columns) values with their scale and offset applied, and NaN for no data."""
    limits = window[0].indices(dataset.height)[:2], window[1].indices(dataset.width)[:2]
    shape = (len(bands), *(stop - start for start, stop in limits))
    require_room(path, shape, "fill it in tiles")
    stored = dataset.read(list(bands), window=limits)
    values = np.empty(shape)
    for layer, numbers, band in zip(values, stored, bands, strict=True):
        layer[...] = to_floats(path, numbers, dataset.nodatavals[band - 1], nodata)
        if any(flag.name == "per_dataset" for flag in dataset.mask_flag_enums[band - 1]):
            layer[dataset.read_masks(band, window=limits) == 0] = np.nan
        layer *= dataset.scales[band - 1]
        layer += dataset.offsets[band - 1]
    return values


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


def write_geotiff(path: Path, raster: Raster) -> None:
    """Write every band of a raster."""
    # GDAL only logs some failures to write, so the bytes reach the disk through Python.
    with quiet_gdal() as rasterio, rasterio.MemoryFile() as memory:
        with memory.open(**profile(raster.grid, len(raster.bands))) as dataset:
            dataset.write(raster.bands)
        path.write_bytes(memory.getbuffer())
