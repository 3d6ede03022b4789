"""`gibbsfield measure`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from gibbsfield.cli import map_options, options


def read_surface(path: Path, band: int | None = None, variable: str | None = None) -> Any:
    """A profile, or one band of a raster."""
    from gibbsfield.formats import read_raster
    from gibbsfield.formats.profiles import read_profile

    return read_profile(path, variable) or read_raster(path, band, variable)


def command(
    surface: Annotated[
        Path,
        typer.Argument(help="A raster; or a profile: a column of heights, or distance and height."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write all as .json, or the spectrum as .csv."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    spacing: Annotated[
        str | None,
        typer.Option(metavar="D|DX/DY", help="A cell in the heights' units. Default: the file's."),
    ] = None,
    periodic: Annotated[
        bool | None, typer.Option(help="Whether opposite edges meet. Default: as they look.")
    ] = None,
    level: Annotated[
        bool | None,
        typer.Option(help="Remove steps and tilt. Default: those that roughness cannot explain."),
    ] = None,
    band: Annotated[int | None, typer.Option(min=1, help="The band, from 1.")] = None,
    variable: Annotated[str | None, typer.Option(help="The variable or column.")] = None,
    volume: Annotated[bool, typer.Option("--volume", help="The bands are its layers.")] = False,
    plot: options.PlotOption = None,
) -> None:
    """Measure a surface's spectrum, Hurst exponent, anisotropy and moments."""
    import numpy as np

    from gibbsfield import formats, plots
    from gibbsfield.formats.rasters.any_format import read_layers
    from gibbsfield.formats.staging import staged_outputs
    from gibbsfield.plots.roughness_figures import measurement_figure
    from gibbsfield.tasks.measure import heights_and_cells, measure

    cells = map_options.spacing_of(spacing)
    with staged_outputs(inputs=[surface]) as stage:
        out = stage(output, (".json", *formats.TABLE_SUFFIXES))
        picture = stage(plot, plots.FIGURE_SUFFIXES)
        if volume:
            layers = read_layers(surface, variable, None).raster.north_up()
            top = replace(layers, values=layers.bands[0])
            sides = heights_and_cells("the volume", top, None)[1]
            heights, (dy, dx) = layers.values, (1.0, 1.0) if sides is None else np.resize(sides, 2)
            cells = cells or (dx, dy, dx)
        else:
            heights = read_surface(surface, band, variable)
        found = measure(heights, spacing=cells, periodic=periodic, level=level)
        text = json.dumps(found.to_dict())
        if out and out.suffix.lower() == ".json":
            out.write_text(text + "\n", encoding="utf-8")
        elif out:
            name = f"power_{found.heights.ndim}d"
            formats.write_table(out, {"frequency": found.frequencies, name: found.power})
        if picture:
            plots.save(measurement_figure(found), picture)
    print(text if as_json else found)
