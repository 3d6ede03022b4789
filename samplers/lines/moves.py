"""The moves of the line process, on flat arrays with a margin of one pixel all round.

Pixel p has line `[0, p]` below it and line `[1, p]` to its right. They meet at vertex p.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrf.lines.process import LineProcess
from mrf.runtime.kernels import kernel, subkernel
from mrf.runtime.streams import normal, uniform
from mrf.typing import Bools, Floats

_NEGLIGIBLE = 50.0  # in units of the temperature: exp(-50) is lost in rounding


class PaddedGrid(NamedTuple):
    """A line process and one state of it."""

    depth: Floats
    lines: NDArray[np.uint8]
    weights: Floats  # of each pair of pixels: 1, `leak` across a line, 0 in the margin
    exists: Bools
    discounts: Floats
    data_weights: Floats  # alpha at a datum, else 0
    data: Floats
    table: Floats
    leak: float
    width: int


def padded_grid(process: LineProcess, state: Floats) -> PaddedGrid:
    """Lay out a state of `process.field`."""

    def padded(flat: Floats) -> tuple[Floats, Floats]:
        pixels, (down, right) = process.split(flat)
        pairs = np.stack([np.pad(down, ((1, 2), (1, 1))), np.pad(right, ((1, 1), (1, 2)))])
        return np.pad(pixels, 1).ravel(), pairs.reshape(2, -1)

    observed = process.observed.ravel()
    depth, lines = padded(state)
    known, exists = padded(np.append(~np.isnan(observed), np.ones(len(process.links))))
    data, discounts = padded(np.append(np.nan_to_num(observed), process.discounts))
    weights = exists * np.where(lines > 0, process.leak, 1)
    return PaddedGrid(
        depth, lines.astype(np.uint8), weights, exists > 0, discounts, process.alpha * known, data,
        process.table, process.leak, process.shape[1] + 2,
    )  # fmt: skip


def state_of(grid: PaddedGrid) -> Floats:
    """The state of `process.field` that a padded grid holds."""
    depth = grid.depth.reshape(-1, grid.width)[1:-1, 1:-1]
    return np.append(depth, grid.lines[grid.exists])


@subkernel
def _vertex(lines: NDArray[np.uint8], exists: Bools, table: Floats, p: int, width: int) -> float:
    if not (exists[0, p] and exists[1, p]):
        return 0.0
    return float(table[lines[1, p], lines[0, p + 1], lines[1, p + width], lines[0, p]])


@kernel
def update_lines(grid: PaddedGrid, temperature: float, key: int) -> None:
    """A Metropolis sweep of the lines (eq. 9)."""
    depth, lines, weights, exists, discounts, _, _, table, leak, width = grid
    states = len(table)
    for axis in range(2):
        across, along = (width, 1) if axis == 0 else (1, width)
        for p in range(depth.size):
            if not exists[axis, p]:
                continue
            counter = 2 * (axis * depth.size + p)
            old = lines[axis, p]
            new = (old + 1 + int((states - 1) * uniform(key, counter))) % states
            saving = (1 - leak) * (depth[p] - depth[p + across]) ** 2 + discounts[axis, p]
            change = saving * (int(old > 0) - int(new > 0))
            for sign in (-1, 1):
                lines[axis, p] = old if sign < 0 else new
                change += sign * _vertex(lines, exists, table, p, width)
                change += sign * _vertex(lines, exists, table, p - along, width)
            if change <= 0 or uniform(key, counter + 1) <= math.exp(-change / temperature):
                weights[axis, p] = leak if new else 1.0
            else:
                lines[axis, p] = old


@kernel
def update_depths(grid: PaddedGrid, temperature: float, key: int) -> None:
    """A raster sweep of the depths: eq. 10 at temperature 0, and a Gibbs sweep above it."""
    depth, _, weights, _, _, data_weights, data, _, _, width = grid
    for p in range(width, depth.size - width):
        up, down, left, right = (
            weights[0, p - width],
            weights[0, p],
            weights[1, p - 1],
            weights[1, p],
        )
        total = data_weights[p] + up + down + left + right
        if total > 0:  # eq. 10 is 0 / 0 at a pixel that has no datum and is cut off
            information = (
                data_weights[p] * data[p] + up * depth[p - width] + down * depth[p + width]
            )
            depth[p] = (information + right * depth[p + 1] + left * depth[p - 1]) / total
            if temperature > 0:
                depth[p] += math.sqrt(temperature / (2 * total)) * normal(key, p)


@kernel
def update_jointly(grid: PaddedGrid, temperature: float, key: int, sample: bool) -> None:
    """Draw each pixel's four lines and its depth together.

    With `sample` the depth is integrated out and then drawn, which leaves the law invariant.
    Without, it is at its best for each pattern of lines.
    """
    depth, lines, weights, exists, discounts, data_weights, data, table, leak, width = grid
    states = len(table)
    shift = states // 2  # bits a line: 2 states take 1, and 4 take 2
    energies, corners = np.empty(states**4), np.empty((4, states, states))
    costs, totals, means = np.empty(16), np.empty(16), np.empty(16)
    for p in range(width, depth.size - width):
        if not (exists[0, p] or exists[0, p - width]):
            continue
        # The sides in clockwise order from the north; corner k lies between sides k and k + 1.
        sides = ((0, p - width), (1, p), (0, p), (1, p - 1))
        others = (p - width, p + 1, p + width, p - 1)
        vertices = (p - width, p, p - 1, p - width - 1)
        for pattern in range(16):
            gap = data[p] - depth[p]
            total, information, cost = (
                data_weights[p],
                data_weights[p] * gap,
                data_weights[p] * gap * gap,
            )
            for k in range(4):
                on = pattern >> k & 1
                if exists[sides[k]]:
                    weight, gap = leak if on else 1.0, depth[others[k]] - depth[p]
                    total += weight
                    information += weight * gap
                    cost += weight * gap * gap - on * discounts[sides[k]]
                elif on:
                    cost = np.inf
            totals[pattern], means[pattern] = total, depth[p] + information / total
            costs[pattern] = cost - information * information / total if total > 0 else np.inf
            if sample:
                costs[pattern] += 0.5 * temperature * math.log(total)
        for k in range(4):
            for first in range(states):
                for second in range(states):
                    lines[sides[k]], lines[sides[(k + 1) & 3]] = first, second
                    corners[k, first, second] = _vertex(lines, exists, table, vertices[k], width)
        least, last = np.inf, states - 1
        for code in range(len(energies)):
            a, b = code & last, code >> shift & last
            c, d = code >> 2 * shift & last, code >> 3 * shift
            energy = corners[0, a, b] + corners[1, b, c] + corners[2, c, d] + corners[3, d, a]
            energies[code] = energy + costs[(a > 0) + 2 * (b > 0) + 4 * (c > 0) + 8 * (d > 0)]
            least = min(least, energies[code])
        running = 0.0
        for code in range(len(energies)):
            excess = (energies[code] - least) / temperature
            if excess < _NEGLIGIBLE:
                running += math.exp(-excess)
            energies[code] = running
        level, code, pattern = running * uniform(key, 2 * p), 0, 0
        while energies[code] < level:
            code += 1
        for k in range(4):
            state = code >> k * shift & last
            lines[sides[k]] = state
            weights[sides[k]] = (leak if state else 1.0) * exists[sides[k]]
            pattern += (state > 0) << k
        depth[p] = means[pattern]
        if sample:
            depth[p] += math.sqrt(temperature / (2 * totals[pattern])) * normal(key, 2 * p + 1)
