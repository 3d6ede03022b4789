"""What a study returns: tables, figures that are described but not drawn, and judged claims."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mrf.errors import GibbsfieldError
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.progress import progress
from mrf.typing import Floats
from validation.comparing.runs import quietly
from validation.table import Table


@dataclass(frozen=True)
class Claim:
    """What is said, what was measured, and whether the one bears out the other."""

    said: str
    measured: str
    holds: bool


def is_about(measured: float, said: float, factor: float) -> bool:
    """Whether a measurement is within a factor of what was said, above it and below."""
    return bool(said / factor <= measured <= said * factor)


@dataclass(frozen=True)
class Curves:
    """A panel of `Table.plot`."""

    title: str
    table: Table
    x: str
    y: str
    by: str | None = None
    log: str = ""
    labels: str | None = None


@dataclass(frozen=True)
class Picture:
    """A panel of values on a grid, lit as terrain if `relief`, with any cut links drawn over it.

    Values of shape (rows, columns, 2) are a flow, to the right and down, and are drawn as arrows.
    """

    title: str
    values: Floats
    relief: bool = False
    limits: tuple[float, float] | None = None
    lines: tuple[Any, Any] | None = None


@dataclass(frozen=True, repr=False)
class Findings:
    """The result of a study. `gibbsfield.study` writes it out as a page.

    Attributes
    ----------
    title, about : str
        `about` gives the source and the set-up, and says how to read the figure.
    figure : rows of `Curves` and `Picture`
    tables : dict of Table
    claims : list of Claim
    """

    title: str
    about: str
    figure: list[list[Curves | Picture]]
    tables: dict[str, Table]
    claims: list[Claim] = field(default_factory=list)

    def __repr__(self) -> str:
        verdicts = (
            f"{'Holds' if claim.holds else 'DOES NOT HOLD'}: {claim.said}\n  {claim.measured}"
            for claim in self.claims
        )
        return "\n".join([self.title, *verdicts])


def _row(measure: Callable[..., Mapping[str, Any]], point: dict[str, Any]) -> dict[str, Any]:
    try:
        with quietly():
            return point | dict(measure(**point))
    except GibbsfieldError as error:
        return point | {"failure": str(error)}


def tabulate(
    measure: Callable[..., Mapping[str, Any]],
    *,
    executor: Executor | None = None,
    **grid: Iterable[Any],
) -> Table:
    """Call `measure` with every combination of the grid's values, and make a row of each result.

    A call that raises one of our errors gets NaN, and its message in the column `failure`.

    Parameters
    ----------
    measure : function
        It takes a keyword for each axis of the grid, and returns a dict.
    executor : optional
        It shares out the calls.
    **grid : lists

    Returns
    -------
    Table

    Examples
    --------
    >>> tabulate(lambda a, b: {"sum": a + b}, a=[1, 2], b=[10])["sum"].tolist()
    [11, 12]
    """
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    rows = []
    with progress("Measuring", len(points)) as advance:
        for row in run_tasks(partial(_row, measure), points, executor):
            rows.append(row)
            advance(1)
    return Table.from_rows(rows)
