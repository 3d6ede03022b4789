"""Pictures of surfaces, errors, spectra and flow. Each function takes and returns axes."""

from gibbsfield.plots.figures import FIGURE_SUFFIXES, panels, save
from gibbsfield.plots.maps import error_map, relief, value_map
from gibbsfield.plots.marginal_bars import marginals
from gibbsfield.plots.motion import flow, flow_colours
from gibbsfield.plots.spectra import spectrum

__all__ = [
    "FIGURE_SUFFIXES",
    "error_map",
    "flow",
    "flow_colours",
    "marginals",
    "panels",
    "relief",
    "save",
    "spectrum",
    "value_map",
]
