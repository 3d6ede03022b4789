"""What surrounds every command: one-line errors and warnings, progress, the compile notice."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _compile_notice() -> Iterator[None]:
    from numba.core import event

    told = False

    def tell_once(_listener: Any, _event: Any) -> None:
        nonlocal told
        if not told:
            told = True
            _tell("Compiling kernels; later runs reuse them.")

    methods = {"on_start": tell_once, "on_end": lambda *_: None}
    with event.install_listener("numba:compile", type("Notice", (event.Listener,), methods)()):
        yield


@contextmanager
def _plain_warnings() -> Iterator[None]:
    from mrf.errors import GibbsfieldWarning

    def show(message: Warning | str, *_details: Any, **_named: Any) -> None:
        _tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", GibbsfieldWarning)
        warnings.showwarning = show
        yield


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory; try a smaller problem. {error}"
    return str(error)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that bad input ends in one message and status 1, not a traceback."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        from mrf.errors import GibbsfieldError
        from mrf.runtime.progress import show_progress

        try:
            with _plain_warnings(), _compile_notice(), show_progress():
                command(*arguments, **options)
        except (GibbsfieldError, OSError, MemoryError) as error:
            _tell(f"error: {_cause(error)}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            _tell("Interrupted.")
            raise typer.Exit(130) from None

    return run
