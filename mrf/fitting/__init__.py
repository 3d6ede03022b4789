"""Fit a smoothness prior and a noise level to scattered data, by marginal likelihood."""

from mrf.fitting.gap_check import GapCheck
from mrf.fitting.surface_fit import fit_surface
from mrf.fitting.surface_model import SurfaceModel

__all__ = ["GapCheck", "SurfaceModel", "fit_surface"]
