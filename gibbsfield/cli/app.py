"""The `gibbsfield` command: one subcommand for each module beside this one."""

import atexit
import gc
import importlib
import sys
from typing import Annotated

import typer

import gibbsfield
from gibbsfield.cli import session

# Each command, with the kernels that it needs last: another core compiles those meanwhile.
_COMMANDS = {
    "demo": ("factors", "sparse_filter"),
    "fractal": (),
    "measure": (),
    "interpolate": ("factors",),
    "sample": (),
    "track": ("sparse_filter",),
    "flow": (),
    "verify": (),
    "study": (),
    "compile": (),
}
_OBJECTS_A_COLLECTION = 50_000  # set by trial

app = typer.Typer(
    help="Markov random fields: sample them, fit them to data, and see how wrong the answer is.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gibbsfield {gibbsfield.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


for _name in _COMMANDS:
    app.command(_name)(session.guarded(importlib.import_module(f"gibbsfield.cli.{_name}").command))


def main() -> None:
    """Run the command line."""
    # Imports make many lasting objects; searching them for garbage takes a fifth of a short run.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    session.compiled_ahead[:] = _COMMANDS.get("".join(sys.argv[1:2]), ())
    app(prog_name="gibbsfield")
