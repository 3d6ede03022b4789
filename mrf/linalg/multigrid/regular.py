"""Coarsening a whole rectangular grid, with the matrix kept as bands."""

import math
from functools import reduce

import numpy as np
from scipy import sparse

from mrf.linalg.bands import Bands, Offset
from mrf.linalg.entries import compact
from mrf.linalg.multigrid.splines import Taps, axis_taps
from mrf.runtime.kernels import vector_kernel
from mrf.typing import Floats, Ints, Shape


@vector_kernel
def _transfer(
    lines: tuple[Ints, Ints, Floats],
    taps: Taps,
    damping: Floats,
    fine: Floats,
    coarse: Floats,
    upwards: bool,
) -> None:
    """`fine += P coarse` if `upwards`, else `coarse += P' fine`, a fine line at a time."""
    indptr, indices, data = lines
    side, coarse_side = len(taps.sites), taps.coarse_side
    mixed = np.empty(coarse_side)
    for line in range(indptr.size - 1):
        own, scale = fine[line * side :], damping[line * side :]
        mixed[:] = 0.0
        if not upwards:
            for site in range(side):
                value = own[site] * scale[site] if damping.size else own[site]
                mixed[np.uint64(taps.sites[site, 0])] += taps.weights[site, 0] * value
                mixed[np.uint64(taps.sites[site, 1])] += taps.weights[site, 1] * value
        for entry in range(indptr[line], indptr[line + 1]):
            other = coarse[indices[entry] * coarse_side :]
            target, source, weight = (
                (mixed, other, data[entry]) if upwards else (other, mixed, data[entry])
            )
            for site in range(coarse_side):
                target[site] += weight * source[site]
        if upwards:
            for site in range(side):
                value = taps.weights[site, 0] * mixed[np.uint64(taps.sites[site, 0])]
                value += taps.weights[site, 1] * mixed[np.uint64(taps.sites[site, 1])]
                own[site] += value * scale[site] if damping.size else value


@vector_kernel
def _scatter(
    band: Floats, layout: Shape, moves: tuple[Ints, Ints, Ints, Floats], coarse: Floats
) -> None:
    """In each block, add a weight times `inner` entries of the band to those of a coarse band."""
    sources, bands, targets, weights = moves
    blocks, inner, size = layout
    for block in range(blocks):
        source, target = block * (band.size // blocks), block * (size // blocks)
        for move in range(weights.size):
            start, weight, to = target + targets[move], weights[move], np.uint64(bands[move])
            out_of = source + sources[move]
            if inner == 1:
                if 0 <= start < size:
                    coarse[to, np.uint64(start)] += weight * band[np.uint64(out_of)]
                continue
            # Entries that would fall off the end belong to links past the edge, which are 0.
            for place in range(max(0, -start), min(inner, size - start)):
                coarse[to, np.uint64(start + place)] += weight * band[np.uint64(out_of + place)]


def _pairs(taps: Taps, step: int) -> tuple[Ints, Ints, Ints, Floats]:
    """For each link `step` long and each pair of its ends' taps: the link's first site, the
    first tap's coarse site, how far on the second's is, and the product of their weights."""
    sites = np.arange(max(0, -step), min(len(taps.sites), len(taps.sites) - step))
    weights = taps.weights[sites, :, None] * taps.weights[sites + step, None, :]
    link, one, other = np.nonzero(weights)
    first, second = taps.sites[sites[link], one], taps.sites[sites[link] + step, other]
    return sites[link], first, second - first, weights[link, one, other]


def _coarsen_axis(fine: Bands, axis: int, taps: Taps, damping: Floats) -> Bands:
    """P'QP for a P that coarsens one axis."""

    def moved(offset: Offset, distance: int) -> Offset:
        return (*offset[:axis], distance, *offset[axis + 1 :])

    pairs = {step: _pairs(taps, step) for step in {offset[axis] for offset in fine.offsets}}
    distances = {step: np.unique(apart).tolist() for step, (_, _, apart, _) in pairs.items()}
    coarse = Bands(
        moved(fine.grid, taps.coarse_side),
        [moved(offset, apart) for offset in fine.offsets for apart in distances[offset[axis]]],
    )
    blocks, inner = math.prod(fine.grid[:axis]), math.prod(fine.grid[axis + 1 :])
    for offset, step, band in zip(fine.offsets, fine.steps, fine.values, strict=True):
        sites, first, apart, weights = pairs[offset[axis]]
        bands, targets = np.empty_like(sites), first * inner
        for distance in distances[offset[axis]]:
            link = moved(offset, distance)
            stored = max(link, tuple(-part for part in link))
            bands[apart == distance] = index = coarse.offsets.index(stored)
            if stored != link:  # it is kept at its other end
                targets[apart == distance] -= coarse.steps[index]
        # A stored link stands for two entries of the matrix, and the diagonal for one.
        weights = weights * np.where(bands, 1, 2) / (1 if any(offset) else 2)
        if damping.size:
            band = band * damping
            band[: band.size - step] *= damping[step:]
        moves = sites * inner, bands, targets, weights
        _scatter(band, (blocks, inner, coarse.size), moves, coarse.storage)
    return coarse


class RegularTransfer:
    """P = diag(damping) times a product of splines, and the coarse matrix P'QP."""

    def __init__(self, fine: Bands, smooth: bool, damping: Floats | None) -> None:
        taps = [axis_taps(side, smooth) for side in fine.grid]
        lines = reduce(sparse.kron, (axis.matrix() for axis in taps[:-1]), sparse.eye_array(1))
        lines = compact(sparse.csr_array(lines))
        damping = np.empty(0) if damping is None else damping
        self._parts = (lines.indptr, lines.indices, lines.data), taps[-1], damping
        self.coarse = fine
        for axis, along in enumerate(taps):
            self.coarse = _coarsen_axis(self.coarse, axis, along, damping[:0] if axis else damping)

    def restrict(self, fine: Floats) -> Floats:
        coarse = np.zeros(self.coarse.size)
        _transfer(*self._parts, fine, coarse, False)
        return coarse

    def add_prolonged(self, coarse: Floats, fine: Floats) -> None:
        _transfer(*self._parts, fine, coarse, True)
