"""The numeric factorisation, front by front from the leaves up (Duff and Reid, 1983).

A front adds up its columns of the matrix and the updates of its children, factors its own
columns, and leaves the Schur complement of the rest as an update for its parent.
"""

from collections import defaultdict

import numpy as np

from mrf.linalg.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, potrf, syrk, trsm
from mrf.linalg.cholesky.analysis import Analysis, Fronts
from mrf.runtime.kernels import kernel, subkernel, vector_subkernel
from mrf.runtime.threads import thread_map
from mrf.typing import Floats, Ints

_VANISHED = 1e-14  # a pivot, over its entry of the diagonal


@kernel
def extent(fronts: Fronts, front: int) -> tuple[int, int, int]:
    """A front's first column, its number of columns, and its number of rows below them."""
    first = fronts.columns[front]
    below = fronts.row_start[front + 1] - fronts.row_start[front]
    return first, fronts.columns[front + 1] - first, below


@kernel
def _add_update(fronts: Fronts, child: int, update: Floats, factor: Floats, rest: Floats) -> None:
    front = fronts.parent[child]
    _, width, below = extent(fronts, front)
    places = fronts.in_parent[fronts.row_start[child] : fronts.row_start[child + 1]]
    for column in range(places.size):
        if places[column] < width:
            target, base = factor, fronts.panel_start[front] + places[column] * (width + below)
        else:
            target, base = rest, (places[column] - width) * below - width
        source, rows = update[column * places.size + column :], places[column:]
        for row in range(rows.size):
            target[np.uint64(base + rows[row])] += source[row]


@vector_subkernel
def _factor_with_springs(
    block: Floats, width: int, height: int, diagonal: Floats, penalties: Floats
) -> None:
    """Unblocked Cholesky that ties each unknown whose pivot vanishes to zero with a penalty."""
    for column in range(width):
        target = block[column * height + column : column * height + width]
        for earlier in range(column):
            source = block[earlier * height + column : earlier * height + width]
            multiple = source[0]
            for row in range(target.size):
                target[row] -= multiple * source[row]
        if not target[0] > _VANISHED * diagonal[column]:
            penalties[column] += diagonal[column] - target[0]
            target[0] = diagonal[column]
        scale = 1 / np.sqrt(target[0])
        for row in range(target.size):
            target[row] *= scale


@subkernel
def _eliminate(
    fronts: Fronts, front: int, matrix: tuple[Floats, ...], factor: Floats, rest: Floats
) -> None:
    values, diagonal, penalties = matrix
    first, width, below = extent(fronts, front)
    height, panel = width + below, factor[fronts.panel_start[front] :]
    saved = np.empty(width * width)
    for column in range(width):
        start, stop = fronts.entry_start[first + column], fronts.entry_start[first + column + 1]
        for entry in range(start, stop):
            panel[column * height + fronts.entry_place[entry]] += values[entry]
        panel[column * height + column] += penalties[first + column]
        for row in range(column, width):
            saved[column * width + row] = panel[column * height + row]
    sound = potrf(LOWER, width, panel, height)
    for column in range(width):
        sound &= panel[column * height + column] ** 2 > _VANISHED * diagonal[first + column]
    if not sound:
        for column in range(width):
            for row in range(column, width):
                panel[column * height + row] = saved[column * width + row]
        _factor_with_springs(panel, width, height, diagonal[first:], penalties[first:])
    if below:
        trsm(RIGHT, LOWER, TRANSPOSED, below, width, panel, height, panel[width:], height)
        syrk(LOWER, PLAIN, below, width, -1.0, panel[width:], height, 1.0, rest, below)


@kernel
def _eliminate_run(
    fronts: Fronts, run: Ints, matrix: tuple[Floats, ...], factor: Floats, rest: Floats
) -> list[tuple[int, Floats]]:
    """Eliminate fronts in postorder, and return the updates that no front among them took.

    `rest` is what other runs have already added below the first front's columns.
    """
    waiting = [(run[0], rest)]
    _eliminate(fronts, run[0], matrix, factor, rest)
    for front in run[1:]:
        rest = np.zeros(extent(fronts, front)[2] ** 2)
        while waiting and fronts.parent[waiting[-1][0]] == front:
            child, update = waiting.pop()
            _add_update(fronts, child, update, factor, rest)
        _eliminate(fronts, front, matrix, factor, rest)
        if rest.size:
            waiting.append((front, rest))
    return waiting


def factorise(analysis: Analysis, values: Floats, diagonal: Floats, penalties: Floats) -> Floats:
    """The panels of the factor of the matrix plus `penalties`, which grow where pivots vanish.

    The arguments are in elimination order; `values` are the analysis's lower-triangle entries.
    """
    fronts, factor = analysis.fronts, np.zeros(analysis.entries)
    updates: dict[int, list[tuple[int, Floats]]] = defaultdict(list)

    def eliminate(run: Ints) -> list[tuple[int, Floats]]:
        rest = np.zeros(extent(fronts, run[0])[2] ** 2)
        for child, update in updates.pop(run[0], []):
            _add_update(fronts, child, update, factor, rest)
        return _eliminate_run(fronts, run, (values, diagonal, penalties), factor, rest)

    for wave in analysis.waves:
        for left_over in thread_map(eliminate, wave):
            for child, update in left_over:
                updates[fronts.parent[child]].append((child, update))
    return factor
