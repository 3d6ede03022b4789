"""`gibbsfield fractal`."""

from pathlib import Path
from typing import Annotated

import typer

from gibbsfield.cli import map_options, options


def command(
    output: map_options.OutputOption,
    size: Annotated[str, typer.Option(metavar="N|ROWSxCOLS", help="Nodes of the grid.")] = "512",
    hurst: Annotated[float, typer.Option(help="From 0 (rough) to 1 (smooth).")] = 0.7,
    points: Annotated[
        Path | None,
        typer.Option(
            help="A table of x, y and height to pass through. Without --region, x counts columns "
            "from the left and y rows from the bottom."
        ),
    ] = None,
    value: map_options.ValueOption = None,
    faults: map_options.FaultsOption = None,
    creases: map_options.CreasesOption = None,
    region: map_options.RegionOption = None,
    crs: map_options.CrsOption = None,
    amplitude: Annotated[
        float | None,
        typer.Option(help="The typical step between cells. Default: fitted to --points, or 1."),
    ] = None,
    draws: Annotated[int | None, typer.Option(min=1, help="Write this many surfaces.")] = None,
    plot: options.PlotOption = None,
    seed: options.SeedOption = None,
) -> None:
    """Draw a fractal terrain, through control points and with faults if you like."""
    from gibbsfield import formats, plots
    from gibbsfield.formats.staging import staged_outputs
    from gibbsfield.plots.surface_figures import fractal_figure
    from gibbsfield.tasks.fractal import fractal

    sides = map_options.numbers("--size", size, "N or ROWSxCOLS", (1, 2), int)
    with staged_outputs(inputs=[points, faults, creases]) as stage:
        out, picture = stage(output, formats.RASTER_SUFFIXES), stage(plot, plots.FIGURE_SUFFIXES)
        control = None if points is None else formats.read_points(points, value=value)
        crs = crs or (control.crs if control else None)
        cliffs, folds = (
            formats.read_polylines(path, crs) if path else [] for path in (faults, creases)
        )
        terrain = fractal(
            (sides[0], sides[-1]),
            hurst,
            points=control,
            faults=cliffs,
            creases=folds,
            region=map_options.region_of(region),
            crs=crs,
            amplitude=amplitude,
            draws=draws,
            rng=seed,
        )
        formats.write_raster(out, terrain)
        if picture:
            marks = None if control is None else (control.x, control.y)
            plots.save(fractal_figure(terrain, hurst, marks, cliffs + folds), picture)
    print(f"{output}: {terrain}")
