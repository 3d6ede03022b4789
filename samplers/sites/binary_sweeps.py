"""The vectorised sweep of two-state fields with pair potentials.

Sites are stored in colour order, a byte each. In that order most couplings of a lattice, however
its nodes are named, lie on a few diagonals of the matrix, which are read as contiguous streams.
The remaining couplings are gathered. A block of sites is then decided at once, in single precision.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrf.markov.field import MarkovField
from mrf.runtime.kernels import vector_kernel, vector_subkernel
from mrf.runtime.streams import bits, substream
from mrf.typing import Floats, Ints
from samplers.sites.binary_form import BinaryForm
from samplers.sites.colouring import Colouring
from samplers.sites.sweeper import METROPOLIS, Sweeper

_BLOCK = 2048  # sites: their slopes and random words, 16 kB, fit the first cache
_LEAST_DIAGONAL_FILL = 0.2  # below it gathering is quicker; set by trial
_single = np.float32
# The Taylor series of 2^r, good to 2e-7 for |r| <= 1/2.
_SERIES = tuple(_single(math.log(2) ** n / math.factorial(n)) for n in range(6, -1, -1))


class _BlockedCouplings(NamedTuple):
    """Row b of `blocks` is where block b begins: among the sites, diagonals and loose couplings."""

    blocks: Ints
    linear: NDArray[np.float32]
    diagonals: Ints  # for each: its first neighbour, and where its values begin
    diagonal_values: NDArray[np.float32]
    rows: NDArray[np.uint16]
    neighbours: NDArray[np.uint32]
    values: NDArray[np.float32]
    places: NDArray[np.uint32]


@vector_subkernel
def odds(slope: np.float32) -> np.float32:
    """`exp(-|slope|)`, in operations that vectorise."""
    power = min(abs(slope) * _single(1 / math.log(2)), _single(100))
    whole = np.int32(power + _single(0.5))
    rest, value = _single(whole) - power, _single(0)
    for coefficient in _SERIES:
        value = value * rest + coefficient
    return value * np.int32((127 - whole) << 23).view(np.float32)


@vector_subkernel
def unit(word: np.uint32) -> np.float32:
    """A uniform number from 32 random bits, finest near zero, where rare events are decided."""
    return (_single(np.int32(word >> 1)) + _single(0.5)) * _single(2.0**-31)


@vector_kernel
def draw_binary(slope: np.float32, u: np.float32) -> bool:
    """The Gibbs update of a site whose state 1 has `slope` more energy than its state 0."""
    rare = odds(slope)
    return bool((u * (_single(1) + rare) < rare) != (slope < 0))


@vector_subkernel
def flips(slope: np.float32, value: int, u: np.float32) -> bool:
    """The Metropolis update: a flip is proposed if `u < 1/2`."""
    chance = odds(slope) if (slope < 0) == (value != 0) else _single(1)
    return bool(u + u < chance)


@vector_kernel
def _run_sweeps(
    first_block: int,
    stop_block: int,
    layout: _BlockedCouplings,
    state: NDArray[np.int8],
    tallies: Ints,
    rule: int,
    beta: np.float32,
    key: int,
    first: int,
    sweeps: int,
    out: NDArray[np.int8],
    thin: int,
    slopes: NDArray[np.float32],
    words: NDArray[np.uint64],
    halves: NDArray[np.uint32],
) -> None:
    blocks, diagonals = layout.blocks, layout.diagonals
    for sweep in range(sweeps):
        stream = substream(key, first + sweep)
        for block in range(first_block, stop_block):
            size = blocks[block + 1, 0] - blocks[block, 0]
            linear, own = layout.linear[blocks[block, 0] :], state[_BLOCK + blocks[block, 0] :]
            for site in range(size):
                slopes[site] = linear[site]
            for diagonal in range(blocks[block, 1], blocks[block + 1, 1]):
                others = state[diagonals[diagonal, 0] :]
                values = layout.diagonal_values[diagonals[diagonal, 1] :]
                for site in range(size):
                    slopes[site] += values[site] * _single(others[site])
            for entry in range(np.uint64(blocks[block, 2]), np.uint64(blocks[block + 1, 2])):
                other = _single(state[layout.neighbours[entry]])
                slopes[layout.rows[entry]] += layout.values[entry] * other
            for word in range((size + 1) // 2):
                words[word] = bits(stream, block * _BLOCK + word)
            if rule == METROPOLIS:
                accepted = proposed = 0
                for site in range(size):
                    u = unit(halves[site])
                    flip = flips(beta * slopes[site], own[site], u)
                    own[site] ^= flip
                    accepted += flip
                    proposed += bool(u < _single(0.5))
                tallies[block, 0] += accepted
                tallies[block, 1] += proposed
            else:
                for site in range(size):
                    own[site] = draw_binary(beta * slopes[site], unit(halves[site]))
        if len(out) and (sweep + 1) % thin == 0:
            row = out[sweep // thin]
            for site in range(row.size):
                row[site] = state[layout.places[site]]


def _lay_out(form: BinaryForm, colouring: Colouring, places: Ints) -> _BlockedCouplings:
    cuts = [np.arange(start, stop, _BLOCK) for start, stop in pairwise(colouring.bounds)]
    starts, neighbours = form.couplings.indptr, form.couplings.indices
    blocks, diagonals, bands, loose = [(0, 0, 0)], [np.empty((0, 2), np.int64)], [], []
    stored = 0
    for start, stop in pairwise([*np.concatenate(cuts).tolist(), form.free.size]):
        size, span = stop - start, slice(starts[start], starts[stop])
        rows = np.repeat(np.arange(size), np.diff(starts[start : stop + 1]))
        columns, values = neighbours[span] + _BLOCK, form.couplings.data[span]
        firsts, which, counts = np.unique(columns - rows, return_inverse=True, return_counts=True)
        full = counts >= max(16, _LEAST_DIAGONAL_FILL * size)
        on = full[which]
        band = np.zeros((full.sum(), size), _single)
        band[(np.cumsum(full) - 1)[which[on]], rows[on]] = values[on]
        diagonals.append(np.column_stack([firsts[full], stored + size * np.arange(len(band))]))
        bands.append(band.ravel())
        stored += band.size
        # Every site's first coupling, then every second, so that no sum waits for the one before.
        rank = np.arange(rows.size) - np.searchsorted(rows, rows)
        rest = np.flatnonzero(~on)[np.argsort(rank[~on], kind="stable")]
        loose.append((rows[rest], columns[rest], values[rest]))
        blocks.append((stop, blocks[-1][1] + len(band), blocks[-1][2] + rest.size))
    rows, columns, values = (np.concatenate(part) for part in zip(*loose, strict=True))
    return _BlockedCouplings(
        np.array(blocks, np.int64),
        form.linear.astype(_single),
        np.concatenate(diagonals),
        np.concatenate(bands),
        rows.astype(np.uint16),
        columns.astype(np.uint32),
        values.astype(_single),
        places.astype(np.uint32),
    )


class BinaryPlan:
    """A binary form in colour order. A state holds a margin, the free, the clamped, a margin."""

    def __init__(self, field: MarkovField, form: BinaryForm) -> None:
        self.clamped = field.clamped
        self.colouring = Colouring.of(form.couplings)
        self.form = form.reordered(self.colouring.sites)
        order = np.append(self.form.free, np.flatnonzero(~np.isnan(field.clamped)))
        self.layout = _lay_out(self.form, self.colouring, _BLOCK + np.argsort(order))

    def sweeper(
        self, rule: int, start: Floats | None, key: int, twin: int | None = None
    ) -> "BinarySweeper":
        """A chain that begins at a flat state, or at a random one."""
        if start is None:
            guesses = np.random.default_rng(key if twin is None else twin).integers(
                2, size=self.clamped.size
            )
            guesses ^= twin is not None
            start = np.where(np.isnan(self.clamped), guesses, self.clamped)
        state = np.zeros(start.size + 2 * _BLOCK, np.int8)
        state[self.layout.places] = start
        return BinarySweeper(self, rule, state, key)


class BinarySweeper(Sweeper):
    """A chain on a `BinaryPlan`."""

    grain = 200_000  # set by trial

    def __init__(self, plan: BinaryPlan, rule: int, state: NDArray[np.int8], key: int) -> None:
        blocks = len(plan.layout.blocks)
        super().__init__(plan.colouring, rule, key, np.empty((0, 0), np.int8), blocks)
        self.plan = plan
        self.state = state

    def _sweep(self, start: int, stop: int, sweeps: int, out: NDArray[Any], thin: int) -> None:
        layout = self.plan.layout
        first_block, stop_block = np.searchsorted(layout.blocks[:, 0], (start, stop))
        words = np.empty(_BLOCK // 2, np.uint64)
        _run_sweeps(
            first_block, stop_block, layout, self.state, self.tallies, self.rule,
            _single(min(self.beta, 1e30)), self.key, self.sweeps, sweeps, out, thin,
            np.empty(_BLOCK, _single), words, words.view(np.uint32),
        )  # fmt: skip

    def read(self) -> NDArray[np.int8]:
        """The current state."""
        return self.state.take(self.plan.layout.places)

    def energy(self) -> float:
        """The field's energy at the current state."""
        form = self.plan.form
        return form.energy(self.state[_BLOCK : _BLOCK + form.free.size].astype(np.float64))
