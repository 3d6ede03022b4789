"""What `interpolate` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gibbsfield.grid import Grid, Raster
from mrf.errors import InputError
from mrf.fitting.surface_model import SurfaceModel
from mrf.gaussian.field import GaussianField
from mrf.typing import Floats, Ints, Sparse


@dataclass(frozen=True, repr=False, eq=False)
class Surface:
    """An interpolated surface, on a grid or at places.

    Attributes
    ----------
    mean, std
        Of the grid's shape, or a value for each place. `std` is None if it was not asked for.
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
        where nothing was estimated, as at a raster's known cells.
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

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the mean, and of the std and draws that there are."""
        if self.grid is None:
            raise InputError("a surface at places has no grid to convert")
        dataset = Raster(self.mean, self.grid).to_xarray("mean").to_dataset()
        for name, values in (("std", self.std), ("draws", self.draws)):
            if values is not None:
                dataset[name] = ("draw", "y", "x")[-values.ndim :], values
        return dataset

    def __repr__(self) -> str:
        parts = [f"at {self.mean.size:,} places" if self.grid is None else f"on {self.grid}"]
        for name, values in (("mean", self.mean), ("std", self.std)):
            if values is not None and not np.isnan(values).all():
                parts.append(f"{name} {np.nanmin(values):.5g} to {np.nanmax(values):.5g}")
        return f"Surface {'; '.join(parts)}\n{self.summary}".strip()
