"""The working lattice on which a problem is solved as a Gaussian field.

It is finer than the output grid where that is too coarse for the data, reaches beyond it so that
the free edges do not show, and leaves out the parts of a raster that are far from any void.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gibbsfield.tasks.gridding.problem import Problem
from mrf.fitting.groups import usual_gap
from mrf.fitting.model import SurfaceModel
from mrf.gaussian.cuts import as_cuts
from mrf.gaussian.domain import Domain
from mrf.gaussian.priors import membrane
from mrf.typing import Bools, Floats, Ints

_CELLS_A_GAP = 5
_REFINED_NODES = 250_000  # refinement stops here
_EXTRA_NODES = 1_500_000  # and coarsening starts here, if the margins have doubled the grid
_MARGIN = 4  # mean gaps between data
_LEAST_COLLAR = 14  # cells of a raster around its voids
_NEAREST_DATA = 100  # count, however far from the targets they are


@dataclass(frozen=True, eq=False)
class Lattice:
    """Nodes at `corner + step * index` in the positions of the problem's grid."""

    problem: Problem
    corner: Floats
    step: Floats
    shape: tuple[int, int]
    mask: Bools | None = None

    @property
    def cell(self) -> Floats:
        return self.problem.cell * self.step

    @property
    def nodes(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(self.mask.sum())

    def positions(self, sites: Floats) -> Floats:
        """Positions on this lattice; those just beyond its outer nodes are moved onto them."""
        inside = ((sites - self.corner) / self.step).clip(0, np.subtract(self.shape, 1))
        return Domain(self.shape).positions(inside)

    @cached_property
    def cuts(self) -> dict[str, Any]:
        """The `faults` and `creases` of a prior on this lattice."""
        lines = {"faults": self.problem.faults, "creases": self.problem.creases}
        return {name: [(line - self.corner) / self.step for line in lines[name]] for name in lines}

    @cached_property
    def _labels(self) -> Ints:
        from scipy.sparse.csgraph import connected_components

        links = membrane(self.shape, faults=self.cuts["faults"]).precision
        return np.asarray(connected_components(links != 0, directed=False)[1])

    @property
    def block_count(self) -> int:
        return int(self._labels.max()) + 1 if self.problem.faults else 1

    def blocks(self, sites: Floats) -> Ints:
        """The sealed block of each site, or -1 if faults hide it from all its nodes."""
        if not self.problem.faults:
            return np.zeros(len(sites), np.int64)
        domain = Domain(self.shape, faults=as_cuts("faults", self.cuts["faults"], self.shape))
        readers = domain.interpolator(self.positions(sites))
        first = np.append(readers.indices, 0)[readers.indptr[:-1]]
        return np.where(np.diff(readers.indptr) > 0, self._labels[first], -1)

    def holds(self, sites: Floats) -> Bools:
        """Which sites lie in a cell of the problem's grid that the lattice covers."""
        far = self.corner + self.step * np.subtract(self.shape, 1)
        inside = np.asarray(((sites >= self.corner - 0.5) & (sites <= far + 0.5)).all(axis=1))
        if self.mask is not None:
            inside[inside] = self.mask[tuple(self.positions(sites[inside]).astype(int).T)]
        return inside

    def subcell_variance(self, model: SurfaceModel, positions: Floats) -> Floats:
        """How far the surface strays, at each position, from the blend of its cell's corners."""
        variance = np.zeros(len(positions))
        between = np.flatnonzero((positions % 1).any(axis=1))
        corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        offsets = positions[between, None] % 1 - corners
        weights = (1 - np.abs(offsets)).prod(axis=2)
        to_corners = model.variogram(*np.moveaxis(offsets * self.cell, 2, 0))
        among = model.variogram(*np.moveaxis((corners[:, None] - corners) * self.cell, 2, 0))
        variance[between] = (weights * (2 * to_corners - weights @ among)).sum(axis=1)
        return variance.clip(min=0)


def _mean_gap(problem: Problem) -> float:
    sides = (np.ptp(problem.sites, axis=0) + problem.is_raster) * problem.cell
    return float(
        max(math.sqrt(sides.prod() / len(problem.sites)), sides.max() / len(problem.sites))
    )


def _bounds(problem: Problem) -> tuple[Floats, Floats]:
    """The box of the targets and the data that bear on them, with a margin if it is uncut."""
    low, high = problem.targets.min(axis=0), problem.targets.max(axis=0)
    gap = _mean_gap(problem) / problem.cell
    reach = np.maximum(_MARGIN * gap, _LEAST_COLLAR * problem.is_raster)
    distances = (np.maximum(low - problem.sites, problem.sites - high) / reach).max(axis=1)
    rank = min(_NEAREST_DATA, len(distances)) - 1
    near = problem.sites[distances <= max(1, np.partition(distances, rank)[rank])]
    low, high = np.minimum(low, near.min(axis=0)), np.maximum(high, near.max(axis=0))
    if problem.is_cut:
        # A margin would let the surface flow around a fault that is drawn to the grid's border.
        last = np.subtract(problem.shape, 1)
        return np.where(low < -0.5, low, 0), np.where(high > last + 0.5, high, last)
    margin = np.minimum(_MARGIN * gap, ((high - low) * problem.cell).max() / 4 / problem.cell)
    return low - margin, high + margin


def _step(problem: Problem, sides: Floats) -> Floats:
    if problem.is_raster:
        return np.ones(2)
    excess = (sides + 1).prod() / max(2 * math.prod(problem.shape), _EXTRA_NODES)
    if excess > 1:
        return np.full(2, float(math.ceil(math.sqrt(excess))))
    wanted = usual_gap(problem.sites * problem.cell) / _CELLS_A_GAP
    parts = np.ceil(problem.cell / wanted - 1e-6).clip(1, _REFINED_NODES**0.5)
    while parts.max() > 1 and (sides * parts + 1).prod() > _REFINED_NODES:
        parts[np.argmax((parts > 1) * parts / problem.cell)] -= 1
    return np.asarray(1 / parts)


def _near_voids(lattice: Lattice) -> Bools | None:
    from scipy.ndimage import maximum_filter

    problem = lattice.problem
    collar = np.maximum(2 * _MARGIN * _mean_gap(problem) / problem.cell, _LEAST_COLLAR)
    voids = np.zeros(lattice.shape, np.bool_)
    voids[tuple(lattice.positions(problem.targets).astype(int).T)] = True
    near: Bools = maximum_filter(voids, 2 * np.ceil(collar).astype(int) + 1)
    data = near[tuple(lattice.positions(problem.sites).astype(int).T)] & lattice.holds(
        problem.sites
    )
    return near if near.mean() < 0.7 and data.sum() >= _NEAREST_DATA else None


def lay_out(problem: Problem) -> Lattice:
    """The lattice for a problem that has data and targets."""
    low, high = _bounds(problem)
    step = _step(problem, high - low)
    first, last = np.floor(low / step + 1e-6), np.ceil(high / step - 1e-6)
    rows, columns = (last - first + 1).astype(int).tolist()
    lattice = Lattice(problem, first * step, step, (rows, columns))
    if not problem.is_raster:
        return lattice
    return Lattice(problem, lattice.corner, step, lattice.shape, _near_voids(lattice))
