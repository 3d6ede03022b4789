"""The flow's Gaussian field for fixed robust weights, and its mean by over-relaxation.

A pixel's *evidence* is five planes (J_uu, J_uv, J_vv, h_u, h_v): the precision and information
of the energy w'Jw / 2 - h'w in its flow w. *Bonds* are two planes: the membrane's weights to the
right and downwards, zero where there is no neighbour.
"""

import numpy as np

from filters.flow.resampling import Planes
from mrf.runtime.kernels import vector_kernel

_OVER_RELAXATION = 1.8


def precision_times(evidence: Planes, flow: Planes) -> Planes:
    """J w at every pixel."""
    return np.asarray(evidence[:2] * flow[0] + evidence[1:3] * flow[1])


@vector_kernel
def _invert_blocks(evidence: Planes, bonds: Planes, blocks: Planes) -> None:
    """Each pixel's conditional covariance (three planes), and its mean with neighbours at zero."""
    _, rows, columns = evidence.shape
    for row in range(rows):
        for column in range(columns):
            pull = float(bonds[0, row + 1, column + 1]) + bonds[0, row + 1, column]
            pull += bonds[1, row + 1, column + 1] + bonds[1, row, column + 1]
            uu, vv = evidence[0, row, column] + pull, evidence[2, row, column] + pull
            uv = evidence[1, row, column]
            scale = 1 / max(uu * vv - uv * uv, pull * pull)
            along, down = evidence[3, row, column], evidence[4, row, column]
            blocks[0, row, column] = scale * vv
            blocks[1, row, column] = -scale * uv
            blocks[2, row, column] = scale * uu
            blocks[3, row, column] = scale * (vv * along - uv * down)
            blocks[4, row, column] = scale * (uu * down - uv * along)


@vector_kernel
def _neighbour_sum(plane: Planes, bonds: Planes, row: int, out: Planes) -> None:
    west, east = bonds[0, row + 1], bonds[0, row + 1, 1:]
    north, south = bonds[1, row, 1:], bonds[1, row + 1, 1:]
    left, right = plane[row + 1], plane[row + 1, 2:]
    above, below = plane[row, 1:], plane[row + 2, 1:]
    for at in range(len(out)):
        out[at] = (
            west[at] * left[at]
            + east[at] * right[at]
            + north[at] * above[at]
            + south[at] * below[at]
        )


@vector_kernel
def _sweep(blocks: Planes, bonds: Planes, steps: Planes, flow: Planes) -> None:
    """One red-black sweep. Whole rows are computed, for SIMD, and `steps` picks the colour."""
    _, rows, columns = blocks.shape
    along, down = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for lead in range(rows + 1):
        for colour in range(2):
            row = lead - colour  # black trails red by a row, so memory is crossed once
            if row < 0 or row == rows:
                continue
            _neighbour_sum(flow[0], bonds, row, along)
            _neighbour_sum(flow[1], bonds, row, down)
            step = steps[lead % 2 :]
            for part in range(2):
                first, second = blocks[part, row], blocks[part + 1, row]
                alone, line = blocks[3 + part, row], flow[part, row + 1, 1:]
                for at in range(columns):
                    mean = alone[at] + first[at] * along[at] + second[at] * down[at]
                    line[at] += step[at] * (mean - line[at])


def _bordered(planes: Planes) -> Planes:
    count, rows, columns = planes.shape
    out = np.zeros((count, rows + 2, columns + 2), np.float32)
    out[:, 1:-1, 1:-1] = planes
    return out


def relax(evidence: Planes, bonds: Planes, start: Planes, sweeps: int) -> Planes:
    """Move a flow towards the mean of the field that `evidence` and `bonds` define."""
    flow, bonds = _bordered(start), _bordered(bonds)
    blocks = np.empty_like(evidence)
    _invert_blocks(evidence, bonds, blocks)
    steps = np.zeros(start.shape[2] + 1, np.float32)
    steps[::2] = _OVER_RELAXATION
    for _ in range(sweeps):
        _sweep(blocks, bonds, steps, flow)
    return flow[:, 1:-1, 1:-1].copy()
