"""Coarsening a whole rectangular grid, with the matrix kept as bands."""

import math
from functools import reduce

import numpy as np
from scipy import sparse

from mrf.linalg.bands import Bands, Offset
from mrf.linalg.entries import compact
from mrf.linalg.multigrid.splines import Taps, axis_taps
from mrf.runtime.kernels import vector_kernel
from mrf.typing import Floats, Ints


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
def _project_band(
    band: Floats, inner: int, step: int, taps: Taps, share: float, routes: Ints, coarse: Floats
) -> None:
    """Add one band's part of P'QP, for a P that coarsens one axis.

    `inner` is that axis's stride and `step` the band's offset along it. `routes[d]` says where a
    link between coarse sites d apart goes: to which band, how far from its first site, how often.
    """
    side = len(taps.sites)
    for outer in range(band.size // (side * inner)):
        for site in range(max(0, -step), min(side, side - step)):
            source = (outer * side + site) * inner
            for pair in range(4):
                weight = taps.weights[site, pair // 2] * taps.weights[site + step, pair % 2]
                if weight == 0:
                    continue
                first = taps.sites[site, pair // 2]
                apart = taps.sites[site + step, pair % 2] - first
                target = (outer * taps.coarse_side + first) * inner + routes[apart, 1]
                weight *= share * routes[apart, 2]
                start = max(0, -target)
                count = max(0, min(inner, coarse.shape[1] - target) - start)
                to, into, out_of = (
                    routes[apart, 0],
                    np.uint64(target + start),
                    np.uint64(source + start),
                )
                for place in range(np.uint64(count)):
                    coarse[to, into + place] += weight * band[out_of + place]


def _distances(taps: Taps, step: int) -> list[int]:
    """How far apart the coarse sites of two fine sites `step` apart can be."""
    sites = np.arange(max(0, -step), min(len(taps.sites), len(taps.sites) - step))[:4]
    return np.unique(taps.sites[sites + step, :, None] - taps.sites[sites, None, :]).tolist()  # type: ignore[no-any-return]


def _coarsen_axis(fine: Bands, axis: int, taps: Taps, damping: Floats) -> Bands:
    def moved(offset: Offset, distance: int) -> Offset:
        return (*offset[:axis], distance, *offset[axis + 1 :])

    distances = {step: _distances(taps, step) for step in {o[axis] for o in fine.offsets}}
    coarse = Bands(
        moved(fine.grid, taps.coarse_side),
        [moved(offset, apart) for offset in fine.offsets for apart in distances[offset[axis]]],
    )
    inner = math.prod(fine.grid[axis + 1 :])
    for offset, step, band in zip(fine.offsets, fine.steps, fine.values, strict=True):
        routes = np.zeros((2 * abs(offset[axis]) + 5, 3), np.int64)
        for apart in distances[offset[axis]]:
            link = moved(offset, apart)
            stored = max(link, tuple(-part for part in link))
            index = coarse.offsets.index(stored)
            routes[apart] = index, 0 if stored == link else -coarse.steps[index], 1 if index else 2
        if damping.size:
            band = band * damping
            band[: band.size - step] *= damping[step:]
        share = 1.0 if any(offset) else 0.5
        _project_band(band, inner, offset[axis], taps, share, routes, coarse.values)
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
