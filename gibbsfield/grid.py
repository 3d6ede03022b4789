"""Grids on the map: where each (row, column) lies, and rasters of values on them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.runtime.extras import import_extra
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats

Region: TypeAlias = tuple[float, float, float, float]  # west, east, south, north

LONGITUDE_LATITUDE = "EPSG:4326"
_PLAIN = (1.0, 0.0, -0.5, 0.0, 1.0, -0.5)


@lru_cache
def parse_crs(crs: str) -> Any:
    """The rasterio CRS that an authority code, WKT or a PROJ string names."""
    import rasterio

    text = crs.strip()
    try:
        with rasterio.Env():
            # Not `from_user_input`, which would open a path or a URL found in a file.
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


def reproject(
    x: Floats, y: Floats, source: str | None, target: str | None
) -> tuple[Floats, Floats]:
    """Move coordinates from one CRS to another. If either is unknown, they stay as they are."""
    if source is None or target is None or source == target:
        return x, y
    from rasterio import warp

    ends = parse_crs(source), parse_crs(target)
    try:
        moved = np.array(warp.transform(*ends, x, y), dtype=float)
    except Exception as error:  # GDAL's errors have no public base class.
        raise InputError(f"the coordinates cannot be moved to the grid's CRS: {error}") from None
    if not np.isfinite(moved).all():
        raise InputError("some coordinates lie outside the area that the grid's CRS covers")
    return moved[0], moved[1]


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
    return np.asarray(x - 360 * np.round((x - centre) / 360))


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
    """

    shape: tuple[int, int]
    transform: tuple[float, ...] | None = None
    crs: str | None = None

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
        """The six numbers of the transform, for a plain array too."""
        return self.transform or _PLAIN

    @property
    def geographic(self) -> bool:
        """Whether x and y are degrees of longitude and latitude."""
        return is_geographic(self.crs)

    @property
    def rotated(self) -> bool:
        """Whether rows and columns run at an angle to the map's axes."""
        return bool(self.affine[1] or self.affine[3])

    @property
    def region(self) -> Region:
        """The (west, east, south, north) extremes of the nodes."""
        rows, columns = self.shape
        x, y = self.to_map([(0, 0), (0, columns - 1), (rows - 1, 0), (rows - 1, columns - 1)])
        return float(x.min()), float(x.max()), float(y.min()), float(y.max())

    @property
    def x(self) -> Floats:
        """The x of each column."""
        return self._axis(self.shape[1], self.affine[0], self.affine[2])

    @property
    def y(self) -> Floats:
        """The y of each row."""
        return self._axis(self.shape[0], self.affine[4], self.affine[5])

    def _axis(self, count: int, step: float, edge: float) -> Floats:
        if self.rotated:
            raise InputError("a rotated grid has no x and y axes; keep it as a GeoTIFF")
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

    def to_map(self, sites: ArrayLike) -> tuple[Floats, Floats]:
        """The (x, y) of positions given as (..., 2) rows and columns."""
        a, b, c, d, e, f = self.affine
        row, column = np.moveaxis(np.asarray(sites, dtype=float), -1, 0)
        return c + (a + b) / 2 + a * column + b * row, f + (d + e) / 2 + d * column + e * row

    def to_sites(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The (..., 2) rows and columns of map coordinates. Longitudes may be off by a turn."""
        a, b, c, d, e, f = self.affine
        west, east, south, north = self.region
        across, up = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        if self.geographic:
            across = across - 360 * np.round((across - (west + east) / 2) / 360)
        across, up = across - c, up - f
        sites = np.stack([a * up - d * across, e * across - b * up], -1) / (a * e - b * d) - 0.5
        # A point that was written down on a node lands exactly on it.
        slack = _rounding(
            max(map(abs, (west, east, south, north))), min(math.hypot(a, d), math.hypot(b, e))
        )
        nodes = np.round(sites) + 0.0
        return np.asarray(np.where(np.abs(sites - nodes) <= slack, nodes, sites))

    def contains(self, sites: Floats) -> Bools:
        """Which positions lie in a cell, that is at most half a cell beyond the outer nodes."""
        return np.asarray(((sites >= -0.5) & (sites <= np.array(self.shape) - 0.5)).all(axis=-1))

    def window(self, rows: slice, columns: slice) -> "Grid":
        """The grid of ``values[rows, columns]``."""
        a, b, _, d, e, _ = self.affine
        down, along = range(self.shape[0])[rows], range(self.shape[1])[columns]
        x, y = self.to_map((down.start - down.step / 2, along.start - along.step / 2))
        transform = a * along.step, b * down.step, float(x), d * along.step, e * down.step, float(y)
        return Grid((len(down), len(along)), transform, self.crs)

    def north_up(self) -> tuple[slice, slice]:
        """The slices of rows and columns that put north at the top and west on the left."""
        if self.transform is None or self.rotated:
            return slice(None), slice(None)
        return (
            slice(None, None, -1 if self.transform[4] > 0 else None),
            slice(None, None, -1 if self.transform[0] < 0 else None),
        )

    def matches(self, other: "Grid") -> bool:
        """Whether the nodes coincide to a hundredth of a cell, if both say where they are."""
        if self.shape != other.shape or self.transform is None or other.transform is None:
            return self.shape == other.shape
        corners = np.array([(0, 0), (0, self.shape[1]), (self.shape[0], 0)])
        x, y = reproject(*other.to_map(corners), other.crs, self.crs)
        return bool(np.abs(self.to_sites(x, y) - corners).max() < 0.01)

    def __repr__(self) -> str:
        size = "{} x {}".format(*self.shape)
        if self.transform is None:
            return f"Grid({size})"
        extent = "x {:.10g} to {:.10g}, y {:.10g} to {:.10g}".format(*self.region)
        name = self.crs.split('"')[1] if self.crs and '"' in self.crs else self.crs
        return f"Grid({size}, {extent}, {name or 'no CRS'})"


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Raster:
    """Values on a `Grid`: (rows, columns) or (bands, rows, columns), with NaN for no data."""

    values: Floats
    grid: Grid

    def __init__(self, values: ArrayLike, grid: Grid | None = None) -> None:
        is_plain = type(values) is np.ndarray and values.dtype == np.float64
        array = np.asarray(values) if is_plain else checks.floats("values", values, missing=True)
        if array.ndim not in (2, 3) or array.size == 0:
            raise InputError(f"a raster is ([bands,] rows, columns), not of shape {array.shape}")
        grid = grid or Grid((array.shape[-2], array.shape[-1]))
        if array.shape[-2:] != grid.shape:
            raise InputError(f"values of shape {array.shape} do not fit a grid of {grid.shape}")
        object.__setattr__(self, "values", array)
        object.__setattr__(self, "grid", grid)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype=dtype, copy=copy)

    @property
    def bands(self) -> Floats:
        """The values as (bands, rows, columns), even if there is one band."""
        return self.values.reshape(-1, *self.grid.shape)

    def north_up(self) -> "Raster":
        """The same values at the same places, with north at the top and west on the left."""
        rows, columns = self.grid.north_up()
        if rows.step is None and columns.step is None:
            return self
        return Raster(self.values[..., rows, columns], self.grid.window(rows, columns))

    def to_xarray(self, name: str = "z") -> Any:
        """An `xarray.DataArray` with CF coordinates, and its CRS in ``spatial_ref``."""
        xarray = import_extra("xarray", "netcdf", "conversion to xarray")
        grid = self.grid
        x_attributes, y_attributes = {"axis": "X"}, {"axis": "Y"}
        if grid.geographic:
            x_attributes |= {"standard_name": "longitude", "units": "degrees_east"}
            y_attributes |= {"standard_name": "latitude", "units": "degrees_north"}
        coordinates: dict[str, Any] = {}
        if grid.transform is not None:
            coordinates = {"x": ("x", grid.x, x_attributes), "y": ("y", grid.y, y_attributes)}
        dimensions = ("band", "y", "x")[-self.values.ndim :]
        array = xarray.DataArray(self.values, coordinates, dimensions, name)
        if grid.crs is not None:
            array.coords["spatial_ref"] = (), 0, {"crs_wkt": parse_crs(grid.crs).to_wkt()}
            array.encoding["grid_mapping"] = "spatial_ref"
        return array

    def __repr__(self) -> str:
        known = self.values[np.isfinite(self.values)]
        bands = f"{len(self.values)} bands, " if self.values.ndim == 3 else ""
        span = f"{known.min():.6g} to {known.max():.6g}, " if known.size else ""
        return f"Raster({bands}{span}{self.values.size - known.size:,} void, on {self.grid})"
