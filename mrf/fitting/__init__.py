"""Fit a smoothness prior and a noise level to scattered data, by marginal likelihood."""

from mrf.fitting.fit import fit_surface
from mrf.fitting.model import SurfaceModel

__all__ = ["SurfaceModel", "fit_surface"]
