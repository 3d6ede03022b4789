"""What is carried along the flow from frame to frame: the flow, its data term and the picture.

This is an information filter whose precision is kept block diagonal. The membrane is left out of
it, and added again at each frame, so that prediction fills nothing in.
"""

from dataclasses import dataclass

import numpy as np

from filters.flow.refinement import PairFlow, PastDataTerm
from filters.flow.relaxation import precision_times
from filters.flow.resampling import PlaneStack, blur, dot, lands_inside, warp
from mrf.typing import Floats

# All set by trial.
_FORGETTING_FACTOR = 0.8  # where the flow is steady
_INNOVATION_WEIGHT = 10.0
_ACCELERATION_WIDTH, _INNOVATION_WIDTH = 20.0, 4.0  # pixels
_PICTURE_FORGETTING_FACTOR = 0.7
_PICTURE_TOLERANCE = 3.0  # median squared differences


@dataclass(frozen=True)
class History:
    """The state, at the pixels of the latest frame."""

    flow: PlaneStack
    precision: PlaneStack
    residual: PlaneStack  # h - J w, which the membrane balances
    pairs: PlaneStack
    frame: Floats  # the latest frame, averaged with those before it
    frames_averaged: PlaneStack

    def predict(self, fresh: PlaneStack) -> tuple[PlaneStack, PastDataTerm]:
        """Predict the flow, given the next pair's own estimate, and discount the data term.

        The change of flow is taken to be smooth, as for a shaking camera. What is left of the
        change is the innovation, and the past is forgotten where that is large for its precision.
        """
        change = fresh - self.flow
        common = np.median(change, axis=(1, 2), keepdims=True)
        change -= common
        typical = 1 / (1 + 4 * dot(change, change))[None]
        sums = blur(np.concatenate([typical * change, typical]), _ACCELERATION_WIDTH)
        acceleration = sums[:2] / sums[2]
        predicted = self.flow + common + acceleration

        innovation = blur(change - acceleration, _INNOVATION_WIDTH)
        cost = dot(innovation, precision_times(blur(self.precision, _INNOVATION_WIDTH), innovation))
        kept = _FORGETTING_FACTOR / (1 + _INNOVATION_WEIGHT * np.maximum(cost, 0))
        information = precision_times(self.precision, predicted) + self.residual
        past = PastDataTerm(kept * np.concatenate([self.precision, information]), kept * self.pairs)
        return fresh + (predicted - fresh) * (past.pairs / (1 + past.pairs)), past


def _inverse_flow(flow: PlaneStack) -> tuple[PlaneStack, PlaneStack]:
    """The flow from the later frame back, and a weight that is zero for newly seen pixels."""
    back = -flow
    for _ in range(2):
        back = -warp(flow, back)
    gap = warp(flow, back) + back
    return back, lands_inside(back) / (1 + 10 * dot(gap, gap))


def _averaged(
    earlier: Floats, count: PlaneStack, later: Floats, back: PlaneStack, seen: PlaneStack
) -> tuple[Floats, PlaneStack]:
    """Blend the earlier frame into the later where they agree, and count the frames in it."""
    origin = np.nanmean(later)
    unit = np.nanmax(np.abs(later - origin)) or 1.0
    moved = warp(np.ascontiguousarray((earlier - origin) / unit, np.float32), back)
    difference = moved - ((later - origin) / unit).astype(np.float32)
    comparable = ~np.isnan(difference).any(axis=0)
    difference[:, ~comparable] = 0
    energy = blur(dot(difference, difference)[None], 1.5)[0]
    usual = np.median(energy[comparable]) if comparable.any() else 0
    excess = energy / (_PICTURE_TOLERANCE * usual + energy / 100 + np.float32(1e-30))
    share = np.minimum(count / (count + 1), _PICTURE_FORGETTING_FACTOR)
    share *= seen * comparable / (1 + excess**4)
    return later + unit * (share * difference), 1 / (share**2 / count + (1 - share) ** 2)


def carry(estimate: PairFlow, before: History | None, earlier: Floats, later: Floats) -> History:
    """Move a pair's estimate along its flow, onto the pixels of the later frame."""
    flow, data_term = estimate.flow, estimate.data_term
    back, seen = _inverse_flow(flow)
    counts = np.empty_like(flow)
    counts[0], counts[1] = estimate.pairs, 1 if before is None else before.frames_averaged
    residual = data_term[3:] - precision_times(data_term, flow)
    # Whole pixels, as interpolation could make a precision negative.
    moved = warp(np.concatenate([data_term[:3], residual, counts]), np.round(back))
    frame, frames_averaged = _averaged(earlier, moved[6], later, back, seen)
    moved *= seen
    return History(warp(flow, back), moved[:3], moved[3:5], moved[5], frame, frames_averaged)
