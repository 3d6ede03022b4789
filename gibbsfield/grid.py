"""Grids on the map: where each (row, column) lies, and rasters of values on them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gibbsfield.coordinates.labels import Labels
from gibbsfield.coordinates.nodes import Nodes
from gibbsfield.coordinates.systems import (
    LONGITUDE_LATITUDE,
    crs_name,
    is_geographic,
    nearest_turn,
    parse_crs,
    reproject,
    unwrap_longitudes,
)
from mrf import checks
from mrf.errors import InputError
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats

__all__ = [
    "LONGITUDE_LATITUDE",
    "Grid",
    "Raster",
    "is_geographic",
    "parse_crs",
    "reproject",
    "unwrap_longitudes",
]

Region: TypeAlias = tuple[float, float, float, float]  # west, east, south, north

METRES_A_DEGREE = 111_195.0  # on a sphere of the Earth's mean radius
_PLAIN = (1.0, 0.0, -0.5, 0.0, 1.0, -0.5)


def _rounding(coordinate: float, step: float) -> float:
    """The share of a cell that is lost in writing down coordinates of this size."""
    return 1e-9 + 8 * math.ulp(coordinate) / step


@dataclass(frozen=True, repr=False)
class Grid:
    """A lattice of nodes on the map. Each node is the centre of a cell.

    Parameters
    ----------
    shape : (rows, columns)
    transform : six numbers (a, b, c, d, e, f), optional
        As in rasterio: the corner of a cell is at ``x = a column + b row + c`` and
        ``y = d column + e row + f``. Without it the grid is a plain array: x is the column, y is
        the row, and row 0 is drawn at the top.
    crs : str, optional
        An authority code such as ``"EPSG:32632"``, or WKT.
    nodes : optional
        In place of a transform, where a curvilinear or unevenly spaced grid's nodes are.
    labels : optional
        The coordinates of the NetCDF variable or `DataArray` that it came from, for its results.
    """

    shape: tuple[int, int]
    transform: tuple[float, ...] | None = None
    crs: str | None = None
    nodes: Nodes | None = field(default=None, kw_only=True)
    labels: Labels | None = field(default=None, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        shape = checks.grid_shape(self.shape)
        if len(shape) != 2:
            raise InputError(f"a map grid has rows and columns, not the shape {shape}")
        object.__setattr__(self, "shape", shape)
        if self.transform is not None:
            six = checks.floats("transform", tuple(self.transform)[:6]).tolist()
            if len(six) != 6 or not 0 < abs(six[0] * six[4] - six[1] * six[3]) < math.inf:
                raise InputError(f"transform must be six numbers that give cells an area: {six}")
            object.__setattr__(self, "transform", tuple(six))
        if self.crs is not None:
            object.__setattr__(self, "crs", str(self.crs))
            is_geographic(self.crs)

    @classmethod
    def from_region(
        cls, region: ArrayLike, spacing: Any, crs: str | None = None, bytes_per_node: float = 8
    ) -> "Grid":
        """The north-up grid with nodes on the west and south edges that covers `region`.

        `region` is (west, east, south, north), and `spacing` a number or (dx, dy).

        Raises
        ------
        TooLargeError
            If work that takes `bytes_per_node` would not fit in memory.
        """
        edges = checks.floats("region", region)
        if edges.shape != (4,):
            raise InputError(f"region must be (west, east, south, north), not {region!r}")
        west, east, south, north = edges.tolist()
        dx, dy = checks.spacing(np.squeeze(spacing).tolist(), 2).tolist()
        if east < west and is_geographic(crs):
            east += 360
        if east < west or north < south:
            raise InputError(f"region must be (west, east, south, north), not {edges.tolist()}")
        height, width = (north - south) / dy, (east - west) / dx
        require_memory(
            (height + 1) * (width + 1) * bytes_per_node,
            f"a grid of {height + 1:,.0f} x {width + 1:,.0f} nodes",
            "choose a wider spacing or a smaller region",
        )
        rows = 1 + max(0, math.ceil(height - _rounding(max(abs(south), abs(north)), dy)))
        columns = 1 + max(0, math.ceil(width - _rounding(max(abs(west), abs(east)), dx)))
        return cls((rows, columns), (dx, 0, west - dx / 2, 0, -dy, south + (rows - 0.5) * dy), crs)

    @property
    def affine(self) -> tuple[float, ...]:
        """The six numbers of the transform, for a plain array too; or those that fit `nodes`."""
        return self.transform or (self.nodes.affine if self.nodes else _PLAIN)

    @property
    def on_map(self) -> bool:
        """Whether it says where its nodes are, which a plain array does not."""
        return self.transform is not None or self.nodes is not None

    @property
    def geographic(self) -> bool:
        """Whether x and y are degrees of longitude and latitude."""
        return is_geographic(self.crs)

    @property
    def rotated(self) -> bool:
        """Whether rows and columns run at an angle to the map's axes."""
        return bool(self.affine[1] or self.affine[3])

    @property
    def _corners(self) -> Floats:
        return np.array(list(product(*((0, side - 1) for side in self.shape))), float)

    @property
    def region(self) -> Region:
        """The (west, east, south, north) extremes of the nodes."""
        x, y = (self.nodes.x, self.nodes.y) if self.nodes else self.to_map(self._corners)
        return float(x.min()), float(x.max()), float(y.min()), float(y.max())

    @property
    def x(self) -> Floats:
        """The x of each column."""
        even = self._axis(self.shape[1], self.affine[0], self.affine[2])
        return self.nodes.x[0].copy() if self.nodes else even

    @property
    def y(self) -> Floats:
        """The y of each row."""
        even = self._axis(self.shape[0], self.affine[4], self.affine[5])
        return self.nodes.y[:, 0].copy() if self.nodes else even

    def _axis(self, count: int, step: float, edge: float) -> Floats:
        if self.rotated:
            kind, home = ("curvilinear", "NetCDF") if self.nodes else ("rotated", "a GeoTIFF")
            raise InputError(f"a {kind} grid has no x and y axes; keep it as {home}")
        return (edge + step / 2) + step * np.arange(count, dtype=np.float64)

    @property
    def x_scale(self) -> float:
        """The length of a unit of x in units of y: cos(middle latitude) in degrees, or else 1."""
        if not self.geographic:
            return 1.0
        south, north = self.region[2:]
        if abs(south + north) >= 180:
            raise InputError(f"latitudes {south:g} to {north:g} are off the globe; check the CRS")
        return math.cos(math.radians((south + north) / 2))

    @property
    def cell_size(self) -> tuple[float, float]:
        """The distances between rows and between columns, in the units of y."""
        a, b, _, d, e, _ = self.affine
        return math.hypot(b * self.x_scale, e), math.hypot(a * self.x_scale, d)

    @property
    def ground_cell(self) -> tuple[float, float]:
        """`cell_size`, in metres where the map is in degrees."""
        rows, columns = self.cell_size
        unit = METRES_A_DEGREE if self.geographic else 1.0
        return unit * rows, unit * columns

    def to_map(self, sites: ArrayLike) -> tuple[Floats, Floats]:
        """The (x, y) of positions given as (..., 2) rows and columns."""
        if self.nodes:
            return self.nodes.to_map(np.asarray(sites, dtype=float))
        a, b, c, d, e, f = self.affine
        row, column = np.moveaxis(np.asarray(sites, dtype=float), -1, 0)
        return c + (a + b) / 2 + a * column + b * row, f + (d + e) / 2 + d * column + e * row

    def to_sites(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The (..., 2) rows and columns of map coordinates. Longitudes may be off by a turn."""
        across = np.asarray(x, dtype=float)
        if self.geographic:
            across = nearest_turn(across, sum(self.region[:2]) / 2)
        return self.to_sites_unwrapped(across, np.asarray(y, dtype=float))

    def to_sites_unwrapped(self, x: Floats, y: Floats) -> Floats:
        """`to_sites` with longitudes as they are, so that a line stays in one piece."""
        a, b, c, d, e, f = self.affine
        across, up = x - c, y - f
        if self.nodes:
            sites = self.nodes.to_sites(x, y)
        else:
            sites = np.stack([a * up - d * across, e * across - b * up], -1) / (a * e - b * d) - 0.5
        # A point that was written down on a node lands exactly on it.
        slack = _rounding(max(map(abs, self.region)), min(math.hypot(a, d), math.hypot(b, e)))
        nodes = np.round(sites) + 0.0
        return np.asarray(np.where(np.abs(sites - nodes) <= slack, nodes, sites))

    def contains(self, sites: Floats) -> Bools:
        """Which positions lie in a cell, that is at most half a cell beyond the outer nodes."""
        return np.asarray(((sites >= -0.5) & (sites <= np.array(self.shape) - 0.5)).all(axis=-1))

    def window(self, rows: slice, columns: slice) -> "Grid":
        """The grid of ``values[rows, columns]``."""
        a, b, _, d, e, _ = self.affine
        down, along = range(self.shape[0])[rows], range(self.shape[1])[columns]
        shape = len(down), len(along)
        is_whole = self.labels is not None and shape == self.shape
        labels = self.labels.flipped(down.step, along.step) if self.labels and is_whole else None
        if self.nodes:
            return Grid(
                shape, None, self.crs, nodes=self.nodes.window(rows, columns), labels=labels
            )
        x, y = self.to_map((down.start - down.step / 2, along.start - along.step / 2))
        transform = a * along.step, b * down.step, float(x), d * along.step, e * down.step, float(y)
        return Grid(shape, transform, self.crs, labels=labels)

    def north_up(self) -> tuple[slice, slice]:
        """The slices of rows and columns that put north at the top and west on the left."""
        if not self.on_map or self.rotated:
            return slice(None), slice(None)
        return (
            slice(None, None, -1 if self.affine[4] > 0 else None),
            slice(None, None, -1 if self.affine[0] < 0 else None),
        )

    def upright(self) -> "Grid":
        """The same nodes, with north at the top and west on the left."""
        flips = self.north_up()
        return self.window(*flips) if any(flip.step for flip in flips) else self

    @property
    def circles_the_globe(self) -> bool:
        """Whether the last column adjoins the first."""
        step, columns = abs(self.affine[0]), self.shape[1]
        is_round = columns > 2 and abs(step * columns - 360) < 0.1 * step
        return self.geographic and not self.rotated and is_round

    def matches(self, other: "Grid") -> bool:
        """Whether the nodes coincide to a hundredth of a cell, if both say where they are."""
        if self.shape != other.shape or not (self.on_map and other.on_map):
            return self.shape == other.shape
        is_bent = self.nodes or other.nodes
        sites = np.argwhere(np.ones(self.shape, bool)) if is_bent else self._corners
        x, y = reproject(*other.to_map(sites), other.crs, self.crs, strict=False)
        own_x, own_y = self.to_map(sites)
        x = nearest_turn(x, own_x) if self.geographic or other.geographic else x
        a, b, _, d, e, _ = self.affine
        return bool(np.abs(np.linalg.inv([[a, b], [d, e]]) @ [x - own_x, y - own_y]).max() < 0.01)

    def __repr__(self) -> str:
        size = "{} x {}".format(*self.shape)
        size += (" curvilinear" if self.rotated else " uneven") if self.nodes else ""
        if not self.on_map:
            return f"Grid({size})"
        extent = "x {:.10g} to {:.10g}, y {:.10g} to {:.10g}".format(*self.region)
        return f"Grid({size}, {extent}, {crs_name(self.crs)})"


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Raster:
    """Values on a `Grid`: (rows, columns) or (bands, rows, columns), with NaN for no data.

    `name` and `attributes`, such as ``units``, say what they are. Files and plots keep them.
    """

    values: Floats
    grid: Grid
    name: str
    attributes: dict[str, Any]

    def __init__(
        self,
        values: ArrayLike,
        grid: Grid | None = None,
        *,
        name: str = "",
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        is_plain = type(values) is np.ndarray and values.dtype == np.float64
        array = np.asarray(values) if is_plain else checks.floats("values", values, missing=True)
        if array.ndim not in (2, 3) or array.size == 0:
            raise InputError(f"a raster is ([bands,] rows, columns), not of shape {array.shape}")
        grid = grid or Grid((array.shape[-2], array.shape[-1]))
        if array.shape[-2:] != grid.shape:
            raise InputError(f"values of shape {array.shape} do not fit a grid of {grid.shape}")
        object.__setattr__(self, "values", array)
        object.__setattr__(self, "grid", grid)
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "attributes", dict(attributes or {}))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)

    @property
    def bands(self) -> Floats:
        """The values as (bands, rows, columns), even if there is one band."""
        return self.values.reshape(-1, *self.grid.shape)

    @property
    def source(self) -> str:
        """How the values were made, on one line: the attribute of that name, or nothing."""
        return " ".join(str(self.attributes.get("source", "")).split())

    def north_up(self) -> "Raster":
        """The same values at the same places, with north at the top and west on the left."""
        rows, columns = self.grid.north_up()
        if rows.step is None and columns.step is None:
            return self
        return replace(
            self, values=self.values[..., rows, columns], grid=self.grid.window(rows, columns)
        )

    def to_xarray(self, name: str = "z") -> Any:
        """An `xarray.DataArray` with CF coordinates, and its CRS in ``spatial_ref``.

        On the grid of a `DataArray` it has that array's coordinates and order of axes.
        """
        labels = Labels.for_xarray(self.grid)
        return labels.to_xarray({name: (self.values, self.attributes, labels.bands(self.values))})[
            name
        ]

    def __repr__(self) -> str:
        known = self.values[np.isfinite(self.values)]
        bands = f"{len(self.values)} bands, " if self.values.ndim == 3 else ""
        span = f"{known.min():.6g} to {known.max():.6g}, " if known.size else ""
        return f"Raster({bands}{span}{self.values.size - known.size:,} void, on {self.grid})"
