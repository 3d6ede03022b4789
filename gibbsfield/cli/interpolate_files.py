"""Read the files of `gibbsfield interpolate`, call the task, and write its results."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield import formats, plots
from gibbsfield.cli.interpolate_columns import Columns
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
    columns: Columns

    @property
    def paths(self) -> list[Path | None]:
        files = self.source, self.like, self.at, self.mask, self.faults, self.creases, self.guide
        return [*files, *self.columns.rasters]

    @property
    def is_raster(self) -> bool:
        names_columns = any(self.table[name] for name in ("value", "x", "y", "error"))
        return not names_columns and formats.is_raster(self.source)

    def data(self) -> formats.Points | Raster:
        if self.is_raster:
            return formats.read_raster(self.source, nodata=self.nodata, **self.raster)
        return formats.read_points(
            self.source, nodata=self.nodata, further=self.columns.of_data, **self.table
        )

    def lines(self, crs: str | None) -> dict[str, Any]:
        paths = {"faults": self.faults, "creases": self.creases}
        return {name: formats.read_polylines(path, crs) for name, path in paths.items() if path}

    def places(self) -> formats.Places | None:
        if self.at is None:
            return None
        return formats.read_places(
            self.at,
            self.table["x"],
            self.table["y"],
            decimal=self.table["decimal"],
            further=self.columns.of_places,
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
    roughness: Path | None
    quantiles: list[float]
    exceed: list[float]

    def beside(self, name: str) -> Path:
        return self.mean.with_stem(f"{self.mean.stem}_{name}")

    def layers(self, surface: Surface) -> dict[str, dict[str, Any]]:
        """The results that have a band or a column for each of several numbers."""
        return {
            "quantiles": {f"q{p:g}": surface.quantile(p) for p in self.quantiles},
            "exceed": {f"exceed_{level:g}": surface.exceedance(level) for level in self.exceed},
            "draws": {
                f"draw_{n}": x
                for n, x in enumerate(() if surface.draws is None else surface.draws, 1)
            },
        }


def _table(places: formats.Places, surface: Surface, outputs: Outputs) -> dict[str, Any]:
    table: dict[str, Any] = {"x": places.x, "y": places.y, "mean": surface.mean, "std": surface.std}
    for layers in outputs.layers(surface).values():
        table |= layers
    for name, cells in places.columns.items() if outputs.keep_columns else ():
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
    mean, std, draws = (
        None if part is None else part.reshape(-1, *grid.shape)
        for part in (surface.mean, surface.std, surface.draws)
    )
    assert mean is not None
    first_std = None if std is None else std[0]
    return surface_figure(
        Raster(mean[0], grid), first_std, draws, name, marks, lines, surface.check
    )


def _to_places(inputs: Inputs, outputs: Outputs, settings: dict[str, Any]) -> Surface:
    if outputs.std is not None:
        raise InputError("with --at, the standard deviation is a column of the output; drop --std")
    if outputs.roughness is not None:
        raise InputError("--roughness is a raster, and does not go with --at")
    with staged_outputs(inputs=inputs.paths) as stage:
        table = stage(outputs.mean, formats.TABLE_SUFFIXES)
        picture = stage(outputs.plot, plots.FIGURE_SUFFIXES)
        data, places = inputs.data(), inputs.places()
        assert places is not None
        if isinstance(data, formats.Points):
            inputs.columns.point_out_unused(inputs.source, data, places)
        arguments = _arguments(inputs, data, settings) | inputs.columns.arguments(data, places)
        surface = interpolate(data, at=places, **arguments)
        formats.write_table(table, _table(places, surface, outputs))
        if picture and surface.std is not None:
            name = data.name if isinstance(data, formats.Points) else ""
            plots.save(
                places_figure(places.x, places.y, surface.mean, surface.std, name, surface.check),
                picture,
            )
    return surface


def _to_grid(inputs: Inputs, outputs: Outputs, settings: dict[str, Any]) -> Surface:
    wanted = {
        name: getattr(outputs, name) for name in ("mean", "std", "edges", "regions", "roughness")
    }
    stacks = {"draws": settings["draws"], "quantiles": outputs.quantiles, "exceed": outputs.exceed}
    wanted |= {name: outputs.beside(name) for name, asked in stacks.items() if asked}
    with staged_outputs(inputs=inputs.paths) as stage:
        paths = {
            name: stage(path, formats.RASTER_SUFFIXES) for name, path in wanted.items() if path
        }
        picture = stage(outputs.plot, plots.FIGURE_SUFFIXES)
        data = inputs.data()
        arguments = _arguments(inputs, data, settings) | inputs.columns.arguments(data, None)
        surface = interpolate(
            data, std=bool(paths.keys() & {"std", "quantiles", "exceed"}), **arguments
        )
        layers = outputs.layers(surface)
        assert surface.grid is not None
        for name, path in paths.items():
            if name in layers:
                values = np.reshape(list(layers[name].values()), (-1, *surface.grid.shape))
            else:
                values = getattr(surface, name)
            values = np.where(values < 0, np.nan, values) if name == "regions" else values
            formats.write_raster(path, Raster(values, surface.grid))
        if picture:
            lines = arguments.get("faults", []) + arguments.get("creases", [])
            plots.save(_figure(surface, surface.grid, data, lines), picture)
    titles = {"draws": "draws", "quantiles": "quantiles", "exceed": "chances"}
    note = "".join(
        f"\nThe {titles[name]} are in {wanted[name]}" for name in stacks if name in wanted
    )
    return replace(surface, summary=surface.summary + note)


def _in_tiles(inputs: Inputs, outputs: Outputs, settings: dict[str, Any], tile: int) -> str:
    kept = {name: settings[name] for name in (*PARAMETERS, "executor")}
    others = settings | vars(outputs) | {name: getattr(inputs, name) for name in _UNTILED_INPUTS}
    others |= {"min": others.pop("minimum") is not None, "max": others.pop("maximum") is not None}
    others |= {"z, --time or --covariates": inputs.columns.of_data or inputs.columns.rasters}
    allowed = (*kept, "rng", "mean", "std", "robust", "stationary")
    for name in (n for n, given in others.items() if given and n not in allowed):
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
    if outputs.roughness and (settings["find_edges"] or inputs.guide):
        raise InputError("--roughness does not go with --find-edges or --guide")
    if tile is not None:
        return _in_tiles(inputs, outputs, settings, tile)
    return str((_to_grid if inputs.at is None else _to_places)(inputs, outputs, settings))
