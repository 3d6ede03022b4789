"""A filter's test problem with its answer and tolerances, as JSON and as CSV."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from validation.filter_checks.dense_problem import AXES

VERSION = 1


def _plain(array: Any) -> Any:
    """Nested lists for strict JSON, which has no NaN and no infinity."""
    values = np.asarray(array)
    cells = values.astype(object)
    cells[np.isnan(values)], cells[np.isinf(values)] = None, "inf"
    return cells.tolist()


def _rows(name: str, values: Any, tolerances: Any) -> str:
    """One line for each number. An index that an array lacks is 0."""
    values = np.asarray(values)
    timed = AXES.get(name, "t")[0] in "st" and name != "angles"
    shape = ((1,) * (not timed) + values.shape + (1, 1, 1))[:3]
    cells = zip(
        values.ravel().tolist(), np.broadcast_to(tolerances, values.shape).flat, strict=True
    )
    return "".join(
        f"{name},{frame},{row},{column},{value!r},{float(room)!r}\n"
        for (frame, row, column), (value, room) in zip(np.ndindex(shape), cells, strict=True)
    )


def write_problem(
    stem: Path,
    sizes: dict[str, int],
    given: dict[str, Any],
    expected: dict[str, Any],
    tolerances: dict[str, Any],
) -> None:
    """Write `stem`.json and `stem`.csv."""
    parts = {"problem": given, "expected": expected, "tolerance": tolerances}
    whole = {part: {name: _plain(a) for name, a in held.items()} for part, held in parts.items()}
    stem.with_suffix(".json").write_text(json.dumps({"version": VERSION, **sizes, **whole}) + "\n")
    lines = [
        _rows(name, values, tolerances.get(name, 0))
        for name, values in (sizes | given | expected).items()
    ]
    header = "name,frame,row,column,value,tolerance\n"
    stem.with_suffix(".csv").write_text(header + "".join(lines), newline="\n")
