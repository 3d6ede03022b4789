"""`gibbsfield interpolate`: its flags. `interpolate_files` does the reading and writing."""

from pathlib import Path
from typing import Annotated, Any

import typer

from gibbsfield.cli import map_options, options

_READING, _WHERE, _ALSO = "Reading the data", "Where to interpolate", "More outputs"
_MODEL, _EDGES, _FIXING = "The model", "Edges", "Fixing what would be fitted"


def _flag(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


def command(
    source: Annotated[
        Path, typer.Argument(help="Points, contour lines, lidar, or a raster with voids.")
    ],
    output: map_options.OutputOption,
    value: map_options.ValueOption = None,
    x: Annotated[str | None, _flag(_READING, "The column of x or longitude.", "--x")] = None,
    y: Annotated[str | None, _flag(_READING, "The column of y or latitude.", "--y")] = None,
    error: Annotated[str | None, _flag(_READING, "The column of each point's std.")] = None,
    classes: Annotated[str | None, _flag(_READING, "Lidar classes, as 2,9; 2 is ground.")] = None,
    decimal: Annotated[str | None, _flag(_READING, "The decimal mark: . or ,")] = None,
    nodata: Annotated[float | None, _flag(_READING, "The value that means missing.")] = None,
    band: Annotated[int | None, _flag(_READING, "The raster's band, from 1.")] = None,
    variable: Annotated[str | None, _flag(_READING, "The NetCDF or GRIB variable.")] = None,
    layer: Annotated[str | None, _flag(_READING, "The GIS layer, or a workbook's sheet.")] = None,
    crs: map_options.CrsOption = None,
    spacing: Annotated[str | None, _flag(_WHERE, "The cell size.", metavar="D|DX/DY")] = None,
    region: map_options.RegionOption = None,
    like: Annotated[Path | None, _flag(_WHERE, "Use this raster's grid.")] = None,
    at: Annotated[Path | None, _flag(_WHERE, "Places; writes x, y, mean and std.")] = None,
    keep_columns: Annotated[
        bool, _flag(_WHERE, "Copy the places' other columns.", "--keep-columns")
    ] = False,
    mask: Annotated[Path | None, _flag(_WHERE, "Fill only inside this raster or polygon.")] = None,
    enclosed: Annotated[
        bool, _flag(_WHERE, "Leave voids that reach the border.", "--enclosed")
    ] = False,
    denoise: Annotated[
        bool, _flag(_WHERE, "Replace a raster's known cells too.", "--denoise")
    ] = False,
    tile: Annotated[
        int | None, _flag(_WHERE, "Fill in tiles of N x N cells.", min=16, metavar="N")
    ] = None,
    std: Annotated[Path | None, _flag(_ALSO, "Write the standard deviation here.")] = None,
    draws: Annotated[int, _flag(_ALSO, "Write this many draws, to OUTPUT_draws.", min=0)] = 0,
    quantiles: Annotated[
        str | None, _flag(_ALSO, "As 0.05,0.95: columns, or bands of OUTPUT_quantiles.")
    ] = None,
    exceed: Annotated[
        str | None, _flag(_ALSO, "The chance of passing each level: columns, or OUTPUT_exceed.")
    ] = None,
    roughness: Annotated[Path | None, _flag(_ALSO, "Write the local amplitude here.")] = None,
    z: Annotated[
        str | None, _flag(_MODEL, "The column of depth or height, as a coordinate.", "--z")
    ] = None,
    time: Annotated[
        str | None, _flag(_MODEL, "The column of times or ISO dates, as a coordinate.")
    ] = None,
    at_z: Annotated[str | None, _flag(_WHERE, "The depths of a grid's bands, as 0,10,50.")] = None,
    at_time: Annotated[str | None, _flag(_WHERE, "The times of a grid's bands.")] = None,
    covariates: Annotated[
        str | None, _flag(_MODEL, "Columns, rasters or COLUMN=RASTER, between commas.")
    ] = None,
    trend: Annotated[
        str | None, _flag(_MODEL, "What it varies about.", metavar="level|plane")
    ] = None,
    transform: Annotated[
        str | None, _flag(_MODEL, "For skewed values.", metavar="log|sqrt")
    ] = None,
    minimum: Annotated[
        float | None, _flag(_MODEL, "The least value there can be.", "--min")
    ] = None,
    maximum: Annotated[float | None, _flag(_MODEL, "The largest.", "--max")] = None,
    keep_outliers: Annotated[
        bool, _flag(_MODEL, "Trust values that neighbours contradict.", "--keep-outliers")
    ] = False,
    stationary: Annotated[
        bool, _flag(_MODEL, "One roughness for the whole map.", "--stationary")
    ] = False,
    faults: map_options.FaultsOption = None,
    creases: map_options.CreasesOption = None,
    find_edges: Annotated[bool, _flag(_EDGES, "Find jumps in the data.", "--find-edges")] = False,
    guide: Annotated[
        Path | None, _flag(_EDGES, "An image whose edges the surface follows.")
    ] = None,
    edges: Annotated[Path | None, _flag(_EDGES, "Write the edges found here.")] = None,
    regions: Annotated[Path | None, _flag(_EDGES, "Write the regions found here.")] = None,
    amplitude: Annotated[float | None, _flag(_FIXING, "The typical step between points.")] = None,
    reach: Annotated[
        float | None, _flag(_FIXING, "How far correlation reaches.", "--range")
    ] = None,
    tension: Annotated[float | None, _flag(_FIXING, "0 (thin plate) to 1 (membrane).")] = None,
    order: Annotated[int | None, _flag(_FIXING, "2 (thin plate) to 6 (very smooth).")] = None,
    noise: Annotated[float | None, _flag(_FIXING, "A measurement's std; 0 is exact.")] = None,
    anisotropy: Annotated[
        str | None,
        _flag(_FIXING, "Degrees anticlockwise from east, and stretch.", metavar="ANGLE/RATIO|none"),
    ] = None,
    plot: options.PlotOption = None,
    cmap: options.CmapOption = None,
    shade: options.ShadeOption = None,
    units: options.UnitsOption = None,
    seed: options.SeedOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Grid scattered points or fill a raster's voids, with error bars and draws."""
    from gibbsfield.cli.interpolate_columns import Columns
    from gibbsfield.cli.interpolate_files import Inputs, Outputs, run

    numbers = map_options.numbers
    stretch = "0/1" if anisotropy == "none" else anisotropy
    kinds = (
        None if classes is None else numbers("--classes", classes, "numbers", range(1, 257), int)
    )
    inputs = Inputs(
        source,
        {
            "value": value,
            "x": x,
            "y": y,
            "error": error,
            "classes": kinds,
            "decimal": decimal,
            "layer": layer,
        },
        {"band": band, "variable": variable},
        nodata,
        like,
        at,
        mask,
        faults,
        creases,
        guide,
        Columns({"z": (z, at_z), "time": (time, at_time)}, covariates),
    )
    settings = {
        "spacing": spacing and numbers("--spacing", spacing, "D or DX/DY", (1, 2), float),
        "region": map_options.region_of(region),
        "crs": crs,
        "enclosed": enclosed,
        "denoise": denoise,
        "find_edges": find_edges,
        "trend": trend,
        "transform": transform,
        "minimum": minimum,
        "maximum": maximum,
        "robust": not keep_outliers,
        "stationary": stationary,
        "draws": draws,
        "rng": seed,
        "amplitude": amplitude,
        "range": reach,
        "tension": tension,
        "order": order,
        "noise": noise,
        "anisotropy": stretch and numbers("--anisotropy", stretch, "ANGLE/RATIO", (2,), float),
    }
    shares, levels = (
        numbers(flag, text, "numbers", range(1, 257), float) if text else []
        for flag, text in (("--quantiles", quantiles), ("--exceed", exceed))
    )
    if not all(0 < share < 1 for share in shares):
        raise typer.BadParameter(f"--quantiles must lie between 0 and 1, not {quantiles}")
    with options.open_executor(workers, scheduler) as executor:
        outputs = Outputs(
            output,
            std,
            edges,
            regions,
            plot,
            keep_columns,
            roughness,
            shares,
            levels,
            cmap,
            shade,
            units,
        )
        print(run(inputs, outputs, settings | {"executor": executor}, tile))
