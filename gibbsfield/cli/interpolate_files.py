"""Read the files of `gibbsfield interpolate`, call the task, and write its results."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gibbsfield import formats, plots
from gibbsfield.cli.interpolate_columns import Columns
from gibbsfield.coordinates.labels import of_std
from gibbsfield.coordinates.reconcile import Located
from gibbsfield.coordinates.systems import LONGITUDE_LATITUDE, same_crs
from gibbsfield.formats.rasters.images import read_picture
from gibbsfield.formats.rasters.sidecars import write_sidecar
from gibbsfield.formats.rasters.windows import WindowedRaster
from gibbsfield.formats.source import format_of
from gibbsfield.formats.staging import staged_outputs
from gibbsfield.formats.tables.points import own_columns, places_of
from gibbsfield.formats.tables.sources import open_table
from gibbsfield.formats.vectors.features import has_features
from gibbsfield.formats.vectors.polylines import read_lines, read_lines_on
from gibbsfield.grid import Grid, Raster, reproject
from gibbsfield.plots.quantities import Look
from gibbsfield.plots.surface_figures import places_figure, surface_figure
from gibbsfield.tasks.gridding.arguments import output_grid
from gibbsfield.tasks.gridding.placing import attributes_of, in_one_system, systems_of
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
        if format_of(self.source) == "GeoPackage" and self.raster["variable"]:
            return True
        names_columns = any(self.table[name] for name in ("value", "x", "y", "error", "layer"))
        is_table = format_of(self.source) in ("text", "NumPy", "GeoPackage")
        return not (names_columns and is_table) and formats.is_raster(self.source)

    def data(self, units: str | None) -> formats.Points | Raster:
        name = self.raster["variable"] or self.table["value"]
        if self.is_raster:
            raster = formats.read_raster(self.source, self.raster["band"], name, self.nodata)
            return replace(
                raster, attributes=raster.attributes | ({"units": units} if units else {})
            )
        options = self.table | {"value": self.table["value"] or name}
        points = formats.read_points(
            self.source, nodata=self.nodata, further=self.columns.of_data, **options
        )
        return replace(points, units=units or points.units)

    def lines(self, grid: Grid) -> dict[str, Any]:
        paths = {"faults": self.faults, "creases": self.creases}
        return {name: read_lines_on(path, grid) for name, path in paths.items() if path}

    def places(self) -> formats.Places | None:
        if self.at is None:
            return None
        source = open_table(self.at, contours=False)
        x, y = own_columns(source, self.table["x"], self.table["y"])
        return places_of(source, x, y, self.table["decimal"], self.columns.of_places)

    def side_files(self) -> list[Located]:
        """Where the mask, the lines, the guide and the covariates are, in their own systems."""
        found, outlines = [], [path for path in (self.faults, self.creases) if path]
        with warnings.catch_warnings(action="ignore"):  # they are read again
            for path in filter(None, (self.mask, self.guide, *self.columns.rasters)):
                if has_features(path):
                    outlines.append(path)
                elif (
                    grid := read_picture(path).grid
                    if path == self.guide
                    else formats.read_grid(path)
                ).on_map:
                    found.append(Located.of(str(path), grid))
            for path in outlines:
                lines, crs = read_lines(path, None)
                x, y = np.concatenate(lines).T
                found.append(Located(str(path), x, y, crs))
        return found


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
    cmap: str | None
    shade: bool | None
    units: str | None

    def look(self, data: formats.Points | Raster, source: Path) -> Look:
        return Look.of(data.name, attributes_of(data), source.stem, self.cmap, self.shade)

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
    inputs: Inputs, data: Any, places: formats.Places | None, settings: dict[str, Any]
) -> dict[str, Any]:
    """Those of `interpolate`, with the other files read into the output's coordinates."""
    like = None if inputs.like is None else formats.read_grid(inputs.like)
    has_two = len(systems_of("", data)) > 1
    # A spacing is in the units of the first pair of columns, so it keeps the data to those.
    others = inputs.side_files() if has_two and not (like or settings["spacing"]) else []
    data, where = in_one_system(data, settings["crs"], places or like, settings["region"], others)
    arguments: dict[str, Any] = settings | {"data": data, "crs": None, "at": places and where}
    arguments["grid"] = like = like if places else where
    arguments["guide"] = guide = inputs.guide and read_picture(inputs.guide)
    if inputs.mask or inputs.faults or inputs.creases:
        grid = output_grid(data, settings["spacing"], settings["region"], like, None, guide)
        arguments |= inputs.lines(grid)
        arguments["mask"] = None if inputs.mask is None else formats.read_mask(inputs.mask, grid)
    return arguments | inputs.columns.arguments(data, places)


def _figure(surface: Surface, grid: Grid, data: Any, lines: list[Any], look: Look) -> Any:
    marks = None
    if isinstance(data, formats.Points):
        marks = *reproject(data.x, data.y, data.crs, grid.crs), data.values
    mean, std, draws = (
        None if part is None else part.reshape(-1, *grid.shape)
        for part in (surface.mean, surface.std, surface.draws)
    )
    assert mean is not None
    first_std = None if std is None else std[0]
    return surface_figure(
        Raster(mean[0], grid), first_std, draws, look, marks, lines, surface.check
    )


def _to_places(inputs: Inputs, outputs: Outputs, settings: dict[str, Any]) -> Surface:
    if outputs.std is not None:
        raise InputError("with --at, the standard deviation is a column of the output; drop --std")
    if outputs.roughness is not None:
        raise InputError("--roughness is a raster, and does not go with --at")
    with staged_outputs(inputs=inputs.paths) as stage:
        table = stage(outputs.mean, formats.TABLE_SUFFIXES)
        picture = stage(outputs.plot, plots.FIGURE_SUFFIXES)
        data, places = inputs.data(outputs.units), inputs.places()
        look = outputs.look(data, inputs.source)
        assert places is not None
        if isinstance(data, formats.Points):
            inputs.columns.point_out_unused(inputs.source, inputs.table["layer"], data, places)
        surface = interpolate(**_arguments(inputs, data, places, settings))
        formats.write_table(table, _table(places, surface, outputs))
        if not same_crs(places.crs, LONGITUDE_LATITUDE):
            write_sidecar(table, Grid((1, 1), None, places.crs))
        if picture and surface.std is not None:
            dots = Located("", places.x, places.y, places.crs)
            plots.save(places_figure(dots, surface.mean, surface.std, look, surface.check), picture)
    return surface


def _described(result: str, raster: Raster, data: formats.Points | Raster) -> Raster:
    """A result in the data's units has their name and attributes."""
    name, said = data.name if isinstance(data, Raster) else "", attributes_of(data)
    if result in ("edges", "regions", "exceed", "roughness"):
        return replace(raster, attributes={"long_name": result})
    return replace(raster, name=name, attributes=of_std(name, said) if result == "std" else said)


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
        data = inputs.data(outputs.units)
        look, arguments = (
            outputs.look(data, inputs.source),
            _arguments(inputs, data, None, settings),
        )
        surface = interpolate(std=bool(paths.keys() & {"std", "quantiles", "exceed"}), **arguments)
        layers = outputs.layers(surface)
        assert surface.grid is not None
        for name, path in paths.items():
            if name in layers:
                values = np.reshape(list(layers[name].values()), (-1, *surface.grid.shape))
            else:
                values = getattr(surface, name)
            values = np.where(values < 0, np.nan, values) if name == "regions" else values
            formats.write_raster(path, _described(name, Raster(values, surface.grid), data))
        if picture:
            lines = arguments.get("faults", []) + arguments.get("creases", [])
            plots.save(_figure(surface, surface.grid, arguments["data"], lines, look), picture)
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
    grid = WindowedRaster(inputs.source).grid
    reading = {"band": inputs.raster["band"], "nodata": inputs.nodata, **inputs.lines(grid)}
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
