"""How far apart scattered data lie, and a share of very many that keeps their spacings."""

import numpy as np

from mrf.typing import Floats, Ints

_SPREAD_OUT, _IN_PATCHES = 20_000, 150_000  # the most data that are searched in about a second
_PATCHES_A_SIDE = 64


def thinned(points: Floats) -> Ints:
    """The data to look at: all, or of very many, a thin cover and then some whole patches."""
    rng = np.random.default_rng(0)
    if len(points) > _SPREAD_OUT + _IN_PATCHES:
        wide = points[:, np.argsort(-np.ptp(points[:, :3], axis=0), kind="stable")[:2]]
        places = (wide - wide.min(axis=0)) / np.ptp(wide, axis=0).max()
        patch = (places * (_PATCHES_A_SIDE - 1e-6)).astype(np.int32) @ [_PATCHES_A_SIDE, 1]
        turn = rng.permutation(_PATCHES_A_SIDE**2)[patch]
        last = np.searchsorted(np.bincount(turn).cumsum(), _IN_PATCHES)
        cover = rng.choice(len(points), _SPREAD_OUT, replace=False)
        patches = np.setdiff1d(np.flatnonzero(turn <= last), cover)
        return np.asarray(np.r_[cover, rng.permutation(patches)[: 2 * _IN_PATCHES]])
    return np.arange(len(points))


def usual_gap(points: Floats) -> float:
    """The median distance from a place with data to the third nearest other one."""
    from scipy.spatial import KDTree

    if len(points) > _SPREAD_OUT + _IN_PATCHES:
        points = points[thinned(points)[_SPREAD_OUT:]]
    places = points[np.lexsort(points.T[::-1])]
    places = places[np.r_[True, np.diff(places, axis=0).any(axis=1)]]
    some = places[:: 1 + len(places) // 5000]
    return float(np.median(KDTree(places).query(some, [min(4, len(places))])[0]))


def distances_to(segments: Floats, points: Floats, step: float) -> Floats:
    """From each point to the nearest of (k, 2, 2) segments, to within about `step`."""
    from scipy.spatial import KDTree

    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    counts = np.minimum(lengths / step, _SPREAD_OUT).astype(int) + 2
    marks = [
        np.linspace(one, other, count) for (one, other), count in zip(segments, counts, strict=True)
    ]
    return np.asarray(KDTree(np.concatenate(marks)).query(points)[0])
