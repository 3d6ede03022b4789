"""The vectorised Gibbs sweep of Potts fields, with any table at each site.

A batch of sites of one colour has a row of energies for each state. Each neighbour changes one
entry, whatever the number of states, and the batch is then drawn at once, in single precision.
At the field's own temperature the entries are Boltzmann factors, and no exponential is taken.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf.markov.field import MarkovField
from mrf.runtime.kernels import vector_kernel, vector_subkernel
from mrf.runtime.streams import bits, substream
from mrf.typing import Floats, Ints
from samplers.sites.binary_form import MAX_SINGLE_SLOPE
from samplers.sites.binary_sweeps import odds, unit
from samplers.sites.colouring import Colouring
from samplers.sites.potts_energy import PottsEnergy
from samplers.sites.starts import random_state
from samplers.sites.sweeper import Sweeper

_BATCH = 128  # sites: with 32 states their energies, 16 kB, fit the first cache
_MOST_STATES = 2**10  # beyond it a running sum in single precision loses the rare states
_LEAST_COLOUR = 16  # sites on average; under it the general sweep is as quick
_MOST_FOR_ODDS = 20.0  # a site's summed couplings; four times it is in single precision's range
_Singles = NDArray[np.float32]
_U = np.uint64


class _Batches(NamedTuple):
    """Row b of `starts` is where batch b begins, among the sites and among the links."""

    starts: Ints
    sites: NDArray[np.uint32]
    tables: _Singles  # each batch's (state, site) energies; empty if all are 0
    columns: NDArray[np.uint8]
    neighbours: NDArray[np.uint32]
    strengths: _Singles
    as_odds: bool = False  # whether tables and strengths are Boltzmann factors, at beta = 1


def suits_single_precision(field: MarkovField, energy: PottsEnergy) -> bool:
    """Whether `PottsPlan` may be used, and is worth it."""
    ends = energy.pairs.ravel()
    slopes = np.bincount(ends, abs(energy.strengths).repeat(2), field.size)
    colours = 1 + ends.size / field.size  # about the most that there can be
    return bool(
        np.isfinite(energy.sites).all()
        and energy.sites.shape[1] <= _MOST_STATES
        and slopes.max() <= MAX_SINGLE_SLOPE
        and np.isnan(field.clamped).sum() >= _LEAST_COLOUR * colours
    )


@vector_subkernel
def _make_odds(
    energies: _Singles, size: int, beta: np.float32, lows: _Singles, spare: _Singles
) -> None:
    states = energies.size // _BATCH
    for site in range(size):
        lows[site] = energies[site]
    for value in range(1, states):
        for site in range(size):
            spare[site] = min(lows[site], energies[_U(value * _BATCH + site)])
        lows, spare = spare, lows  # in place it would take a masked store, which is slow on AMD
    for value in range(states):
        for site in range(size):
            place = _U(value * _BATCH + site)
            energies[place] = odds(beta * (energies[place] - lows[site]))


@vector_kernel
def _run_sweeps(
    batches: tuple[int, int],
    layout: _Batches,
    state: NDArray[np.int16],
    beta: np.float32,
    key: int,
    sweeps: tuple[int, int],
    out: NDArray[np.int16],
    thin: int,
    energies: _Singles,
    scratch: _Singles,
    words: NDArray[np.uint64],
    halves: NDArray[np.uint32],
) -> None:
    starts, states = layout.starts, energies.size // _BATCH
    totals, chosen, neutral = scratch[0], scratch[1], np.float32(layout.as_odds)
    for sweep in range(sweeps[1]):
        stream = substream(key, sweeps[0] + sweep)
        for batch in range(batches[0], batches[1]):
            first = _U(starts[batch, 0])
            size = starts[batch + 1, 0] - starts[batch, 0]
            for value in range(states):
                row, table = _U(value * _BATCH), first * _U(states) + _U(value * size)
                for site in range(size):
                    own = layout.tables[table + _U(site)] if layout.tables.size else neutral
                    energies[row + _U(site)] = own
            for link in range(starts[batch, 1], starts[batch + 1, 1], _BATCH):
                # Places come first, in `halves`: a load may wait for each earlier store's address.
                count = min(_BATCH, starts[batch + 1, 1] - link)
                for k in range(count):
                    row = _U(state[layout.neighbours[_U(link + k)]]) * _U(_BATCH)
                    halves[k] = row + _U(layout.columns[_U(link + k)])
                for k in range(count):
                    if layout.as_odds:
                        energies[halves[k]] *= layout.strengths[_U(link + k)]
                    else:
                        energies[halves[k]] -= layout.strengths[_U(link + k)]
            if not layout.as_odds:
                _make_odds(energies, size, beta, scratch[0], scratch[1])
            for site in range(size):
                totals[site], chosen[site] = 0, 0
            for value in range(states):
                for site in range(size):
                    totals[site] += energies[_U(value * _BATCH + site)]
                    energies[_U(value * _BATCH + site)] = totals[site]
            for word in range((size + 1) // 2):
                words[word] = bits(stream, batch * _BATCH + word)
            for site in range(size):
                totals[site] *= unit(halves[site])
            for value in range(states - 1):
                for site in range(size):
                    chosen[site] += np.float32(energies[_U(value * _BATCH + site)] < totals[site])
            for site in range(size):
                state[layout.sites[first + _U(site)]] = np.int16(chosen[site])
        if len(out) and (sweep + 1) % thin == 0:
            for site in range(state.size):
                out[sweep // thin, site] = state[site]


class PottsPlan:
    """A Potts energy in batches of one colour."""

    def __init__(self, field: MarkovField, energy: PottsEnergy) -> None:
        self.field, self.energy = field, energy
        links = sparse.csr_array((energy.strengths, tuple(energy.pairs.T)), (field.size,) * 2)
        links = sparse.csr_array(links + links.T)
        self.colouring = Colouring.of(links, np.isnan(field.clamped))
        sites = self.colouring.sites
        cuts = [np.arange(start, stop, _BATCH) for start, stop in pairwise(self.colouring.bounds)]
        starts, links = np.append(np.concatenate(cuts), sites.size), links[sites]
        columns = np.arange(sites.size) - starts[:-1].repeat(np.diff(starts))
        tables = energy.sites[sites] - energy.sites[sites].min(axis=1, keepdims=True)
        tables = tables.clip(max=np.finfo(np.float32).max).astype(np.float32)
        parts = [tables[a:b].T.ravel() for a, b in pairwise(starts)] if tables.any() else [[]]
        # A site's links are spread through its batch, so that no sum waits for the one before.
        owners = np.arange(sites.size).repeat(np.diff(links.indptr))
        order = np.lexsort((np.arange(links.nnz) - links.indptr[owners], owners - columns[owners]))
        self.layout = _Batches(
            np.column_stack([starts, links.indptr[starts]]).astype(np.int64),
            sites.astype(np.uint32),
            np.concatenate(parts).astype(np.float32),
            columns[owners[order]].astype(np.uint8),
            links.indices[order].astype(np.uint32),
            links.data[order].astype(np.float32),
        )
        self.untempered = self.layout
        if abs(links).sum(axis=1).max() <= _MOST_FOR_ODDS:
            self.untempered = self.layout._replace(
                tables=np.exp(-np.minimum(self.layout.tables, 3 * _MOST_FOR_ODDS)),
                strengths=np.exp(self.layout.strengths),
                as_odds=True,
            )

    def sweeper(
        self, rule: int, start: Floats | None, key: int, twin: int | None = None
    ) -> "PottsSweeper":
        """A chain that begins at a flat state, or at a random one."""
        state = random_state(self.field, key, twin) if start is None else start
        return PottsSweeper(self, rule, state.astype(np.int16), key)


class PottsSweeper(Sweeper):
    """A chain on a `PottsPlan`."""

    grain = 50_000  # a third of a millisecond or more

    def __init__(self, plan: PottsPlan, rule: int, state: NDArray[np.int16], key: int) -> None:
        super().__init__(plan.colouring, rule, key, np.empty((0, 0), np.int16), 0)
        self.plan, self.state = plan, state

    def _sweep(self, start: int, stop: int, sweeps: int, out: NDArray[Any], thin: int) -> None:
        layout = self.plan.untempered if self.beta == 1 else self.plan.layout
        words = np.empty(_BATCH // 2, np.uint64)
        first, last = np.searchsorted(layout.starts[:, 0], (start, stop)).tolist()
        energies = np.empty(self.plan.energy.sites.shape[1] * _BATCH, np.float32)
        _run_sweeps(
            (first, last), layout, self.state, np.float32(min(self.beta, 1e30)), self.key,
            (self.sweeps, sweeps), out, thin, energies, np.empty((2, _BATCH), np.float32),
            words, words.view(np.uint32),
        )  # fmt: skip

    def read(self) -> NDArray[np.int16]:
        """The current state."""
        return self.state

    def energy(self) -> float:
        """The field's energy at the current state, up to a constant."""
        (pairs, strengths, sites), state = self.plan.energy, self.state
        own = np.take_along_axis(sites, state[:, None], axis=1)
        return float(own.sum() - strengths @ (state[pairs[:, 0]] == state[pairs[:, 1]]))
