"""Lines and polygons on a grid. Each wraps as a whole, in either convention of longitude."""

import warnings
from collections.abc import Sequence

import numpy as np

from gibbsfield.coordinates.reconcile import Located, require_together
from gibbsfield.coordinates.systems import (
    LONGITUDE_LATITUDE,
    fits_degrees,
    is_geographic,
    nearest_turn,
    reproject,
    same_crs,
)
from gibbsfield.grid import Grid
from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats

_SEAM = 270  # degrees: an edge that seems longer goes the short way, across the seam
_STRAIGHT, _HALVINGS = 0.05, 8  # of a cell: how far a reprojected edge may stray from its chord


def in_one_piece(line: Floats) -> Floats:
    """A line in degrees without a jump at the seam. An edge of a whole turn is meant as it is."""
    steps = np.diff(line[:, 0], prepend=line[0, 0])
    is_whole = np.abs(np.abs(steps) - 360) < 1e-6
    jumps = np.where((np.abs(steps) > _SEAM) & ~is_whole, 360 * np.round(steps / 360), 0)
    return np.column_stack([line[:, 0] - np.cumsum(jumps), line[:, 1]])


def crs_of(parts: Sequence[Floats], declared: str | None, crs: str | None) -> str | None:
    """That of GeoJSON which declares none.

    It is in degrees by its standard, but is often written in the map's own coordinates. So it is
    taken as degrees only if it fits them and the map's system is known.
    """
    fits = fits_degrees(*np.concatenate(parts)[:, :2].T)
    return declared or (LONGITUDE_LATITUDE if crs and fits and not is_geographic(crs) else None)


def moved(what: str, lines: Sequence[Floats], crs: str | None, target: str | None) -> list[Floats]:
    """The vertices of lines in another CRS."""
    x, y = np.concatenate(lines)[:, :2].T
    try:
        vertices = np.column_stack(reproject(x, y, crs, target))
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    return np.split(vertices, np.cumsum([len(line) for line in lines[:-1]], dtype=int))


def lines_in(what: str, lines: Sequence[Floats], crs: str | None, grid: Grid) -> list[Floats]:
    """Lines in the grid's coordinates, with more vertices where reprojection bends an edge."""
    x, y = np.concatenate(lines)[:, :2].T
    require_together(Located.of("the grid", grid), Located(what, x, y, crs), doubts=False)
    lines = [in_one_piece(line) if is_geographic(crs) else line[:, :2] for line in lines]
    if crs is None or grid.crs is None or same_crs(crs, grid.crs):
        return lines
    for _ in range(_HALVINGS):
        halved = [np.insert(v, range(1, len(v)), (v[1:] + v[:-1]) / 2, axis=0) for v in lines]
        strays = [
            np.hypot(*(v[1::2] - (v[2::2] + v[:-1:2]) / 2).T) > _STRAIGHT * min(grid.cell_size)
            for v in moved(what, halved, crs, grid.crs)
        ]
        if not any(map(np.any, strays)):
            break
        lines = [
            np.delete(v, 1 + 2 * np.flatnonzero(~s), 0) for v, s in zip(halved, strays, strict=True)
        ]
    return moved(what, lines, crs, grid.crs)


def turns_on(line: Floats, grid: Grid) -> list[Floats]:
    """A line in the grid's coordinates, on each turn of longitude where it meets the grid."""
    if not grid.geographic:
        return [line]
    line, (west, east, _, _) = in_one_piece(line), grid.region
    low, high = line[:, 0].min(), line[:, 0].max()
    turns = np.arange(np.ceil((west - high) / 360), np.floor((east - low) / 360) + 1)[:3]
    nearest = np.round((west + east - low - high) / 720)
    return [line + np.array([360 * turn, 0]) for turn in (turns if turns.size else [nearest])]


def _closed_at_a_pole(ring: Floats) -> Floats:
    """A ring that goes once round the globe holds the nearer pole."""
    ring = in_one_piece(np.vstack([ring, ring[:1]]))
    if abs(ring[-1, 0] - ring[0, 0]) < 180:
        return ring
    pole = np.copysign(91.0, ring[:, 1].mean())
    return np.vstack([ring, (ring[-1, 0], pole), (ring[0, 0], pole)])


def _even_odd(ring: Floats, x: Floats, y: Floats) -> Bools:
    """The positions, sorted by y, that have an odd number of edges to their left."""
    inside, ends = np.zeros(len(x), np.bool_), np.roll(ring, -1, axis=0)
    spans = np.sort(np.searchsorted(y, [ring[:, 1], ends[:, 1]], "right"), axis=0)
    for edge in np.flatnonzero(spans[0] < spans[1]):
        (x0, y0), (x1, y1), span = ring[edge], ends[edge], slice(*spans[:, edge])
        inside[span] ^= x[span] >= x0 + (y[span] - y0) * (x1 - x0) / (y1 - y0)
    return inside


def inside_polygons(
    what: str, polygons: Sequence[Sequence[Floats]], crs: str | None, grid: Grid
) -> Bools:
    """Which nodes are inside polygons and not in their holes.

    The nodes are moved to the polygons' system, where the edges are straight. That is exact for
    any projection and any grid, which rasterising in the grid's system is not.
    """
    corners = np.concatenate([ring for rings in polygons for ring in rings])
    require_together(
        Located.of("the grid", grid), Located(what, corners[:, 0], corners[:, 1], crs), False
    )
    nodes = grid.to_map(np.argwhere(np.ones(grid.shape, np.bool_)))
    x, y = reproject(*nodes, grid.crs, crs, strict=False)
    order = np.argsort(y, kind="stable")
    x, y, inside = x[order], y[order], np.zeros(len(x), np.bool_)
    in_degrees, is_doubtful = is_geographic(crs or grid.crs), False
    for rings in polygons:
        outer = _closed_at_a_pole(rings[0][:, :2]) if in_degrees else rings[0]
        band = slice(*np.searchsorted(y, [outer[:, 1].min(), outer[:, 1].max()], "right"))
        own = np.zeros(len(x[band]), np.bool_)
        for given in rings:
            ring, across = given[:, :2], x[band]
            if in_degrees:
                ring = _closed_at_a_pole(ring)
                is_doubtful |= bool(
                    given[:, 0].min() < -90 and np.ptp(ring[:, 0]) < np.ptp(given[:, 0]) - 90
                )
                west = ring[:, 0].min()
                across = np.where(
                    (across < west) | (across >= west + 360),
                    nearest_turn(across, west + 180 - 1e-9),
                    across,
                )
            own ^= _even_odd(ring, across, y[band])
        inside[order[band]] |= own
    if is_doubtful and np.ptp(x[np.isfinite(x)]) > _SEAM:
        message = f"{what}: edges that span over {_SEAM} degrees were taken to cross 180 degrees"
        warnings.warn(message, InputWarning, stacklevel=3)
    return inside.reshape(grid.shape)
