"""Fitting by marginal likelihood: of any field's parameters, and of a surface to scattered data."""

from mrf.fitting.gap_check import GapCheck
from mrf.fitting.surface_fit import fit_surface
from mrf.fitting.surface_model import SurfaceModel

__all__ = ["GapCheck", "SurfaceModel", "fit_surface"]
