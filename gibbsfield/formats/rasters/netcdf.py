"""NetCDF variables on (time, y, x) in any order, read and written with xarray."""

import errno
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.source import PathLike, decoding, require_room, warn
from gibbsfield.grid import LONGITUDE_LATITUDE, Grid, parse_crs, unwrap_longitudes
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.typing import Bools, Floats

_AXIS_NAMES = {
    "X": ("x", "lon", "long", "longitude", "rlon", "easting", "west_east", "nx", "column", "col"),
    "Y": ("y", "lat", "latitude", "rlat", "northing", "south_north", "ny", "row"),
    "T": ("t", "time", "times", "valid_time", "date", "day", "month", "year", "frame", "band"),
}
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")


@dataclass(frozen=True)
class Variable:
    """A variable's values as (frames, rows, columns), and all that is needed to write its like."""

    values: Floats
    grid: Grid
    times: Floats | None
    name: str
    surroundings: Any  # an xarray.Dataset of the coordinates and their bounds
    attributes: dict[str, Any]
    stored_sizes: dict[str, int]
    axes: tuple[str, ...]  # the stored dimensions, in the order of `values`
    filled: Bools  # the cells that always hold a fill value
    has_gaps: bool  # whether any are stored as NaN

    @property
    def domain(self) -> Bools | None:
        """Where gaps are NaN: the cells that do not always hold a fill value."""
        return ~self.filled if self.filled.any() and self.has_gaps else None

    @property
    def clock(self) -> tuple[str, str]:
        """The units and the calendar of `times`; empty where the file does not say."""
        axis = self.surroundings.variables.get(self.axes[-3]) if len(self.axes) > 2 else None
        said = {} if axis is None else axis.attrs
        return str(said.get("units", "")), str(said.get("calendar", ""))

    @property
    def frames(self) -> int:
        """The number in the file, of which `values` may be a part."""
        return self.stored_sizes[self.axes[-3]] if len(self.axes) > 2 else 1


def read_variable(
    path: PathLike, name: str | None, nodata: float | None = None, frames: slice = slice(None)
) -> Variable:
    """Read the variable `name`, or the only gridded one, unpacked and with NaN for no data.

    `values` are those of the given `frames` alone.
    """
    xarray = import_extra("xarray", "netcdf", f"reading {path}")
    with Path(path).open("rb") as file:
        # The C library reads zeros past the end of a classic file that was cut short.
        engine = "scipy" if file.read(4) in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    if engine == "netcdf4":
        import_extra("netCDF4", "netcdf", f"reading {path}")
    with decoding(path, "NetCDF"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        with xarray.open_dataset(Path(path).absolute(), engine=engine, decode_cf=False) as dataset:
            array = dataset[_choose(path, dataset, name)]
            axes = _order_axes(path, dataset, array)
            part = array.isel(dict.fromkeys(axes[-3:-2], frames))
            require_room(path, part.shape)
            ordered = part.load().transpose(*axes)
            values = _unpack(path, ordered, nodata)
            surroundings = _surroundings(dataset, array).load().copy(deep=True)
        decoded = xarray.decode_cf(surroundings, decode_times=False, decode_timedelta=False)
    values = values.reshape(-1, *values.shape[-2:])
    stored_gaps = np.isnan(ordered.to_numpy()).reshape(values.shape)
    filled = (np.isnan(values) & ~stored_gaps).all(axis=0)
    times = _coordinate(decoded, axes[-3]) if len(axes) > 2 else None
    return Variable(
        values,
        _grid(path, decoded, array, axes[-2], axes[-1]),
        times,
        str(array.name),
        surroundings,
        {key: value for key, value in array.attrs.items() if key not in _PACKING + _RANGES},
        dict(array.sizes),
        axes,
        filled,
        bool(stored_gaps.any()),
    )


def _referenced(variable: Any) -> list[str]:
    keys = ("coordinates", "bounds", "climatology", "grid_mapping")
    return " ".join(str(variable.attrs.get(key, "")) for key in keys).replace(":", " ").split()


def _choose(path: PathLike, dataset: Any, name: str | None) -> str:
    helpers = {word for variable in dataset.variables.values() for word in _referenced(variable)}
    gridded = [
        key
        for key, variable in dataset.data_vars.items()
        if variable.ndim >= 2 and variable.dtype.kind in "biuf" and variable.size
    ]
    if name is None:
        found = [key for key in gridded if key not in helpers and not key.endswith("_bnds")]
        most = max((min(dataset[key].ndim, 3) for key in found), default=0)
        found = [key for key in found if dataset[key].ndim >= most]
    else:
        found = [name] if name in gridded else [k for k in gridded if k.lower() == name.lower()]
    if len(found) == 1:
        return str(found[0])
    if not gridded:
        raise InputError(f"{path} has no variable on a grid")
    problem = "has several variables" if name is None else f"has no gridded variable {name!r}"
    raise InputError(f"{path} {problem}; choose the variable from {', '.join(found or gridded)}")


def _role(dataset: Any, dimension: str) -> str | None:
    attributes = dataset[dimension].attrs
    units = str(attributes.get("units", "")).lower()
    standard = str(attributes.get("standard_name", "")).lower()
    for role, sign, word in (
        ("X", "_e", "longitude"),
        ("Y", "_n", "latitude"),
        ("T", " since ", "time"),
    ):
        if str(attributes.get("axis", "")).upper() == role or word in standard:
            return role
        if (
            sign in units and (role == "T" or "degree" in units)
        ) or f"_{role.lower()}_" in standard:
            return role
    return next((role for role, names in _AXIS_NAMES.items() if dimension.lower() in names), None)


def _order_axes(path: PathLike, dataset: Any, array: Any) -> tuple[str, ...]:
    """The dimensions as (those of length one, time, y, x). Unmarked ones keep their order."""
    marked = {_role(dataset, dimension): dimension for dimension in array.dims}
    marked.pop(None, None)
    spare = [dimension for dimension in array.dims if dimension not in marked.values()]
    spare.sort(key=lambda dimension: array.sizes[dimension] > 1)
    if array.sizes.get(marked.get("T")) == 1 and len(spare) > 2 - len(marked.keys() & {"X", "Y"}):
        spare.insert(0, marked.pop("T"))
    x, y, time = (marked.get(role) or (spare.pop() if spare else None) for role in "XYT")
    if x is None or y is None or any(array.sizes[dimension] > 1 for dimension in spare):
        sizes = ", ".join(f"{dimension} {size}" for dimension, size in array.sizes.items())
        raise InputError(
            f"{path}: {array.name} has the dimensions {sizes}, where y, x and at most one more "
            "are expected; select one level first"
        )
    return (*spare, *([time] if time else []), y, x)


def _unpack(path: PathLike, array: Any, nodata: float | None) -> Floats:
    attributes, stored = array.attrs, array.to_numpy()
    codes = [code for key in _PACKING[:2] for code in np.ravel(attributes.get(key, ()))]
    values = to_floats(path, stored, nodata, *map(float, codes))
    low, high = np.ravel(attributes.get("valid_range", (-np.inf, np.inf)))
    limits = np.array([attributes.get("valid_min", low), attributes.get("valid_max", high)], float)
    if str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        turn = 2.0 ** (8 * stored.itemsize)
        values, limits = values % turn, np.where(limits < 0, limits + turn, limits)
    scale, offset = (
        float(attributes.get(key, n)) for key, n in zip(_PACKING[2:], (1, 0), strict=False)
    )
    unpacked = values * scale + offset
    # The valid range is meant to be in packed numbers, but when it is in floats it seldom is.
    in_floats = any(np.asarray(attributes.get(key, 0)).dtype.kind == "f" for key in _RANGES[:3])
    compared = unpacked if in_floats and stored.dtype.kind != "f" else values
    invalid = (compared < limits[0]) | (compared > limits[1])
    if invalid.any():
        warn(path, f"{invalid.sum():,} values outside the valid range were taken as no data")
        unpacked[invalid] = np.nan
    return unpacked


def _surroundings(dataset: Any, array: Any) -> Any:
    wanted = [*array.dims, *_referenced(array)]
    wanted += [
        word for key in wanted if key in dataset.variables for word in _referenced(dataset[key])
    ]
    return dataset.drop_vars([k for k in dataset.variables if k not in wanted or k == array.name])


def _coordinate(dataset: Any, dimension: str) -> Floats | None:
    if dimension not in dataset.variables or dataset[dimension].dtype.kind not in "iuf":
        return None
    values = np.asarray(dataset[dimension], dtype=np.float64)
    return values if values.ndim == 1 and np.isfinite(values).all() else None


def _grid(path: PathLike, dataset: Any, array: Any, y_name: str, x_name: str) -> Grid:
    shape = array.sizes[y_name], array.sizes[x_name]
    x, y = _coordinate(dataset, x_name), _coordinate(dataset, y_name)
    if x is None or y is None or min(shape) < 2:
        return Grid(shape)
    crs = None
    mapping = dataset.variables.get(str(array.attrs.get("grid_mapping")))
    if mapping is not None and (
        wkt := mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref"))
    ):
        try:
            crs = parse_crs(str(wkt)).to_wkt()
        except InputError as error:
            warn(path, f"its CRS was ignored: {error}")
    units = str(dataset[y_name].attrs.get("units", "")).lower()
    if (y_name.lower() in ("lat", "latitude") or "degrees_n" in units) and np.abs(y).max() <= 90.01:
        crs, x = crs or LONGITUDE_LATITUDE, np.unwrap(unwrap_longitudes(x), period=360)
    steps = [float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (x, y)]
    for axis, step in zip((x, y), steps, strict=True):
        if not np.abs(axis - axis[0] - step * np.arange(len(axis))).max() < 0.25 * abs(step):
            warn(path, "its coordinates are unevenly spaced, and the cells are treated as equal")
            return Grid(shape)
    dx, dy = steps
    return Grid(shape, (dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2), crs)


def described_like(like: Variable, std: bool) -> tuple[Any, dict[str, Any]]:
    """The dataset around a variable that is like `like`, and its attributes, ready for writing."""
    attributes = _in_native_byte_order(like.attributes)
    if std:
        attributes["long_name"] = f"standard deviation of {attributes.get('long_name', like.name)}"
        if "standard_name" in attributes:
            attributes["standard_name"] += " standard_error"
    dataset = like.surroundings.copy()
    for variable in dataset.variables.values():
        variable.attrs = _in_native_byte_order(variable.attrs)
        variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
    dataset.encoding = {}
    return dataset, attributes


def write_like(path: Path, values: Floats, like: Variable, std: bool) -> None:
    """Write values with the name, axis order, coordinates and attributes of `like`."""
    dataset, attributes = described_like(like, std)
    stored = values.reshape([like.stored_sizes[axis] for axis in like.axes])
    stored = stored.transpose([like.axes.index(axis) for axis in like.stored_sizes])
    dataset[like.name] = tuple(like.stored_sizes), stored, attributes
    write_dataset(path, dataset)


def _in_native_byte_order(attributes: dict[str, Any]) -> dict[str, Any]:
    # Classic files hold big-endian arrays, and netCDF4 1.7.2 writes their bytes as if native.
    return {
        name: value.astype(value.dtype.newbyteorder("="))
        if isinstance(value, np.ndarray)
        else value
        for name, value in attributes.items()
    }


def write_dataset(path: Path, dataset: Any) -> None:
    """Write an xarray dataset or named array as NetCDF-4."""
    import_extra("netCDF4", "netcdf", f"writing {path}")
    try:
        dataset.to_netcdf(path, engine="netcdf4")
    except RuntimeError as error:
        raise OSError(errno.EIO, f"could not be written; is the disk full? ({error})") from None
