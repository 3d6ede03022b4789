"""A stack of frames with gaps, and the tiles that it is cut into."""

import numpy as np

from mrf.typing import Floats, Ints

_DENSE = 0.35  # share of cells observed; set by trial


class Stack:
    """Frames less their long-run mean, NaN where unobserved."""

    def __init__(self, anomalies: Floats, swing_unit: float | None = None) -> None:
        self.values = anomalies
        self.observed = ~np.isnan(anomalies)
        counts = self.observed.sum(axis=(1, 2))
        averages = np.nansum(anomalies, axis=(1, 2)) / np.maximum(counts, 1)
        self.swing_unit = swing_unit or float(np.sqrt(np.mean(averages[counts > 0] ** 2))) or 1.0
        # An empty frame keeps the factor of the last one with data.
        latest = np.maximum.accumulate(np.where(counts > 0, np.arange(len(counts)), 0))
        self.swings: Floats = averages[latest] / self.swing_unit

    def points(self, cells: Ints) -> Floats:
        """The points of `Covariance` for flat indices."""
        frames, rows, columns = np.unravel_index(cells, self.values.shape)
        return np.array([frames, rows, columns, self.swings[frames]])


def density(stack: Stack) -> float:
    """The share of cells observed in the neighbourhood of a typical observation."""
    block = 16
    counts = stack.observed.astype(np.int32)
    areas = np.ones((1, *counts.shape[1:]), np.int32)
    for axis in (1, 2):
        starts = np.arange(0, counts.shape[axis], block)
        counts, areas = (np.add.reduceat(array, starts, axis) for array in (counts, areas))
    share = (counts * counts / areas).sum() / counts.sum()
    return float(2 ** (np.round(2 * np.log2(share)) / 2))  # coarse, so that layouts are stable


def tile_side(share: float) -> int:
    """Dense data leave less room for neighbours, so their tiles are smaller."""
    return 4 if share > _DENSE else 8
