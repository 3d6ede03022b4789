"""`gibbsfield compile`."""

import time
from typing import Annotated

import typer

from gibbsfield.cli import options

_MOST_WORKERS = 4  # more would mostly compile the same kernels


def command(
    parts: Annotated[
        list[str] | None, typer.Argument(help="Only these, such as gridding or discrete.")
    ] = None,
    workers: options.WorkersOption = None,
) -> None:
    """Compile the kernels now, as for a container image or a shared install."""
    from gibbsfield.tasks.warm_up import JOBS, compile_kernels
    from mrf import checks
    from mrf.errors import InputError
    from mrf.runtime.kernels import cache_folder
    from mrf.runtime.threads import thread_count

    names = [checks.choice("each part", name, tuple(JOBS)) for name in parts or JOBS]
    if (folder := cache_folder()) is None:
        raise InputError("no folder for compiled kernels can be written; set NUMBA_CACHE_DIR")
    began, workers = time.monotonic(), workers or min(thread_count(), _MOST_WORKERS, len(names))
    with options.open_executor(workers, None) as executor:
        compile_kernels(names, executor)
    print(
        f"Compiled in {time.monotonic() - began:.0f} s, for this kind of processor, under {folder}"
    )
