"""Labelled arrays and data frames, as the rasters, points and places that tasks work on."""

import sys
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from gibbsfield.coordinates import axes, labelled, reconcile
from gibbsfield.coordinates.labelled import is_labelled
from gibbsfield.coordinates.labels import Labels
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.arrays import ArrayTable
from gibbsfield.formats.tables.points import Points, points_of
from gibbsfield.formats.tables.sources import Source, table_of_shapes
from gibbsfield.formats.vectors import geojson
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError


def as_raster(what: str, data: Any, name: str | None = None) -> Raster:
    """A `Raster`, a `DataArray` by its labels, or a plain array."""
    if is_labelled(data):
        return labelled.as_raster(what, data, name)
    return data if isinstance(data, Raster) else Raster(data)


def as_grid(what: str, like: Any) -> Grid:
    """A `Grid`, or that of a `Raster`, a `DataArray` or a `Dataset`."""
    if isinstance(like, Grid | Raster):
        return like if isinstance(like, Grid) else like.grid
    if not is_labelled(like):
        raise InputError(
            f"{what} must be a Grid, a Raster or a DataArray, not {type(like).__name__}"
        )
    dataset, array = _any_array(like, 2)
    grid = labelled.grid_of(what, dataset, array, True, any_levels=True)[0]
    return replace(grid, labels=Labels.of(grid).of_the_map())


def _any_array(data: Any, least: int) -> tuple[Any, Any]:
    """The dataset and one of its arrays; or, if it has only coordinates, one that spans them."""
    if not hasattr(data, "data_vars"):
        return data.coords.to_dataset(), data
    for name in sorted(labelled.gridded(data, least), key=lambda name: -data[name].ndim):
        return data, data[name]
    nothing = tuple(data.sizes), np.broadcast_to(0, tuple(data.sizes.values()))
    return data, data.assign(_nothing=nothing)["_nothing"]


def as_mask(mask: Any, grid: Grid) -> Any:
    """A labelled mask or a `Raster` at the nodes of `grid`; anything else as it is."""
    if not (is_labelled(mask) or isinstance(mask, Raster)):
        return mask
    return reconcile.mask_on("the mask", as_raster("the mask", mask), grid)


def _pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def _column(series: Any) -> Any:
    if getattr(series.dtype, "tz", None) is not None:
        return series.dt.tz_convert(None).to_numpy()
    is_numeric = series.dtype.kind in "iuf"
    return series.to_numpy(np.float64, na_value=np.nan) if is_numeric else series.to_numpy()


def _of_data_frame(what: str, frame: Any) -> Source | None:
    frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
    if hasattr(frame, "__geo_interface__"):
        shapes, _, empty = geojson.shapes_of(what, [frame.__geo_interface__])
        if empty:
            raise InputError(f"{what}: {empty} of the rows have no geometry; drop them")
        return table_of_shapes(what, shapes, frame.crs and frame.crs.to_wkt(), True)
    if not any(isinstance(name, str) for name in frame.columns):
        return None  # a matrix
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    if not frame.columns.is_unique or not len(frame):
        raise InputError(f"{what}: the data frame is empty, or has two columns of one name")
    columns = {str(name): _column(frame[name]) for name in frame.columns}
    is_wide = len(columns) > 16 and not names.find_coordinates(list(columns))
    return None if is_wide else Source(ArrayTable(what, columns))


def _stations(what: str, data: Any) -> tuple[Source, Any] | None:
    """The table of an array whose x and y share their dimensions, and an array that spans it."""
    dataset, array = _any_array(data, 1)
    pair = axes.positions(dataset, array) or axes.positions(dataset, array, False)
    if pair is None or len({*pair[0].dims, *pair[1].dims}) > 1:
        return None
    positions, crs = labelled.station_positions(what, dataset, array, pair)
    own = {key: pair[0].variable.copy(data=values) for key, values in positions.items()}
    if not hasattr(data, "data_vars"):
        own[str(array.name if array.name and array.name not in own else "value")] = array.variable
    for name, variable in dataset.variables.items():
        is_other = name not in (pair[0].name, pair[1].name, *pair[0].dims, *own)
        if is_other and variable.ndim and set(variable.dims) <= set(array.dims):
            own[str(name)] = variable
    columns = {key: v.set_dims(dict(array.sizes)).to_numpy().ravel() for key, v in own.items()}
    return Source(ArrayTable(what, columns), crs, True), array


def as_table(what: str, data: Any) -> tuple[Source, Any] | None:
    """A data frame or labelled stations as a table, and the labels of its rows; else None."""
    if is_labelled(data):
        return _stations(what, data)
    source = _of_data_frame(what, data) if _pandas(data) else None
    return source and (source, data.index)


def table_points(
    data: Any, value: str | None, error: str | None = None, further: Collection[str] = ()
) -> Points | None:
    """The points of a data frame or of labelled stations, row for row; None for anything else."""
    if (found := as_table("the data", data)) is None:
        return None
    said = getattr(data, "attrs", {})
    if is_labelled(data) and not hasattr(data, "data_vars"):
        value = found[0].table.names[2]
    points = points_of(found[0], value, error=error, nodata=np.nan, further=further, keep=True)
    if is_labelled(data) and hasattr(data, "data_vars") and points.name in data:
        said = data[points.name].attrs
    return replace(points, units=str(said.get("units", points.units)))
