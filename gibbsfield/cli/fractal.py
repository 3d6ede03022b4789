"""`gibbsfield fractal`."""

import json
import math
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from gibbsfield.cli import map_options, options
from gibbsfield.cli.measure import read_surface

_MOST_IN_MEMORY = 10**8  # cells; a constant, so that a seed gives one surface on every machine
_MOST_DRAWN = 2048  # cells a side, of a surface that is written by window


def _option(panel: str, text: str, *flags: str, **others: Any) -> Any:
    return typer.Option(*flags, help=text, rich_help_panel=panel, **others)


def _number_or_raster(flag: str, text: str | None) -> Any:
    from gibbsfield.formats import read_raster
    from mrf.errors import InputError

    try:
        return None if text is None else float(text)
    except ValueError:
        if not Path(str(text)).is_file():
            raise InputError(f"{flag} must be a number or a raster's file, not {text!r}") from None
    return read_raster(str(text))


def _summary(source: str) -> str:
    record = json.loads(source)
    lines = [f"seed {record['seed']}"]
    if "refined_by" in record["law"]:
        lines.append(f"The detail has H = {record['law']['hurst']:.2f}.")
    if rms := record.get("rms"):
        moments = ", ".join(f"{name} {value:.4g}" for name, value in rms.items())
        target = "slope" if "rms_slope" in record["law"] else "height"
        exact = f"; each draw is scaled to that {target}" * record["rms_of_each"]
        lines.append(f"The law's rms {moments}{exact}.")
    if heights := record.get("heights"):
        off = heights["histogram"]
        lines.append(
            f"Skewness {heights['skewness']:.3g}, kurtosis {heights['kurtosis']:.3g}. "
            + "The histogram "
            + (f"is within {off:.2g} standard deviations (rms)" if off else "is exact")
            + f", and each octave's power is within {heights['spectrum']:.1%}."
        )
    return "\n".join(lines)


def command(
    output: map_options.OutputOption,
    size: Annotated[
        str | None,
        typer.Option(
            metavar="N|ROWSxCOLS",
            help="Nodes of the grid: 1xN is a profile, and LAYERSxROWSxCOLS a volume. "
            "Default: an input raster's, or 512.",
        ),
    ] = None,
    spacing: Annotated[
        str | None, typer.Option(metavar="D|DX/DY", help="The size of a cell. Default: 1.")
    ] = None,
    region: map_options.RegionOption = None,
    crs: map_options.CrsOption = None,
    hurst: Annotated[
        str | None,
        _option("Spectrum", "From 0 (rough) to 1 (smooth). Default: 0.7.", metavar="H|RASTER"),
    ] = None,
    amplitude: Annotated[
        str | None,
        _option(
            "Spectrum",
            "The rms step between cells, or a factor on --spectrum. Default: fitted to --points, "
            "or 1.",
            metavar="A|RASTER",
        ),
    ] = None,
    periodic: Annotated[bool, _option("Spectrum", "Join opposite edges.", "--periodic")] = False,
    rolloff: Annotated[
        float | None, _option("Spectrum", "The spectrum is flat for waves longer than this.")
    ] = None,
    cutoff: Annotated[float | None, _option("Spectrum", "No wave is shorter than this.")] = None,
    rms_height: Annotated[float | None, _option("Spectrum", "Scale to this rms height.")] = None,
    rms_slope: Annotated[float | None, _option("Spectrum", "Scale to this rms gradient.")] = None,
    in_expectation: Annotated[
        bool, _option("Spectrum", "Meet that rms on average, not in each draw.", "--in-expectation")
    ] = False,
    anisotropy: Annotated[
        str | None,
        _option(
            "Spectrum",
            "Features are RATIO times longer at ANGLE degrees anticlockwise from x.",
            metavar="ANGLE/RATIO",
        ),
    ] = None,
    spectrum: Annotated[
        Path | None, _option("Spectrum", "A table of frequency and power, for the power law.")
    ] = None,
    phases_only: Annotated[
        bool, _option("Spectrum", "Fix the waves' amplitudes; needs --periodic.", "--phases-only")
    ] = False,
    aliasing: Annotated[
        bool, _option("Spectrum", "Point samples of fractional Brownian motion.", "--aliasing")
    ] = False,
    skewness: Annotated[float | None, _option("Heights", "A Gaussian's is 0.")] = None,
    kurtosis: Annotated[float | None, _option("Heights", "A Gaussian's is 3.")] = None,
    histogram: Annotated[
        Path | None, _option("Heights", "Distribute them like this surface's.")
    ] = None,
    like: Annotated[
        Path | None, _option("Heights", "Take this surface's histogram and its spectrum.")
    ] = None,
    points: Annotated[
        Path | None,
        typer.Option(
            help="A table of x, y and height to pass through. Without --region, x counts from the "
            "left and y from the bottom."
        ),
    ] = None,
    value: map_options.ValueOption = None,
    faults: map_options.FaultsOption = None,
    creases: map_options.CreasesOption = None,
    mask: Annotated[
        Path | None, typer.Option(help="A raster or polygons; cells outside are left void.")
    ] = None,
    origin: Annotated[
        str | None,
        _option("Terrain", "The window from here of an endless surface.", metavar="ROW/COLUMN"),
    ] = None,
    refine: Annotated[Path | None, _option("Terrain", "Add detail to this raster.")] = None,
    factor: Annotated[
        int | None, _option("Terrain", "Make its cells so many times finer. Default: 4.", min=2)
    ] = None,
    solid: Annotated[
        bool, typer.Option("--solid", help="Close a mesh with walls and a base.")
    ] = False,
    draws: Annotated[int | None, typer.Option(min=1, help="Write this many surfaces.")] = None,
    plot: options.PlotOption = None,
    seed: options.SeedOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Draw a fractal surface: to a spectrum, through points, endless, or as detail in a terrain."""
    from gibbsfield import formats, plots
    from gibbsfield.formats.profiles import read_spectrum
    from gibbsfield.formats.rasters.meshes import MESH_SUFFIXES
    from gibbsfield.formats.rasters.windows import WINDOWED_SUFFIXES, WindowedRaster
    from gibbsfield.formats.staging import staged_outputs
    from gibbsfield.formats.vectors.features import has_features
    from gibbsfield.grid import Raster
    from gibbsfield.plots.roughness_figures import fractal_figure
    from gibbsfield.tasks import fractal
    from gibbsfield.tasks.fractal_job import FractalJob
    from gibbsfield.tasks.measure import heights_and_cells
    from mrf.errors import InputError
    from samplers.fractals.specification import refuse_together

    seed = secrets.randbelow(2**32) if seed is None else seed
    table, its_axes = read_spectrum(spectrum) if spectrum else (None, None)
    law: dict[str, Any] = {
        "amplitude": _number_or_raster("--amplitude", amplitude), "periodic": periodic,
        "rolloff": rolloff, "cutoff": cutoff, "rms_height": rms_height, "rms_slope": rms_slope,
        "in_expectation": in_expectation, "phases_only": phases_only, "aliasing": aliasing,
        "skewness": skewness, "kurtosis": kurtosis,
        "spectrum": table,
        "histogram": histogram and heights_and_cells("it", read_surface(histogram), None)[0],
        "like": like and read_surface(like),
        "anisotropy": map_options.numbers("--anisotropy", anisotropy, "ANGLE/RATIO", (2,), float)
        if anisotropy else None,
    }  # fmt: skip
    exponent = _number_or_raster("--hurst", hurst)
    if hurst:
        refuse_together("--hurst", **{"--spectrum": spectrum, "--like": like})
    inputs = [points, faults, creases, mask, refine, like, histogram, spectrum, hurst, amplitude]
    with staged_outputs(inputs) as stage, options.open_executor(workers, scheduler) as executor:
        out = stage(output, MESH_SUFFIXES if solid else formats.RASTER_SUFFIXES)
        picture = stage(plot, plots.FIGURE_SUFFIXES)
        control = None if points is None else formats.read_points(points, value=value)
        coarse = None if refine is None else formats.read_raster(refine)
        own_crs = crs or (control.crs if control else coarse.grid.crs if coarse else None)
        cliffs, folds = (
            formats.read_polylines(path, own_crs) if path else [] for path in (faults, creases)
        )
        terrain = job = None
        if coarse is not None:
            unused = {"size": size, "spacing": spacing, "region": region, "crs": crs} | law
            unused |= {"points": points, "creases": creases, "origin": origin}
            refuse_together(
                "--refine", **{f"--{k}".replace("_", "-"): v for k, v in unused.items()}
            )
            terrain = fractal.refine(
                coarse, factor or 4, hurst=exponent, faults=cliffs, draws=draws, rng=seed,
                executor=executor,
            )  # fmt: skip
            if mask:
                terrain.bands[:, ~formats.read_mask(mask, terrain.grid)] = math.nan
        else:
            refuse_together("a surface without --refine", **{"--factor": factor})
            sides = size and map_options.numbers("--size", size, "N or ROWSxCOLS", (1, 2, 3), int)
            corner = origin and map_options.numbers("--origin", origin, "ROW/COLUMN", (2, 3), int)
            is_outline = mask is not None and has_features(mask)
            job = FractalJob.of(
                (sides[0] if len(sides) == 1 else sides) if sides else None,
                law | {"hurst": 0.7 if exponent is None else exponent}, points=control,
                faults=cliffs, creases=folds, region=map_options.region_of(region), crs=own_crs,
                spacing=map_options.spacing_of(spacing), origin=corner or None,
                mask=None if mask is None or is_outline else formats.read_raster(mask),
            )  # fmt: skip
            if its_axes not in (None, len(job.wanted.shape)):
                raise InputError(
                    f"{spectrum} is a spectrum in {its_axes}-D, and --size is for "
                    f"{len(job.wanted.shape)}-D; their densities differ"
                )
            if mask and is_outline:
                job = replace(job, mask=formats.read_mask(mask, job.grid))
            is_endless = job.origin is not None or math.prod(job.grid.shape) > _MOST_IN_MEMORY
            is_streamed = out.suffix.lower() in WINDOWED_SUFFIXES and draws is None
            if not (is_endless and is_streamed and job.goes_by_window):
                terrain = job.draw(draws, seed, executor)
        if terrain is not None:
            formats.write_raster(out, terrain, solid=solid)
            told = f"{terrain}\n{_summary(terrain.source)}"
        elif job is not None:
            made = replace(job, origin=job.origin or (0, 0)).write(out, seed, executor)
            told = f"written by window, on {job.grid}\n{_summary(made['source'])}"
            part = slice(_MOST_DRAWN), slice(_MOST_DRAWN)
            if picture:
                terrain = Raster(WindowedRaster(out).read(part), job.grid.window(*part))
        if picture and terrain:
            marks = None if control is None else (control.x, control.y)
            plots.save(fractal_figure(terrain, marks, cliffs + folds), picture)
    print(f"{output}: {told}")
