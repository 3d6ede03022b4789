"""Choose the data that the likelihood looks at, so that its cost does not grow with their number.

In a random order, early data are far apart and later ones close. A first group is scored in
full, and a sample of the rest each on its nearest earlier neighbours, so all scales are seen.
"""

from collections.abc import Iterator

import numpy as np

from mrf.gaussian.cuts import EdgeMask, Lines, as_cuts
from mrf.gaussian.domain import crosses
from mrf.typing import Bools, Floats, Ints

_ALL_TOGETHER = 600  # up to this many data, the likelihood is exact
_FIRST_GROUP = 200
_SCORED = 1800
_NEIGHBOURS = 28
_SPREAD_OUT, _IN_PATCHES = 20_000, 150_000  # the most data that are searched
_PATCHES_A_SIDE = 64


def shuffled(points: Floats) -> Ints:
    """The data to look at, in a fixed random order. Of very many, a thin cover and some patches."""
    rng = np.random.default_rng(0)
    if len(points) > _SPREAD_OUT + _IN_PATCHES:
        places = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
        patch = (places * (_PATCHES_A_SIDE - 1e-6)).astype(np.int32) @ [_PATCHES_A_SIDE, 1]
        turn = rng.permutation(_PATCHES_A_SIDE**2)[patch]
        last = np.searchsorted(np.bincount(turn).cumsum(), _IN_PATCHES)
        cover = rng.choice(len(points), _SPREAD_OUT, replace=False)
        patches = np.setdiff1d(np.flatnonzero(turn <= last), cover)
        return np.asarray(np.r_[cover, rng.permutation(patches)[: 2 * _IN_PATCHES]])
    return rng.permutation(len(points))


def usual_gap(points: Floats) -> float:
    """The median distance from a place with data to the third nearest other one."""
    from scipy.spatial import KDTree

    if len(points) > _SPREAD_OUT + _IN_PATCHES:
        points = points[shuffled(points)[_SPREAD_OUT:]]
    places = np.unique(points @ [1, 1j]).view(np.float64).reshape(-1, 2)
    some = places[:: 1 + len(places) // 5000]
    return float(np.median(KDTree(places).query(some, [min(4, len(places))])[0]))


def barriers(name: str, lines: Lines | None) -> Floats:
    """Faults or creases as (k, 2 ends, 2) segments, in grid positions."""
    if isinstance(lines, EdgeMask):
        down, right = (np.argwhere(marks)[:, None] for marks in lines.axes)
        return np.concatenate([down + [(0.5, -0.5), (0.5, 0.5)], right + [(-0.5, 0.5), (0.5, 0.5)]])  # noqa: RUF005
    cuts = as_cuts(name, lines, (1, 1))
    return np.empty((0, 2, 2)) if cuts is None or cuts.segments is None else cuts.segments


def _in_sight(points: Floats, segments: Floats) -> Bools:
    """Whether the way from the last of `points` to each of them crosses no segment."""
    near = (segments.max(axis=1) >= points.min(axis=0)) & (
        segments.min(axis=1) <= points.max(axis=0)
    )
    one, other = segments[near.all(axis=1)].transpose(1, 0, 2)
    return np.asarray(~crosses(points[-1], points[:, None], one, other).any(axis=1))


def _scored(first: int, count: int) -> Ints:
    """A sample of `range(first, count)` that favours the early data, which are few but matter."""
    if count - first <= _SCORED:
        return np.arange(first, count)
    return np.unique(np.linspace(first**0.5, (count - 1) ** 0.5, _SCORED) ** 2 // 1).astype(int)


def _with_neighbours(points: Floats, scored: Ints, segments: Floats) -> Iterator[Ints]:
    from scipy.spatial import KDTree

    while len(scored):
        batch, scored = np.split(scored, [np.searchsorted(scored, 1.5 * scored[0], "right")])
        ranks = np.arange(1, min(batch[-1], 2 * _NEIGHBOURS) + 1)
        distances, nearest = KDTree(points[: batch[-1]]).query(points[batch], ranks)
        for datum, candidates, lengths in zip(batch, nearest, distances, strict=True):
            # Ties on a lattice go to the earlier datum, whatever the rounding.
            candidates = candidates[np.lexsort((candidates, lengths.astype(np.float32)))]
            group = np.r_[candidates[candidates < datum], datum]
            if len(segments):
                group = group[_in_sight(points[group], segments)]
            if len(group) > 1:
                yield np.r_[group[:-1][:_NEIGHBOURS], datum]


def choose_groups(points: Floats, segments: Floats) -> tuple[list[Ints], list[int]]:
    """Groups of shuffled `points` that cross no segment, and how many of each are scored."""
    count = len(points)
    if len(segments):
        groups = list(_with_neighbours(points, _scored(1, count), segments))
        return groups, [1] * len(groups)
    first = count if count <= _ALL_TOGETHER else _FIRST_GROUP
    groups = list(_with_neighbours(points, _scored(first, count), segments))
    return [np.arange(first), *groups], [first - 1] + [1] * len(groups)
