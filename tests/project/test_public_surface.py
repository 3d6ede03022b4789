"""What has been released keeps working. `python -m tests.project.test_public_surface` adds new
names to the record; a line may be changed only where every call that it allowed still works."""

import dataclasses
import importlib
import inspect
from pathlib import Path

from typer.main import get_command

from gibbsfield.cli.app import app

RECORD = Path(__file__).with_name("public_surface.txt")
MODULES = (
    *("gibbsfield", "validation", "validation.strategies", "filters", "filters.flow"),
    *("filters.tracking", "samplers", "mrf"),
)


def parameters(name, function):
    """A line for each parameter, so that a new optional one changes no recorded line."""
    yield f"{name}()"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_") and parameter.name != "self":
            position = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else place
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            yield f"{name}({position}: {parameter.name}{default})"


def described(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from described(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and not issubclass(thing, BaseException):
        yield from parameters(name, thing)
        fields = (
            {f.name for f in dataclasses.fields(thing)}
            if dataclasses.is_dataclass(thing)
            else set()
        )
        for member in sorted((set(dir(thing)) | fields) - set(dir(tuple))):
            if not member.startswith("_"):
                yield from described(
                    f"{name}.{member}", None if member in fields else getattr(thing, member)
                )
    elif inspect.isfunction(thing) or inspect.ismethod(thing):
        yield from parameters(name, thing)
    else:
        yield name


def surface():
    lines = [line for name in MODULES for line in described(name, importlib.import_module(name))]
    for name, command in get_command(app).commands.items():
        lines += [f"gibbsfield {name} {flag}" for option in command.params for flag in option.opts]
    return lines


def test_nothing_that_is_recorded_has_changed():
    lines = surface()
    once_required = {line.split(" = ")[0] + ")" for line in lines}  # a default breaks no call
    assert not set(RECORD.read_text().splitlines()) - set(lines) - once_required


def test_everything_public_is_recorded():
    assert not set(surface()) - set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    known = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*known, *surface()})) + "\n")
