"""What `interpolate` returns."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from gibbsfield.grid import Grid, Raster
from mrf import checks
from mrf.errors import InputError
from mrf.fitting.gap_check import GapCheck
from mrf.fitting.surface_model import SurfaceModel
from mrf.gaussian.field import GaussianField
from mrf.likelihoods.warping import Warp
from mrf.typing import Floats, Ints, Sparse


@dataclass(frozen=True, repr=False, eq=False)
class Surface:
    """An interpolated surface, on a grid or at places.

    Attributes
    ----------
    mean, std
        Of the grid's shape, after an axis of any slices, or a value for each place. `std` is None
        if it was not asked for.
    draws
        (draws, *mean.shape), or None.
    grid
        None for places.
    model
        The `mrf.fitting.SurfaceModel`; None with a guide or found edges.
    edges, regions
        With a guide or found edges: 1 beside a jump, and the label of each cell's region.
    summary
        What was fitted or found, in words.
    field
        The posterior of the surface itself, without a measurement's noise, as an
        `mrf.GaussianField`. Its domain is the one that it was solved on: the places and the data's
        points, or a lattice around the grid. With found edges it takes those as certain.
    reader
        The sparse matrix that gives the flat `mean` from the field's flat nodes. A row is empty
        where nothing was estimated, as at a raster's known cells. With a transform or bounds, both
        are of the Gaussian values before those are undone or applied.
    check
        The `mrf.fitting.GapCheck` of data that were withheld; None if nothing was fitted.
    roughness
        Like `mean`: the model's amplitude at each place.
    outliers
        The indices of the data that were played down.
    coefficients
        From each covariate's name to its coefficient and standard error.
    """

    mean: Floats
    std: Floats | None
    draws: Floats | None
    grid: Grid | None
    model: SurfaceModel | None
    summary: str
    edges: Ints | None = None
    regions: Ints | None = None
    field: GaussianField | None = None
    reader: Sparse = None
    check: GapCheck | None = None
    roughness: Floats | None = None
    outliers: tuple[int, ...] = ()
    coefficients: dict[str, tuple[float, float]] | None = None
    _gaussian: tuple[Warp, Floats, Floats] | None = None

    def _law(self) -> tuple[Warp, Floats, Floats]:
        if self.std is None:
            raise InputError("that needs the standard deviations; leave out std=False")
        return self._gaussian or (Warp(), self.mean, self.std)

    def quantile(self, probability: float) -> Floats:
        """Like `mean`: the value that the truth stays under with this probability."""
        if not 0 < probability < 1:
            raise InputError(f"a quantile must lie between 0 and 1, not {probability:g}")
        warp, mean, std = self._law()
        return warp.inverse(mean + NormalDist().inv_cdf(probability) * std)

    def exceedance(self, level: float) -> Floats:
        """Like `mean`: the chance that the truth is above `level`."""
        warp, mean, std = self._law()
        return warp.exceedance(mean, std, float(checks.floats("level", level)))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the mean, and of the std and draws that there are."""
        if self.grid is None:
            raise InputError("a surface at places has no grid to convert")
        dataset = Raster(self.mean, self.grid).to_xarray("mean").to_dataset()
        for name, values in (("std", self.std), ("draws", self.draws)):
            if values is not None:
                dataset[name] = ("draw", *dataset["mean"].dims)[-values.ndim :], values
        return dataset

    def __repr__(self) -> str:
        parts = [f"at {self.mean.size:,} places" if self.grid is None else f"on {self.grid}"]
        for name, values in (("mean", self.mean), ("std", self.std)):
            if values is not None and not np.isnan(values).all():
                parts.append(f"{name} {np.nanmin(values):.5g} to {np.nanmax(values):.5g}")
        return f"Surface {'; '.join(parts)}\n{self.summary}".strip()
