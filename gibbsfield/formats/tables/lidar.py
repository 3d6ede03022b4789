"""LAS and LAZ point clouds, read with laspy."""

import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.rasters.sidecars import quiet_gdal
from gibbsfield.formats.source import PathLike, counted, decoding, require_bytes, warn
from gibbsfield.grid import parse_crs
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.runtime.memory import require_memory
from mrf.typing import Floats

_POINTS_AT_ONCE = 1 << 20  # bounds the memory; any large number does
_NOISE_CLASSES = (7, 18)  # low and high noise, in the LAS standard
_GEO_TAGS = {34735: ("<u2", 3), 34736: ("<f8", 12), 34737: ("u1", 2)}  # and their TIFF types
_VERTICAL_UNITS_KEY, _UNITS = 4099, {9001: "m", 9002: "ft", 9003: "US survey ft"}
_RECORD_HEADER_BYTES = 54  # of a variable-length record, in the LAS standard


def read_lidar(
    path: PathLike, value: str, classes: Collection[int] | None
) -> tuple[Floats, str | None, str]:
    """(k, 3) x, y and `value` of the points in `classes`, the CRS, and the units of z.

    Withheld points are left out, and so are the noise classes unless they are asked for.
    """
    laspy = import_extra("laspy", "lidar", f"reading {path}")
    wanted = None if classes is None else [checks.count("a class", code, 0) for code in classes]
    _require_records(path)
    blocks, census, dropped = [], np.zeros(256, dtype=int), 0
    with decoding(path, "LAS"), laspy.open(path) as reader:
        header = reader.header
        _require_points(path, header)
        names = {name.lower(): name for name in header.point_format.dimension_names} | {"z": "z"}
        if value.lower() not in names:
            raise InputError(f"{path} has no dimension {value!r}; it has {', '.join(names)}")
        for points in reader.chunk_iterator(_POINTS_AT_ONCE):
            codes = np.asarray(points.classification)
            census += np.bincount(codes, minlength=256)
            asked = np.isin(codes, wanted) if wanted else np.ones(len(codes), dtype=bool)
            kept = asked & ~np.asarray(points.withheld, dtype=bool)
            if not wanted:
                kept &= ~np.isin(codes, _NOISE_CLASSES)
            dropped += int(asked.sum() - kept.sum())
            columns = points.x, points.y, points[names[value.lower()]]
            blocks.append(np.column_stack([np.asarray(c, dtype=float)[kept] for c in columns]))
        records = [*header.vlrs, *(header.evlrs or ())]
        crs = _crs(path, records)
        keys = {key.id: key.value_offset for r in records for key in getattr(r, "geo_keys", ())}
        units = _UNITS.get(keys.get(_VERTICAL_UNITS_KEY, 0), "") if value.lower() == "z" else ""
    if census.sum() != header.point_count:
        raise InputError(f"{path} holds {census.sum():,} of its {header.point_count:,} points")
    if not sum(map(len, blocks)):
        present = ", ".join(f"{code} ({census[code]:,})" for code in np.flatnonzero(census))
        which = f" of class {', '.join(map(str, wanted))}" if wanted else ""
        raise InputError(
            f"{path} has no usable points{which}; its classes are: {present or 'none'}"
        )
    if dropped:
        warn(path, f"skipped {counted(dropped, 'point')} marked as noise or withheld")
    return np.concatenate(blocks), crs, units


def _require_records(path: PathLike) -> None:
    """laspy would loop over as many records as a damaged header claims."""
    with Path(path).open("rb") as file:
        header = file.read(247)
    size = Path(path).stat().st_size
    records = int.from_bytes(header[100:104], "little")
    if header[25:26] >= b"\x04":
        records += int.from_bytes(header[243:247], "little")
    if header.startswith(b"LASF"):
        require_bytes(path, f"{records:,} records", records * _RECORD_HEADER_BYTES, size)
        require_bytes(path, "its own length", int.from_bytes(header[96:100], "little"), size)


def _require_points(path: PathLike, header: Any) -> None:
    count, claim = header.point_count, f"{header.point_count:,} points"
    # Compression never gets a point into less than a small part of a bit.
    body = count // 1000 if header.are_points_compressed else count * header.point_format.size
    require_bytes(path, claim, header.offset_to_point_data + body, Path(path).stat().st_size)
    require_memory(50 * count, f"{path}, with {claim},", "cut it into tiles")


def _from_keys(records: list[Any]) -> str | None:
    """LAS borrows GeoTIFF's keys, so GDAL reads them from a TIFF of one pixel."""
    from PIL import Image, TiffImagePlugin

    tags, buffer = TiffImagePlugin.ImageFileDirectory_v2(), io.BytesIO()
    for record in records:
        if record.user_id == "LASF_Projection" and record.record_id in _GEO_TAGS:
            dtype, tags.tagtype[record.record_id] = _GEO_TAGS[record.record_id]
            stored = np.frombuffer(record.record_data_bytes(), dtype)
            if record.record_id == 34735:  # Some writers pad the keys with zeros, or miscount them.
                keys = sorted(key for key in stored[4:].reshape(-1, 4).tolist() if key[0])
                stored = np.array([[1, 1, 0, len(keys)], *keys]).ravel()
            if stored.size:
                is_text = dtype == "u1"
                tags[record.record_id] = (
                    stored.tobytes().replace(b"\0", b"|") if is_text else tuple(stored.tolist())
                )
    Image.new("L", (1, 1)).save(buffer, "TIFF", tiffinfo=tags)
    with (
        quiet_gdal() as rasterio,
        rasterio.MemoryFile(buffer.getvalue()) as memory,
        memory.open(driver="GTiff") as dataset,
    ):
        crs = dataset.crs
        return str(crs.to_wkt()) if crs and (crs.is_projected or crs.is_geographic) else None


def _crs(path: PathLike, records: list[Any]) -> str | None:
    texts = [r.string.strip("\0") for r in records if type(r).__name__ == "WktCoordinateSystemVlr"]
    for text in texts:
        try:
            return str(parse_crs(text).to_wkt())
        except InputError:
            continue
    has_keys = any(getattr(record, "geo_keys", ()) for record in records)
    crs = _from_keys(records) if has_keys else None
    if crs is None and (any(texts) or has_keys):
        warn(path, "its CRS could not be read, so results will have none")
    return crs
