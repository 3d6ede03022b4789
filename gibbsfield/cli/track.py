"""`gibbsfield track`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from gibbsfield.cli import map_options, options


def _mask(mask: Path | None, series: Any, source: Path) -> Any:
    import numpy as np

    from gibbsfield.formats import read_mask
    from gibbsfield.formats.source import format_of

    if mask is None or str(mask) == "all":
        return mask and np.ones(series.grid.shape, bool)
    if not (mask.exists() or mask.suffix) and format_of(source) == "NetCDF":
        return series.mask(str(mask))
    return read_mask(mask, series.grid)


def _titles(series: Any, first: int, ahead: Any) -> list[str]:
    dates = series.dates(first, ahead) or [
        f"frame {n}" for n in range(first, len(series) + len(ahead))
    ]
    return [date + " (forecast)" * (n >= len(series)) for n, date in enumerate(dates, first)]


def command(
    frames: Annotated[
        list[Path], typer.Argument(help="One .npy, NetCDF or GeoTIFF stack, or a raster a frame.")
    ],
    output: map_options.OutputOption,
    std: Annotated[Path | None, typer.Option(help="Write the standard deviation here.")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later frames too.")] = False,
    variable: Annotated[str | None, typer.Option(help="The NetCDF or GRIB variable.")] = None,
    nodata: Annotated[float | None, typer.Option(help="The value that means unobserved.")] = None,
    mask: Annotated[
        Path | None,
        typer.Option(
            help="The domain, as a raster, polygons or a variable of the input; or 'all' to fill "
            "every cell."
        ),
    ] = None,
    noise: Annotated[float | None, typer.Option(help="Fix a measurement's std.")] = None,
    drift: Annotated[
        str | None, typer.Option(metavar="ROWS/COLUMNS", help="Fix the motion in a frame.")
    ] = None,
    forecast: Annotated[int, typer.Option(min=0, help="Add so many frames after the last.")] = 0,
    state: Annotated[
        Path | None,
        typer.Option(
            help="Resume from this .nc or .npz file if it exists, and store the end in it."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png|FILE.gif", help="Draw four frames, or animate them all."),
    ] = None,
    cmap: options.CmapOption = None,
    shade: options.ShadeOption = None,
    units: options.UnitsOption = None,
    seed: options.UnusedSeedOption = None,
) -> None:
    """Fill the gaps and take out the noise in a stack of frames, with an error map."""
    import numpy as np

    from filters.tracking.estimate import summary, tracked_frames, warn_of_errors
    from gibbsfield import formats, plots
    from gibbsfield.formats.rasters.frame_series import FrameSeries
    from gibbsfield.formats.rasters.frame_writers import frame_writer
    from gibbsfield.formats.staging import staged_outputs
    from gibbsfield.formats.track_state import STATE_SUFFIXES
    from gibbsfield.plots.quantities import Look
    from gibbsfield.plots.track_figures import ANIMATION_SUFFIXES, TrackPicture
    from gibbsfield.tasks.track_job import Job

    velocity = drift and map_options.numbers("--drift", drift, "ROWS/COLUMNS", (2,), float)
    with staged_outputs(inputs=[*frames, mask]) as stage, ExitStack() as files:
        paths = [stage(path, formats.FRAME_SUFFIXES) for path in (output, std)]
        drawn = stage(plot, plots.FIGURE_SUFFIXES + ANIMATION_SUFFIXES)
        stored = stage(state, STATE_SUFFIXES)
        series = FrameSeries(frames, variable, nodata)
        series.attributes |= {"units": units} if units else {}
        name = series.name if series.name != "z" else ""
        look = Look.of(name, series.attributes, frames[0].stem, cmap, shade)
        job = Job(series, _mask(mask, series, frames[0]), noise, velocity or None, None, state)
        ahead, space = job.ahead(forecast), job.tracker.space
        writers = {
            kind: files.enter_context(frame_writer(path, series, job.first, ahead, bool(kind)))
            for kind, path in enumerate(paths)
            if path is not None
        }
        medians = np.empty(len(job.times) + forecast)
        picture = drawn and TrackPicture(
            drawn, series.grid, _titles(series, job.first, ahead), look
        )
        found = tracked_frames(job.tracker, job.frames(), job.times, smooth, forecast)
        for number, (*estimate, seen) in found:
            medians[number] = np.nanmedian(estimate[1])
            for kind, write in writers.items():
                write(number, estimate[kind][job.flips])
            if picture and number in picture.shown:
                observed = space.frame(seen.anomalies + space.model.mean)
                picture.add(number, *(frame[job.flips] for frame in (observed, *estimate)))
        warn_of_errors(job.tracker)
        if stored:
            job.save(stored)
        if picture:
            picture.save()
    shape = len(medians), *series.grid.shape
    print(f"{output}: {summary(shape, smooth, float(np.median(medians)), space.model)}")
