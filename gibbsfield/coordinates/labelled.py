"""The grid and the times of a labelled array, whether it is in a NetCDF file or in xarray."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gibbsfield.coordinates import axes as cf
from gibbsfield.coordinates.clocks import NO_CLOCK, UNIX, Clock, read_times, seconds_of
from gibbsfield.coordinates.labels import Labels
from gibbsfield.coordinates.mappings import crs_of, is_mapping, mapping_of
from gibbsfield.coordinates.nodes import Nodes
from gibbsfield.coordinates.systems import (
    LONGITUDE_LATITUDE,
    fits_degrees,
    has_rotated_pole,
    is_geographic,
    reproject,
    unit_factor,
    unwrap_longitudes,
)
from gibbsfield.grid import Grid, Raster
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")
_LINKS = ("coordinates", "grid_mapping")
_EVEN = 0.01  # of a cell


def is_labelled(data: Any) -> bool:
    """Whether it is a `DataArray` or a `Dataset`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray | xarray.Dataset)


def gridded(dataset: Any, least: int = 2) -> list[str]:
    """The variables that hold values, rather than describe others."""
    helpers = {word for variable in dataset.variables.values() for word in cf.referenced(variable)}
    return [
        name
        for name, variable in dataset.data_vars.items()
        if variable.ndim >= least and variable.dtype.kind in "biuf" and variable.size
        if name not in helpers and not str(name).endswith(("_bnds", "_bounds"))
        if not cf.geographic_role(name, variable)
    ]


def attributes_of(array: Any) -> dict[str, Any]:
    """Those that say what the values are, and not how they are stored."""
    return {k: v for k, v in array.attrs.items() if k not in PACKING + RANGES + _LINKS}


def _around(dataset: Any, array: Any) -> Any:
    wanted = [*array.dims, *array.coords, *cf.referenced(array)]
    wanted += [
        name
        for name, variable in dataset.variables.items()
        if is_mapping(variable)
        or (set(variable.dims) <= set(array.dims) and variable.ndim < 3 and cf.role(name, variable))
    ]
    wanted += [w for key in wanted if key in dataset.variables for w in cf.referenced(dataset[key])]
    return dataset.drop_vars(
        [
            k
            for k in dataset.variables
            if k not in wanted or (k == array.name and k not in array.dims)
        ]
    )


def _in_order(what: Any, axis: Any, values: Floats, is_longitude: bool) -> Floats:
    def is_sorted(values: Floats) -> bool:
        return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())

    if is_longitude and not (is_sorted(values) and np.abs(np.diff(values)).min(initial=0) < 180):
        values = np.unwrap(unwrap_longitudes(values), period=360)
    if not is_sorted(values):
        raise InputError(f"{what}: {axis.name} repeats or is out of order; sort the array by it")
    return values


def _step(values: Floats) -> float | None:
    """The spacing, if it is even but for the rounding of what was stored."""
    step = float(values[-1] - values[0]) / max(len(values) - 1, 1)
    off = np.abs(values - values[0] - step * np.arange(len(values))).max()
    single = 2.0**-22 * np.abs(values).max()
    decimals = (n for n in (2, 3, 4) if np.abs(values.round(n) - values).max() <= single)
    rounding = max(single * (values == values.astype("f4")).all(), 10.0 ** -next(decimals, 99))
    return step if off <= max(_EVEN * abs(step), min(rounding, 0.25 * abs(step))) else None


def _on_axes(what: Any, x_axis: Any, y_axis: Any, mapping: Any) -> tuple[Grid, float] | None:
    """The grid of two one-dimensional coordinates, and the length of their unit on it."""
    x, y = (None if axis is None else cf.numbers(axis) for axis in (x_axis, y_axis))
    if x is None or y is None or not np.isfinite(np.append(x, y)).all():
        return None
    units, factor = cf.said(x_axis, "units"), 1.0
    crs = crs_of(what, mapping, units)
    east, north = cf.in_degrees(x_axis, x), cf.in_degrees(y_axis, y)
    named = cf.geographic_role(y_axis.name, y_axis) or cf.geographic_role(x_axis.name, x_axis)
    if named and np.abs(north).max() <= 90.01 and np.abs(east).max() <= 720:
        is_true = is_geographic(crs) and not (
            has_rotated_pole(crs) and cf.said(y_axis, "standard_name") == "latitude"
        )
        crs = crs if is_true else LONGITUDE_LATITUDE
    elif is_geographic(crs) and not fits_degrees(east % 360, north):
        crs = None  # a mapping for the longitudes and latitudes beside them
    if is_geographic(crs):
        x, y = east, north
    elif units.startswith(("rad", "microrad")) and "perspective_point_height" in mapping:
        factor = float(mapping["perspective_point_height"]) * (1e-6 if units[0] == "m" else 1)
        x, y = x * factor, y * factor
    else:
        factor = unit_factor(units, crs)
        x, y = x * factor, y * unit_factor(cf.said(y_axis, "units") or units, crs)
    x, y = _in_order(what, x_axis, x, is_geographic(crs)), _in_order(what, y_axis, y, False)
    shape, dx, dy = (len(y), len(x)), _step(x), _step(y)
    if dx is None or dy is None:
        across, up = np.meshgrid(x, y)
        return Grid(shape, None, crs, nodes=Nodes(across, up, is_geographic(crs))), factor
    dx, dy = dx or abs(dy) or 1.0, dy or -abs(dx) or -1.0
    return Grid(shape, (dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2), crs), factor


def _on_nodes(
    what: Any, pair: tuple[Any, Any], axes: tuple[str, ...], crs: str | None
) -> tuple[Grid, Bools]:
    """The grid of two-dimensional coordinates, and the nodes that lack them."""
    from scipy.ndimage import distance_transform_edt

    both = [p.variable.isel(dict.fromkeys(axes[:-2], 0), missing_dims="ignore") for p in pair]
    sizes = {axis: {**both[0].sizes, **both[1].sizes}[axis] for axis in axes[-2:]}
    x, y = (np.asarray(cf.numbers(part.set_dims(sizes).transpose(*sizes))) for part in both)
    if is_geographic(crs):
        x, y = cf.in_degrees(pair[0], x), cf.in_degrees(pair[1], y)
        x[(np.abs(x) > 720) | (np.abs(y) > 90.01)] = np.nan
    else:
        x, y = (
            v * unit_factor(cf.said(p, "units"), crs) for v, p in zip((x, y), pair, strict=True)
        )
    lost = np.asarray(~np.isfinite(x + y))
    if lost.all():
        raise InputError(f"{what}: {pair[0].name} and {pair[1].name} place no cell on the map")
    if lost.any():
        nearest = tuple(distance_transform_edt(lost, return_distances=False, return_indices=True))
        x, y = x[nearest], y[nearest]
    if is_geographic(crs):
        x = unwrap_longitudes(x.ravel()).reshape(x.shape)
        x[:, 0] = np.unwrap(x[:, 0], period=360)
        x = np.unwrap(x, period=360)
    grid = Grid((len(x), x.shape[1]), None, crs, nodes=Nodes(x, y, is_geographic(crs)))
    even = Grid(grid.shape, grid.affine, crs)
    return even if not even.rotated and even.matches(grid) else grid, lost


def _agree(stated: Grid, bent: Grid, lost: Bools) -> bool:
    """Whether a projection puts cells where their longitudes and latitudes do, to a cell."""
    sites = np.argwhere(~lost)
    sites = sites[:: max(len(sites) // 50, 1)]
    moved = reproject(*bent.to_map(sites), bent.crs, stated.crs, strict=False)
    off = np.abs(stated.to_sites(*moved) - sites).max(axis=1)
    return bool(np.mean(off < 1) > 0.9)


def grid_of(
    what: Any, dataset: Any, array: Any, is_decoded: bool, any_levels: bool = False
) -> tuple[Grid, Bools | None]:
    """The grid of one of a dataset's arrays, with its `labels`; and any cells with no place."""
    around = _around(dataset, array).load().copy(deep=True)
    axes = cf.ordered(what, around, array, any_levels)
    shape = array.sizes[axes[-2]], array.sizes[axes[-1]]
    mapping = mapping_of(what, around, array, axes)
    x_axis, y_axis = (cf.along(around, axis)[1] for axis in (axes[-1], axes[-2]))
    grid, unit = _on_axes(what, x_axis, y_axis, mapping) or (Grid(shape), 1.0)
    lost = planar = None
    if pair := cf.positions(around, array):
        bent, lost = _on_nodes(what, pair, axes, LONGITUDE_LATITUDE)
        if grid.crs and not _agree(grid, bent, lost):
            message = f"{what}: its projection contradicts {pair[0].name}, which is used instead"
            warnings.warn(message, InputWarning, stacklevel=3)
            grid = replace(grid, crs=None)
        if grid.crs is None:
            is_count = (
                np.allclose(np.abs(grid.affine[0:5:4]), 1) and min(map(abs, grid.region)) <= 1
            )
            grid, planar, unit = bent, None if is_count else grid, 1.0
    elif not grid.on_map and (pair := cf.positions(around, array, False)):
        crs = crs_of(what, mapping, cf.said(pair[0], "units"))
        grid, lost = _on_nodes(what, pair, axes, crs)
    links = {key: cf.said(array, key) for key in _LINKS if cf.said(array, key)}
    links = {
        k: " ".join(w.rpartition("/")[2] for w in v.split()) if "/" in v else array.attrs.get(k, v)
        for k, v in links.items()
    }
    beside = [
        n
        for n, v in around.variables.items()
        if v.ndim and n not in v.dims and cf.role(n, v) in ("X", "Y") and set(v.dims) <= set(axes)
    ]
    if beside and "coordinates" not in links:
        links["coordinates"] = " ".join(beside)
    if mappings := [name for name, variable in around.variables.items() if is_mapping(variable)]:
        links.setdefault("grid_mapping", mappings[0])
    labels = Labels(
        around, dict(array.sizes), axes, links, is_decoded, grid.crs, (1, 1), unit, planar
    )
    return replace(
        grid, labels=labels
    ), lost if grid.nodes and lost is not None and lost.any() else None


def station_positions(
    what: Any, dataset: Any, array: Any, pair: tuple[Any, Any]
) -> tuple[dict[str, Floats], str | None]:
    """The x and y of stations, and their CRS."""
    crs: str | None = LONGITUDE_LATITUDE
    if not cf.geographic_role(pair[0].name, pair[0]):
        crs = crs_of(what, mapping_of(what, dataset, array, ()), cf.said(pair[0], "units"))
    columns = {}
    for key, axis in zip("xy", pair, strict=True):
        values = np.asarray(cf.numbers(axis))
        columns[key] = cf.in_degrees(axis, values) * unit_factor(cf.said(axis, "units"), crs)
    return columns, crs


def times_of(labels: Labels) -> tuple[Floats | None, Clock]:
    """Those of the frames; or of the only frame, wherever the file says it."""
    around, axis = labels.around, None
    if len(labels.axes) > 2:
        kind, axis = cf.along(around, labels.axes[-3])
        if axis is not None and (kind == "T" or labels.frames > 1):
            found = read_times(axis.to_numpy(), axis.attrs)
            if found[1][0] or labels.frames > 1:
                return found
    if labels.frames > 1:
        return None, NO_CLOCK
    single = [n for n, v in around.variables.items() if v.size == 1 and cf.role(n, v) == "T"]
    for name in sorted(single, key=lambda n: (n != "valid_time", n != "time"))[:1]:
        return read_times(around[name].to_numpy().ravel(), around[name].attrs)
    try:
        return np.array([seconds_of(str(around.attrs.get("time_coverage_start")))]), UNIX
    except ValueError:
        return None, NO_CLOCK


def chosen(what: str, data: Any, name: str | None = None, least: int = 2) -> tuple[Any, Any]:
    """The dataset around a `DataArray` and the array; or a `Dataset` and one of its variables."""
    if not hasattr(data, "data_vars"):
        return data.coords.to_dataset(), data
    found = gridded(data, least) if name is None else [name] * (name in data.data_vars)
    if len(found) != 1:
        raise InputError(f"{what}: choose one variable from {', '.join(map(str, data.data_vars))}")
    return data, data[found[0]]


def _warn_of_invalid(what: str, values: Floats, said: Any, packing: Any) -> None:
    """xarray does not apply a valid range. Nor do we, as arithmetic may have outdated it."""
    low, high = np.ravel(said.get("valid_range", (-np.inf, np.inf)))
    limits = np.array([said.get("valid_min", low), said.get("valid_max", high)], float)
    packed = limits * float(packing.get("scale_factor", 1)) + float(packing.get("add_offset", 0))
    if count := min(np.count_nonzero((values < a) | (values > b)) for a, b in (limits, packed)):
        message = f"{what}: {count:,} values lie outside its valid range; mask any that are no data"
        warnings.warn(message, InputWarning, stacklevel=4)


def as_raster(what: str, data: Any, name: str | None = None) -> Raster:
    """A `DataArray` by its labels, with rows and columns in its own directions."""
    dataset, array = chosen(what, data, name)
    grid, lost = grid_of(what, dataset, array, True)
    assert grid.labels is not None
    variable = array.variable.transpose(*grid.labels.axes)
    if variable.attrs.keys() & set(PACKING):
        xarray = sys.modules["xarray"]
        variable = xarray.decode_cf(
            xarray.Dataset({"z": variable}), decode_times=False, decode_coords=False
        ).z
    values = checks.floats(what, variable.to_numpy(), missing=True)
    packing = variable.encoding
    if np.dtype(packing.get("dtype", float)) == np.int16 and "_FillValue" not in packing:
        scale = float(packing.get("scale_factor", 1))  # xarray leaves NetCDF's default fill value
        values[
            np.abs(values - float(packing.get("add_offset", 0)) + 32767 * scale) < abs(scale) / 2
        ] = np.nan
    values[values == np.float32(9.969209968386869e36)] = np.nan
    _warn_of_invalid(what, values, array.attrs, packing)
    values = values.reshape((-1,) * (len(grid.labels.axes) > 2) + grid.shape)
    if lost is not None:
        values[..., lost] = np.nan
    return Raster(values, grid, name=str(array.name or ""), attributes=attributes_of(array))
