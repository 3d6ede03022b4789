"""Faults and creases, as the links between neighbouring nodes that they cross."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats, Ints, Shape

# In cells. Lines are moved by this much, so that a node exactly on one has a definite side, and
# their open ends are lengthened by more, so that one drawn to the border still reaches it.
_NUDGE = np.array([1.0e-7, 1.618e-7])
_OVERSHOOT = 1e-5
_PAIRS_AT_ONCE = 2_000_000  # of a way and a segment: a few megabytes of booleans


class EdgeMask:
    """Marks on the links between neighbouring nodes: one boolean array for each axis.

    The array of an axis is one shorter than the grid along that axis. In two dimensions,
    `EdgeMask(down, right)` marks the link from (r, c) to (r + 1, c) by `down[r, c]`, and the link
    to (r, c + 1) by `right[r, c]`.
    """

    def __init__(self, *axes: ArrayLike) -> None:
        self.axes: tuple[Bools, ...] = tuple(np.array(marks, dtype=bool) for marks in axes)
        if not axes or any(marks.ndim != len(axes) for marks in self.axes):
            shapes = [marks.shape for marks in self.axes]
            raise InputError(f"an EdgeMask takes one array for each axis, not shapes {shapes}")
        self.shape: Shape = (self.axes[0].shape[0] + 1, *self.axes[0].shape[1:])
        found = [marks.shape for marks in self.axes]
        if found != (wanted := link_shapes(self.shape)):
            raise InputError(f"an EdgeMask for {self.shape} needs shapes {wanted}, not {found}")

    def __repr__(self) -> str:
        return f"EdgeMask({self.shape}, {sum(int(marks.sum()) for marks in self.axes)} marked)"


Lines: TypeAlias = EdgeMask | Sequence[ArrayLike] | Floats


def link_shapes(shape: Shape) -> list[Shape]:
    """The shape of the array of links along each axis."""
    return [(*shape[:axis], side - 1, *shape[axis + 1 :]) for axis, side in enumerate(shape)]


@dataclass(frozen=True, eq=False)
class Cuts:
    """`where[axis]` says how far along the link that leaves each node it is crossed, or is NaN.

    The last link along an axis is the seam of a periodic grid. `segments`, (k, 2 ends, 2), are
    kept if the cuts were drawn as polylines, in the plane of `first_axis` and the next.
    """

    where: tuple[Floats, ...]
    segments: Floats | None = None
    first_axis: int = 0

    def on_links(self, axis: int) -> Floats:
        """`where[axis]` without the seam."""
        return self.where[axis][(slice(None),) * axis + (slice(-1),)]

    @property
    def crossed(self) -> tuple[Bools, ...]:
        """The marks of an `EdgeMask`."""
        return tuple(~np.isnan(self.on_links(axis)) for axis in range(len(self.where)))

    def embedded(self, before: Shape, after: Shape) -> "Cuts":
        """The same cuts at every index of some further axes."""
        shape = (*before, *self.where[0].shape, *after)
        own = [part[(..., *[None] * len(after))] for part in self.where]
        parts = [np.full((), np.nan)] * len(before) + own + [np.full((), np.nan)] * len(after)
        where = tuple(np.broadcast_to(part, shape) for part in parts)
        return Cuts(where, self.segments, self.first_axis + len(before))

    def unrolled(self, margins: Ints) -> "Cuts":
        """The cuts of a periodic grid, on the open one that repeats it for these margins."""
        where = tuple(np.pad(part, np.column_stack([margins] * 2), "wrap") for part in self.where)
        shift = margins[self.first_axis : self.first_axis + 2]
        return Cuts(
            where, None if self.segments is None else self.segments + shift, self.first_axis
        )

    def __or__(self, other: "Cuts | None") -> "Cuts":
        if other is None or other is self:
            return self
        where = tuple(map(np.fmin, self.where, other.where))
        if self.segments is None or other.segments is None or self.first_axis != other.first_axis:
            return Cuts(where)
        both = np.unique(np.concatenate([self.segments, other.segments]), axis=0)
        return Cuts(where, both, self.first_axis)


def _side(start: Floats, stop: Floats, point: Floats) -> Bools:
    along, to_point = stop - start, point - start
    return np.asarray(along[..., 0] * to_point[..., 1] > along[..., 1] * to_point[..., 0])


def in_sight(starts: Floats, ends: Floats, segments: Floats) -> Bools:
    """Whether the way from each of (k, 2) starts to each of its (k, m, 2) ends meets no segment."""
    clear = np.ones(ends.shape[:2], np.bool_)
    low, high = np.minimum(starts, ends.min(axis=1)), np.maximum(starts, ends.max(axis=1))
    lowest, highest = segments.min(axis=1), segments.max(axis=1)
    batch = max(1, _PAIRS_AT_ONCE // max(len(segments), 1))
    for first in range(0, len(starts), batch):
        some = slice(first, first + batch)
        overlap = (high[some, None] >= lowest) & (low[some, None] <= highest)
        way, near = np.nonzero(overlap.all(axis=2))
        start, stop = starts[first + way, None], ends[first + way]
        one, other = segments[near, :1], segments[near, 1:]
        parts_the_ends = _side(one, other, start) != _side(one, other, stop)
        blocked = parts_the_ends & (_side(start, stop, one) != _side(start, stop, other))
        np.logical_and.at(clear, first + way, ~blocked)
    return clear


def _segments(name: str, lines: Sequence[ArrayLike] | Floats) -> Floats:
    segments = []
    for number, line in enumerate(lines):
        points = checks.floats(f"{name}[{number}]", line)
        if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
            raise InputError(
                f"{name} must be a list of polylines, each two or more (row, column) points, "
                f"but {name}[{number}] has shape {points.shape}"
            )
        points = points[np.r_[True, np.diff(points, axis=0).any(axis=1)]]
        if len(points) < 2:
            raise InputError(f"{name}[{number}] has no length")
        if (points[0] != points[-1]).any():
            for end, inner in ((0, 1), (-1, -2)):
                outwards = points[end] - points[inner]
                points[end] += _OVERSHOOT * outwards / np.hypot(*outwards)
        segments.append(np.stack([points[:-1], points[1:]], axis=1))
    return np.asarray(np.concatenate(segments) + _NUDGE)


def _crossings(segments: Floats, shape: Shape, axis: int, wraps: bool) -> Floats:
    across = 1 - axis
    ends = np.ceil(np.clip(np.sort(segments[:, :, across]), 0, shape[across])).astype(np.int64)
    counts = ends[:, 1] - ends[:, 0]
    line = np.repeat(ends[:, 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
    start, stop = np.repeat(segments, counts, axis=0).transpose(1, 2, 0)
    slope = (stop[axis] - start[axis]) / (stop[across] - start[across])
    position = start[axis] + slope * (line - start[across])
    unnudged = position - _NUDGE[axis] + slope * _NUDGE[across]
    inside = (position >= 0) & (position < shape[axis] - 1 + wraps)
    link = position[inside].astype(np.int64)
    where = np.full(shape, np.nan)
    (where.T if axis else where)[link, line[inside]] = np.clip(unnudged[inside] - link, 0, 1)
    return where


def _repeated(segments: Floats, periods: Floats) -> Floats:
    """The segments in every period from which they come near the grid."""
    near = []
    for period, along in zip(periods, segments.T, strict=True):
        first, last = np.floor(np.array([along.min(), along.max()]) / (period or np.inf))
        near.append(-period * np.arange(first - 1, last + 2) if period else [0.0])
    return np.concatenate([segments + shift for shift in itertools.product(*near)])


def as_cuts(
    name: str, lines: Lines | None, shape: Shape, periodic: Sequence[bool] = (False, False)
) -> Cuts | None:
    """Read an `EdgeMask`, polylines in two dimensions, or positions along a profile."""
    if isinstance(lines, EdgeMask):
        if lines.shape != shape:
            raise InputError(f"{name} marks a grid of shape {lines.shape}, not {shape}")
        seams = np.eye(len(shape), dtype=int)[:, :, None] * [0, 1]
        return Cuts(tuple(np.where(marks, 0.5, np.nan) for marks in map(np.pad, lines.axes, seams)))
    if lines is not None and not np.iterable(lines):
        raise InputError(f"{name} must be a list or an EdgeMask, not {lines!r}")
    if lines is None or len(lines) == 0:
        return None
    if len(shape) == 1:
        positions = checks.floats(name, lines).ravel()
        positions = positions % shape[0] if periodic[0] else positions
        positions = positions[(positions >= 0) & (positions < shape[0] - 1 + periodic[0])]
        where = np.full(shape[0], np.nan)
        where[positions.astype(np.int64)] = positions % 1
        return Cuts((where,))
    if len(shape) > 2:
        raise InputError(f"{name} in a volume must be given as an EdgeMask")
    segments = _repeated(_segments(name, lines), np.multiply(shape, periodic))
    return Cuts(tuple(_crossings(segments, shape, a, periodic[a]) for a in (0, 1)), segments)


def barriers(name: str, lines: Lines | None) -> Floats:
    """Faults or creases in the plane as (k, 2 ends, 2) segments, in grid positions."""
    if isinstance(lines, EdgeMask):
        down, right = (np.argwhere(marks)[:, None] for marks in lines.axes)
        return np.concatenate([down + [(0.5, -0.5), (0.5, 0.5)], right + [(-0.5, 0.5), (0.5, 0.5)]])  # noqa: RUF005
    cuts = as_cuts(name, lines, (1, 1))
    return np.empty((0, 2, 2)) if cuts is None or cuts.segments is None else cuts.segments
