"""Order sites from fine to coarse, and give each its nearest neighbours among the later ones."""

import math

import numpy as np

from filters.models.layout import Layout
from mrf.runtime.kernels import kernel
from mrf.runtime.threads import in_ranges
from mrf.typing import Ints, Shape

_OFFSETS_A_NEIGHBOUR = 40  # enough for a corner site that only coarser sites follow


def _spacings(coordinates: Ints) -> Ints:
    """The largest power of two that divides all of a site's coordinates."""
    joined = np.bitwise_or.reduce(coordinates, axis=1)
    return np.where(joined > 0, joined & -joined, 2**30)


def fine_to_coarse(coordinates: Ints) -> Ints:
    """The order of sites given in raster order. Reversed, each halves a gap among those before."""
    spacings = _spacings(coordinates)
    odd = np.count_nonzero(coordinates & spacings[:, None], axis=1)
    return np.lexsort((-odd, -spacings))[::-1]


def arranged(layout: Layout) -> Layout:
    """The layout with its sites from fine to coarse."""
    inside = layout.site_mask()
    return layout.with_sites(np.flatnonzero(inside)[fine_to_coarse(np.argwhere(inside))])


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


def later_neighbours(coordinates: Ints, grid: Shape, count: int) -> Ints:
    """For sites in fine-to-coarse order, the nearest `count` later ones, sorted; -1 fills a row."""
    padding = 3 - len(grid)
    places, box = (
        np.pad(coordinates.astype(np.int64), ((0, 0), (padding, 0))),
        (1,) * padding + grid,
    )
    ranks = np.full(box, -1, np.int32)
    ranks[tuple(places.T)] = np.arange(len(places))
    count = max(1, min(count, len(places) - 1))
    out = np.full((len(places), count), -1, np.int32)
    offsets = _nearest_offsets(box, _OFFSETS_A_NEIGHBOUR * count)
    in_ranges(_find_neighbours, len(places), places, _spacings(places), ranks, offsets, out)
    out.sort(axis=1)
    return out
