"""The `gibbsfield` command: one subcommand for each module beside this one."""

import atexit
import gc
import importlib

import typer

from gibbsfield.cli.session import guarded

_COMMANDS = (
    "demo",
    "fractal",
    "measure",
    "interpolate",
    "sample",
    "track",
    "flow",
    "verify",
    "study",
)
_OBJECTS_A_COLLECTION = 50_000  # set by trial

app = typer.Typer(
    help="Markov random fields: sample them, fit them to data, and see how wrong the answer is.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _options() -> None:
    pass


for _name in _COMMANDS:
    app.command(_name)(guarded(importlib.import_module(f"gibbsfield.cli.{_name}").command))


def main() -> None:
    """Run the command line."""
    # Imports make many lasting objects; searching them for garbage takes a fifth of a short run.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    app(prog_name="gibbsfield")
