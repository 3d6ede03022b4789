"""Which of a labelled array's coordinates are x, y and time, by the CF conventions and by habit."""

import re
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Floats

_NAMES = {
    "X": "x xc xx rlon easting east eastings west_east nx ni column columns col cols xdim x_dim",
    "Y": "y yc yy rlat northing north northings south_north ny nj row rows ydim y_dim",
    "T": "t time times valid_time time_counter date dates day month year frame",
}
_DEGREES = re.compile(r"(?:deg(?:rees?)?|\u00b0)(e(?:ast)?|w(?:est)?|n(?:orth)?|s(?:outh)?)")
_ANGLES = re.compile(r"|1|(decimal)?deg.*|\u00b0.*|rad(ians?)?")
_GEOGRAPHIC = re.compile(r"(?:nav_|x|g\d_)?(lon|lat)(?:g|s|gitudes?|itudes?|_rho|2d|_\d)?")


def said(variable: Any, key: str) -> str:
    """An attribute as text, wherever xarray has put it; empty if there is none."""
    return str(variable.attrs.get(key, variable.encoding.get(key)) or "").strip()


def referenced(variable: Any) -> list[str]:
    """The variables that this one names as its coordinates, bounds or grid mapping."""
    keys = ("coordinates", "bounds", "climatology", "grid_mapping")
    words = " ".join(said(variable, key) for key in keys).replace(":", " ").split()
    return [word.rpartition("/")[2] for word in words]


def _units(variable: Any) -> str:
    return re.sub(r"[\s_.-]", "", said(variable, "units").lower())


def _direction(variable: Any) -> str | None:
    """The e, w, n or s that its units name. The s of a plain "degrees" is none."""
    is_plain = said(variable, "units").lower() in ("degs", "degrees")
    found = _DEGREES.fullmatch(_units(variable))
    return found[1][0] if found and not is_plain else None


def geographic_role(name: Any, variable: Any) -> str | None:
    """ "X" for the Earth's longitude, and "Y" for its latitude."""
    units, standard = _units(variable), said(variable, "standard_name").lower()
    if standard.startswith(("grid_l", "projection_")) or str(name).lower() in ("rlon", "rlat"):
        return None
    if way := _direction(variable):
        return "X" if way in "ew" else "Y"
    for word in (
        (standard, str(name), said(variable, "long_name")) if _ANGLES.fullmatch(units) else ()
    ):
        if found := _GEOGRAPHIC.fullmatch(word.lower()):
            return "X" if found[1] == "lon" else "Y"
    return None


def numbers(variable: Any) -> Floats | None:
    """A coordinate unpacked, with NaN for fill values."""
    if variable.dtype.kind not in "iuf":
        return None
    values, attributes = np.array(variable, np.float64), variable.attrs
    for key in ("_FillValue", "missing_value"):
        values[np.isin(values, attributes.get(key, ()))] = np.nan
    return values * float(attributes.get("scale_factor", 1)) + float(
        attributes.get("add_offset", 0)
    )


def in_degrees(variable: Any, values: Floats) -> Floats:
    """Angles as degrees east or north."""
    if _units(variable).startswith("rad"):
        return np.asarray(np.degrees(values))
    return -values if _direction(variable) in ("w", "s") else values


def role(name: Any, variable: Any) -> str | None:
    """ "X", "Y" or "T"."""
    if found := geographic_role(name, variable):
        return found
    standard, units = said(variable, "standard_name").lower(), said(variable, "units").lower()
    is_date = variable.dtype.kind == "M" or (
        variable.dtype.kind == "O"
        and variable.size
        and hasattr(variable.values.flat[0], "calendar")
    )
    if is_date or standard == "time" or " since " in units or " as %y" in units:
        return "T"
    for letter, word in (("X", "longitude"), ("Y", "latitude"), ("T", "time")):
        stated = said(variable, "axis").upper(), said(variable, "_CoordinateAxisType")
        if letter in stated or f"Geo{letter}" in stated or f"_{letter.lower()}_" in standard:
            return letter
        if standard == f"grid_{word}":
            return letter
    return _named(name)


def _named(name: Any) -> str | None:
    if found := _GEOGRAPHIC.fullmatch(str(name).lower()):
        return "X" if found[1] == "lon" else "Y"
    return next((key for key, names in _NAMES.items() if str(name).lower() in names.split()), None)


def along(dataset: Any, dimension: str) -> tuple[str | None, Any]:
    """The role of a dimension, and the variable that gives its coordinates, or None."""
    members = [(n, v) for n, v in dataset.variables.items() if v.dims == (dimension,)]
    members.sort(key=lambda member: (not geographic_role(*member), member[0] != dimension))
    own = dataset.variables.get(dimension)
    if own is not None and own.ndim == 1 and (found := role(dimension, own)):
        is_count = own.dtype.kind in "iu" and not own.attrs and (np.diff(own) == 1).all()
        if not (is_count and geographic_role(*members[0]) and own[0] in (0, 1)):
            return found, dataset[dimension]
    for name, variable in members:
        if found := role(name, variable):
            return found, dataset[name]
    return _named(dimension), dataset[dimension] if own is not None and own.ndim == 1 else None


def positions(dataset: Any, array: Any, geographic: bool = True) -> tuple[Any, Any] | None:
    """The longitudes and latitudes, or x and y, of each cell or station, if they are given so."""
    found: dict[str | None, Any] = {}
    linked = referenced(array)
    for name in sorted(dataset.variables, key=lambda name: name not in linked):
        variable = dataset.variables[name]
        if variable.ndim and set(variable.dims) <= set(array.dims) and variable.dtype.kind in "iuf":
            key = (geographic_role if geographic else role)(name, variable)
            if key not in found or (found[key].ndim == 1 and variable.ndim > 1):
                found[key] = dataset[name]
    if "X" in found and "Y" in found and set(found["X"].dims) & set(found["Y"].dims):
        return found["X"], found["Y"]
    return None


def ordered(what: Any, dataset: Any, array: Any, any_levels: bool = False) -> tuple[str, ...]:
    """The dimensions as (those of length one, frames, y, x). Unmarked ones keep their order."""
    marked: dict[str | None, str] = {}
    for dimension in sorted(array.dims, key=lambda d: array.sizes[d] > 1):
        marked[along(dataset, dimension)[0]] = dimension
    marked.pop(None, None)
    if pair := positions(dataset, array) or positions(dataset, array, False):
        spanned = [
            d for d in array.dims if d in pair[0].dims + pair[1].dims and d != marked.get("T")
        ]
        if len(spanned) == 1:
            raise InputError(
                f"{what} holds stations along {spanned[0]}, not a grid; give them as points"
            )
        if {marked.get("Y"), marked.get("X")} != set(spanned[-2:]):
            marked["Y"], marked["X"] = spanned[-2:]
    spare = [dimension for dimension in array.dims if dimension not in marked.values()]
    spare.sort(key=lambda d: (array.sizes[d] > 1, str(d).lower() not in ("band", "channel", "rgb")))
    if array.sizes.get(marked.get("T")) == 1 and sum(array.sizes[d] > 1 for d in spare) > 2 - len(
        marked.keys() & {"X", "Y"}
    ):
        spare.insert(0, marked.pop("T"))
    x, y, time = (marked.get(key) or (spare.pop() if spare else None) for key in "XYT")
    if x is None or y is None or not (any_levels or all(array.sizes[d] == 1 for d in spare)):
        sizes = ", ".join(f"{dimension} {size}" for dimension, size in array.sizes.items())
        raise InputError(
            f"{what}: {array.name or 'it'} has the dimensions {sizes}, where y, x and at most one "
            "more are expected; select one level first"
        )
    return (*spare, *([time] if time else []), y, x)
