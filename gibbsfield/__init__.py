"""Whole tasks, file formats, map coordinates, plots and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from filters.flow import Flow
    from filters.tracking import Tracked, TrackingModel
    from gibbsfield import formats, plots
    from gibbsfield.grid import Grid, Raster
    from gibbsfield.tasks.flow import flow
    from gibbsfield.tasks.fractal import fractal, refine
    from gibbsfield.tasks.gridding.surface import Surface
    from gibbsfield.tasks.interpolate import interpolate
    from gibbsfield.tasks.measure import measure
    from gibbsfield.tasks.study import study
    from gibbsfield.tasks.tiles import fill_in_tiles
    from gibbsfield.tasks.track import track
    from mrf.fitting import SurfaceModel
    from mrf.metrology import Measurement
    from validation.studies import Findings

__version__ = "0.2.0"
__all__ = [
    "Findings",
    "Flow",
    "Grid",
    "Measurement",
    "Raster",
    "Surface",
    "SurfaceModel",
    "Tracked",
    "TrackingModel",
    "fill_in_tiles",
    "flow",
    "formats",
    "fractal",
    "interpolate",
    "measure",
    "plots",
    "refine",
    "study",
    "track",
]

# Names load when first used, so that `gibbsfield --help` imports no numerical library.
_MODULES = {
    "Findings": "validation.studies",
    "Flow": "filters.flow",
    "Grid": "gibbsfield.grid",
    "Measurement": "mrf.metrology",
    "refine": "gibbsfield.tasks.fractal",
    "Raster": "gibbsfield.grid",
    "Surface": "gibbsfield.tasks.gridding.surface",
    "SurfaceModel": "mrf.fitting",
    "Tracked": "filters.tracking",
    "TrackingModel": "filters.tracking",
    "fill_in_tiles": "gibbsfield.tasks.tiles",
    **{
        name: f"gibbsfield.tasks.{name}"
        for name in ("flow", "fractal", "interpolate", "measure", "study", "track")
    },
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(_MODULES[name]), name)
    if name in __all__:
        return importlib.import_module(f"gibbsfield.{name}")
    raise AttributeError(f"module 'gibbsfield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
