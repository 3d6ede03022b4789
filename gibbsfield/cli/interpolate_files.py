"""Read the files of `gibbsfield interpolate`, call the task, and write its results."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield import formats, plots
from gibbsfield.formats.rasters.windows import WindowedRaster
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.grid import Grid, Raster, reproject
from gibbsfield.plots.surface_figures import places_figure, surface_figure
from gibbsfield.tasks.gridding.arguments import output_grid
from gibbsfield.tasks.gridding.surface import Surface
from gibbsfield.tasks.interpolate import interpolate
from gibbsfield.tasks.tiles import fill_in_tiles
from mrf.errors import InputError
from mrf.fitting.surface_fit import PARAMETERS

_UNTILED_INPUTS = ("like", "at", "mask", "guide")


@dataclass(frozen=True)
class Inputs:
    """The files to read, and the options of the readers of tables and of rasters."""

    source: Path
    table: dict[str, Any]
    raster: dict[str, Any]
    nodata: float | None
    like: Path | None
    at: Path | None
    mask: Path | None
    faults: Path | None
    creases: Path | None
    guide: Path | None

    @property
    def paths(self) -> list[Path | None]:
        return [self.source, self.like, self.at, self.mask, self.faults, self.creases, self.guide]

    @property
    def is_raster(self) -> bool:
        names_columns = any(self.table[name] for name in ("value", "x", "y", "error"))
        return not names_columns and formats.is_raster(self.source)

    def data(self) -> formats.Points | Raster:
        if self.is_raster:
            return formats.read_raster(self.source, nodata=self.nodata, **self.raster)
        return formats.read_points(self.source, nodata=self.nodata, **self.table)

    def lines(self, crs: str | None) -> dict[str, Any]:
        paths = {"faults": self.faults, "creases": self.creases}
        return {name: formats.read_polylines(path, crs) for name, path in paths.items() if path}

    def places(self) -> formats.Places | None:
        if self.at is None:
            return None
        return formats.read_places(
            self.at, self.table["x"], self.table["y"], decimal=self.table["decimal"]
        )


@dataclass(frozen=True)
class Outputs:
    """The files to write."""

    mean: Path
    std: Path | None
    edges: Path | None
    regions: Path | None
    plot: Path | None
    keep_columns: bool

    @property
    def draws(self) -> Path:
        return self.mean.with_stem(f"{self.mean.stem}_draws")


def _table(places: formats.Places, surface: Surface, keep_columns: bool) -> dict[str, Any]:
    table: dict[str, Any] = {"x": places.x, "y": places.y, "mean": surface.mean, "std": surface.std}
    for number, draw in enumerate(() if surface.draws is None else surface.draws, 1):
        table[f"draw_{number}"] = draw
    for name, cells in places.columns.items() if keep_columns else ():
        table[f"given_{name}" if name in table else name] = cells
    return table


def _arguments(
    inputs: Inputs, data: formats.Points | Raster, settings: dict[str, Any]
) -> dict[str, Any]:
    """Those of `interpolate`, with the other files read into the output's coordinates."""
    arguments: dict[str, Any] = settings | {
        "grid": None if inputs.like is None else formats.read_grid(inputs.like)
    }
    if inputs.guide is not None:
        image = formats.read_image(inputs.guide)
        if isinstance(data, formats.Points) and inputs.guide.suffix.lower() in (".tif", ".tiff"):
            on_its_grid = not any(arguments[name] for name in ("grid", "spacing", "region"))
            arguments["grid"] = (
                formats.read_grid(inputs.guide) if on_its_grid else arguments["grid"]
            )
        arguments["guide"] = image
    if inputs.mask or inputs.faults or inputs.creases:
        names = ("spacing", "region", "grid", "crs", "guide")
        grid = output_grid(data, **{name: arguments.get(name) for name in names})
        arguments |= inputs.lines(grid.crs)
        arguments["mask"] = None if inputs.mask is None else formats.read_mask(inputs.mask, grid)
    return arguments


def _figure(surface: Surface, grid: Grid, data: formats.Points | Raster, lines: list[Any]) -> Any:
    marks, name = None, ""
    if isinstance(data, formats.Points):
        marks, name = reproject(data.x, data.y, data.crs, grid.crs), data.name
    return surface_figure(
        Raster(surface.mean, grid), surface.std, surface.draws, name, marks, lines
    )


def _to_places(inputs: Inputs, outputs: Outputs, settings: dict[str, Any]) -> Surface:
    if outputs.std is not None:
        raise InputError("with --at, the standard deviation is a column of the output; drop --std")
    with staged_outputs(inputs=inputs.paths) as stage:
        table = stage(outputs.mean, formats.TABLE_SUFFIXES)
        picture = stage(outputs.plot, plots.FIGURE_SUFFIXES)
        data, places = inputs.data(), inputs.places()
        assert places is not None
        surface = interpolate(data, at=places, **_arguments(inputs, data, settings))
        formats.write_table(table, _table(places, surface, outputs.keep_columns))
        if picture and surface.std is not None:
            name = data.name if isinstance(data, formats.Points) else ""
            plots.save(places_figure(places.x, places.y, surface.mean, surface.std, name), picture)
    return surface


def _to_grid(inputs: Inputs, outputs: Outputs, settings: dict[str, Any]) -> Surface:
    wanted = {name: getattr(outputs, name) for name in ("mean", "std", "edges", "regions")}
    wanted["draws"] = outputs.draws if settings["draws"] else None
    with staged_outputs(inputs=inputs.paths) as stage:
        paths = {
            name: stage(path, formats.RASTER_SUFFIXES) for name, path in wanted.items() if path
        }
        picture = stage(outputs.plot, plots.FIGURE_SUFFIXES)
        data = inputs.data()
        arguments = _arguments(inputs, data, settings)
        surface = interpolate(data, std="std" in paths, **arguments)
        assert surface.grid is not None
        for name, path in paths.items():
            values = getattr(surface, name)
            values = np.where(values < 0, np.nan, values) if name == "regions" else values
            formats.write_raster(path, Raster(values, surface.grid))
        if picture:
            lines = arguments.get("faults", []) + arguments.get("creases", [])
            plots.save(_figure(surface, surface.grid, data, lines), picture)
    note = f"\nThe draws are in {outputs.draws}" if settings["draws"] else ""
    return replace(surface, summary=surface.summary + note)


def _in_tiles(inputs: Inputs, outputs: Outputs, settings: dict[str, Any], tile: int) -> str:
    kept = {name: settings[name] for name in (*PARAMETERS, "executor")}
    others = settings | vars(outputs) | {name: getattr(inputs, name) for name in _UNTILED_INPUTS}
    for name in (
        n for n, given in others.items() if given and n not in (*kept, "rng", "mean", "std")
    ):
        raise InputError(f"--{name.replace('_', '-')} does not go with --tile")
    crs = WindowedRaster(inputs.source).grid.crs
    reading = {"band": inputs.raster["band"], "nodata": inputs.nodata, **inputs.lines(crs)}
    return str(
        fill_in_tiles(inputs.source, outputs.mean, std=outputs.std, tile=tile, **reading, **kept)
    )


def run(inputs: Inputs, outputs: Outputs, settings: dict[str, Any], tile: int | None) -> str:
    """Do the whole command, and say what was done."""
    if (outputs.edges or outputs.regions) and not (settings["find_edges"] or inputs.guide):
        raise InputError("--edges and --regions need --find-edges or --guide")
    if tile is not None:
        return _in_tiles(inputs, outputs, settings, tile)
    return str((_to_grid if inputs.at is None else _to_places)(inputs, outputs, settings))
