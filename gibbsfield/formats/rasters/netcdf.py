"""NetCDF variables, in any group and on axes in any order, read and written with xarray."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from gibbsfield.coordinates import axes, labelled
from gibbsfield.coordinates.clocks import dates_of, read_times
from gibbsfield.coordinates.labelled import PACKING, RANGES
from gibbsfield.coordinates.labels import Labels
from gibbsfield.formats.rasters.layers import Layers
from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.source import PathLike, decoding, require_room, warn, writing_netcdf
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.typing import Floats

# What the library writes where nothing was, if a variable names no fill value. Bytes have none.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# Each is named, because `open_groups` does not heed `decode_cf=False`.
_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)


@contextmanager
def _groups(path: PathLike) -> Iterator[dict[str, Any]]:
    """The file's groups by their paths, undecoded and not yet read."""
    xarray = import_extra("xarray", "netcdf", f"reading {path}")
    with Path(path).open("rb") as file:
        # The C library reads zeros past the end of a classic file that was cut short.
        is_classic = file.read(4) in (b"CDF\x01", b"CDF\x02")
    if not is_classic:
        import_extra("netCDF4", "netcdf", f"reading {path}")
    with decoding(path, "NetCDF"), warnings.catch_warnings(), ExitStack() as files:
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
        name = Path(path).absolute()
        if is_classic:
            groups = {"/": xarray.open_dataset(name, engine="scipy", decode_cf=False)}
        else:
            groups = xarray.open_groups(name, engine="netcdf4", **dict.fromkeys(_DECODERS, False))
        yield {key: files.enter_context(group) for key, group in groups.items()}


def _with_coordinates(groups: dict[str, Any], name: str) -> tuple[Any, Any]:
    """A variable's group, with what it may refer to in those above and beside it; and itself."""
    place = PurePosixPath("/", name)
    dataset = groups[str(place.parent)].copy()
    dataset.attrs = groups["/"].attrs | dataset.attrs
    sizes, above = dataset[place.name].sizes, [str(parent) for parent in place.parents]
    for key in above[1:] + [key for key in groups if key not in above]:
        for other, variable in groups[key].variables.items():
            fits = all(
                sizes.get(d, n if key in above else 0) == n == dataset.sizes.get(d, n)
                for d, n in variable.sizes.items()
            )
            if fits and other not in dataset.variables:
                dataset[other] = variable
    return dataset, dataset[place.name]


def _listed(groups: dict[str, Any], least: int = 2) -> dict[str, Any]:
    """The variables that hold values, by their paths."""
    return {
        f"{key}/{name}".lstrip("/"): group[name]
        for key, group in groups.items()
        for name in labelled.gridded(group, least)
    }


def _choose(path: PathLike, groups: dict[str, Any], name: str | None) -> str:
    listed = _listed(groups)
    if name is None:
        most = max((min(array.ndim, 3) for array in listed.values()), default=0)
        found = [key for key, array in listed.items() if array.ndim >= most]
    else:
        every = [f"{k}/{n}".lstrip("/") for k, g in groups.items() for n in g if g[n].ndim >= 2]
        wanted = name.strip("/")
        found = [key for key in every if key == wanted] or [
            key for key in every if wanted.lower() in (key.lower(), key.lower().split("/")[-1])
        ]
    if len(found) == 1:
        return found[0]
    if not listed:
        raise InputError(f"{path} has no variable on a grid")
    problem = "has several variables" if found else f"has no gridded variable {name!r}"
    raise InputError(f"{path} {problem}; choose the variable from {', '.join(found or listed)}")


def read_layers(
    path: PathLike, name: str | None, nodata: float | None = None, frames: slice = slice(None)
) -> Layers:
    """Some `frames` of the variable `name`, or of the only gridded one, unpacked."""
    with _groups(path) as groups:
        dataset, array = _with_coordinates(groups, _choose(path, groups, name))
        grid, lost = labelled.grid_of(path, dataset, array, False)
        labels = Labels.of(grid)
        part = array.variable.isel(dict.fromkeys(labels.axes[-3:-2], frames))
        require_room(path, part.shape)
        stored = part.load().transpose(*labels.axes).to_numpy().reshape(-1, *grid.shape)
        values = _unpack(path, stored, array.attrs, nodata)
        times, clock = labelled.times_of(labels)
    if not len(values):
        raise InputError(f"{path} has {labels.frames} bands or frames; choose the band, from 1")
    if lost is not None:
        values[:, lost] = np.nan
    raster = Raster(values, grid, name=str(array.name), attributes=labelled.attributes_of(array))
    gaps = np.isnan(stored)
    filled = (np.isnan(values) & ~gaps).all(axis=0)
    return Layers(raster, labels.frames, times, clock, filled, bool(gaps.any()))


def read_grid(path: PathLike) -> Grid:
    """The grid that most variables are on, or else that of the file's coordinates."""
    with _groups(path) as groups:
        found = {}
        for name in _listed(groups):
            dataset, array = _with_coordinates(groups, name)
            roles = {axes.along(dataset, dimension)[0] for dimension in array.dims}
            is_map = roles >= {"X", "Y"} or axes.positions(dataset, array) is not None
            found[name] = is_map, axes.ordered(path, dataset, array, True)[-2:]
        counts = Counter(found.values())
        if found:
            name = max(found, key=lambda name: (found[name][0], counts[found[name]]))
            if sum(is_map for is_map, _ in counts) > 1:
                warn(path, f"it has several grids, and that of {name} is taken")
            dataset, array = _with_coordinates(groups, name)
        else:
            dataset = groups["/"]
            placed = (v for n, v in dataset.variables.items() if axes.role(n, v) in ("X", "Y"))
            sizes = {key: size for variable in placed for key, size in variable.sizes.items()}
            if len(sizes) < 2:
                raise InputError(f"{path} has no variable on a grid, and no x and y")
            nothing = tuple(sizes), np.broadcast_to(0, tuple(sizes.values()))
            array = dataset.assign(_nothing=nothing)["_nothing"]
        grid = labelled.grid_of(path, dataset, array, False, any_levels=True)[0]
    return replace(grid, labels=Labels.of(grid).of_the_map())


def read_stations(path: PathLike) -> tuple[dict[str, Any], str | None] | None:
    """The columns and the CRS of a file whose x and y share one dimension; else None."""
    with _groups(path) as groups:
        for name in sorted(listed := _listed(groups, 1), key=lambda name: -listed[name].ndim):
            dataset, array = _with_coordinates(groups, name)
            pair = axes.positions(dataset, array) or axes.positions(dataset, array, False)
            if pair and len({*pair[0].dims, *pair[1].dims}) == 1:
                return _stations(path, dataset, array, pair)
            if pair or {axes.along(dataset, d)[0] for d in array.dims} >= {"X", "Y"}:
                break
    return None


def _stations(
    path: PathLike, dataset: Any, array: Any, pair: Any
) -> tuple[dict[str, Any], str | None]:
    """A row for each station, or for each of its times if the values have those too."""
    columns, crs = labelled.station_positions(path, dataset, array, pair)
    sizes, table = array.sizes, {}
    require_room(path, (len(dataset.variables), *array.shape))
    for key, values in columns.items():
        table[key] = pair[0].variable.copy(data=values).set_dims(sizes).to_numpy().ravel()
    for key, variable in dataset.variables.items():
        is_own = variable.ndim and set(variable.dims) <= set(sizes)
        if not is_own or key in (pair[0].name, pair[1].name):
            continue
        stored = variable.set_dims(sizes).to_numpy().ravel()
        if axes.role(key, variable) == "T":
            times, clock = read_times(stored, variable.attrs)
            table[key] = (times is not None and dates_of(times, clock)) or stored
        elif stored.dtype.kind not in "biuf":
            table[key] = stored
        elif key not in pair[0].dims:
            units = axes.said(variable, "units")
            table[f"{key} ({units})" if units else key] = _unpack(
                path, stored, variable.attrs, None
            )
    return table, crs


def _unpack(path: PathLike, stored: Any, attributes: Any, nodata: float | None) -> Floats:
    codes = [code for key in PACKING[:2] for code in np.ravel(attributes.get(key, ()))]
    is_unsigned = str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i"
    if "_FillValue" not in attributes and not is_unsigned:
        codes += [fill for kind, fill in _DEFAULT_FILLS.items() if kind == stored.dtype.str[1:]]
    values = to_floats(path, stored, nodata, *map(float, codes))
    low, high = np.ravel(attributes.get("valid_range", (-np.inf, np.inf)))
    limits = np.array([attributes.get("valid_min", low), attributes.get("valid_max", high)], float)
    if is_unsigned:
        turn = 2.0 ** (8 * stored.itemsize)
        values = values % turn
        limits = np.where(limits < 0, limits + turn, limits)
    scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    unpacked = values * scale + offset
    # The valid range is meant to be in packed numbers, but when it is in floats it seldom is.
    in_floats = any(np.asarray(attributes.get(key, 0)).dtype.kind == "f" for key in RANGES[:3])
    compared = unpacked if in_floats and stored.dtype.kind != "f" else values
    invalid = (compared < limits[0]) | (compared > limits[1])
    if invalid.any():
        warn(path, f"{invalid.sum():,} values outside the valid range were taken as no data")
        unpacked[invalid] = np.nan
    return unpacked


def storable(attributes: dict[str, Any]) -> dict[str, Any]:
    """Classic files hold big-endian arrays, and netCDF4 1.7.2 writes their bytes as if native."""
    return {
        name: value.astype(value.dtype.newbyteorder("="))
        if isinstance(value, np.ndarray)
        else value
        for name, value in attributes.items()
    }


def variable_name(name: str, labels: Labels) -> str:
    """A name that NetCDF allows, and that no coordinate has."""
    name = name.replace("/", "_").strip() or "z"
    name = name if name[0].isalnum() else f"z{name}"
    return f"{name}_value" if name in labels.around.variables or name in labels.sizes else name


def write_raster(path: Path, raster: Raster) -> None:
    """Write a raster with its name and attributes, and its grid's own coordinates."""
    labels = Labels.of(raster.grid)
    variable = raster.values, raster.attributes, labels.bands(raster.values)
    write_dataset(path, labels.dataset({variable_name(raster.name, labels): variable}))


def write_dataset(path: Path, dataset: Any) -> None:
    """Write an xarray dataset as NetCDF-4."""
    import_extra("netCDF4", "netcdf", f"writing {path}")
    dataset = dataset.copy()
    dataset.attrs, dataset.encoding = storable(dataset.attrs), {}
    for variable in dataset.variables.values():
        variable.attrs = storable(variable.attrs)
        is_result = variable.ndim > 1 and variable.dtype == np.float64 and not variable.encoding
        has_fill = "_FillValue" in variable.attrs or is_result
        variable.encoding = {} if has_fill else {"_FillValue": None}
    with writing_netcdf(path):
        dataset.to_netcdf(path, engine="netcdf4")
