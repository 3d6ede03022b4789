"""What is known of a surface, and where it is wanted."""

from dataclasses import dataclass, field, replace

import numpy as np

from mrf.domain.domain import Domain
from mrf.typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Survey:
    """Data, targets and polylines as (k, 2) positions on `grid`, which they may reach beyond.

    Attributes
    ----------
    further, covariates
        By name, the values of a further coordinate or a covariate at the data and at the targets.
    globe
        If distances are those of the sphere: the (3, 2) matrix from (row, column, 1) to longitude
        and latitude.
    """

    grid: Domain
    sites: Floats
    values: Floats
    errors: Floats | None
    targets: Floats
    faults: list[Floats] = field(default_factory=list)
    creases: list[Floats] = field(default_factory=list)
    is_raster: bool = False  # the data are cells of the grid
    further: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    covariates: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    globe: Floats | None = None
    numbers: Ints | None = None  # each datum's place among those first given

    @property
    def is_cut(self) -> bool:
        return bool(self.faults or self.creases)

    @property
    def is_flat(self) -> bool:
        return self.globe is None and not self.further

    def with_data(self, kept: Bools | Ints) -> "Survey":
        """The same survey with some of its data."""
        return replace(
            self,
            sites=self.sites[kept],
            values=self.values[kept],
            errors=None if self.errors is None else self.errors[kept],
            further={name: (own[kept], to) for name, (own, to) in self.further.items()},
            covariates={name: (own[kept], to) for name, (own, to) in self.covariates.items()},
            numbers=(np.arange(len(self.sites)) if self.numbers is None else self.numbers)[kept],
        )

    def with_targets(self, kept: Bools | Ints) -> "Survey":
        """The same survey with some of its targets."""
        return replace(
            self,
            targets=self.targets[kept],
            further={name: (own, to[kept]) for name, (own, to) in self.further.items()},
            covariates={name: (own, to[kept]) for name, (own, to) in self.covariates.items()},
        )

    def _points(self, sites: Floats, end: int) -> Floats:
        points = sites * self.grid.spacing
        if self.globe is not None:
            east, north = np.radians(sites @ self.globe[:2] + self.globe[2]).T
            across = np.cos(north) * [np.cos(east), np.sin(east)]
            # Rounded, so that a pole is one point and the seam one line.
            points = np.degrees(np.column_stack([-np.sin(north), *across])).round(10) + 0.0
        further = [both[end] for both in self.further.values()]
        return np.column_stack([points, *further]) if further else points

    @property
    def points(self) -> Floats:
        """The data's coordinates, as a `SurfaceModel` takes them."""
        return self._points(self.sites, 0)

    @property
    def target_points(self) -> Floats:
        return self._points(self.targets, 1)

    @property
    def segments(self) -> Floats:
        """Those of the faults and the creases, in the units of `points`."""
        pairs = [np.stack([line[:-1], line[1:]], 1) for line in self.faults + self.creases]
        return np.asarray(np.concatenate([np.empty((0, 2, 2)), *pairs]) * self.grid.spacing)

    def noise(self, common: Floats | float) -> Floats:
        """Each datum's standard deviation, given the nugget that all of them share."""
        return np.hypot(common, np.zeros(len(self.values)) if self.errors is None else self.errors)
