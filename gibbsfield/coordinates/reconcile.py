"""The one place where two inputs are brought into the same coordinates, or found to differ.

Where both systems are known, positions are reprojected. Where one is not, they are taken to be the
same, unless the numbers say that they cannot be.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gibbsfield.coordinates.systems import (
    LONGITUDE_LATITUDE,
    crs_name,
    fits_degrees,
    is_geographic,
    nearest_turn,
    reproject,
    same_crs,
    unwrap_longitudes,
)
from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError, InputWarning
from mrf.typing import Floats

_APART = 0.5  # of the data's diagonal: a gap that is no longer a margin around them
_AGREE = 0.02  # of that diagonal: two pairs of columns this close differ only by rounding
_SAMPLED = 2000  # positions that stand for all, when extents are compared
_FAR_FROM_DEGREES = 3600  # projected coordinates are rarely below ten turns


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)


@dataclass(frozen=True, eq=False)
class Located:
    """Positions in one system, and what to call them in a message."""

    what: str
    x: Floats
    y: Floats
    crs: str | None = None

    @classmethod
    def of(cls, what: str, grid: Grid) -> "Located":
        """A lattice of positions all over a grid."""
        rows, columns = (np.linspace(0, side - 1, 25) for side in grid.shape)
        return cls(what, *grid.to_map(np.array(list(product(rows, columns)))), grid.crs)

    def few(self) -> "Located":
        """Some of the known positions, with the outermost."""
        x, y = (part[np.isfinite(self.x + self.y)] for part in (self.x, self.y))
        kept = np.arange(0, len(x), max(len(x) // _SAMPLED, 1))
        kept = np.append(kept, [x.argmin(), x.argmax(), y.argmin(), y.argmax()]) if x.size else kept
        return replace(self, x=x[kept], y=y[kept])

    def __str__(self) -> str:
        x, y = self.x[np.isfinite(self.x)], self.y[np.isfinite(self.y)]
        extent = f"x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to {y.max():.8g}"
        return f"{self.what} ({extent}, {crs_name(self.crs)})"


def _is_apart(one: Located, other: Located) -> bool:
    """Whether `other` is well clear of `one`. Both are `few`."""
    x, y = reproject(other.x, other.y, other.crs, one.crs, strict=False)
    x, y, own = x[np.isfinite(x)], y[np.isfinite(x)], one.x
    if not x.size:
        return True
    if is_geographic(one.crs or other.crs):
        own, x = unwrap_longitudes(own), unwrap_longitudes(x)
        x = x + 360 * np.round((own.min() + own.max() - x.min() - x.max()) / 720)
    gaps = [max(a.min() - b.max(), b.min() - a.max(), 0) for a, b in ((own, x), (one.y, y))]
    if math.hypot(*gaps) <= _APART * np.hypot(np.ptp(own), np.ptp(one.y)):
        return False
    if one.crs is None or other.crs is None or same_crs(one.crs, other.crs):
        return True
    # A wide area has few positions in a small one's projection, so look from its side too.
    x, y = reproject(one.x, one.y, one.crs, other.crs, strict=False)
    x = nearest_turn(x, other.x.mean()) if is_geographic(other.crs) else x
    return not (
        (other.x.min() <= x) & (x <= other.x.max()) & (other.y.min() <= y) & (y <= other.y.max())
    ).any()


def objection(data: Located, other: Located) -> tuple[int, str]:
    """Why two inputs are not the same place: 2 if they cannot be, 1 if it is doubtful, or 0."""
    data, other = data.few(), other.few()
    if not (data.x.size and other.x.size):
        return 0, ""
    advice = "give the CRS of the data (--crs), or both in the same coordinates"
    for known, unknown in ((data, other), (other, data)):
        if (
            unknown.crs is None
            and is_geographic(known.crs)
            and not fits_degrees(unknown.x, unknown.y)
        ):
            advice += "; or are x and y swapped?" * fits_degrees(unknown.y, unknown.x)
            return 2, f"degrees against other units: {known} and {unknown}; {advice}"
    if not _is_apart(data, other):
        return 0, ""
    for small, large in ((data, other), (other, data)):
        is_large = np.hypot(large.x, large.y).min() > _FAR_FROM_DEGREES
        if small.crs is None and fits_degrees(small.x, small.y) and is_large:
            return (
                2,
                f"{small} and {large} do not overlap, and the first look like degrees; {advice}",
            )
    is_swapped = not _is_apart(data, replace(other, x=other.y, y=other.x))
    hint = "are x and y swapped in one?" if is_swapped else "check their coordinates"
    return 1, f"{data} and {other} do not overlap; {hint}"


def require_together(data: Located, other: Located, doubts: bool = True) -> None:
    """Refuse inputs that cannot be the same place, and warn of those that are far apart."""
    level, message = objection(data, other)
    if level == 2:
        raise InputError(message)
    if level and doubts:
        _warn(message)


def _misfit(pairs: Sequence[Located], chosen: int, other: Located) -> int:
    """`objection`; and a pair of unknown system is wrong if the other pair places it elsewhere."""
    own = pairs[chosen]
    if own.crs is None and other.crs is not None and pairs[-1].crs is not None:
        step = max(len(own.x) // _SAMPLED, 1)
        x, y = reproject(pairs[-1].x[::step], pairs[-1].y[::step], pairs[-1].crs, other.crs, False)
        off = np.hypot(x - own.x[::step], y - own.y[::step])
        extent = np.hypot(np.ptp(own.few().x), np.ptp(own.few().y))
        if not (off <= _AGREE * extent).mean() > 0.5 * np.isfinite(off).mean():
            return 3
    return objection(own, other)[0]


def matching(data: Sequence[Located], others: Sequence[Sequence[Located]]) -> list[int]:
    """Which pair of columns to take of the data, and then of each of the others."""
    if all(len(pairs) == 1 for pairs in (data, *others)):
        return [0] * (1 + len(others))
    choices = []
    for own in range(len(data)):
        found = [
            min(
                (max(_misfit(data, own, other), _misfit(pairs, at, data[own])), at)
                for at, other in enumerate(pairs)
            )
            for pairs in others
        ]
        choices.append((sum(level for level, _ in found), [own, *(at for _, at in found)]))
    return min(choices)[1]


def stated_crs(own: Located, given: str | None) -> str | None:
    """The CRS of an input for which the user states one."""
    if given is None or same_crs(own.crs, given):
        return given or own.crs
    few = own.few()
    if not few.x.size:
        return given
    if is_geographic(given) and not fits_degrees(few.x, few.y):
        raise InputError(f"{few} cannot be degrees, but the CRS {crs_name(given)} says so")
    if is_geographic(own.crs) and not is_geographic(given):
        raise InputError(
            f"{few} are degrees, but the CRS {crs_name(given)} is projected. It describes the data "
            "and moves nothing; for a map in that system, give a grid in it (--like)"
        )
    if own.crs not in (None, LONGITUDE_LATITUDE):
        _warn(f"{few} are taken to be in {crs_name(given)} instead, and are not moved")
    return given


def grids_of(grid: Grid) -> list[Grid]:
    """A grid of longitudes and latitudes, after any axes that it has in an unknown projection."""
    planar = grid.labels.planar if grid.labels and grid.geographic else None
    if planar is None or grid.labels is None or not planar.on_map:
        return [grid]
    return [replace(planar, labels=replace(grid.labels, crs=None, planar=None)), grid]


def grid_with_crs(what: str, grid: Grid, given: str) -> Grid:
    """`stated_crs` for a grid."""
    grid = grid if is_geographic(given) else grids_of(grid)[0]
    grid = replace(grid, crs=stated_crs(Located.of(what, grid), given))
    return replace(grid, nodes=grid.nodes and replace(grid.nodes, in_degrees=grid.geographic))


def sites_on(own: Located, grid: Grid, strict: bool = True) -> Floats:
    """The (..., 2) rows and columns of positions on a grid, whatever their CRS and turn."""
    try:
        x, y = reproject(own.x, own.y, own.crs, grid.crs, strict)
    except InputError as error:
        raise InputError(f"{own.what}: {error}") from None
    if grid.crs is None and is_geographic(own.crs):
        x = nearest_turn(x, sum(grid.region[:2]) / 2)
    return grid.to_sites(x, y)


def sampled(raster: Raster, own: Located, nearest: bool = False) -> Floats:
    """(bands, positions): bilinear between known cells; NaN where they weigh under a quarter."""
    from scipy.ndimage import map_coordinates

    sites = sites_on(own, raster.grid, strict=False)
    inside = raster.grid.contains(sites)
    found, at = np.full((len(raster.bands), len(sites)), np.nan), sites[inside].T
    at[0] = at[0].clip(0, raster.grid.shape[0] - 1)
    mode = "grid-wrap" if raster.grid.circles_the_globe else "nearest"
    for row, band in zip(found, raster.bands, strict=True):
        total, weight = (
            map_coordinates(part, at, order=0 if nearest else 1, mode=mode)
            for part in (np.nan_to_num(band), 1.0 * ~np.isnan(band))
        )
        row[inside] = np.divide(
            total, weight, out=np.full(len(total), np.nan), where=weight >= 0.25
        )
    return found


def _nodes(what: str, grid: Grid) -> Located:
    return Located(what, *grid.to_map(np.argwhere(np.ones(grid.shape, np.bool_))), grid.crs)


def _rearranged(raster: Raster, grid: Grid) -> Floats | None:
    """The bands on `grid`, if it has the same nodes in any direction or turn of longitude."""
    own = raster.grid
    if not (own.on_map and grid.on_map):
        return raster.north_up().bands if own.shape == grid.shape else None
    if own == grid:
        return raster.bands
    turned = raster.north_up()
    if grid.upright().matches(turned.grid):
        return turned.bands[:, *grid.north_up()]
    if sorted(own.shape) == sorted(grid.shape):
        sites = sites_on(_nodes("the grid", grid), own, strict=False)
        if own.contains(sites).all() and np.abs(sites - sites.round()).max() < 0.01:
            return raster.bands[:, *sites.round().astype(int).T].reshape(-1, *grid.shape)
    return None


def raster_on(what: str, raster: Raster, grid: Grid, role: str, nearest: bool = False) -> Floats:
    """The bands of a mask or a guide at the nodes of `grid`; NaN beyond the raster."""
    grid = grid if raster.grid.crs else grids_of(grid)[0]
    if (same := _rearranged(raster, grid)) is not None:
        return same
    message = f"{what} is on {raster.grid}, but {role} must be on {grid}"
    if not (raster.grid.on_map and grid.on_map):
        raise InputError(message)
    require_together(Located.of("the grid", grid), Located.of(what, raster.grid), doubts=False)
    nodes = _nodes("the grid", grid)
    beyond = np.count_nonzero(~raster.grid.contains(sites_on(nodes, raster.grid, strict=False)))
    if beyond == len(nodes.x):
        raise InputError(f"{message}, or overlap it")
    if beyond:
        _warn(f"{what} does not reach {beyond:,} of the grid's {len(nodes.x):,} nodes")
    return sampled(raster, nodes, nearest).reshape(-1, *grid.shape)


def mask_on(what: str, raster: Raster, grid: Grid) -> Floats:
    """A mask's levels at the nodes of `grid`: the largest of its bands in the nearest cell."""
    levels = Raster(np.fmax.reduce(np.abs(raster.bands)), raster.grid)
    return np.asarray(raster_on(what, levels, grid, "the mask", nearest=True)[0])


def frame_on(what: str, raster: Raster, grid: Grid, first: str) -> Floats:
    """Frames on the grid of the `first`. Only those in another known CRS are resampled."""
    if (same := _rearranged(raster, grid)) is not None:
        return same
    if not (raster.grid.crs and grid.crs) or same_crs(raster.grid.crs, grid.crs):
        raise InputError(f"{what} is on {raster.grid}, but {first} is on {grid}")
    _warn(f"{what} is in {crs_name(raster.grid.crs)}; its nearest cells are taken on {grid}")
    return raster_on(what, raster, grid, "a frame", nearest=True)


def warn_if_uneven(what: str, grid: Grid) -> None:
    """For methods that work on rows and columns."""
    if grid.nodes and not grid.nodes.nearly_even:
        _warn(f"{what}: its coordinates are unevenly spaced, and the cells are treated as equal")
