"""Whole tasks, file formats, map coordinates, plots and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gibbsfield import formats, plots
    from gibbsfield.grid import Grid, Raster
    from gibbsfield.tasks.flow import flow
    from gibbsfield.tasks.fractal import fractal
    from gibbsfield.tasks.gridding.surface import Surface
    from gibbsfield.tasks.interpolate import interpolate
    from gibbsfield.tasks.study import study
    from gibbsfield.tasks.tiles import fill_in_tiles
    from gibbsfield.tasks.track import track

__all__ = [
    "Grid",
    "Raster",
    "Surface",
    "fill_in_tiles",
    "flow",
    "formats",
    "fractal",
    "interpolate",
    "plots",
    "study",
    "track",
]

# Names load when first used, so that `gibbsfield --help` imports no numerical library.
_HOMES = {
    "Grid": "grid",
    "Raster": "grid",
    "Surface": "tasks.gridding.surface",
    "fill_in_tiles": "tasks.tiles",
    **{name: f"tasks.{name}" for name in ("flow", "fractal", "interpolate", "study", "track")},
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"gibbsfield.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"gibbsfield.{name}")
    raise AttributeError(f"module 'gibbsfield' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
