"""The flow's Gaussian field for fixed robust weights, and its mean by SOR.

A pixel's *data term* is five planes (J_uu, J_uv, J_vv, h_u, h_v): the motion tensor and the
information of the energy w'Jw / 2 - h'w in its flow w. The *diffusivity* is two planes: the
membrane's weights to the right and downwards, zero where there is no neighbour.
"""

import numpy as np

from filters.flow.resampling import PlaneStack
from mrf.runtime.kernels import vector_kernel, vector_subkernel

_OVER_RELAXATION = 1.8  # SOR converges under 2; set by trial


def precision_times(data_term: PlaneStack, flow: PlaneStack) -> PlaneStack:
    """J w at every pixel."""
    return np.asarray(data_term[:2] * flow[0] + data_term[1:3] * flow[1])


@vector_kernel
def _invert_blocks(data_term: PlaneStack, diffusivity: PlaneStack, blocks: PlaneStack) -> None:
    """Each pixel's conditional covariance (three planes), and its mean with neighbours at zero."""
    _, rows, columns = data_term.shape
    for row in range(rows):
        for column in range(columns):
            degree = float(diffusivity[0, row + 1, column + 1]) + diffusivity[0, row + 1, column]
            degree += diffusivity[1, row + 1, column + 1] + diffusivity[1, row, column + 1]
            uu, vv = data_term[0, row, column] + degree, data_term[2, row, column] + degree
            uv = data_term[1, row, column]
            scale = 1 / max(uu * vv - uv * uv, degree * degree)
            along, down = data_term[3, row, column], data_term[4, row, column]
            blocks[0, row, column] = scale * vv
            blocks[1, row, column] = -scale * uv
            blocks[2, row, column] = scale * uu
            blocks[3, row, column] = scale * (vv * along - uv * down)
            blocks[4, row, column] = scale * (uu * down - uv * along)


@vector_subkernel
def _neighbour_sum(plane: PlaneStack, diffusivity: PlaneStack, row: int, out: PlaneStack) -> None:
    west, east = diffusivity[0, row + 1], diffusivity[0, row + 1, 1:]
    north, south = diffusivity[1, row, 1:], diffusivity[1, row + 1, 1:]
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
def _sweep(
    blocks: PlaneStack, diffusivity: PlaneStack, steps: PlaneStack, flow: PlaneStack
) -> None:
    """One red-black sweep. Whole rows are computed, for SIMD, and `steps` picks the colour."""
    _, rows, columns = blocks.shape
    along, down = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for lead in range(rows + 1):
        for colour in range(2):
            row = lead - colour  # black trails red by a row, so memory is crossed once
            if row < 0 or row == rows:
                continue
            _neighbour_sum(flow[0], diffusivity, row, along)
            _neighbour_sum(flow[1], diffusivity, row, down)
            step = steps[lead % 2 :]
            for part in range(2):
                first, second = blocks[part, row], blocks[part + 1, row]
                alone, line = blocks[3 + part, row], flow[part, row + 1, 1:]
                for at in range(columns):
                    mean = alone[at] + first[at] * along[at] + second[at] * down[at]
                    line[at] += step[at] * (mean - line[at])


def _bordered(planes: PlaneStack) -> PlaneStack:
    count, rows, columns = planes.shape
    out = np.zeros((count, rows + 2, columns + 2), np.float32)
    out[:, 1:-1, 1:-1] = planes
    return out


def relax(
    data_term: PlaneStack, diffusivity: PlaneStack, start: PlaneStack, sweeps: int
) -> PlaneStack:
    """Move a flow towards the mean of the field that `data_term` and `diffusivity` define."""
    flow, diffusivity = _bordered(start), _bordered(diffusivity)
    blocks = np.empty_like(data_term)
    _invert_blocks(data_term, diffusivity, blocks)
    steps = np.zeros(start.shape[2] + 1, np.float32)
    steps[::2] = _OVER_RELAXATION
    for _ in range(sweeps):
        _sweep(blocks, diffusivity, steps, flow)
    return flow[:, 1:-1, 1:-1].copy()
