"""The rasters that GDAL reads for us, through rasterio."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.coordinates.clocks import NO_CLOCK, UNIX, seconds_of
from gibbsfield.formats.rasters import local_only
from gibbsfield.formats.rasters.layers import Layers
from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.rasters.sidecars import crs_beside, quiet_gdal
from gibbsfield.formats.source import (
    PathLike,
    decoding,
    format_of,
    require_bytes,
    require_room,
    warn,
)
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError
from mrf.typing import Floats

FORMATS = ("GeoTIFF", "GDAL raster", "GeoPackage")
# Drivers are always named: left to guess, GDAL would follow a disguised file's references.
_DRIVERS = {
    "GeoTIFF": "GTiff",
    "GeoPackage": "GPKG",
    "image": "PNG JPEG BMP GIF WEBP PNM",
    "GDAL raster": "ENVI EHdr HFA GRIB GSAG GSBG GS7BG GRASSASCIIGrid SRTMHGT DTED AIG SAGA RST "
    "PCRaster ERS GXF ZMap BT Terragen HF2 GTX JP2OpenJPEG",
}
_DEEPEST_VRT = 8
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def _drivers(path: Path, depth: int = 0) -> list[str]:
    """Those that may open a file, once all that it refers to is known to be local."""
    local_only.require_plain_sidecars(path)
    kind = format_of(path)
    with path.open("rb") as file:
        is_vrt = kind == "GDAL raster" and b"<VRTDataset" in file.read(2048)
    if not is_vrt:
        if depth:
            local_only.require_no_service(path)
        return _DRIVERS.get(kind, "netCDF HDF5 AAIGrid XYZ").split()
    if depth > _DEEPEST_VRT:
        raise InputError(f"{path} is a VRT that refers to itself, or is nested too deeply")
    for source, is_raster in set(local_only.vrt_sources(path)):
        if is_raster:
            _open(source, _drivers(source, depth + 1)).close()
    return ["VRT"]


def _open(name: Path | str, drivers: list[str]) -> Any:
    from rasterio.io import DatasetReader

    return DatasetReader(str(name), driver=drivers)


@contextmanager
def open_dataset(path: PathLike) -> Iterator[Any]:
    """Open a file with rasterio. Anything that goes wrong in the block names the file."""
    whole = Path(path).absolute()
    with decoding(path, format_of(path)), quiet_gdal(), _open(whole, _drivers(whole)) as dataset:
        if dataset.count == 0 and not dataset.subdatasets:
            raise InputError(f"{path} holds no bands")
        if dataset.driver == "GTiff":
            _require_last_block(path, dataset)
        elif dataset.driver in ("ENVI", "EHdr"):  # GDAL would make up zeros
            size = dataset.count * dataset.height * dataset.width
            size *= np.dtype(dataset.dtypes[0]).itemsize
            is_packed = dataset.tags(ns="ENVI").get("file_compression") == "1"
            claim = f"{dataset.height} x {dataset.width} values"
            require_bytes(path, claim, 0 if is_packed else size, whole.stat().st_size)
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
    is_plain = dataset.transform.is_identity and not dataset.crs
    if is_plain and (dataset.gcps[0] or dataset.rpcs):
        warn(dataset.name, "it is placed by control points, which are not used; run gdalwarp on it")
    has_crs = dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic)
    crs = dataset.crs.to_wkt() if has_crs else None if is_plain else crs_beside(dataset.name)[0]
    if (
        has_crs
        and dataset.crs.is_geographic
        and "degree" not in dataset.crs.units_factor[0].lower()
    ):
        warn(
            dataset.name, "distances take its angles for degrees, which they are not; reproject it"
        )
    try:
        return Grid(dataset.shape, None if is_plain else dataset.transform, crs)
    except InputError as error:
        raise InputError(f"{dataset.name}: {error}") from None


def data_bands(dataset: Any) -> list[int]:
    """The numbers of the bands that are not transparency."""
    bands = [n for n, meaning in enumerate(dataset.colorinterp, 1) if meaning.name != "alpha"]
    return bands or [1]


def transparent(dataset: Any, window: Any = None) -> Any:
    """Where an alpha band is 0. GDAL's own masks heed only those of 8 or 16 unsigned bits."""
    alphas = set(dataset.indexes) - set(data_bands(dataset))
    return dataset.read(min(alphas), window=window) == 0 if alphas else False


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
    stored, clear = dataset.read(list(bands), window=limits), transparent(dataset, limits)
    values, flags = np.empty(shape), dataset.mask_flag_enums
    for layer, numbers, band in zip(values, stored, bands, strict=True):
        layer[...] = to_floats(path, numbers, dataset.nodatavals[band - 1], nodata)
        layer[clear] = np.nan
        if any(flag.name == "per_dataset" for flag in flags[band - 1]):
            layer[dataset.read_masks(band, window=limits) == 0] = np.nan
        layer *= dataset.scales[band - 1]
        layer += dataset.offsets[band - 1]
    return values


def _one_of(path: PathLike, names: list[str], variable: str | None) -> str:
    """The name that `variable` picks, or else the only one."""
    distinct = list(dict.fromkeys(names))
    found = [name for name in distinct if variable is None or name.lower() == variable.lower()]
    if len(found) != 1:
        problem = "has several variables" if found else f"has no variable {variable!r}"
        raise InputError(f"{path} {problem}; choose the variable from {', '.join(distinct)}")
    return found[0]


def _pages(path: PathLike, dataset: Any, variable: str | None) -> list[str]:
    """The datasets within a TIFF of several pages, or a GeoPackage of several tables."""
    names = [v for k, v in dataset.tags(ns="SUBDATASETS").items() if k.endswith("_NAME")]
    if dataset.driver == "GPKG" and names:
        tables = [name.rpartition(":")[2] for name in names]
        return [names[tables.index(_one_of(path, tables, variable))]]
    return names if dataset.driver == "GTiff" else []


@contextmanager
def _bands(path: PathLike, variable: str | None, strict: bool) -> Iterator[list[tuple[Any, int]]]:
    """Each band of `variable`, with the page that it is on."""
    with open_dataset(path) as dataset, ExitStack() as opened:
        names = _pages(path, dataset, variable)
        pages = [opened.enter_context(_open(name, [dataset.driver])) for name in names] or [dataset]
        if others := sum(page.shape != pages[0].shape for page in pages):
            warn(path, f"skipped {others} of its pages, which differ in size from the first")
        bands = [(p, n) for p in pages if p.shape == pages[0].shape for n in data_bands(p)]
        if dataset.driver == "GRIB" and (strict or variable):
            tags = [dataset.tags(n) for _, n in bands]
            names = [tag.get("GRIB_ELEMENT", "") for tag in tags]
            levels = [f"{n}_{t.get('GRIB_SHORT_NAME')}" for n, t in zip(names, tags, strict=True)]
            # An element's name is enough, unless it is on several levels.
            shared = {name for name, _ in set(zip(names, levels, strict=True))}
            shared = {n for n in shared if len({v for v in levels if v.startswith(f"{n}_")}) > 1}
            names = [v if n in shared else n for n, v in zip(names, levels, strict=True)]
        else:
            names = [page.descriptions[n - 1] or "" for page, n in bands]
            variable = variable if any(names) and dataset.driver != "GPKG" else None
            strict = False
        if strict or variable:
            name = _one_of(path, names, variable)
            bands = [band for band, own in zip(bands, names, strict=True) if own == name]
        yield bands


def _time(page: Any, band: int) -> float:
    text = page.descriptions[band - 1] or ""
    with suppress(ValueError):
        if page.driver == "GRIB":
            return float(page.tags(band).get("GRIB_VALID_TIME", "").partition(" ")[0])
        if _DATE.match(text):
            return seconds_of(text)
    return np.nan


def _described(page: Any, band: int) -> tuple[str, dict[str, str]]:
    tags, text = page.tags(band), page.descriptions[band - 1] or ""
    said = {
        "long_name": re.sub(r" \[.*", "", tags.get("GRIB_COMMENT", ""))
        or tags.get("long_name")
        or ("" if re.match(r"\d|Band \d|Layer_\d", text) else text),
        "units": page.units[band - 1] or tags.get("GRIB_UNIT", tags.get("units", "")).strip("[]"),
        "source": page.tags().get("source", ""),
    }
    return tags.get("GRIB_ELEMENT", ""), {key: value for key, value in said.items() if value}


def read_layers(
    path: PathLike, variable: str | None, nodata: float | None, frames: slice, by_number: bool
) -> Layers:
    """Some bands, pages or GRIB messages. `by_number` allows a mixture of variables."""
    with _bands(path, variable, not by_number) as bands:
        first = bands[0][0]
        if first.colorinterp[0].name == "red" and len(bands) == 3:
            colours = read_bands(path, first, [n for page, n in bands if page is first])
            is_grey = not by_number and not (np.ptp(colours, axis=0) > 0).any()
            bands = bands[:1] if is_grey else bands
        if not (chosen := bands[frames]):
            raise InputError(f"{path} has {len(bands)} bands or colours; choose the band, from 1")
        require_room(path, (len(chosen), *first.shape), "fill it in tiles")
        pages = dict.fromkeys(page for page, _ in chosen)
        parts = [read_bands(path, p, [n for q, n in chosen if q is p], nodata) for p in pages]
        name, attributes = _described(*chosen[0])
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        raster = Raster(values, grid_of(first), name=name, attributes=attributes)
        times = np.array([_time(*band) for band in bands])
    is_timed = not np.isnan(times).any()
    return Layers(raster, len(bands), times if is_timed else None, UNIX if is_timed else NO_CLOCK)


def read_grid(path: PathLike) -> Grid:
    """The grid, from the header alone."""
    with _bands(path, None, False) as bands:
        return grid_of(bands[0][0])
