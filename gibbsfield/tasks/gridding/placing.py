"""The inputs of `interpolate` in any of their forms, brought into one system of coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gibbsfield.coordinates import reconcile
from gibbsfield.coordinates.labelled import is_labelled
from gibbsfield.coordinates.reconcile import Located
from gibbsfield.formats.tables import names
from gibbsfield.formats.tables.points import (
    Places,
    Points,
    pairs_of,
    places_of,
    with_crs,
    with_pair,
)
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.inputs import columns, complete_rows
from gibbsfield.tasks.labelled_inputs import as_grid, as_raster, as_table, table_points
from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats


def systems_of(what: str, given: Points | Places | Raster | Grid) -> list[Located]:
    """An input in each system that it has coordinates in."""
    if isinstance(given, Points | Places):
        return pairs_of(what, given)
    grids = reconcile.grids_of(given if isinstance(given, Grid) else given.grid)
    return [Located.of(what, grid) for grid in grids]


def _in_system(given: Any, number: int) -> Any:
    if isinstance(given, Grid):
        return reconcile.grids_of(given)[number]
    if isinstance(given, Raster):
        return replace(given, grid=reconcile.grids_of(given.grid)[number])
    return with_pair(given, number)


def _region(region: Any) -> list[Located]:
    edges = checks.floats("region", () if region is None else region)
    return [Located("the region", edges[:2], edges[2:])] if edges.shape == (4,) else []


def in_one_system(
    data: Points | Raster,
    crs: str | None,
    where: Places | Grid | None,
    region: Any,
    others: Sequence[Located] = (),
) -> tuple[Any, Any]:
    """The data in the CRS stated, and they and `where` each by the columns that match the rest."""
    if isinstance(data, Points):
        data = with_crs("the data", data, crs)
    elif crs is not None:
        data = replace(data, grid=reconcile.grid_with_crs("the data", data.grid, crs))
    partners = [] if where is None else [systems_of("", where)]
    partners += [[other] for other in (*_region(region), *others)]
    if not partners and isinstance(data, Raster):
        return data, None
    chosen = reconcile.matching(systems_of("", data), partners)
    return _in_system(data, chosen[0]), where and _in_system(where, chosen[1])


@dataclass(frozen=True)
class Placed:
    """The arguments of `interpolate`, in the few forms that it works on.

    `rows` labels the places for xarray, and `attributes` say what the values are.
    """

    data: Points | Raster
    errors: Any
    at: Places | None
    grid: Grid | None
    guide: Raster | None
    further: dict[str, Any]
    covariates: dict[str, Any]
    rows: Any
    attributes: dict[str, Any]


def _places(at: Any, further: list[str]) -> tuple[Places, Any]:
    if isinstance(at, Places):
        return at, None
    if table := as_table("the places", at):
        return places_of(table[0], further=further, keep=True), table[1]
    if is_labelled(at):
        raise InputError("at must hold places; for values on this array's grid, give it as grid")
    rows = None
    if isinstance(at, tuple | list) and len(at) == 2 and all(map(is_labelled, at)):
        at = at[0].broadcast_like(at[1]), at[1].broadcast_like(at[0])
        at, rows = (at[0], at[1].transpose(*at[0].dims)), at[0]
    x, y = columns("at (x, y)", at, 2)
    return Places(x, y), rows


def _by_name(name: str, given: Any, data: Points | Raster, at: Places | None) -> Any:
    """Values at the data and where the surface is wanted; either may name a column."""

    def own(part: Any, table: Mapping[str, Floats], what: str) -> Any:
        if isinstance(part, str) and part not in table:
            raise InputError(f"{name}: {what} have no column {part!r}; give its values there")
        if is_labelled(part) and part.ndim > 1 and as_table(name, part) is None:
            return as_raster(name, part)
        return table[part] if isinstance(part, str) else part

    if isinstance(given, str):
        given = given, given
    if not isinstance(given, tuple | list) or len(given) != 2:
        return own(given, {}, "")
    at_data = own(given[0], data.columns if isinstance(data, Points) else {}, "the data")
    return at_data, own(given[1], at.numbers if at else {}, "the places or the grid")


def placed(
    data: Any,
    *,
    value: str | None,
    crs: str | None,
    errors: Any,
    at: Any,
    grid: Any,
    region: Any,
    guide: Any,
    further: Mapping[str, Any],
    covariates: Any,
) -> Placed:
    """See `interpolate`. Raises `InputError` for inputs that cannot be the same place."""
    covariates = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(covariates, Mapping):
        covariates = {name: name for name in covariates or ()}
    pairs = [(v, v) if isinstance(v, str) else v for v in (*further.values(), *covariates.values())]
    named = [
        [
            pair[side]
            for pair in pairs
            if isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[side], str)
        ]
        for side in (0, 1)
    ]
    is_xarray = is_labelled(data)
    error, errors = (errors, None) if isinstance(errors, str) else (None, errors)
    if points := table_points(data, value, error, named[0]):
        data = points
    elif error or (value and not is_xarray):
        raise InputError("value and errors can name only the columns of a data frame or a Dataset")
    else:
        is_table = isinstance(data, tuple | Points)
        data = complete_rows(data)[0] if is_table else as_raster("the data", data, value)
    places, rows = (None, None) if at is None else _places(at, named[1])
    rows = range(len(places.x)) if places and rows is None and (is_xarray or points) else rows
    further, covariates = (
        {name: _by_name(name, given, data, places) for name, given in group.items()}
        for group in (further, covariates)
    )
    if is_labelled(guide):
        guide = as_raster("the guide", guide)
    elif guide is not None and not isinstance(guide, Raster):
        guide = None
    parts = [(n, p) for n, v in covariates.items() for p in (v if isinstance(v, tuple) else [v])]
    maps = [
        Located.of(name, part.grid)
        for name, part in (*parts, ("the guide", guide))
        if isinstance(part, Raster) and part.grid.on_map
    ]
    where = places or (None if grid is None else as_grid("grid", grid))
    data, where = in_one_system(data, crs, where, region, () if where else maps)
    own = systems_of("the data", data)[-1]
    wanted = [] if where is None else systems_of("the places" if places else "the grid", where)[-1:]
    for other in wanted + _region(region):
        reconcile.require_together(own, other)
    for other in maps:
        reconcile.require_together(own if own.crs or not wanted else wanted[0], other, doubts=False)
    attributes = attributes_of(data)
    at, grid = (where, None) if places else (None, where)
    return Placed(data, errors, at, grid, guide, further, covariates, rows, attributes)


def attributes_of(data: Points | Raster) -> dict[str, Any]:
    """What the values are, in the words of the CF conventions."""
    if isinstance(data, Raster):
        return data.attributes
    said = {"long_name": names.with_units(data.name)[0], "units": data.units}
    return {key: text for key, text in said.items() if text and text != "z"}


def guide_on(guide: Raster, grid: Grid) -> Floats:
    """A guide's (rows, columns, channels) at the nodes of a grid."""
    return np.moveaxis(reconcile.raster_on("the guide", guide, grid, "a guide"), 0, -1)


def even_grid(grid: Grid, is_filled: bool, needs_cells: bool) -> Grid:
    """The grid to work on. Nodes that are far from evenly spaced become places on a regular one."""
    if needs_cells:
        reconcile.warn_if_uneven("the grid", grid)
    if grid.nodes is None or needs_cells or (is_filled and grid.nodes.nearly_even):
        return grid
    (west, east, south, north), (rows, across) = grid.region, grid.shape
    dx, dy = (east - west) / max(across - 1, 1), (north - south) / max(rows - 1, 1)
    dx, dy = dx or dy, dy or dx
    return Grid(grid.shape, (dx, 0, west - dx / 2, 0, -dy, north + dy / 2), grid.crs)


def sites_between(sites: Floats, grid: Grid, other: Grid) -> Floats:
    """Positions on one grid as positions on another in the same system."""
    return sites if other is grid else other.to_sites(*grid.to_map(sites))
