"""What is known of a surface, and where it is wanted."""

from dataclasses import dataclass, field, replace

import numpy as np

from mrf.domain.domain import Domain
from mrf.typing import Bools, Floats


@dataclass(frozen=True)
class Survey:
    """Data, targets and polylines as (k, 2) positions on `grid`, which they may reach beyond."""

    grid: Domain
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

    def with_data(self, kept: Bools) -> "Survey":
        """The same survey with some of its data."""
        errors = None if self.errors is None else self.errors[kept]
        return replace(self, sites=self.sites[kept], values=self.values[kept], errors=errors)

    def noise(self, common: float) -> Floats:
        """Each datum's standard deviation, given the nugget that all of them share."""
        return np.hypot(common, np.zeros(len(self.values)) if self.errors is None else self.errors)
