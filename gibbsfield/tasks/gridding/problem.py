"""What is known, where the surface is wanted, and the answer."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mrf.runtime.executors import Executor
from mrf.typing import Bools, Floats


@dataclass(frozen=True)
class Problem:
    """Data and targets as (k, 2) positions on a grid of `shape`, whose cells measure `cell`."""

    shape: tuple[int, int]
    cell: Floats
    sites: Floats
    values: Floats
    errors: Floats | None
    targets: Floats
    faults: list[Floats] = field(default_factory=list)
    creases: list[Floats] = field(default_factory=list)
    is_raster: bool = False  # the data are cells of the grid

    @property
    def is_cut(self) -> bool:
        return bool(self.faults or self.creases)

    def with_data(self, kept: Bools) -> "Problem":
        """The same problem with some of its data."""
        errors = None if self.errors is None else self.errors[kept]
        return replace(self, sites=self.sites[kept], values=self.values[kept], errors=errors)

    def noise(self, common: float) -> Floats:
        """Each datum's standard deviation, given the noise that all of them share."""
        return np.hypot(common, np.zeros(len(self.values)) if self.errors is None else self.errors)


class Request(NamedTuple):
    """What to compute beside the mean, and how."""

    std: bool
    draws: int
    rng: np.random.Generator
    executor: Executor | None


class Estimate(NamedTuple):
    """Values at the targets; `draws` is (draws, targets)."""

    mean: Floats
    std: Floats | None
    draws: Floats
