"""Selected inversion: the entries of the inverse within the factor's pattern, from the root down.

With Y = L21 L11^-1 for a front, Z21 = -Z22 Y and Z11 = (L11 L11')^-1 - Y' Z21, and Z22 is part
of the parent's front (Takahashi, Fagan and Chin, 1973).
"""

import numpy as np

from mrf.linalg.blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, gemm, potri, symm, trsm
from mrf.linalg.cholesky.analysis import Analysis, Fronts
from mrf.linalg.cholesky.elimination import extent
from mrf.runtime.kernels import kernel, subkernel
from mrf.runtime.threads import thread_map
from mrf.typing import Floats, Ints


@subkernel
def _invert_front(fronts: Fronts, front: int, factor: Floats, above: Floats) -> Floats:
    """The lower triangle of the inverse on a front's rows, given that on its parent's."""
    _, width, below = extent(fronts, front)
    height = width + below
    panel = factor[fronts.panel_start[front] : fronts.panel_start[front + 1]].copy()
    inverse = np.empty(height * height)
    for place in range(panel.size):
        inverse[place] = panel[place]
    potri(LOWER, width, inverse, height)
    if below:
        _, parent_width, parent_below = extent(fronts, fronts.parent[front])
        places = fronts.in_parent[fronts.row_start[front] : fronts.row_start[front + 1]]
        corner = inverse[width * height + width :]
        for column in range(below):
            source = above[places[column] * (parent_width + parent_below) :]
            target, rows = corner[column * height + column :], places[column:]
            for row in range(rows.size):
                target[row] = source[np.uint64(rows[row])]
        gain, side = panel[width:], inverse[width:]
        trsm(RIGHT, LOWER, PLAIN, below, width, panel, height, gain, height)
        symm(LEFT, LOWER, below, width, -1.0, corner, height, gain, height, 0.0, side, height)
        gemm(
            TRANSPOSED, PLAIN, width, width, below, -1.0,
            gain, height, side, height, 1.0, inverse, height,
        )  # fmt: skip
    return inverse


@kernel
def _invert_run(fronts: Fronts, run: Ints, factor: Floats, above: Floats, out: Floats) -> Floats:
    """Invert fronts in reverse postorder, fill their entries of `out`, and return the last."""
    ancestors = [(fronts.parent[run[-1]], above)]
    for place in range(run.size - 1, -1, -1):
        front = run[place]
        while ancestors[-1][0] != fronts.parent[front]:
            ancestors.pop()
        inverse = _invert_front(fronts, front, factor, ancestors[-1][1])
        ancestors.append((front, inverse))
        first, width, below = extent(fronts, front)
        for column in range(first, first + width):
            for entry in range(fronts.entry_start[column], fronts.entry_start[column + 1]):
                out[entry] = inverse[(column - first) * (width + below) + fronts.entry_place[entry]]
    return ancestors[-1][1]


def selected_inverse(analysis: Analysis, factor: Floats) -> Floats:
    """The inverse at the analysis's lower-triangle entries."""
    fronts = analysis.fronts
    out = np.empty(analysis.entry_source.size)
    above = {-1: np.empty(0)}
    users = np.bincount(
        [fronts.parent[run[-1]] + 1 for wave in analysis.waves for run in wave],
        minlength=fronts.parent.size + 1,
    )

    def invert(run: Ints) -> None:
        inverse = _invert_run(fronts, run, factor, above[fronts.parent[run[-1]]], out)
        if users[run[0] + 1]:
            above[run[0]] = inverse

    for wave in reversed(analysis.waves):
        thread_map(invert, wave)
        for parent in (fronts.parent[run[-1]] for run in wave):
            users[parent + 1] -= 1
            if not users[parent + 1]:
                del above[parent]
    return out
