"""`gibbsfield flow`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from gibbsfield.cli import options


def command(
    frames: Annotated[list[Path], typer.Argument(help="Two or more pictures, in order.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The flow: .flo, .npy, or .png for its colours.")
    ],
    std: Annotated[
        Path | None, typer.Option(help="Write the standard deviations here: .flo or .npy.")
    ] = None,
    smoothness: Annotated[float, typer.Option(help="Over 1 for a smoother flow.")] = 1.0,
    plot: options.PlotOption = None,
    seed: options.UnusedSeedOption = None,
) -> None:
    """Find the optical flow of the last two frames, filtered over all of them."""
    import numpy as np

    from gibbsfield import formats, plots
    from gibbsfield.formats.rasters.binary import write_npy
    from gibbsfield.formats.rasters.images import read_picture
    from gibbsfield.formats.staging import staged_outputs
    from gibbsfield.plots.motion import flow_figure
    from gibbsfield.tasks.flow import flow

    writers: dict[str, Callable[[Path, Any], None]] = {
        ".flo": formats.write_flo,
        ".npy": write_npy,
        ".png": lambda path, values: formats.write_image(path, plots.flow_colours(values)),
    }
    with staged_outputs(inputs=frames) as stage:
        paths = stage(output, writers), stage(std, (".flo", ".npy"))
        picture = stage(plot, plots.FIGURE_SUFFIXES)
        images = (read_picture(path, transparent=np.nan) for path in frames)
        found = flow(images, smoothness=smoothness)
        for path, values in zip(paths, (found.mean, found.std), strict=True):
            if path:
                writers[path.suffix.lower()](path, values)
        if picture:
            plots.save(flow_figure(found.mean, found.std), picture)
    print(f"{output}: {found}")
