"""What surrounds every command: one-line errors and warnings, progress, compiling and Ctrl-C."""

import functools
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

#: Jobs of `warm_up` that a second process runs when this one starts to compile. `main` sets them.
compiled_ahead: list[str] = []


def _tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _compiling() -> Iterator[None]:
    from numba.core import event

    from mrf.runtime.kernels import cache_folder
    from mrf.runtime.threads import thread_count

    told, helpers = False, list[subprocess.Popen[bytes]]()

    def begin(_listener: Any, _event: Any) -> None:
        nonlocal told
        if told:
            return
        told = True
        _tell("Compiling kernels; later runs reuse them.")
        if compiled_ahead and thread_count() > 1 and cache_folder():
            # -P, or the helper would import whatever lies in the working folder.
            job = [sys.executable, "-P", "-m", "gibbsfield.tasks.warm_up", *compiled_ahead]
            nowhere = subprocess.DEVNULL
            helpers.append(subprocess.Popen(job, stdin=nowhere, stdout=nowhere, stderr=nowhere))

    methods = {"on_start": begin, "on_end": lambda *_: None}
    try:
        with event.install_listener("numba:compile", type("Notice", (event.Listener,), methods)()):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


@contextmanager
def _plain_warnings() -> Iterator[None]:
    from mrf.errors import GibbsfieldWarning

    def show(message: Warning | str, *_details: Any, **_named: Any) -> None:
        _tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("default", GibbsfieldWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """Ctrl-C ends as a `KeyboardInterrupt`, whatever compiled code has made of it.

    A kernel's dispatcher turns it into a `SystemError`, and the compiler's callbacks swallow it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed, usual_hook = False, sys.unraisablehook

    def interrupt(*_: Any) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def swallowed(details: Any) -> None:
        if not pressed:
            usual_hook(details)
        elif issubclass(details.exc_type, KeyboardInterrupt):
            again = threading.Timer(0.02, signal.raise_signal, [signal.SIGINT])
            again.daemon = True
            again.start()

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = swallowed
    try:
        yield
    except Exception:
        if pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        # Another Ctrl-C, while the threads end, needs no traceback either.
        signal.signal(signal.SIGINT, signal.SIG_DFL if pressed else signal.default_int_handler)
        sys.unraisablehook = swallowed if pressed else usual_hook


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory; try a smaller problem. {error}"
    return str(error)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that bad input ends in one message and status 1, not a traceback."""

    def attempt(*arguments: Any, **options: Any) -> None:
        from mrf.errors import GibbsfieldError
        from mrf.runtime.progress import show_progress

        try:
            with _plain_warnings(), _compiling(), show_progress():
                command(*arguments, **options)
        except (GibbsfieldError, OSError, MemoryError) as error:
            _tell(f"error: {_cause(error)}")
            raise typer.Exit(1) from None

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        try:
            with _plain_interrupts():
                attempt(*arguments, **options)
        except KeyboardInterrupt:
            _tell("Interrupted.")
            raise typer.Exit(130) from None

    return run
