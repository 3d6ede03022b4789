"""The flow of one pair of pictures: warp, reweight and relax, from coarse to fine."""

from dataclasses import dataclass

import numpy as np

from filters.flow.constancy import Constancy
from filters.flow.medians import guided_median, median
from filters.flow.preprocessing import ColourPlanes, pyramid
from filters.flow.relaxation import relax
from filters.flow.resampling import PlaneStack, blur, dot, gradient, resize_flow

# All set by trial.
_SMOOTHNESS_WEIGHT = 3.5
_CHARBONNIER_EPSILON = 0.02  # the slope under which the total variation is quadratic
_EDGE_DECAY, _LEAST_EDGE_WEIGHT = 0.3, 0.05
_RANGE_SIGMA = 0.15  # the weighted median's scale of colour, as a share of the contrast
_WARPS, _REWEIGHTINGS, _SWEEPS = 3, 2, 10


@dataclass(frozen=True)
class PairFlow:
    """A flow, with the data term that it rests on and the misfit that it leaves."""

    flow: PlaneStack
    data_term: PlaneStack
    misfit: PlaneStack
    pairs: PlaneStack | float  # how many pairs of frames the data term is worth


@dataclass(frozen=True)
class PastDataTerm:
    """The data term of earlier pairs for the present flow, and how many pairs it is worth."""

    data_term: PlaneStack
    pairs: PlaneStack


def _edge_weights(picture: ColourPlanes) -> PlaneStack:
    """Weaker across the picture's edges, where the flow's edges tend to be."""
    slopes = blur(np.concatenate(gradient(picture.planes)), 0.8)
    steepness = np.sqrt(dot(slopes, slopes))
    stopping = np.exp(-_EDGE_DECAY * steepness / (steepness.mean() or 1))
    weights: PlaneStack = _SMOOTHNESS_WEIGHT * np.maximum(stopping, _LEAST_EDGE_WEIGHT)
    return weights


def _diffusivity(flow: PlaneStack, weights: PlaneStack) -> PlaneStack:
    """Lagged diffusivity: the membrane that touches the total variation at `flow`."""
    along, down = np.diff(flow, axis=2), np.diff(flow, axis=1)
    diffusivity = np.zeros_like(flow)
    diffusivity[0, :, :-1] = np.minimum(weights[:, 1:], weights[:, :-1])
    diffusivity[0, :, :-1] /= np.sqrt(dot(along, along) + _CHARBONNIER_EPSILON**2)
    diffusivity[1, :-1] = np.minimum(weights[1:], weights[:-1])
    diffusivity[1, :-1] /= np.sqrt(dot(down, down) + _CHARBONNIER_EPSILON**2)
    return diffusivity


def _visibility(flow: PlaneStack, misfit: PlaneStack) -> PlaneStack:
    """Low where a pixel is being covered: the flow converges there, and the pictures differ."""
    squeeze = np.minimum(np.gradient(flow[0], axis=1) + np.gradient(flow[1], axis=0), 0)
    visibility: PlaneStack = 1 / ((1 + misfit / 4) * (1 + (squeeze / 0.3) ** 2))
    return visibility


def refine(
    earlier: ColourPlanes,
    later: ColourPlanes,
    flow: PlaneStack,
    smoothness: float,
    past: PastDataTerm | None = None,
) -> PairFlow:
    """Improve a flow that is right to a pixel or so."""
    pairs = 1.0 if past is None else 1 + past.pairs
    # The data term grows with the pairs and its noise with their root, which smoothing follows.
    weights = smoothness * pairs**0.5 * _edge_weights(earlier)
    for _ in range(_WARPS):
        constancy = Constancy(earlier, later, flow)
        for _ in range(_REWEIGHTINGS):
            data_term, misfit = constancy.data_term(flow)
            if past is not None:
                data_term += past.data_term
            flow = relax(data_term, _diffusivity(flow, weights), flow, _SWEEPS)
        flow = median(flow)
    guide = earlier.planes / np.hypot(_RANGE_SIGMA, 2 * constancy.brightness.noise)
    flow = guided_median(flow, guide, _visibility(flow, misfit))
    return PairFlow(flow, data_term, misfit, pairs)


def coarse_to_fine(earlier: ColourPlanes, later: ColourPlanes, smoothness: float) -> PairFlow:
    """The flow between two pictures, from nothing."""
    levels = list(zip(pyramid(earlier), pyramid(later), strict=True))
    flow: PlaneStack = np.zeros((2, *levels[0][0].shape), np.float32)
    for first, second in levels:
        estimate = refine(first, second, resize_flow(flow, first.shape), smoothness)
        flow = estimate.flow
    return estimate
