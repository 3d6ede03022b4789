"""The one order of sites, from fine to coarse, and each site's nearest neighbours among the later.

Read backwards, it takes one site from each cell of an ever finer dyadic subdivision, which is
close to the maximin order (Guinness, 2018). A grid gives those sites and their neighbours by
arithmetic, 39 times quicker at 512 x 512 than by the sorting and the tree that points need.
"""

import math

import numpy as np

from mrf.domain.domain import Domain
from mrf.runtime.kernels import kernel
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, Shape, Sparse

_OFFSETS_A_NEIGHBOUR = 40  # enough for a corner site that only coarser sites follow
_GOLDEN = (math.sqrt(5) - 1) / 2
_CODE_BITS = 60  # of a 64-bit integer


def _spacings(coordinates: Ints) -> Ints:
    """The largest power of two that divides all of a site's coordinates."""
    joined = np.bitwise_or.reduce(coordinates, axis=1)
    return np.where(joined > 0, joined & -joined, 2**30)


def _morton(cells: Ints, bits: int) -> Ints:
    """The place of each row of whole coordinates along Morton's curve."""
    codes = np.zeros(len(cells), np.int64)
    for bit in reversed(range(bits)):
        for axis in cells.T:
            codes = codes << 1 | axis >> bit & 1
    return codes


def _order_of_points(places: Floats, compact: bool) -> Ints:
    # An irrational offset keeps points that lie on a lattice away from the cells' borders.
    extent, bits = np.ptp(places, axis=0).max() or 1.0, min(_CODE_BITS // places.shape[1], 24)
    shares = ((places - places.min(axis=0)) / extent + _GOLDEN / 100) * 0.99
    codes = _morton((shares * 2**bits).astype(np.int64), bits)
    along = np.argsort(codes, kind="stable")
    # Along Morton's curve, the first point of a cell differs from the last in that cell's bit.
    levels = np.frexp(np.append(2.0**_CODE_BITS, codes[along[1:]] ^ codes[along[:-1]]))[1]
    return along[np.lexsort((np.arange(len(along)) * (1 - compact) * _GOLDEN % 1, levels))]


def fine_to_coarse(domain: Domain, compact: bool = False) -> Ints:
    """The flat positions of the sites with a node inside the mask. Reversed, each halves a gap.

    On a grid, and among points if `compact`, successive sites of one level lie close together.
    """
    inside = domain.inside.ravel()[: math.prod(domain.sides)].reshape(-1, domain.components)
    sites = np.flatnonzero(inside.any(axis=1))
    if domain.coordinates is not None:
        return sites[_order_of_points(domain.coordinates[sites], compact)]
    indices = np.stack(np.unravel_index(sites, domain.grid), axis=1)
    spacings = _spacings(indices)
    odd = np.count_nonzero(indices & spacings[:, None], axis=1)
    along = _morton(indices // spacings[:, None], max(domain.grid).bit_length())
    return sites[np.lexsort((along, -odd, -spacings))[::-1]]


def _nearest_offsets(grid: Shape, count: int) -> Ints:
    reach = 1
    while reach < max(grid) and math.prod(2 * min(reach, n - 1) + 1 for n in grid) < 2 * count:
        reach += 1
    halves = np.minimum(reach, np.array(grid) - 1)
    offsets = np.indices(2 * halves + 1).reshape(len(grid), -1).T - halves
    lengths = np.square(offsets).sum(axis=1)
    order = np.argsort(lengths, kind="stable")
    kept = (lengths[order] <= reach**2) | (reach >= max(grid))
    return np.ascontiguousarray(offsets[order[kept]], np.int64)


@kernel
def _find_neighbours(
    start: int, stop: int, places: Ints, spacings: Ints, ranks: Ints, offsets: Ints, out: Ints
) -> None:
    most = out.shape[1]
    lengths = np.empty(most, np.int64)
    for site in range(start, stop):
        found, spacing = 0, spacings[site]
        for offset in range(len(offsets)):
            a, b, c = offsets[offset, 0], offsets[offset, 1], offsets[offset, 2]
            length = a * a + b * b + c * c
            if found == most and length > lengths[most - 1]:
                break
            a, b = places[site, 0] + spacing * a, places[site, 1] + spacing * b
            c = places[site, 2] + spacing * c
            if min(a, b, c, ranks.shape[0] - 1 - a, ranks.shape[1] - 1 - b) < 0:
                continue
            if c >= ranks.shape[2] or ranks[a, b, c] <= site:
                continue
            slot, other = found, ranks[a, b, c]
            while slot and lengths[slot - 1] == length and out[site, slot - 1] < other:
                if slot < most:  # a tie goes to the coarser site
                    out[site, slot], lengths[slot] = out[site, slot - 1], length
                slot -= 1
            if slot < most:
                out[site, slot], lengths[slot] = other, length
            found = min(found + 1, most)


def later_neighbours(domain: Domain, sites: Ints, count: int, rows: Ints | None = None) -> Ints:
    """For sites in fine-to-coarse order, the ranks of the nearest `count` later ones.

    Each row is sorted, and filled with -1. `rows` asks for only some of them, in rising order.
    """
    count, grid = max(1, min(count, len(sites) - 1)), domain.grid
    is_square = np.ptp(domain.spacing[: len(grid)]) == 0 and len(grid) <= 3
    if domain.coordinates is None and is_square and not any(domain.periodic):
        found = _on_a_grid(np.stack(np.unravel_index(sites, grid), axis=1), grid, count)
        return found if rows is None else found[rows]
    rows = np.arange(len(sites)) if rows is None else rows
    places = domain.places(sites)
    return _among_points(places - places.min(axis=0), domain.periods, count, rows)


def _among_points(places: Floats, periods: Floats, count: int, rows: Ints) -> Ints:
    from scipy.spatial import KDTree

    size, out, done = len(places), np.full((len(rows), count), -1, np.int32), 0
    while done < len(rows):
        # Most of a tree's points are later than each row that it serves.
        first = rows[done]
        some = slice(done, max(done + 1, int(np.searchsorted(rows, first + (size - first) / 4))))
        tree = KDTree(places[first:], boxsize=periods if periods.any() else None)
        short, reach, done = np.arange(some.start, some.stop), count + 1, some.stop
        while short.size:
            reach = min(2 * reach, size - first)
            distances, nearest = tree.query(places[rows[short]], np.arange(1, reach + 1))
            nearest = np.where(first + nearest > rows[short, None], first + nearest, -1)
            # Ties on a lattice go to the coarser site, whatever the rounding.
            order = np.lexsort((-nearest, distances.astype(np.float32), nearest < 0))[:, :count]
            out[short, : order.shape[1]] = np.take_along_axis(nearest, order, axis=1)
            short = short[(out[short, -1] < 0) & (reach < size - first)]
    return np.sort(out, axis=1)


def _on_a_grid(coordinates: Ints, grid: Shape, count: int) -> Ints:
    padding = 3 - len(grid)
    places, box = (
        np.pad(coordinates.astype(np.int64), ((0, 0), (padding, 0))),
        (1,) * padding + grid,
    )
    ranks = np.full(box, -1, np.int32)
    ranks[tuple(places.T)] = np.arange(len(places))
    out = np.full((len(places), count), -1, np.int32)
    offsets = _nearest_offsets(box, _OFFSETS_A_NEIGHBOUR * count)
    in_ranges(_find_neighbours, len(places), places, _spacings(places), ranks, offsets, out)
    out.sort(axis=1)
    return out


@kernel
def _spread_out(starts: Ints, links: Ints, visits: Ints) -> Ints:
    """Take the nodes that are a radius from all those taken, for radii that halve."""
    size, taken = len(visits), 0
    steps, order, queue = np.full(size, 2**30), np.empty(size, np.int64), np.empty(size, np.int64)
    for power in range(30, -1, -1):
        for node in visits:
            if steps[node] >= 2**power:
                order[taken], queue[0], steps[node], head, tail = node, node, 0, 0, 1
                taken += 1
                while head < tail:
                    for other in links[starts[queue[head]] : starts[queue[head] + 1]]:
                        if steps[other] > steps[queue[head]] + 1:
                            steps[other], queue[tail] = steps[queue[head]] + 1, other
                            tail += 1
                    head += 1
    return order


@kernel
def _search_links(start: int, stop: int, starts: Ints, links: Ints, out: Ints) -> None:
    marks, queue = np.full(len(out), -1), np.empty(len(out), np.int64)
    for site in range(start, stop):
        queue[0], marks[site], head, tail, found = site, site, 0, 1, 0
        while head < tail and found < out.shape[1]:
            for other in links[starts[queue[head]] : starts[queue[head] + 1]]:
                if marks[other] != site:
                    marks[other], queue[tail] = site, other
                    tail += 1
                    if other > site and found < out.shape[1]:
                        out[site, found] = other
                        found += 1
            head += 1


def graph_order(links: Sparse) -> Ints:
    """The nodes of a symmetric matrix's graph from fine to coarse, by the steps between them."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    visits = reverse_cuthill_mckee(links, symmetric_mode=True)
    return _spread_out(links.indptr, links.indices, visits)[::-1]


def graph_neighbours(links: Sparse, count: int) -> Ints:
    """`later_neighbours` by the steps along a graph whose nodes are in fine-to-coarse order."""
    size = links.shape[0]
    out = np.full((size, max(1, min(count, size - 1))), -1, np.int32)
    in_ranges(_search_links, size, links.indptr, links.indices, out)
    return np.sort(out, axis=1)
