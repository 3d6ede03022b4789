"""Fit a smoothness prior and a noise level to scattered data, by marginal likelihood."""

from mrf.fitting.surface_fit import fit_surface
from mrf.fitting.surface_model import SurfaceModel

__all__ = ["SurfaceModel", "fit_surface"]
