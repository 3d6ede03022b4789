"""Which observations a tile of one frame is conditioned on."""

from collections.abc import Sequence

import numpy as np

from mrf.runtime.kernels import kernel
from mrf.typing import Bools, Floats, Ints

_SEARCH_FACTOR = 8  # cells searched, over those that would do at the usual density


def template(side: int, wanted: int, density: float, lags: Sequence[int], lasting: bool) -> Ints:
    """Offsets (lag, row, column, follows the drift) from a tile's corner, the most telling first.

    The tile's own cells lead. Then discs grow about it, fastest in the nearest frames, along the
    drift. If a pattern lasts, the tile's place in the other frames ranks high as well.
    """
    budget = wanted / density
    reach = int(np.sqrt(_SEARCH_FACTOR * budget / np.pi))
    rows, columns = np.mgrid[-reach : reach + side, -reach : reach + side].reshape(2, -1)
    centre = (side - 1) / 2
    area = np.pi * ((rows - centre) ** 2 + (columns - centre) ** 2)
    ring = np.maximum(np.abs(rows - centre), np.abs(columns - centre)) - centre
    limit = _SEARCH_FACTOR * budget / 2
    offsets, costs = [], []
    for lag in lags:
        drifting = np.where(ring <= 0, 0, area) if lag == 0 else area * (1 + abs(lag)) ** 1.25
        still = np.where(ring <= (1 if lasting else -side), abs(lag), np.inf)
        for follows, cost in enumerate((still + budget / 16, drifting)):
            near = cost < limit
            offsets.append(np.broadcast_arrays(lag, rows[near], columns[near], follows))
            costs.append(cost[near])
    order = np.argsort(np.concatenate(costs), kind="stable")
    return np.ascontiguousarray(np.concatenate(offsets, axis=1).T[order], np.int64)


@kernel
def _walk(observed: Bools, offsets: Ints, corner: Ints, drift: Floats, out: Ints) -> int:
    frames, rows, columns = observed.shape
    slots = 4 * len(out) + 1
    taken = np.full(slots, -1)  # a hash set, as the still and drifting offsets overlap
    count = 0
    for entry in range(len(offsets)):
        lag = offsets[entry, 0]
        steps = lag * offsets[entry, 3]
        frame = corner[0] + lag
        row = corner[1] + offsets[entry, 1] + int(np.rint(steps * drift[0]))
        column = corner[2] + offsets[entry, 2] + int(np.rint(steps * drift[1]))
        inside = 0 <= frame < frames and 0 <= row < rows and 0 <= column < columns
        if not (inside and observed[frame, row, column]):
            continue
        cell = (frame * rows + row) * columns + column
        slot = 7919 * cell % slots
        while taken[slot] != cell and taken[slot] >= 0:
            slot = (slot + 1) % slots
        if taken[slot] < 0:
            taken[slot] = out[count] = cell
            count += 1
            if count == len(out):
                break
    return count


def nearby(
    observed: Bools, offsets: Ints, corner: Sequence[int], drift: Floats, wanted: int
) -> Ints:
    """The flat indices of the first `wanted` observations that a template meets."""
    out = np.empty(wanted, np.int64)
    return out[: _walk(observed, offsets, np.array(corner, np.int64), drift, out)]


class FarField:
    """A few of one frame's observations in every direction and at every distance from a tile.

    They fix the broad shape, and surround a tile that lies in a large gap.
    """

    def __init__(self, observed: Bools, frame: int, side: int) -> None:
        from scipy import ndimage

        seen = observed[frame]
        self._shape = np.array(seen.shape)[:, None]
        self._nearest = None
        if seen.any():
            nearest = ndimage.distance_transform_edt(~seen, None, False, True)
            self._nearest = frame * seen.size + np.ravel_multi_index(nearest, seen.shape)
        radii = 2.0 ** np.arange(np.log2(2 * side), np.log2(max(*seen.shape, 2 * side + 1)))
        turns = np.exp(2j * np.pi * (np.arange(8) + np.arange(len(radii))[:, None] / 2) / 8)
        probes = np.append(radii[:, None] * turns, 0)
        self._probes = np.rint(np.stack([probes.real, probes.imag]) + side // 2).astype(np.int64)

    def about(self, row: int, column: int) -> Ints:
        """Flat indices of observations, for the tile with this corner."""
        if self._nearest is None:
            return np.empty(0, np.int64)
        rows, columns = np.clip(self._probes + np.array([[row], [column]]), 0, self._shape - 1)
        found: Ints = self._nearest[rows, columns]
        return found
