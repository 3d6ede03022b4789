"""`gibbsfield demo`."""

from pathlib import Path
from typing import Annotated

import typer

from gibbsfield.cli import options


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Save the pictures here.")
    ] = Path("demo"),
    seed: options.SeedOption = 0,
) -> None:
    """Rebuild, sample and track a real terrain, and check each step against the exact answer."""
    from gibbsfield.tasks.demo import demo

    demo(output, seed or 0, lambda text: print(text, end="\n\n", flush=True))
