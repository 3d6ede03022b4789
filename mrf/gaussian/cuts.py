"""Faults and creases, as the links between neighbouring nodes that they cross."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Bools, Floats, Shape

# In cells. Lines are moved by this much, so that a node exactly on one has a definite side, and
# their open ends are lengthened by more, so that one drawn to the border still reaches it.
_NUDGE = np.array([1.0e-7, 1.618e-7])
_OVERSHOOT = 1e-5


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


@dataclass(frozen=True)
class Cuts:
    """`where[axis]` says how far along each link it is crossed, or NaN where it is not."""

    where: tuple[Floats, ...]
    segments: Floats | None = None  # (k, 2 ends, 2), if they were drawn as polylines

    @property
    def crossed(self) -> tuple[Bools, ...]:
        return tuple(~np.isnan(fractions) for fractions in self.where)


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


def _crossings(segments: Floats, shape: Shape, axis: int) -> Floats:
    across = 1 - axis
    ends = np.ceil(np.clip(np.sort(segments[:, :, across]), 0, shape[across])).astype(np.int64)
    counts = ends[:, 1] - ends[:, 0]
    line = np.repeat(ends[:, 1] - np.cumsum(counts), counts) + np.arange(counts.sum())
    start, stop = np.repeat(segments, counts, axis=0).transpose(1, 2, 0)
    slope = (stop[axis] - start[axis]) / (stop[across] - start[across])
    position = start[axis] + slope * (line - start[across])
    unnudged = position - _NUDGE[axis] + slope * _NUDGE[across]
    inside = (position >= 0) & (position < shape[axis] - 1)
    link = position[inside].astype(np.int64)
    where = np.full(link_shapes(shape)[axis], np.nan)
    (where.T if axis else where)[link, line[inside]] = np.clip(unnudged[inside] - link, 0, 1)
    return where


def as_cuts(name: str, lines: Lines | None, shape: Shape) -> Cuts | None:
    """Read an `EdgeMask`, polylines in two dimensions, or positions along a profile."""
    if isinstance(lines, EdgeMask):
        if lines.shape != shape:
            raise InputError(f"{name} marks a grid of shape {lines.shape}, not {shape}")
        return Cuts(tuple(np.where(marks, 0.5, np.nan) for marks in lines.axes))
    if lines is not None and not np.iterable(lines):
        raise InputError(f"{name} must be a list or an EdgeMask, not {lines!r}")
    if lines is None or len(lines) == 0:
        return None
    if len(shape) == 1:
        positions = checks.floats(name, lines).ravel()
        positions = positions[(positions >= 0) & (positions < shape[0] - 1)]
        where = np.full(shape[0] - 1, np.nan)
        where[positions.astype(np.int64)] = positions % 1
        return Cuts((where,))
    if len(shape) == 3:
        raise InputError(f"{name} in a volume must be given as an EdgeMask")
    segments = _segments(name, lines)
    return Cuts((_crossings(segments, shape, 0), _crossings(segments, shape, 1)), segments)
