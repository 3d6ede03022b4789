"""Rasters as text tables: a matrix of values, or a row of x, y and value for each node."""

import re
from pathlib import Path

import numpy as np

from gibbsfield.formats.rasters.nodata import to_floats
from gibbsfield.formats.source import PathLike, require_room
from gibbsfield.formats.tables.columns import TextTable, write_table
from gibbsfield.formats.tables.points import read_points
from gibbsfield.formats.tables.sources import open_table
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError
from mrf.typing import Floats, Ints

_MOST_ATTRIBUTES = 16  # a table with no header and more columns is a matrix; set by trial
_NUMBERED = re.compile(r"[VX]?(\d+)")


def _matrix_columns(table: TextTable) -> tuple[list[int], bool] | None:
    """If the table is a matrix: its columns of values, and whether its first row numbers them."""
    dialect = table.dialect
    heads = dialect.names or dialect.sample[0][1]
    skip = int(not _NUMBERED.fullmatch(heads[0]) and (dialect.names is not None or not heads[0]))
    numbers = [int(found[1][:9]) if (found := _NUMBERED.fullmatch(h)) else -1 for h in heads[skip:]]
    counts = len(numbers) > 3 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    if counts and (dialect.names is not None or skip):
        return list(range(skip, dialect.width)), dialect.names is None
    if dialect.names is None and dialect.width > _MOST_ATTRIBUTES:
        return list(range(dialect.width)), False
    return None


def is_matrix(path: PathLike, start: str) -> bool:
    """Whether a table that starts so holds a matrix, as R, pandas and NumPy write one."""
    try:
        return _matrix_columns(TextTable(path, start[: start.rfind("\n") + 1 or None])) is not None
    except InputError:
        return False


def read_text_grid(path: PathLike, value: str | None, nodata: float | None) -> Raster:
    """Read a matrix, or points that lie on a lattice."""
    table = open_table(path).table
    if matrix := _matrix_columns(table):
        columns, is_numbered = matrix
        return Raster(to_floats(path, table.read(columns).numbers[is_numbered:], nodata))
    points = read_points(path, value, nodata=nodata)
    (west, dx, column), (south, dy, row) = (_lattice(path, axis) for axis in (points.x, points.y))
    shape = int(row.max()) + 1, int(column.max()) + 1
    require_room(path, shape)
    values = np.full(shape, np.nan)
    values[-1 - row, column] = points.values
    if np.isfinite(values).sum() < len(row) or len(row) < 0.05 * values.size:
        raise InputError(f"{path} holds scattered or repeated points, not a raster")
    transform = dx, 0, west - dx / 2, 0, -dy, south + (shape[0] - 0.5) * dy
    return Raster(values, Grid(shape, transform, points.crs))


def _lattice(path: PathLike, coordinates: Floats) -> tuple[float, float, Ints]:
    distinct = np.unique(coordinates)
    gaps = np.diff(distinct)
    if gaps.size and gaps.max() < 1e6 * gaps.min():
        step = np.ptp(distinct) / np.round(gaps / gaps.min()).sum()
        position = (coordinates - distinct[0]) / step
        if np.abs(position - np.round(position)).max() < 0.02:
            return float(distinct[0]), float(step), np.round(position).astype(np.intp)
    raise InputError(f"{path} holds scattered points, not a raster")


def write_text_grid(path: Path, raster: Raster) -> None:
    """Write a row for each node: x, y, then z, or z1, z2, ... for several bands.

    A .csv has a header and empty cells for voids. An .xyz has neither, as GMT and GDAL expect.
    """
    x, y = raster.grid.to_map(np.argwhere(np.ones(raster.grid.shape, dtype=bool)))
    bands = raster.bands.reshape(len(raster.bands), -1)
    if path.suffix.lower() == ".xyz":
        with path.open("w", encoding="ascii", newline="\n") as file:
            for row in np.vstack([x, y, bands]).T.reshape(*raster.grid.shape, -1):
                nodes = (" ".join(map(repr, node)) + "\n" for node in row.tolist())
                file.write("".join(nodes).replace("nan", "NaN"))
        return
    names = ["z"] if raster.values.ndim == 2 else [f"z{n + 1}" for n in range(len(bands))]
    write_table(path, {"x": x, "y": y, **dict(zip(names, bands, strict=True))})
