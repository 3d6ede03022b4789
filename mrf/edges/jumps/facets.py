"""Group samples into facets: sets that one plane fits to within the local scatter."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mrf.geodesic import plane_sums
from mrf.geodesic.merging import Borders, merge_greedily
from mrf.typing import Floats, Ints

Tree: TypeAlias = Any  # scipy.spatial.KDTree, which is slow to import

_LINKS_NEARBY = 32  # set by trial
_SAMPLES_NEARBY = 16  # set by trial
_SAMPLES_AT_ONCE = 4096  # bounds temporary memory
_REWEIGHTINGS = 10  # set by trial

# Up to half of the links near a sample may cross a jump, so scatter is read from a low quantile.
_QUANTILE = 0.4
_QUANTILE_OF_DIFFERENCE = 0.524 * np.sqrt(2)  # of |a - b| for two standard normal numbers

# Both were set by trial.
_BORDER_PRICE = 3.0  # of one link between two facets, in variances of the scatter
_SLOPE_TRUST = 0.5  # the weight of a sample's local slope, as that of a datum one link away


@dataclass(frozen=True)
class Facets:
    """Samples as (row, column, value), the links between neighbours, and their facets."""

    points: Floats
    links: Ints
    scatter: Floats  # of each sample about a local plane: noise, or curvature where it is larger
    labels: Ints
    planes: Floats  # one for each facet


def find_facets(points: Floats, links: Ints, least_scatter: float) -> Facets:
    """Minimise a piecewise planar Mumford-Shah energy on the graph of links."""
    slopes, scatter = _local_planes(points, links, least_scatter)
    scatter = np.maximum(scatter, np.quantile(scatter, 0.3))
    weights = scatter**-2.0

    # A plane through a few samples could tilt to bridge a jump; local slopes hold it back.
    spans = np.sum(np.diff(points[links, :2], axis=1) ** 2, axis=(1, 2))
    trust = _SLOPE_TRUST * np.median(spans) * weights
    hints = np.zeros((len(points), 10))
    hints[:, plane_sums.ROW_ROW] = hints[:, plane_sums.COLUMN_COLUMN] = trust
    hints[:, [plane_sums.ROW_VALUE, plane_sums.COLUMN_VALUE]] = trust[:, None] * slopes
    hints[:, plane_sums.VALUE_VALUE] = trust * np.sum(slopes**2, axis=1)

    def moments_by(labels: Ints) -> Floats:
        sizes = np.bincount(labels)
        share = np.minimum(1, (4 / sizes[labels]) ** 3)
        members = sparse.csr_array((share, (labels, np.arange(len(labels)))))
        return np.asarray(
            plane_sums.moments_of(labels, len(sizes), points, weights) + members @ hints
        )

    labels: Ints = np.arange(len(points))
    for _ in range(3):
        sums = moments_by(labels)
        merged, sums = merge_greedily(_borders(labels, links), sums, sums, price=_BORDER_PRICE)
        labels = merged[labels]
        for turn in range(4):
            planes = plane_sums.planes_of(moments_by(labels))
            labels = _reassign(points, links, weights, labels, planes, turn % 2)
        labels = components(len(points), links[labels[links[:, 0]] == labels[links[:, 1]]])
    return Facets(points, links, scatter, labels, plane_sums.planes_of(moments_by(labels)))


def components(count: int, links: Ints) -> Ints:
    """The connected component of each of `count` nodes."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array((np.ones(len(links), bool), tuple(links.T)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def tree_of(places: Floats) -> Tree:
    from scipy.spatial import KDTree

    return KDTree(places)


def nearest(tree: Tree, places: Floats, count: int) -> Ints:
    """A row for each place: the tree's `count` nearest points, or all that it has."""
    return np.asarray(tree.query(places, min(count, tree.n))[1]).reshape(len(places), -1)


def _local_planes(points: Floats, links: Ints, least: float) -> tuple[Floats, Floats]:
    """Each sample's slope and scatter, from a robust fit to the differences along nearby links.

    A jump spoils half of the values in a window, but only the few differences that cross it.
    """
    steps = points[links[:, 1]] - points[links[:, 0]]
    tree = tree_of(points[links, :2].mean(axis=1))
    slopes, scatter = np.zeros((len(points), 2)), np.empty(len(points))
    for start in range(0, len(points), _SAMPLES_AT_ONCE):
        part = slice(start, start + _SAMPLES_AT_ONCE)
        down, right, rise = steps.T[:, nearest(tree, points[part, :2], _LINKS_NEARBY)]
        products = np.stack([down**2, down * right, right**2, down * rise, right * rise], axis=1)
        weights, rank = np.ones(rise.shape), int(_QUANTILE * rise.shape[1])
        for _ in range(_REWEIGHTINGS):
            a, b, c, d, e = np.einsum("ijk,ik->ji", products, weights)
            a, c = a + 1e-9 * (a + c), c + 1e-9 * (a + c)  # links may all be parallel
            slopes[part] = (
                np.column_stack([c * d - b * e, a * e - b * d]) / (a * c - b * b)[:, None]
            )
            errors = np.abs(rise - slopes[part, :1] * down - slopes[part, 1:] * right)
            typical = np.partition(errors, rank, axis=1)[:, rank] / _QUANTILE_OF_DIFFERENCE
            scatter[part] = np.maximum(typical, least)
            weights = 1 / (1 + (errors / (3 * scatter[part, None])) ** 2) ** 2
    around = nearest(tree_of(points[:, :2]), points[:, :2], _SAMPLES_NEARBY)
    return slopes, np.median(scatter[around], axis=1)


def _borders(labels: Ints, links: Ints) -> Borders:
    ends = np.sort(labels[links], axis=1)
    ends = ends[ends[:, 0] != ends[:, 1]]
    keys, counts = np.unique(ends[:, 0] * len(labels) + ends[:, 1], return_counts=True)
    return Borders(np.column_stack(np.divmod(keys, len(labels))), counts.astype(float))


def _reassign(
    points: Floats, links: Ints, weights: Floats, labels: Ints, planes: Floats, parity: int
) -> Ints:
    """Move every other sample to the neighbouring facet that suits it best."""
    count = len(points)
    sample, other = np.vstack([links, links[:, ::-1]]).T
    moving = np.unique(sample[(labels[sample] != labels[other]) & (sample % 2 == parity)])
    offers = np.isin(sample, moving)
    keys = np.append(
        sample[offers] * count + labels[other[offers]], moving * count + labels[moving]
    )
    keys, support = np.unique(keys, return_counts=True)
    sample, facet = np.divmod(keys, count)
    errors = points[sample, 2] - plane_sums.heights(planes[facet], points[sample])
    cost = weights[sample] * errors**2 - _BORDER_PRICE * (support - (facet == labels[sample]))
    order = np.lexsort((cost, sample))
    best = order[np.searchsorted(sample, moving)]
    labels = labels.copy()
    labels[moving] = facet[best]
    return np.unique(labels, return_inverse=True)[1]
