"""The CRS that a CF grid mapping states, as text or by its parameters."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from gibbsfield.coordinates.axes import said
from gibbsfield.coordinates.systems import LONGITUDE_LATITUDE, parse_crs, unit_factor
from mrf.errors import InputError, InputWarning
from mrf.runtime.extras import import_extra

_WKT = ("crs_wkt", "spatial_ref", "esri_pe_string")
_CODES = ("epsg_code", "epsg", "proj4", "proj4_params", "proj4text", "proj4string", "crs")
_FALSE_ORIGIN = ("false_easting", "false_northing")
_MERIDIANS = ("longitude_of_central_meridian", "longitude_of_projection_origin")
_GIRTH = 4e7  # metres; a false origin beyond it was not in the axes' kilometres after all


def is_mapping(variable: Any) -> bool:
    """Whether a variable describes a CRS."""
    return variable.size <= 1 and bool(variable.attrs.keys() & {"grid_mapping_name", *_WKT})


def mapping_of(what: Any, dataset: Any, array: Any, axes: tuple[str, ...]) -> Mapping[str, Any]:
    """The attributes that say what CRS the array's axes are in."""
    words = said(array, "grid_mapping").split()
    if any(word.endswith(":") for word in words):  # as in "osgb: x y wgs84: lat lon"
        before = words[: next((at for at, word in enumerate(words) if word in axes), 1)]
        words = [word[:-1] for word in before if word.endswith(":")][-1:]
    names = [word.rpartition("/")[2] for word in words]
    names += [name for name, variable in dataset.variables.items() if is_mapping(variable)]
    for name in names:
        if name in dataset.variables:
            return dict(dataset[name].attrs)
    stated = {**dataset.attrs, **array.attrs}
    stated = {key: value for key, value in stated.items() if str(key).lower() in _WKT + _CODES}
    if words and not stated:
        message = (
            f"{what}: its grid mapping {words[0]} is absent, so its CRS is unknown; in xarray, "
            'open the file with decode_coords="all"'
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return stated


def _from_parameters(what: Any, mapping: Mapping[str, Any], unit: str) -> str:
    kind = mapping["grid_mapping_name"]
    if kind == "latitude_longitude" and not mapping.get("longitude_of_prime_meridian"):
        return LONGITUDE_LATITUDE
    pyproj = import_extra("pyproj", "netcdf", f"the projection of {what}")
    given = {
        key: value.tolist() if hasattr(value, "tolist") else value
        for key, value in mapping.items()
        if key not in _WKT
    }
    # CF gives the false origin in the units of the axes.
    origin = {
        key: float(given.get(key, 0)) * unit_factor(unit, "EPSG:3857") for key in _FALSE_ORIGIN
    }
    given |= origin if max(map(abs, origin.values())) < _GIRTH else {}
    # Writers mix these names up, and pyproj would take 0 for the one that it misses.
    for one, other in (_MERIDIANS, _MERIDIANS[::-1]):
        if one in given and kind != "polar_stereographic":
            given.setdefault(other, given[one])
    pole = given.get("latitude_of_projection_origin")
    if kind == "polar_stereographic" and pole and "standard_parallel" in given:
        given["standard_parallel"] = math.copysign(float(given["standard_parallel"]), float(pole))
    if kind == "lambert_conformal_conic" and isinstance(
        given.get("standard_parallel"), int | float
    ):
        given["standard_parallel"] = [
            given["standard_parallel"]
        ] * 2  # pyproj would move the origin
    try:
        return str(pyproj.CRS.from_cf(given).to_wkt())
    except KeyError as error:
        raise InputError(f"{kind} lacks the parameter {error}") from None
    except (pyproj.exceptions.CRSError, TypeError, ValueError) as error:
        raise InputError(str(error)[:150]) from None


def crs_of(what: Any, mapping: Mapping[str, Any], unit: str) -> str | None:
    """The first statement that can be read: WKT, then CF's parameters, then a code."""
    lower, cause = {str(key).lower(): value for key, value in mapping.items()}, None
    for key in (key for key in (*_WKT, "grid_mapping_name", *_CODES) if key in lower):
        try:
            text = (
                _from_parameters(what, mapping, unit) if key == "grid_mapping_name" else lower[key]
            )
            return text if text is LONGITUDE_LATITUDE else str(parse_crs(str(text)).to_wkt())
        except InputError as error:
            cause = cause or error
    if cause:
        warnings.warn(f"{what}: its CRS was ignored: {cause}", InputWarning, stacklevel=4)
    return None
