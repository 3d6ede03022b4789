"""LAS and LAZ point clouds, read with laspy."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.source import PathLike, counted, decoding, require_bytes, warn
from gibbsfield.grid import parse_crs
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.runtime.memory import require_memory
from mrf.typing import Floats

_POINTS_AT_ONCE = 1 << 20  # bounds the memory; any large number does
_NOISE_CLASSES = (7, 18)  # low and high noise, in the LAS standard
_EPSG_KEYS = (3072, 2048)  # GeoTIFF's keys for a projected and for a geographic CRS
_USER_DEFINED = 32767  # GeoTIFF's code for a CRS without an EPSG number
_RECORD_HEADER_BYTES = 54  # of a variable-length record, in the LAS standard


def read_lidar(
    path: PathLike, value: str, classes: Collection[int] | None
) -> tuple[Floats, str | None]:
    """(k, 3) x, y and `value` of the points in `classes`, and the CRS.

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
        crs = _crs(path, header)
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
    return np.concatenate(blocks), crs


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


def _crs(path: PathLike, header: Any) -> str | None:
    records = [*header.vlrs, *(header.evlrs or ())]
    texts = [r.string.strip("\0") for r in records if type(r).__name__ == "WktCoordinateSystemVlr"]
    keys = {key.id: key.value_offset for r in records for key in getattr(r, "geo_keys", ())}
    code = next((keys[key] for key in _EPSG_KEYS if key in keys), _USER_DEFINED)
    for text in texts + [f"EPSG:{code}"] * (0 < code < _USER_DEFINED):
        try:
            return str(parse_crs(text).to_wkt())
        except InputError:
            continue
    if any(texts) or keys:
        warn(path, "its CRS could not be read, so results will have none")
    return None
