"""Decide which borders between facets are jumps, and which are only curvature or creases."""

from dataclasses import dataclass

import numpy as np

from mrf.edges.jumps.facets import Facets, Tree, components, nearest, tree_of
from mrf.geodesic.plane_sums import heights
from mrf.typing import Bools, Floats, Ints

# These thresholds were all set by trial.
_LEAST_GAP = 2.5  # between two facets' planes, in scatters
_SIGNIFICANT = 5.5  # standard errors of a step
_SUPPORTS_FROM, _MOST_SUPPORT, _SUPPORT_NEEDED = 4.5, 4, 7.5  # likewise
_TESTS_A_BORDER = 6
_WINDOWS = (40, 120)  # samples
_CONTINUES = 0.4  # the share of a jump's height that carries it on to the next border

_TESTS_AT_ONCE = 1024  # bounds temporary memory


@dataclass(frozen=True)
class Verdicts:
    """For each pair of touching facets, whether a jump parts them; and those jumps' heights."""

    count: int
    keys: Ints
    parted: Bools
    heights: Floats

    @property
    def surfaces(self) -> Ints:
        """For each facet, a label that it shares with all those that it reaches without a jump."""
        joined = np.column_stack(np.divmod(self.keys[~self.parted], self.count))
        return components(self.count, joined)

    def between(self, first: Ints, second: Ints) -> Ints:
        """1 where two facets are parted, -1 where one or joined, 0 where they do not touch."""
        keys = np.minimum(first, second) * self.count + np.maximum(first, second)
        verdicts = np.where(first == second, -1, 0)
        if len(self.keys):
            place = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            verdicts += (self.keys[place] == keys) * np.where(self.parted[place], 1, -1)
        return verdicts


def judge_borders(facets: Facets) -> Verdicts:
    """Test each border where its facets' planes are furthest apart, and follow jumps onwards."""
    count = len(facets.planes)
    links = facets.links[np.diff(facets.labels[facets.links]).ravel() != 0]
    sides = facets.labels[links]
    keys, border = np.unique(sides.min(axis=1) * count + sides.max(axis=1), return_inverse=True)
    apart = facets.planes[sides[:, 1]] - facets.planes[sides[:, 0]]
    gaps = _least_size(heights(apart[:, None], facets.points[links]))
    gaps[gaps < _LEAST_GAP * facets.scatter[links].max(axis=1)] = 0

    order = np.lexsort((-gaps, border))
    turn = np.arange(len(order)) - np.searchsorted(border[order], border[order])
    tested = order[(turn < 3 * _TESTS_A_BORDER) & (turn % 3 == 0) & (gaps[order] > 0)]
    scores, tree = np.zeros(len(links)), tree_of(facets.points[:, :2])
    for start in range(0, len(tested), _TESTS_AT_ONCE):
        part = tested[start : start + _TESTS_AT_ONCE]
        scores[part] = _step_scores(facets, tree, links[part])
    parted = np.bincount(border, scores > _SIGNIFICANT, len(keys)) > 0

    # A short border has too few samples to be significant, but a gap in a jump would leak.
    for _ in range(3):
        beside = np.zeros(len(facets.points))
        np.maximum.at(beside, links[parted[border]], gaps[parted[border], None])
        height = beside[links].max(axis=1)
        parted[border[(height > 0) & (gaps > _CONTINUES * height)]] = True
    parted &= _confirmed(facets, links, border, parted, scores)
    return Verdicts(count, keys, parted, gaps[parted[border] & (gaps > 0)])


def _confirmed(facets: Facets, links: Ints, border: Ints, parted: Bools, scores: Floats) -> Bools:
    """Whether each border is part of a chain that several tests support.

    Among the many tests on a rough surface, a few pass alone by chance.
    """
    across, count = parted[border], len(facets.points)
    along = facets.links[np.isin(facets.links, links[across]).all(axis=1)]
    ties = np.column_stack([links[across, 0], count + border[across]])
    chains = components(count + len(parted), np.vstack([along, ties]))[count:]
    support = np.clip(scores - _SUPPORTS_FROM, 0, _MOST_SUPPORT)
    totals = np.bincount(chains[border], across * support, chains.max(initial=0) + 1)
    return np.asarray(totals[chains] >= _SUPPORT_NEEDED)


def _least_size(pairs: Floats) -> Floats:
    """The smaller size in each row of two, or 0 if the signs differ, as they do at a crease."""
    return np.where(pairs[:, 0] * pairs[:, 1] > 0, np.abs(pairs).min(axis=1), 0)


def _step_scores(facets: Facets, tree: Tree, links: Ints) -> Floats:
    """For each link between two facets, the step across it in standard errors.

    The two facets' samples nearby are fitted by one cubic plus a plane that is added on one side.
    The cubic takes up what a smooth surface can do, so only a jump needs the plane.
    """
    ends = facets.points[links]
    middle = ends[..., :2].mean(axis=1)
    window = nearest(tree, middle, _WINDOWS[-1])
    first, second = (facets.labels[window] == facets.labels[links[:, [end]]] for end in (0, 1))
    floor = facets.scatter[links].max(axis=1) ** 2
    scores = np.zeros(len(links))
    for size in _WINDOWS:
        points, used = facets.points[window[:, :size]], (first | second)[:, :size]
        offsets = points[..., :2] - middle[:, None]
        radius = np.abs(offsets).max(axis=(1, 2))[:, None, None]
        y, x = np.moveaxis(offsets / radius, -1, 0)
        cubic = [y**i * x**j for i in range(4) for j in range(4 - i)]
        step = [second[:, :size] * term for term in (1.0, y, x)]
        design = np.stack([*step, *cubic], axis=-1) * used[..., None]
        base = heights(facets.planes[facets.labels[links[:, :1]]], points)
        values = (points[..., 2] - base) * used

        normal = design.transpose(0, 2, 1) @ design
        inverse = np.linalg.inv(normal + 1e-4 * np.eye(design.shape[-1]))
        fit = inverse @ (values[:, None] @ design).transpose(0, 2, 1)
        freedom = used.sum(axis=1) - np.einsum("kij,kji->k", inverse, normal)
        squares = np.sum((values - (design @ fit)[..., 0]) ** 2, axis=1)
        variance = np.maximum(squares / np.maximum(freedom, 1e-3), floor)

        at = np.insert((ends[..., :2] - middle[:, None]) / radius, 0, 1, axis=-1)
        spread = np.einsum("kei,kij,kej->ke", at, inverse[:, :3, :3], at)
        score = _least_size((at @ fit[:, :3])[..., 0] / np.sqrt(spread * variance[:, None]))
        scores = np.maximum(scores, score * (freedom >= 3))
    return scores
