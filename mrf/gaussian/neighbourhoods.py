"""Kriging from each place's own neighbours: the rows that a Vecchia factor has for new places."""

from collections.abc import Callable

import numpy as np

from mrf.domain.domain import Domain
from mrf.domain.ordering import fine_to_coarse
from mrf.runtime.threads import serial_blas, thread_count, thread_map
from mrf.typing import Bools, Floats, Ints

#: The variogram between two arrays of nodes. A node is a row: its isotropic coordinates, and then
#: its roughness.
Between = Callable[[Floats, Floats], Floats]

NEAREST = 24  # with a quarter as many from each coarser level
NUGGET = 1e-12  # of the largest variogram in a system, so that its solution keeps some digits
_THINNING = 4  # each level has this share of the last one's points
_PAIRS_AT_ONCE = 100_000  # they stay in the cache


class Neighbourhoods:
    """The nearest points, and the nearest among ever coarser subsets.

    The nearest alone may all lie on one flight line, or on one side of a void.
    """

    def __init__(self, points: Floats) -> None:
        from scipy.spatial import KDTree

        self.coarse_first = fine_to_coarse(Domain(len(points), coordinates=points))[::-1]
        self._levels: list[tuple[Ints, KDTree]] = []
        self.points, count = points, len(points)
        while not self._levels or count > _THINNING:
            members = np.sort(self.coarse_first[:count])
            self._levels.append((members, KDTree(points[members], balanced_tree=False)))
            count //= _THINNING

    def nearest(self, places: Floats, count: int, level: int = 0) -> Ints:
        """A row for each place, from the nearest on."""
        members, tree = self._levels[level]
        ranks = np.arange(1, min(count, members.size) + 1)
        return np.asarray(members[tree.query(places, ranks, workers=thread_count())[1]])

    def around(
        self,
        places: Floats,
        count: int = NEAREST,
        hidden: Callable[[Ints], Bools] | None = None,
        also: Ints | None = None,
    ) -> Ints:
        """A row of neighbours for each place, padded with -1. `hidden` marks unusable ones."""
        if len(self.points) <= 2 * count:
            count = len(self.points)
        found = np.full((len(places), 0), -1)
        for level in range(1 if count == len(self.points) else len(self._levels)):
            quota = count // _THINNING if level else count
            more = self.nearest(places, quota * (2 if level else 1) * (3 if hidden else 1), level)
            found = _joined(found, more, quota, hidden)
        if also is not None:
            found = _joined(found, also, count, hidden)
        return found


def _joined(found: Ints, more: Ints, quota: int, hidden: Callable[[Ints], Bools] | None) -> Ints:
    """`found`, and the first `quota` of `more` that are new and not hidden."""
    both = np.hstack([found, more if hidden is None else np.where(hidden(more), -1, more)])
    order = np.argsort(both, axis=1, kind="stable")
    is_new = np.empty(both.shape, np.bool_)
    np.put_along_axis(is_new, order, np.diff(np.take_along_axis(both, order, 1), prepend=-1) > 0, 1)
    is_new[:, found.shape[1] :] &= is_new[:, found.shape[1] :].cumsum(axis=1) <= quota
    packed = np.argsort(~is_new, axis=1, kind="stable")[:, : is_new.sum(axis=1).max(initial=1)]
    return np.take_along_axis(np.where(is_new, both, -1), packed, 1)


@serial_blas()
def local_weights(
    between: Between, data: Floats, noise: Floats, targets: Floats, neighbours: Ints
) -> tuple[Floats, Floats]:
    """Ordinary kriging's weights on each target's neighbours, and the variance of its error.

    The variance is infinite where there is no neighbour.
    """
    weights, variances = np.zeros(neighbours.shape), np.full(len(targets), np.inf)
    counts = np.count_nonzero(neighbours >= 0, axis=1)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]

    def solve(some: Ints) -> None:
        size = counts[some[0]]
        near, places = neighbours[some, :size], np.arange(size)
        nodes, is_used = data[near], near >= 0
        cross = between(nodes, targets[some, None]) * is_used
        among = between(nodes[:, :, None], nodes[:, None])
        among *= is_used[:, :, None] & is_used[:, None]
        unit = np.maximum(among.max(axis=(1, 2)), cross.max(axis=1))[:, None]
        unit[unit == 0] = 1
        among[:, places, places] = -np.where(is_used, noise[near] ** 2 + NUGGET * unit, unit)
        system = np.zeros((some.size, size + 1, size + 1))
        system[:, :size, :size] = among
        system[:, size, :size] = system[:, :size, size] = is_used * unit
        found = np.linalg.solve(system, np.hstack([cross, unit])[..., None])[:, :size]
        weights[some, :size] = found[..., 0]
        # This form is the true variance of these weights, however inexact they are.
        variances[some] = np.einsum("ki,ki->k", found[..., 0], 2 * cross - (among @ found)[..., 0])

    step = 1 + _PAIRS_AT_ONCE // neighbours.shape[1] ** 2
    batches = [order[start : start + step] for start in range(0, order.size, step)]
    for start in range(0, len(batches), 64):  # so that Ctrl-C is seen
        thread_map(solve, batches[start : start + 64])
    return weights, np.maximum(variances, 0)
