"""Where a field lives, and how a position between its nodes is read from them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.cuts import Cuts
from mrf.linalg.entries import compact
from mrf.typing import Bools, Floats, Ints, Shape, Sparse

_ROUNDING = 1e-9  # cells
_PAIRS_AT_ONCE = 2_000_000


def window(array: Any, start: Sequence[int], extent: Sequence[int]) -> Any:
    """The block of an array from `start` on; a scalar stands for a constant array."""
    if np.ndim(array) == 0:
        return array
    return array[tuple(slice(low, low + size) for low, size in zip(start, extent, strict=True))]


def whole_boxes(
    shape: Shape, orders: Sequence[int], mask: Bools | None, cuts: Sequence[Cuts | None]
) -> Bools:
    """Where a box of `orders` links a side, placed by its first node, is inside and uncut."""
    places = [max(side - order, 0) for side, order in zip(shape, orders, strict=True)]
    whole = np.ones(places, np.bool_)
    crossed = [cut.crossed for cut in cuts if cut is not None]
    for node in np.ndindex(*(order + 1 for order in orders)):
        if mask is not None:
            whole &= window(mask, node, places)
        for axis in np.flatnonzero(np.less(node, orders)):
            for links in crossed:
                whole &= ~window(links[axis], node, places)
    return whole


def _side(start: Floats, stop: Floats, point: Floats) -> Bools:
    along, to_point = stop - start, point - start
    return np.asarray(along[..., 0] * to_point[..., 1] > along[..., 1] * to_point[..., 0])


def crosses(start: Floats, stop: Floats, one: Floats, other: Floats) -> Bools:
    """Whether the way from `start` to `stop` crosses the segment from `one` to `other`."""
    parts_the_ends = _side(one, other, start) != _side(one, other, stop)
    return np.asarray(parts_the_ends & (_side(start, stop, one) != _side(start, stop, other)))


def _in_sight(sites: Floats, nodes: Ints, segments: Floats) -> Bools:
    """Whether the straight way from each site to each of its nodes crosses no segment."""
    clear = np.ones(nodes.shape[:2], np.bool_)
    low, high = segments.min(axis=1) - 1, segments.max(axis=1) + 1
    batch = max(1, _PAIRS_AT_ONCE // len(segments))
    for first in range(0, len(sites), batch):
        some = sites[first : first + batch, None]
        site, near = np.nonzero(((some >= low) & (some <= high)).all(axis=2))
        site += first
        start, stop = sites[site, None], nodes[site].astype(np.float64)
        blocked = crosses(start, stop, segments[near, :1], segments[near, 1:])
        np.logical_and.at(clear, site, ~blocked)
    return clear


@dataclass(frozen=True, eq=False)
class Domain:
    """A grid with its mask and faults, or the nodes of a graph in their order."""

    shape: Shape
    mask: Bools | None = None
    faults: Cuts | None = None
    labels: tuple[Hashable, ...] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nodes(self) -> Sequence[Hashable]:
        """The graph's nodes, or else the indices of the grid: tuples unless it is flat."""
        if self.labels is not None:
            return self.labels
        return range(self.size) if len(self.shape) == 1 else list(np.ndindex(*self.shape))

    @cached_property
    def _index_of_label(self) -> dict[Hashable, int]:
        return {label: index for index, label in enumerate(self.labels or ())}

    def index(self, node: Any) -> int:
        """The flat index of one of `nodes()`."""
        try:
            if self.labels is not None:
                return self._index_of_label[node]
            return int(np.ravel_multi_index(tuple(np.atleast_1d(node)), self.shape))
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{node!r} is no node of this field, of shape {self.shape}") from None

    def positions(self, sites: Any) -> Floats:
        """Sites as a `(k, ndim)` array; those of a graph may be a list of its nodes."""
        if self.labels is not None and not (
            isinstance(sites, np.ndarray) and sites.shape[1:] == (1,)
        ):
            if all(isinstance(site, list) and len(site) == 1 for site in sites):
                return self.positions(np.array(sites, dtype=np.float64).reshape(-1, 1))
            nodes = (tuple(site) if isinstance(site, list | np.ndarray) else site for site in sites)
            return np.array([self.index(node) for node in nodes], dtype=np.float64)[:, None]
        positions = checks.floats("sites", sites)
        if positions.size == 0 or (positions.ndim == 1 and len(self.shape) == 1):
            positions = positions.reshape(-1, len(self.shape))
        if positions.ndim != 2 or positions.shape[1] != len(self.shape):
            raise InputError(
                f"sites on a grid of shape {self.shape} must have shape (k, {len(self.shape)}), "
                f"not {positions.shape}"
            )
        nearest = np.rint(positions)
        positions = np.where(np.abs(positions - nearest) < _ROUNDING, nearest, positions)
        if self.labels is not None and (positions != nearest).any():
            raise InputError(
                "sites on a graph must be its nodes, or whole positions in list(graph)"
            )
        return positions

    def interpolator(self, positions: Floats) -> Sparse:
        """Multilinear weights from each position's own side of the faults; none if it has none."""
        last = np.array(self.shape) - 1
        on_grid = ((positions >= 0) & (positions <= last)).all(axis=1)
        cells = np.clip(np.floor(positions), 0, np.maximum(last - 1, 0)).astype(np.int64)
        nodes, weights = self._multilinear(positions, cells)
        if self.mask is not None or self.faults is not None:
            between = np.count_nonzero(positions % 1, axis=1) > 0
            broken = np.flatnonzero(on_grid & ~self._whole_cells[tuple(cells.T)])
            weights[broken] *= self._usable(positions[broken], nodes[broken], weights[broken])
            total = weights[broken].sum(axis=1, keepdims=True)
            weights[broken] /= np.where(total > 0, total, 1)
            lopsided = broken[between[broken] & (total[:, 0] > 0) & (total[:, 0] < 1 - _ROUNDING)]
            self._extrapolate(positions, lopsided, nodes, weights)
        weights[~on_grid] = 0
        columns = np.ravel_multi_index(tuple(nodes.reshape(-1, last.size).T), self.shape)
        starts = np.arange(len(positions) + 1) * self._corners.shape[0]
        matrix = sparse.csr_array((weights.ravel(), columns, starts), (len(positions), self.size))
        matrix.eliminate_zeros()
        return compact(matrix)

    def checked_interpolator(self, positions: Floats) -> Sparse:
        """`interpolator`, refusing a position that has no nodes to be read from."""
        matrix = self.interpolator(positions)
        if (lost := np.flatnonzero(np.diff(matrix.indptr) == 0)).size:
            position = positions[lost[0]]
            on_grid = ((position >= 0) & (position <= np.array(self.shape) - 1)).all()
            cause = (
                "outside the mask or between faults, in the grid" if on_grid else "outside the grid"
            )
            raise InputError(
                f"site {lost[0]}, at {tuple(position.tolist())}, lies {cause} of shape "
                f"{self.shape} ({lost.size} of {len(positions)} sites have no nodes near them)"
            )
        return matrix

    @cached_property
    def _corners(self) -> Ints:
        return np.array(list(np.ndindex(*(min(side, 2) for side in self.shape))))

    @cached_property
    def _whole_cells(self) -> Bools:
        return whole_boxes(self.shape, self._corners[-1].tolist(), self.mask, [self.faults])

    def _multilinear(self, positions: Floats, cells: Ints) -> tuple[Ints, Floats]:
        within = (positions - cells)[:, None]
        weights = np.where(self._corners, within, 1 - within).prod(axis=2)
        return cells[:, None] + self._corners, weights

    def _usable(self, positions: Floats, nodes: Ints, weights: Floats) -> Bools:
        usable = np.ones(weights.shape, np.bool_)
        if self.faults is not None and self.faults.segments is not None:
            usable = _in_sight(positions, nodes, self.faults.segments)
        elif self.faults is not None:
            usable = self._linked(positions, nodes, self.faults)
        return usable if self.mask is None else usable & self.mask[tuple(np.moveaxis(nodes, 2, 0))]

    def _linked(self, positions: Floats, nodes: Ints, faults: Cuts) -> Bools:
        """The corners that uncut links join to the one on the position's side of each cut."""
        within = positions - nodes[:, 0]
        threshold = (
            np.nan_to_num(faults.where[0][nodes[:, 0]], nan=0.5) if within.shape[1] == 1 else 0.5
        )
        linked = ((within > threshold)[:, None] == self._corners).all(axis=2)
        crossed = faults.crossed
        step = self._corners[None] - self._corners[:, None]
        links = np.argwhere((np.abs(step).sum(axis=2) == 1) & (step.sum(axis=2) == 1))
        for _ in self._corners[1:]:
            for low, high in links:
                intact = ~crossed[step[low, high].argmax()][tuple(nodes[:, low].T)]
                reached = intact & (linked[:, low] | linked[:, high])
                linked[:, [low, high]] |= reached[:, None]
        return np.asarray(linked)

    def _extrapolate(self, positions: Floats, which: Ints, nodes: Ints, weights: Floats) -> None:
        """Read these positions from a whole cell at their nearest usable node, to keep planes."""
        anchors = nodes[which, weights[which].argmax(axis=1)]
        cells = anchors[:, None] - self._corners
        clipped = np.clip(cells, 0, np.array(self._whole_cells.shape) - 1)
        whole = self._whole_cells[tuple(np.moveaxis(clipped, 2, 0))] & (cells == clipped).all(
            axis=2
        )
        distance = np.square(positions[which, None] - cells - 0.5).sum(axis=2)
        chosen = cells[np.arange(which.size), np.where(whole, distance, np.inf).argmin(axis=1)]
        found = whole.any(axis=1)
        nodes[which[found]], weights[which[found]] = self._multilinear(
            positions[which[found]], chosen[found]
        )

    def joined(self, other: "Domain") -> "Domain":
        """The domain of the sum of two fields."""
        if self.shape != other.shape:
            raise InputError(f"cannot add fields of shapes {self.shape} and {other.shape}")
        if self.labels and other.labels and self.labels != other.labels:
            raise InputError("cannot add fields whose graphs list different nodes")
        if self.mask is not None and other.mask is not None and (self.mask != other.mask).any():
            raise InputError("cannot add fields with different masks")
        mask = other.mask if self.mask is None else self.mask
        return Domain(self.shape, mask, self.faults or other.faults, self.labels or other.labels)


def as_mask(mask: Any, shape: Shape) -> Bools | None:
    """A private copy of a mask that is True inside the domain, or None if all of it is."""
    if mask is None:
        return None
    inside = np.array(mask)
    if inside.shape != shape or not np.isin(inside, (0, 1)).all():
        raise InputError(
            f"mask must be booleans of shape {shape}, not {inside.dtype} of shape {inside.shape}"
        )
    if not inside.any():
        raise InputError("mask is False everywhere, so the field has no nodes")
    return None if inside.all() else inside.astype(np.bool_)
