"""The nodes of a curvilinear or unevenly spaced grid, each with its own coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gibbsfield.coordinates.systems import nearest_turn
from mrf.typing import Floats

_NEWTON_STEPS = 6  # from the nearest node; each doubles the digits
_NEARLY_EVEN = 0.15  # of a cell's side: the distortion of a country's usual map projection


@dataclass(frozen=True, eq=False, repr=False)
class Nodes:
    """(rows, columns) arrays `x` and `y`, which are bilinear between nodes and linear beyond."""

    x: Floats
    y: Floats
    in_degrees: bool

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Nodes) and np.array_equal([self.x, self.y], [other.x, other.y])

    def __hash__(self) -> int:
        return hash(self.x.shape)

    def window(self, rows: slice, columns: slice) -> "Nodes":
        return Nodes(self.x[rows, columns], self.y[rows, columns], self.in_degrees)

    @cached_property
    def affine(self) -> tuple[float, ...]:
        """The transform with the mean steps and the mean position."""
        six: list[float] = []
        for values in (self.x, self.y):
            down, along = (
                float(np.diff(values, axis=axis).mean()) if values.shape[axis] > 1 else 0.0
                for axis in (0, 1)
            )
            rows, columns = values.shape
            six += [along, down, float(values.mean()) - (along * columns + down * rows) / 2]
        a, b, c, d, e, f = six
        return (a, b, c, d, e, f) if a * e - b * d else (a or d or 1.0, 0, c, 0, e or b or 1.0, f)

    @cached_property
    def nearly_even(self) -> bool:
        """Whether all cells are so like the mean one that they can be worked on as equal."""
        a, b, _, d, e, _ = self.affine
        inverse = np.linalg.inv([[b, a], [e, d]])
        for axis in (0, 1):
            steps = inverse @ np.diff([self.x, self.y], axis=axis + 1).reshape(2, -1)
            if np.abs(steps - np.eye(2)[:, [axis]]).max(initial=0) > _NEARLY_EVEN:
                return False
        return True

    def _cells(self, sites: Floats) -> tuple[Floats, Floats, Floats]:
        """(2, ...) coordinates, and their derivatives by row and by column."""
        last = np.array(self.x.shape) - 1
        first = np.floor(np.nan_to_num(sites)).clip(0, np.maximum(last - 1, 0)).astype(int)
        (i, j), (k, m), (s, t) = (
            np.moveaxis(part, -1, 0) for part in (first, np.minimum(first + 1, last), sites - first)
        )
        corners = np.array([[v[i, j], v[i, m], v[k, j], v[k, m]] for v in (self.x, self.y)])
        if self.in_degrees:
            corners[0] = nearest_turn(corners[0], corners[0, 0])
        p, q, r, u = np.moveaxis(corners, 1, 0)
        top, bottom = p + t * (q - p), r + t * (u - r)
        return top + s * (bottom - top), bottom - top, (1 - s) * (q - p) + s * (u - r)

    def to_map(self, sites: Floats) -> tuple[Floats, Floats]:
        x, y = self._cells(sites)[0]
        return x, y

    def _in_space(self, x: Floats, y: Floats) -> Floats:
        if not self.in_degrees:
            return np.column_stack([x.ravel(), y.ravel()])
        east, north = np.radians([x.ravel(), y.ravel()])
        ring = np.cos(north)
        return np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._in_space(self.x, self.y))

    def to_sites(self, x: Floats, y: Floats) -> Floats:
        wanted = np.array(np.broadcast_arrays(x, y))
        nearest = self._tree.query(self._in_space(*np.nan_to_num(wanted)))[1]
        start = np.column_stack(np.unravel_index(nearest, self.x.shape))
        sites = start.reshape(*wanted.shape[1:], 2).astype(float)
        for _ in range(_NEWTON_STEPS):
            at, down, along = self._cells(sites)
            off = wanted - at
            if self.in_degrees:
                off[0] = nearest_turn(off[0], 0.0)
            area = down[0] * along[1] - down[1] * along[0]
            steps = off[0] * along[1] - off[1] * along[0], down[0] * off[1] - down[1] * off[0]
            sites += np.stack(steps, -1) / np.where(area == 0, np.inf, area)[..., None]
        return sites
