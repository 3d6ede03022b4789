"""The K geodesically nearest samples of every pixel, Voronoi cells, and the blend."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.geodesic.heap import Heap, empty_heap, pop, put
from mrf.geodesic.metric import Metric
from mrf.geodesic.samples import checked_sites, checked_values, pixels_of
from mrf.runtime.kernels import kernel
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints

_PIXELS_A_THREAD = 20_000  # the fewest that repay a thread; set by trial
_ROWS_A_BAND = 32  # a band stays in the cache
_POPS_A_CALL = 1_000_000  # short enough for Ctrl-C


@dataclass(frozen=True, repr=False)
class Neighbourhoods:
    """The samples nearest to each pixel, nearest first.

    Attributes
    ----------
    sites : (n, 2) array
        The samples' positions, as (row, column).
    samples : (rows, columns, k) array
        Indices into `sites`; -1 where fewer than k samples can be reached.
    distances : (rows, columns, k) array
        Their geodesic distances; inf where the index is -1.
    """

    sites: Floats
    samples: Ints
    distances: Floats

    @property
    def cells(self) -> Ints:
        """The geodesic Voronoi diagram: each pixel's nearest sample, or -1."""
        return self.samples[..., 0]

    @property
    def pixels(self) -> tuple[Ints, Ints]:
        """The row and the column of each sample's pixel."""
        return pixels_of(self.sites, self.cells.shape)

    def __repr__(self) -> str:
        rows, columns, k = self.samples.shape
        return f"Neighbourhoods({k} nearest of {len(self.sites)} samples on {rows} x {columns})"


@kernel
def _offer(
    start: int,
    stop: int,
    rank: int,
    steps: Floats,
    offsets: Ints,
    samples: Ints,
    distances: Floats,
    cursors: Ints,
    nearest: Floats,
    owner: Ints,
) -> None:
    """Give each pixel the best sample that a neighbour has accepted and it has not."""
    for pixel in range(start, stop):
        best, source = nearest[pixel], owner[pixel]
        latest = samples[pixel, rank - 1]
        for side in range(4):
            if steps[pixel, side] == np.inf or latest < 0:
                continue
            other = pixel + offsets[side]
            cursor = np.int64(cursors[pixel, side])
            # An entry that was new to this pixel in the last round still is, unless it won.
            if cursor == rank - 1 or samples[other, cursor] == latest:
                while cursor < rank:
                    sample = samples[other, cursor]
                    is_known = False
                    for place in range(rank):
                        is_known |= samples[pixel, place] == sample
                    if not is_known:
                        break
                    cursor += 1
                cursors[pixel, side] = cursor
            if cursor < rank:
                distance = distances[other, cursor] + steps[pixel, side]
                if distance < best:
                    best, source = distance, samples[other, cursor]
        nearest[pixel], owner[pixel] = best, source


@kernel
def _spread(
    start: int,
    stop: int,
    rank: int,
    steps: Floats,
    offsets: Ints,
    cursors: Ints,
    nearest: Floats,
    owner: Ints,
    heap: Heap,
) -> None:
    """Dijkstra's algorithm among neighbours that have accepted the same `rank` samples.

    It scans a band of pixels, and then settles all those up to `stop` that the scan improved.
    """
    size = heap.size
    for visit in range(start, stop + _POPS_A_CALL):
        if visit >= stop and size[0] == 0:
            return
        pixel = visit if visit < stop else pop(heap)
        for side in range(4):
            other = min(max(pixel + offsets[side], 0), nearest.size - 1)
            distance = nearest[pixel] + steps[pixel, side]
            if (cursors[pixel, side] == rank) & (distance < nearest[other]):
                nearest[other], owner[other] = distance, owner[pixel]
                if other < min(visit, stop):  # the scan will come to the rest
                    put(heap, other, distance)


def nearest_samples(metric: Metric, sites: ArrayLike, k: int = 25) -> Neighbourhoods:
    """Find the `k` samples nearest to every pixel (Facciolo and Caselles 2009, section 2).

    Round j finds every pixel's j-th sample. That is either one that a neighbour accepted earlier,
    or the j-th of a neighbour whose first j - 1 are the same, so Dijkstra's algorithm runs only
    within those small sets. The distances are exact, and the time is linear in the pixels.

    Parameters
    ----------
    metric : Metric
    sites : (n, 2) array
        Positions as (row, column). Distances are measured from the pixel that holds each.
    k : int
        1 gives the Voronoi cells. It is lowered to n if there are fewer samples.

    Returns
    -------
    Neighbourhoods

    Raises
    ------
    InputError
        If a site lies outside the grid or the mask.
    TooLargeError
        If the result, 12 k bytes a pixel, would not fit in memory.
    """
    positions, site_pixels = checked_sites(sites, metric.mask)
    k = min(checks.count("k", k), len(site_pixels))
    size, columns = metric.mask.size, metric.shape[1]
    require_memory(size * (12 * k + 100), f"{k} neighbours of {size:,} pixels", "lower k")

    order = np.argsort(site_pixels, kind="stable")
    turn = np.arange(len(site_pixels)) - np.searchsorted(
        site_pixels[order], site_pixels[order]
    )  # within a pixel
    steps, offsets = metric.steps_by_side(), np.array([-columns, -1, 1, columns])
    samples, distances = np.empty((size, k), np.int32), np.empty((size, k))
    cursors, heap = np.zeros((size, 4), np.int32), empty_heap(size)
    nearest, owner = np.empty(size), np.empty(size, np.int32)
    band = _ROWS_A_BAND * columns
    with progress("Geodesic neighbours", k) as advance:
        for rank in range(k):
            own = order[turn == rank]
            nearest[:], owner[:] = np.inf, -1
            nearest[site_pixels[own]], owner[site_pixels[own]] = 0, own
            state = (cursors, nearest, owner)
            if rank > 0:
                known = (rank, steps, offsets, samples, distances)
                in_ranges(_offer, size, *known, *state, grain=_PIXELS_A_THREAD)
            for start in range(0, size, band):
                stop = min(start + band, size)
                _spread(start, stop, rank, steps, offsets, *state, heap)
                while heap.size[0]:
                    _spread(stop, stop, rank, steps, offsets, *state, heap)
            samples[:, rank], distances[:, rank] = owner, nearest
            advance(1)
    shape = (*metric.shape, k)
    return Neighbourhoods(positions, samples.reshape(shape), distances.reshape(shape))


def distances(metric: Metric, sites: ArrayLike) -> Floats:
    """The geodesic distance from every pixel to the nearest of `sites`; inf if there is no path.

    Parameters
    ----------
    metric : Metric
    sites : (row, column), or (n, 2) array

    Returns
    -------
    (rows, columns) array

    Raises
    ------
    InputError
        As `nearest_samples` does.
    """
    return nearest_samples(metric, np.atleast_2d(sites), 1).distances[..., 0]


def blend(near: Neighbourhoods, values: ArrayLike, power: float = 4) -> Floats:
    """Average each pixel's nearest samples with weights `distance ** -power`.

    This is Yatziv and Sapiro's blend, as in figure 2 of Facciolo and Caselles (2009). With
    `k = 1` it is the piecewise constant Voronoi interpolation. A sample's pixel takes its value,
    and a pixel that no sample reaches is NaN.

    Parameters
    ----------
    near : Neighbourhoods
    values : array
        One for each sample.
    power : float

    Returns
    -------
    (rows, columns) array

    Raises
    ------
    InputError
        Unless there is one finite value for each sample.
    """
    heights = checked_values(values, near.sites)
    power = checks.positive("power", power)
    surface = np.empty(near.cells.shape)
    for row, (samples, lengths) in enumerate(zip(near.samples, near.distances, strict=True)):
        with np.errstate(invalid="ignore"):
            weights = np.where(lengths == 0, 1, lengths[:, :1] / lengths) ** power
        surface[row] = (weights * heights[samples]).sum(axis=1) / weights.sum(axis=1)
    return surface
