"""Coordinate reference systems, and longitudes."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Floats

LAST_LONGITUDE = 450  # A turn may start anywhere, as ocean data that run from 20 to 380 do.
LONGITUDE_LATITUDE = "EPSG:4326"
_REMOTE_GRID = re.compile(
    r"(PARAMETERFILE|EXTENSION|METHOD|REMARK)\s*\[[^\]]*(grids=|\",\s*\")\S*://", re.I
)
METRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1000.0),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-6),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-9),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e-3),
    **dict.fromkeys(("ft", "foot", "feet", "international_foot"), 0.3048),
    **dict.fromkeys(("us_survey_foot", "us_survey_feet", "us-ft", "ftus", "foot_us"), 1200 / 3937),
}


@lru_cache
def parse_crs(crs: str) -> Any:
    """The rasterio CRS that an authority code, WKT or a PROJ string names."""
    import rasterio

    text = crs.strip()
    try:
        with rasterio.Env():
            # Not `from_user_input`, which would open a path or a URL found in a file.
            if "://" in text and ("[" not in text or _REMOTE_GRID.search(text)):
                raise ValueError
            if "[" in text:
                return rasterio.CRS.from_wkt(text)
            if text.startswith("+"):
                return rasterio.CRS.from_proj4(text)
            authority, _, code = text.upper().rpartition(":")
            if authority in ("", "EPSG", "ESRI", "OGC", "IAU_2015") and code.isalnum():
                return rasterio.CRS.from_authority(authority or "EPSG", code)
    except ValueError:
        pass
    raise InputError(f"{text[:60]!r} is not a known CRS; give a code such as EPSG:32632, or WKT")


def is_geographic(crs: str | None) -> bool:
    """Whether coordinates in `crs` are degrees of longitude and latitude."""
    return crs is not None and (crs == LONGITUDE_LATITUDE or bool(parse_crs(crs).is_geographic))


def has_rotated_pole(crs: str | None) -> bool:
    """Whether `crs` is in degrees that are not the Earth's own."""
    return (
        crs not in (None, LONGITUDE_LATITUDE)
        and is_geographic(crs)
        and "DERIVINGCONVERSION" in parse_crs(crs).to_wkt(version="WKT2_2019")
    )


def crs_name(crs: str | None) -> str:
    """A CRS in a few words, for a message."""
    return crs.split('"')[1] if crs and '"' in crs else crs or "no CRS"


@lru_cache
def same_crs(one: str | None, other: str | None) -> bool:
    """Whether they are one system, however they are spelt."""
    if one == other or one is None or other is None:
        return one == other
    import rasterio

    with rasterio.Env():
        ends = parse_crs(one), parse_crs(other)
        # Two spellings may differ only in the order of their axes, which is always x, y here.
        return bool(ends[0] == ends[1] or (ends[0].to_epsg() or 0) == ends[1].to_epsg())


def fits_degrees(x: Floats, y: Floats) -> bool:
    """Whether all could be longitudes and latitudes."""
    return not ((np.abs(x) > LAST_LONGITUDE).any() or (np.abs(y) > 90.01).any())


def metres_in(unit: str) -> float | None:
    """The length of a unit, such as ``km`` or ``100 ft``; None if it is no known length."""
    words = re.fullmatch(r"([\d.]+(?:e\d+)? ?)?(.*?)s?", unit.strip().lower())
    metres = METRES.get(words[2].replace(" ", "_")) or METRES.get(unit.lower()) if words else None
    return float(words[1] or 1) * metres if words and metres else None


def unit_factor(unit: str, crs: str | None) -> float:
    """What turns lengths in `unit` into those of a projected CRS; 1 if either is unknown."""
    if not ((metres := metres_in(unit)) and crs and parse_crs(crs).is_projected):
        return 1.0
    factor = metres / float(parse_crs(crs).linear_units_factor[1])
    return 1.0 if abs(factor - 1) < 1e-5 else factor  # "feet" is said of survey feet too


def _transformed(ends: tuple[Any, Any], xy: Floats, strict: bool) -> Floats:
    from rasterio import warp

    try:
        return np.array(warp.transform(*ends, *xy), dtype=float)
    except Exception as error:  # GDAL's errors have no public base class.
        if strict or "coordinate operations" in str(error):
            cause = str(error)[:150]
            raise InputError(
                f"the coordinates cannot be moved to the grid's CRS: {cause}"
            ) from None
    if xy.shape[1] == 1:
        return np.full((2, 1), np.nan)
    # One bad point fails them all, until GDAL has tired of reporting them.
    return np.hstack([_transformed(ends, half, False) for half in np.array_split(xy, 2, axis=1)])


def reproject(
    x: Floats, y: Floats, source: str | None, target: str | None, strict: bool = True
) -> tuple[Floats, Floats]:
    """Move coordinates from one CRS to another. If either is unknown, they stay as they are.

    NaN stays NaN. A place that `target` does not cover is an error, or else NaN too.
    """
    if source is None or target is None or same_crs(source, target):
        return x, y
    import rasterio

    moved = np.array([x, y], dtype=float)
    known = np.isfinite(moved).all(axis=0)
    with rasterio.Env():
        found = _transformed((parse_crs(source), parse_crs(target)), moved[:, known], strict)
    if strict and not np.isfinite(found).all():
        raise InputError("some coordinates lie outside the area that the grid's CRS covers")
    moved[:, known] = np.where(np.isfinite(found).all(axis=0), found, np.nan)
    return moved[0], moved[1]


def nearest_turn(x: Floats, middle: Floats | float) -> Floats:
    """Longitudes, each moved by whole turns to lie nearest to `middle`."""
    return np.asarray(x - 360 * np.round((x - middle) / 360))


def unwrap_longitudes(x: Floats) -> Floats:
    """Shift longitudes by whole turns, if need be, so that a cluster is not cut in two."""
    if x.size < 2 or np.ptp(x) <= 180:
        return x
    around = np.sort(x % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if 360 - gaps.max() > 0.75 * np.ptp(x):
        return x
    cut = around[gaps.argmax()] + gaps.max() / 2
    centre = cut % 360 - 180 if cut % 360 > 90 else cut % 360 + 180
    return nearest_turn(x, centre)
