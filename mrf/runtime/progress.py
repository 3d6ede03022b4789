"""Progress bars for long work. They are silent unless the caller is inside `show_progress`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_display: ContextVar[Any] = ContextVar("progress display", default=None)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show progress bars on standard error for the long calls inside the `with` block.

    Nothing is drawn unless standard error is a terminal or a notebook.

    Returns
    -------
    context manager
    """
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if _display.get() is not None or not (console.is_terminal or console.is_jupyter):
        yield
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """Open a bar, and give the function that advances it by an amount."""
    display = _display.get()
    if display is None:
        yield lambda amount: None
        return
    task = display.add_task(label, total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)
