"""A stack of frames with gaps, as the fit sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrf.typing import Bools, Floats

_BLOCK = 16  # cells on a side of the neighbourhood in which data are counted


@dataclass(frozen=True, eq=False)
class Stack:
    """Standardised frames, NaN where unobserved, with their `times` in frames."""

    values: Floats
    times: Floats
    inside: Bools
    periodic: bool

    @cached_property
    def observed(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def averages(self) -> Floats:
        counts = np.maximum(self.observed.sum(axis=(1, 2)), 1)
        return np.asarray(np.nansum(self.values, axis=(1, 2)) / counts)

    @cached_property
    def swing_unit(self) -> float:
        return max(
            float(np.sqrt(np.mean(self.averages[self.observed.any(axis=(1, 2))] ** 2))), 1e-3
        )

    @cached_property
    def share(self) -> float:
        """The share of cells observed in the neighbourhood of a typical observation."""
        counts = self.observed.astype(np.int32)
        areas = np.ones((1, *counts.shape[1:]), np.int32)
        for axis in (1, 2):
            starts = np.arange(0, counts.shape[axis], _BLOCK)
            counts, areas = (np.add.reduceat(array, starts, axis) for array in (counts, areas))
        return float((counts * counts / areas).sum() / counts.sum())
