"""The flow of one pair of pictures: warp, reweight and relax, from coarse to fine."""

from dataclasses import dataclass

import numpy as np

from filters.flow.constancy import Constancy
from filters.flow.medians import guided_median, median
from filters.flow.pictures import ColourPlanes, pyramid
from filters.flow.relaxation import relax
from filters.flow.resampling import Planes, blur, dot, gradient, resize_flow

_COHERENCE = 3.5
_ROUNDING = 0.02  # the slope under which the total variation is quadratic
_EDGE_RELIEF, _LEAST_BOND = 0.3, 0.05
_LIKENESS = 0.15  # of the contrast
_WARPS, _REWEIGHTINGS, _SWEEPS = 3, 2, 10


@dataclass(frozen=True)
class PairFlow:
    """A flow, with the evidence that it rests on and the misfit that it leaves."""

    flow: Planes
    evidence: Planes
    misfit: Planes
    pairs: Planes | float  # how many pairs of frames the evidence is worth


@dataclass(frozen=True)
class Recalled:
    """The evidence of earlier pairs about the present flow, and how many pairs it is worth."""

    evidence: Planes
    pairs: Planes


def _stiffness(picture: ColourPlanes) -> Planes:
    """Weaker across the picture's edges, where the flow's edges tend to be."""
    slopes = blur(np.concatenate(gradient(picture.planes)), 0.8)
    steepness = np.sqrt(dot(slopes, slopes))
    relief = np.exp(-_EDGE_RELIEF * steepness / (steepness.mean() or 1))
    stiffness: Planes = _COHERENCE * np.maximum(relief, _LEAST_BOND)
    return stiffness


def _bonds(flow: Planes, stiffness: Planes) -> Planes:
    """The membrane that touches the total variation at `flow`."""
    along, down = np.diff(flow, axis=2), np.diff(flow, axis=1)
    bonds = np.zeros_like(flow)
    bonds[0, :, :-1] = np.minimum(stiffness[:, 1:], stiffness[:, :-1])
    bonds[0, :, :-1] /= np.sqrt(dot(along, along) + _ROUNDING**2)
    bonds[1, :-1] = np.minimum(stiffness[1:], stiffness[:-1])
    bonds[1, :-1] /= np.sqrt(dot(down, down) + _ROUNDING**2)
    return bonds


def _visibility(flow: Planes, misfit: Planes) -> Planes:
    """Low where a pixel is being covered: the flow converges there, and the pictures differ."""
    squeeze = np.minimum(np.gradient(flow[0], axis=1) + np.gradient(flow[1], axis=0), 0)
    visibility: Planes = 1 / ((1 + misfit / 4) * (1 + (squeeze / 0.3) ** 2))
    return visibility


def refine(
    earlier: ColourPlanes,
    later: ColourPlanes,
    flow: Planes,
    smoothness: float,
    past: Recalled | None = None,
) -> PairFlow:
    """Improve a flow that is right to a pixel or so."""
    pairs = 1.0 if past is None else 1 + past.pairs
    # Evidence grows with the pairs and its noise with their root, so smoothing follows the root.
    stiffness = smoothness * pairs**0.5 * _stiffness(earlier)
    for _ in range(_WARPS):
        constancy = Constancy(earlier, later, flow)
        for _ in range(_REWEIGHTINGS):
            evidence, misfit = constancy.evidence(flow)
            if past is not None:
                evidence += past.evidence
            flow = relax(evidence, _bonds(flow, stiffness), flow, _SWEEPS)
        flow = median(flow)
    guide = earlier.planes / np.hypot(_LIKENESS, 2 * constancy.brightness.noise)
    flow = guided_median(flow, guide, _visibility(flow, misfit))
    return PairFlow(flow, evidence, misfit, pairs)


def coarse_to_fine(earlier: ColourPlanes, later: ColourPlanes, smoothness: float) -> PairFlow:
    """The flow between two pictures, from nothing."""
    levels = list(zip(pyramid(earlier), pyramid(later), strict=True))
    flow: Planes = np.zeros((2, *levels[0][0].shape), np.float32)
    for first, second in levels:
        estimate = refine(first, second, resize_flow(flow, first.shape), smoothness)
        flow = estimate.flow
    return estimate
