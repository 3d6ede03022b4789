"""Options that `fractal` and `interpolate` share."""

import re
from collections.abc import Callable, Container
from pathlib import Path
from typing import Annotated, TypeVar

import typer

Number = TypeVar("Number", int, float)

OutputOption = Annotated[
    Path, typer.Option("--output", "-o", help="The file to write; its extension picks the format.")
]
ValueOption = Annotated[
    str | None, typer.Option(help="The column of values: a name, or a number from 1.")
]
FaultsOption = Annotated[
    Path | None, typer.Option(help="Lines where the height may jump: GeoJSON, or rows of x and y.")
]
CreasesOption = Annotated[Path | None, typer.Option(help="Lines where only the slope may jump.")]
RegionOption = Annotated[
    str | None, typer.Option(metavar="W/E/S/N", help="The west, east, south and north to cover.")
]
CrsOption = Annotated[
    str | None, typer.Option(help="The coordinates' system: EPSG:4326 for longitude and latitude.")
]


def numbers(
    flag: str, text: str, form: str, counts: Container[int], kind: Callable[[str], Number]
) -> list[Number]:
    """The numbers in an option's text, between slashes, commas, spaces or an x."""
    from mrf.errors import InputError

    try:
        found = [kind(word) for word in re.split(r"[/,xX\s]+", text.strip())]
    except ValueError:
        found = []
    if len(found) not in counts:
        raise InputError(f"{flag} must be {form}, not {text!r}")
    return found


def region_of(text: str | None) -> list[float] | None:
    """The edges that `--region` gives."""
    return None if text is None else numbers("--region", text, "WEST/EAST/SOUTH/NORTH", (4,), float)


def spacing_of(text: str | None) -> float | tuple[float, ...] | None:
    """The size of a cell that `--spacing` gives: one number, or one for each of x, y and z."""
    if text is None:
        return None
    found = numbers("--spacing", text, "D or DX/DY", (1, 2, 3), float)
    return found[0] if len(found) == 1 else tuple(found)
