"""From scattered samples to the edges between pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import EdgeMask
from mrf.domain.domain import Domain
from mrf.edges.jumps.borders import Verdicts, judge_borders
from mrf.edges.jumps.facets import Facets, components, find_facets, nearest, tree_of
from mrf.edges.jumps.outlines import SAMPLES_JUDGED, chance_of_other_side, outline_votes
from mrf.errors import InputError
from mrf.geodesic.merging import borders_of
from mrf.geodesic.plane_sums import heights
from mrf.geodesic.samples import checked_sites, checked_values
from mrf.lines.dual_lattice import dual_cliques
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.typing import Bools, Floats, Ints, Shape

# These thresholds were all set by trial.
_FEWEST_SAMPLES = 10
_FINEST_SCATTER = 1e-4  # of the values' range
_LEVELS_OF_ROUNDING = 20  # so many evenly spaced values come from rounding, and are no terraces
_RIVALS = 12  # a pixel's side is in doubt if one of so many nearest samples is across a jump

_PIXELS_AT_ONCE = 8192  # bounds temporary memory


@dataclass(frozen=True, repr=False)
class Jumps:
    """The jumps that `find_jumps` found.

    Attributes
    ----------
    edges : EdgeMask
        Pass it as `faults=` to any prior.
    regions : (rows, columns) array
        The parts that the edges seal off, counted from 0; -1 outside the mask.
    doubt : (rows, columns) array
        The chance, at most about 1/2, that a pixel belongs across the nearest edge.
    across : (rows, columns) array
        How much higher the pixel would then be.
    heights : array
        The jumps' heights, one for each pair of neighbouring samples that they part.
    noise_std : float
        The typical scatter of the samples about local planes.
    trusted : (n,) bool array
        False for a sample that shares a pixel beside an edge with a more typical one.
    """

    edges: EdgeMask
    regions: Ints
    doubt: Floats
    across: Floats
    heights: Floats
    noise_std: float
    trusted: Bools

    def __repr__(self) -> str:
        if not len(self.heights):
            return "Jumps(none)"
        return (
            f"Jumps({sum(map(np.count_nonzero, self.edges.axes)):,} pixels of edge, median height "
            f"{np.median(self.heights):.3g}, {self.regions.max() + 1:,} regions)"
        )


def find_jumps(
    shape: Shape,
    sites: ArrayLike,
    values: ArrayLike,
    *,
    noise_std: float = 0,
    mask: ArrayLike | None = None,
) -> Jumps:
    """Find where a surface jumps, from samples of it in any units.

    Neighbouring samples are merged into planar facets. A border between two facets is a jump if
    a step there is significant beside a cubic, which is what a smooth surface could do. Each pixel
    near a jump then takes the side that most lines, corners and arcs through the samples give it.

    Parameters
    ----------
    shape : (rows, columns)
    sites : (n, 2) array
        Positions as (row, column). With fewer than 10 no jump is found.
    values : (n,) array
    noise_std : float
        A lower bound on the noise, which is otherwise measured from place to place.
    mask : bool array, optional
        True inside the domain.

    Returns
    -------
    Jumps

    Raises
    ------
    InputError
        If the grid has not two dimensions, or a site lies outside it or the mask.
    """
    from scipy import ndimage

    shape = checks.grid_shape(shape)
    if len(shape) != 2:
        raise InputError(f"jumps need a grid of two dimensions, not shape {shape}")
    require_memory(400.0 * shape[0] * shape[1], f"finding jumps on {shape}", "use a coarser grid")
    inside = Domain(shape, mask=mask).inside
    positions, site_pixels = checked_sites(sites, inside)
    data = checked_values(values, positions)
    kept = _median_of_each_pixel(site_pixels, data)
    unit = float(np.ptp(data)) or 1.0
    points = np.column_stack([positions, (data - np.median(data)) / unit])[kept]
    sample_at = np.full(shape, -1)
    sample_at.flat[site_pixels[kept]] = np.arange(len(kept))
    closest = ndimage.distance_transform_edt(sample_at < 0, None, False, True)
    cells = np.where(inside, sample_at[tuple(closest)], -1)
    links = borders_of(cells).pairs

    pairs = dual_cliques(shape)[0][:, :2]
    joined = np.asarray(inside.ravel()[pairs].all(axis=1))
    cut, doubt, across = np.zeros(len(pairs), bool), np.zeros(shape), np.zeros(shape)
    found, noise = np.zeros(0), checks.positive("noise_std", noise_std, or_zero=True)
    if len(points) >= _FEWEST_SAMPLES and len(links):
        least = max(_FINEST_SCATTER, noise / unit, _rounding(points[:, 2]))
        facets = find_facets(points, links, least)
        verdicts = judge_borders(facets)
        found, noise = unit * verdicts.heights, unit * float(np.median(facets.scatter))
        if len(found):
            labels, doubt, across = _take_sides(facets, verdicts, cells, sample_at < 0)
            cut = _edges(facets, verdicts, labels, cells, pairs, joined, site_pixels)

    regions = np.full(shape, -1)
    parts = components(inside.size, pairs[joined & ~cut])
    regions[inside] = np.unique(parts[inside.ravel()], return_inverse=True)[1]
    trusted = ~np.isin(site_pixels, pairs[cut])
    trusted[kept] = True
    down, right = np.split(cut, [inside[1:].size])
    edges = EdgeMask(down.reshape(inside[1:].shape), right.reshape(inside[:, 1:].shape))
    return Jumps(edges, regions, doubt, unit * across, found, noise, trusted)


def _median_of_each_pixel(site_pixels: Ints, values: Floats) -> Ints:
    order = np.lexsort((values, site_pixels))
    _, first, count = np.unique(site_pixels[order], return_index=True, return_counts=True)
    return np.asarray(order[first + count // 2])


def _rounding(values: Floats) -> float:
    """Half the step that the values were rounded to, or 0."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < _LEVELS_OF_ROUNDING:
        return 0
    multiples = gaps / gaps.min()
    return float(gaps.min() / 2) if np.abs(multiples - np.rint(multiples)).max() < 0.05 else 0


def _take_sides(
    facets: Facets, verdicts: Verdicts, cells: Ints, free: Bools
) -> tuple[Ints, Floats, Floats]:
    """Each pixel's facet, the chance that it is wrong, and the rise to the other one."""
    labels, doubt, across = facets.labels[cells], np.zeros(cells.shape), np.zeros(cells.shape)
    tree = tree_of(facets.points[:, :2])
    ends = facets.links[verdicts.between(*facets.labels[facets.links].T) > 0]
    near = np.isin(facets.links, ends).any(axis=1)
    candidates = np.argwhere(free & np.isin(cells, facets.links[near]))
    surfaces, ballots = verdicts.surfaces, []
    with progress("Placing edges", len(candidates)) as advance:
        for start in range(0, len(candidates), _PIXELS_AT_ONCE):
            pixels: Any = candidates[start : start + _PIXELS_AT_ONCE]
            samples = nearest(tree, pixels, SAMPLES_JUDGED)
            seen = facets.labels[samples]
            with_own = verdicts.between(seen[:, :1], seen)
            torn = (with_own[:, :_RIVALS] > 0).any(axis=1)
            pixels, samples, seen, with_own = (
                part[torn] for part in (pixels, samples, seen, with_own)
            )
            rival = np.take_along_axis(seen, with_own.argmax(axis=1)[:, None], axis=1)
            sides = np.sign(verdicts.between(rival, seen) - with_own)
            sides *= (surfaces[seen] == surfaces[seen[:, :1]]) | (surfaces[seen] == surfaces[rival])
            votes = outline_votes(facets.points[samples, :2] - pixels[:, None], sides)
            ballots.append((pixels, seen[:, 0], rival[:, 0], votes))
            advance(_PIXELS_AT_ONCE)
    if ballots:
        pixels, own, rival, votes = map(np.concatenate, zip(*ballots, strict=True))
        chance, where = chance_of_other_side(votes), tuple(pixels.T)
        rise = heights(facets.planes[rival] - facets.planes[own], pixels)
        labels[where] = np.where(chance > 0.5, rival, own)
        doubt[where] = np.minimum(chance, 1 - chance)
        across[where] = np.where(chance > 0.5, -rise, rise)
    return labels, doubt, across


def _edges(
    facets: Facets,
    verdicts: Verdicts,
    labels: Ints,
    cells: Ints,
    pairs: Ints,
    joined: Bools,
    site_pixels: Ints,
) -> Bools:
    """The pairs of pixels that a jump parts. A part with no sample joins the nearest with one."""
    from scipy import ndimage

    for _ in range(4):
        sides = labels.ravel()[pairs]
        verdict = verdicts.between(*sides.T)
        new = np.flatnonzero(verdict == 0)  # facets that touch only now that pixels have moved
        place = np.column_stack(np.divmod(pairs[new, 0], labels.shape[1]))
        gaps = heights(facets.planes[sides[new, 0]] - facets.planes[sides[new, 1]], place)
        verdict[new] = np.abs(gaps) > 5 * facets.scatter[cells.ravel()[pairs[new, 0]]]
        cut = joined & (verdict > 0)
        parts = components(labels.size, pairs[joined & ~cut])
        has_sample = np.isin(parts, parts[site_pixels])
        if has_sample[pairs[cut]].all():
            break
        closest = ndimage.distance_transform_edt(
            ~has_sample.reshape(labels.shape), None, False, True
        )
        labels = labels[tuple(closest)]
    return np.asarray(cut & has_sample[pairs].all(axis=1))
