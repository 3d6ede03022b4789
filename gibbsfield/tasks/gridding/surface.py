"""What `interpolate` returns."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gibbsfield.coordinates.labels import Labels, of_std
from gibbsfield.grid import Grid
from mrf import checks
from mrf.errors import InputError
from mrf.fitting.gap_check import GapCheck
from mrf.fitting.surface_model import SurfaceModel
from mrf.gaussian.field import GaussianField
from mrf.likelihoods.warping import Warp
from mrf.runtime.extras import import_extra
from mrf.typing import Floats, Ints, Sparse


class Labelling(NamedTuple):
    """What the values are, the labels of the places, and the depths or times of a grid's slices."""

    attributes: dict[str, Any]
    rows: Any
    slices: dict[str, Any]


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
    _labels: Labelling | None = None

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
        """An `xarray.Dataset` of the mean, and of the std and draws that there are.

        It has the coordinates of the `DataArray` that was filled or gave the grid, or the labels
        of the places.

        Raises
        ------
        InputError
            For places, if neither they nor the data had labels.
        """
        said, rows, slices = self._labels or Labelling({}, None, {})
        parts = {
            "mean": (self.mean, said),
            "std": (self.std, of_std("", said)),
            "draws": (self.draws, said),
        }
        found = {
            name: (v, a, ("draw",) * (name == "draws"))
            for name, (v, a) in parts.items()
            if v is not None
        }
        if self.grid is not None:
            slices = {
                name: np.asarray(at)
                for name, at in slices.items()
                if self.mean.ndim > 2 and np.ndim(at)
            }
            axis = tuple(slices)[:1] or ("band",) * (self.mean.ndim - 2)
            variables = {name: (v, a, axes + axis) for name, (v, a, axes) in found.items()}
            dataset = Labels.for_xarray(self.grid).to_xarray(variables)
            return dataset.assign_coords({name: (axis, at) for name, at in slices.items()})
        if rows is None:
            raise InputError(
                "a surface at places has no grid to convert; give them as a data frame"
            )
        xarray = import_extra("xarray", "netcdf", "conversion to xarray")
        if not hasattr(rows, "dims"):
            name = getattr(rows, "name", None) or "place"
            is_own = len(rows) == self.mean.size and not isinstance(rows, range)
            rows = xarray.DataArray(self.mean, {name: rows} if is_own else None, name)
        shaped = {
            name: (axes + rows.dims, v.reshape(v.shape[:-1] + rows.shape), a)
            for name, (v, a, axes) in found.items()
        }
        return xarray.Dataset(shaped, rows.coords)

    def __repr__(self) -> str:
        parts = [f"at {self.mean.size:,} places" if self.grid is None else f"on {self.grid}"]
        for name, values in (("mean", self.mean), ("std", self.std)):
            if values is not None and not np.isnan(values).all():
                parts.append(f"{name} {np.nanmin(values):.5g} to {np.nanmax(values):.5g}")
        return f"Surface {'; '.join(parts)}\n{self.summary}".strip()
