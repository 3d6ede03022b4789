"""Options that several commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

SeedOption = Annotated[int | None, typer.Option("--seed", min=0, help="Repeat a run exactly.")]
UnusedSeedOption = Annotated[int | None, typer.Option(hidden=True)]  # where nothing is random
PlotOption = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE.png", help="Draw the result to this file.")
]
CmapOption = Annotated[
    str | None, typer.Option("--cmap", metavar="NAME", help="The plot's matplotlib colour map.")
]
ShadeOption = Annotated[
    bool | None,
    typer.Option(
        "--shade/--no-shade", help="Light the plot as terrain. Default: if it is heights."
    ),
]
UnitsOption = Annotated[
    str | None, typer.Option("--units", help="Those of the values, for the plot and the outputs.")
]
WorkersOption = Annotated[
    int | None, typer.Option("--workers", min=1, metavar="N", help="Use N worker processes.")
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]


@contextmanager
def open_executor(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """The executor that `--workers` or `--scheduler` asks for, or None to work here."""
    import multiprocessing
    import signal
    from concurrent.futures import ProcessPoolExecutor

    from mrf.errors import InputError
    from mrf.runtime.extras import import_extra

    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    if scheduler is not None:
        with import_extra("distributed", "dask", "--scheduler").Client(scheduler) as client:
            yield client
    elif workers is None or workers == 1:
        yield None
    else:
        quiet = signal.SIGINT, signal.SIG_DFL  # Ctrl-C ends a worker without a traceback
        pool = ProcessPoolExecutor(
            workers, multiprocessing.get_context("spawn"), signal.signal, quiet
        )
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
