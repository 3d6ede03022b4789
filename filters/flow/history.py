"""What is carried along the flow from frame to frame: the flow, its evidence, and the picture.

This is an information filter whose precision is kept block diagonal. The membrane is left out of
it, and added again at each frame, so that prediction fills nothing in.
"""

from dataclasses import dataclass

import numpy as np

from filters.flow.refinement import PairFlow, Recalled
from filters.flow.relaxation import precision_times
from filters.flow.resampling import Planes, blur, dot, lands_inside, warp
from mrf.typing import Floats

_RETENTION = 0.8  # of the evidence, where the flow is steady
_SURPRISE_WEIGHT = 10.0
_ACCELERATION_WIDTH, _SURPRISE_WIDTH = 20.0, 4.0  # pixels
_PICTURE_RETENTION = 0.7
_PICTURE_TOLERANCE = 3.0  # median squared differences


@dataclass(frozen=True)
class History:
    """The state, at the pixels of the latest frame."""

    flow: Planes
    precision: Planes
    pull: Planes  # h - J w: what the evidence wanted and the membrane withheld
    pairs: Planes
    frame: Floats  # the latest frame, averaged with those before it
    frames_averaged: Planes

    def recall(self, fresh: Planes) -> tuple[Planes, Recalled]:
        """Predict the flow, given the next pair's own estimate, and discount the evidence.

        The change of flow is taken to be smooth, as for a shaking camera. What is left of the
        change is a surprise, and evidence is forgotten where it is large for its precision.
        """
        change = fresh - self.flow
        common = np.median(change, axis=(1, 2), keepdims=True)
        change -= common
        typical = 1 / (1 + 4 * dot(change, change))[None]
        sums = blur(np.concatenate([typical * change, typical]), _ACCELERATION_WIDTH)
        acceleration = sums[:2] / sums[2]
        predicted = self.flow + common + acceleration

        surprise = blur(change - acceleration, _SURPRISE_WIDTH)
        cost = dot(surprise, precision_times(blur(self.precision, _SURPRISE_WIDTH), surprise))
        kept = _RETENTION / (1 + _SURPRISE_WEIGHT * np.maximum(cost, 0))
        information = precision_times(self.precision, predicted) + self.pull
        past = Recalled(kept * np.concatenate([self.precision, information]), kept * self.pairs)
        return fresh + (predicted - fresh) * (past.pairs / (1 + past.pairs)), past


def _reversed(flow: Planes) -> tuple[Planes, Planes]:
    """The flow from the later frame back, and a weight that is zero for newly seen pixels."""
    back = -flow
    for _ in range(2):
        back = -warp(flow, back)
    gap = warp(flow, back) + back
    return back, lands_inside(back) / (1 + 10 * dot(gap, gap))


def _averaged(
    earlier: Floats, count: Planes, later: Floats, back: Planes, seen: Planes
) -> tuple[Floats, Planes]:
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
    share = np.minimum(count / (count + 1), _PICTURE_RETENTION)
    share *= seen * comparable / (1 + excess**4)
    return later + unit * (share * difference), 1 / (share**2 / count + (1 - share) ** 2)


def carry(estimate: PairFlow, before: History | None, earlier: Floats, later: Floats) -> History:
    """Move a pair's estimate along its flow, onto the pixels of the later frame."""
    flow, evidence = estimate.flow, estimate.evidence
    back, seen = _reversed(flow)
    counts = np.empty_like(flow)
    counts[0], counts[1] = estimate.pairs, 1 if before is None else before.frames_averaged
    pull = evidence[3:] - precision_times(evidence, flow)
    # Whole pixels, as interpolation could make a precision negative.
    moved = warp(np.concatenate([evidence[:3], pull, counts]), np.round(back))
    frame, frames_averaged = _averaged(earlier, moved[6], later, back, seen)
    moved *= seen
    return History(warp(flow, back), moved[:3], moved[3:5], moved[5], frame, frames_averaged)
