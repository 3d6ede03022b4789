"""`gibbsfield track`."""

from pathlib import Path
from typing import Annotated

import typer

from gibbsfield.cli import map_options, options


def command(
    frames: Annotated[
        list[Path], typer.Argument(help="One .npy, NetCDF or GeoTIFF stack, or a raster a frame.")
    ],
    output: map_options.OutputOption,
    std: Annotated[Path | None, typer.Option(help="Write the standard deviation here.")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later frames too.")] = False,
    variable: Annotated[str | None, typer.Option(help="The NetCDF variable.")] = None,
    nodata: Annotated[float | None, typer.Option(help="The value that means unobserved.")] = None,
    mask: Annotated[
        Path | None,
        typer.Option(help="The domain, as a raster or polygons; or 'all' to fill every cell."),
    ] = None,
    noise: Annotated[float | None, typer.Option(help="Fix a measurement's std.")] = None,
    drift: Annotated[
        str | None, typer.Option(metavar="ROWS/COLUMNS", help="Fix the motion in a frame.")
    ] = None,
    plot: options.PlotOption = None,
    seed: options.UnusedSeedOption = None,
) -> None:
    """Fill the gaps and take out the noise in a stack of frames, with an error map."""
    import numpy as np

    from gibbsfield import formats, plots
    from gibbsfield.formats.staging import staged_outputs
    from gibbsfield.plots.motion import track_figure
    from gibbsfield.tasks.track import track

    velocity = drift and map_options.numbers("--drift", drift, "ROWS/COLUMNS", (2,), float)
    with staged_outputs(inputs=[*frames, mask]) as stage:
        means, stds = (stage(path, formats.FRAME_SUFFIXES) for path in (output, std))
        picture = stage(plot, plots.FIGURE_SUFFIXES)
        stack = formats.read_frames(frames, variable, nodata)
        inside = np.ones(stack.grid.shape, bool) if str(mask) == "all" else None
        if mask is not None and inside is None:
            inside = formats.read_mask(mask, stack.grid)
        found = track(stack, smooth=smooth, mask=inside, noise_std=noise, drift=velocity)
        assert means is not None
        formats.write_frames(means, found.mean, stack)
        if stds:
            formats.write_frames(stds, found.std, stack, std=True)
        if picture:
            plots.save(track_figure(stack.values, found.mean, found.std, stack.grid), picture)
    print(f"{output}: {found}")
