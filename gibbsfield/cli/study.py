"""`gibbsfield study`."""

from pathlib import Path
from typing import Annotated

import typer

from gibbsfield.cli import options


def command(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the studies.")] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Write the results here.")
    ] = Path("studies"),
    seed: options.SeedOption = 0,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Repeat a paper's experiment, and put its claims beside our measurements."""
    from gibbsfield.tasks.study import study
    from validation.studies import STUDIES

    if name is None:
        for known, function in STUDIES.items():
            print(f"{known:<16}{function.__doc__}")
        return
    with options.open_executor(workers, scheduler) as executor:
        findings = study(name, output, rng=seed or 0, executor=executor)
    print(f"{findings}\n\nThe page is {output / name}.html")
