"""Partial band sweeps on banded storage.

Every row belongs to a site, and holds the entries of the sites within a Manhattan radius of it:
for each of its blocks, offset by offset, component by component. Its last entry is the right side.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from filters.models.states import States
from mrf.errors import InputError
from mrf.linalg.entries import as_sparse
from mrf.runtime.kernels import kernel
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, Sparse

_GRAIN = 4096  # set by trial


@dataclass(frozen=True)
class BandRows:
    """Rows in the order of their sites; those of site s are `values[starts[s]:starts[s + 1]]`."""

    starts: Ints
    values: Floats


@kernel
def _rotate_band(
    start: int,
    stop: int,
    top: Floats,
    bottom: Floats,
    starts: Ints,
    targets: Ints,
    column: int,
    components: int,
    lower_places: Ints,
    upper_places: Ints,
    shared: int,
) -> None:
    """Null one band. The first `shared` places of the two lists stand for the same columns."""
    for site in range(start, stop):
        for row in range(starts[site], starts[site + 1] if targets[site] >= 0 else 0):
            for component in range(components):
                pivot = targets[site] * components + component
                d, e = top[pivot, component], bottom[row, column + component]
                if e == 0:
                    continue
                length = math.hypot(d, e) if d >= 0 else -math.hypot(d, e)
                cosine, sine = d / length, e / length
                for place in range(shared):
                    upper, lower = top[pivot, upper_places[place]], bottom[row, lower_places[place]]
                    top[pivot, upper_places[place]] = cosine * upper + sine * lower
                    bottom[row, lower_places[place]] = cosine * lower - sine * upper
                for place in range(shared, lower_places.size):
                    top[pivot, upper_places[place]] *= cosine
                    bottom[row, lower_places[place]] *= cosine
                bottom[row, column + component] = 0.0


class BandWindow:
    """The offsets within a radius, from the centre outwards, and the sweeps over them."""

    def __init__(self, states: States, radius: int | None) -> None:
        self.components, self.places = states.components, states.coordinates[:: states.components]
        self.sites, grid = len(self.places), np.array(states.domain.grid)
        self.radius = int(grid.sum()) if radius is None else radius
        self._halves = np.minimum(self.radius, grid - 1)
        box = np.indices(2 * self._halves + 1).reshape(grid.size, -1).T[::-1] - self._halves
        box = box[np.argsort(abs(box).sum(axis=1), kind="stable")]
        self.offsets = box[abs(box).sum(axis=1) <= self.radius]
        self.width = len(self.offsets) * self.components
        require_memory(
            80.0 * states.size * self.width,
            f"bands of radius {self.radius}",
            "use a smaller radius",
        )
        self._pairings: dict[int, list[tuple[Ints, Ints, int]]] = {}
        self._numbers = np.full(2 * self._halves + 1, -1)
        self._numbers[tuple((self.offsets + self._halves).T)] = np.arange(len(self.offsets))
        ranks = np.full(grid + 2 * self._halves, -1, np.int32)
        ranks[tuple((self.places + self._halves).T)] = np.arange(self.sites)
        self.targets = np.array(
            [ranks[tuple((self.places + self._halves + o).T)] for o in self.offsets]
        )

    def _number(self, offsets: Ints) -> Ints:
        """Each offset's place in the window, or -1."""
        inside = (abs(offsets) <= self._halves).all(axis=1)
        return np.where(
            inside, self._numbers[tuple((offsets * inside[:, None] + self._halves).T)], -1
        )

    def anchor_sites(self, rows: Sparse) -> Ints:
        """For each row, the site of its stencil that is nearest to the stencil's middle."""
        places, starts = self.places[rows.indices // self.components], rows.indptr[:-1]
        middles = np.minimum.reduceat(places, starts) + np.maximum.reduceat(places, starts)
        lengths = np.diff(rows.indptr)
        distances = abs(2 * places - np.repeat(middles, lengths, axis=0)).sum(axis=1)
        nearest = np.minimum.reduceat(
            distances * self.sites + rows.indices // self.components, starts
        )
        return np.asarray(nearest % self.sites)

    def pack(self, blocks: list[Sparse], right: Floats, anchor_sites: Ints) -> BandRows:
        order = np.argsort(anchor_sites, kind="stable")
        anchor_sites, values = (
            anchor_sites[order],
            np.zeros((order.size, len(blocks) * self.width + 1)),
        )
        for index, block in enumerate(blocks):
            entries = block[order].tocoo()
            sites, components = np.divmod(entries.col, self.components)
            offsets = self.places[sites] - self.places[anchor_sites[entries.row]]
            if ((numbers := self._number(offsets)) < 0).any():
                raise InputError(
                    f"the model ties sites {abs(offsets).sum(axis=1).max()} apart, beyond the "
                    f"sweep_radius of {self.radius}; raise that, or use filters.SparseKL()"
                )
            values[entries.row, index * self.width + numbers * self.components + components] = (
                entries.data
            )
        values[:, -1] = right[order]
        return BandRows(np.searchsorted(anchor_sites, np.arange(self.sites + 1)), values)

    def matrix(self, values: Floats) -> Sparse:
        """The square matrix of one block that has a row for each state."""
        count = values.shape[1] // self.components
        sites = np.repeat(self.targets[:count].T, self.components, axis=0)
        columns = np.maximum(sites, 0)[:, :, None] * self.components + np.arange(self.components)
        parts = values.flatten(), columns.ravel(), np.arange(len(values) + 1) * values.shape[1]
        matrix = sparse.csr_array(parts, (len(values),) * 2)
        matrix.eliminate_zeros()
        return as_sparse(matrix)

    def _pairing(self, band: int, blocks: int) -> tuple[Ints, Ints, int]:
        partners = self._number(self.offsets - self.offsets[band])
        starts = np.arange(blocks)[:, None, None] * self.width + np.arange(self.components)
        last, lists = blocks * self.width, []
        for numbers in (np.flatnonzero(partners >= 0), partners[partners >= 0]):
            shared = np.append(starts + numbers[:, None] * self.components, last)
            lists.append(np.append(shared, np.setdiff1d(np.arange(last), shared)).astype(np.uint32))
        return lists[0], lists[1], shared.size

    def sweep(self, top: Floats, bottom: BandRows) -> None:
        """One sweep, in place, that nulls the first block of `bottom`."""
        blocks = (top.shape[1] - 1) // self.width
        if blocks not in self._pairings:
            self._pairings[blocks] = [
                self._pairing(band, blocks) for band in range(len(self.offsets))
            ]
        for band, pairing in enumerate(self._pairings[blocks]):
            arrays = top, bottom.values, bottom.starts, self.targets[band]
            column = band * self.components
            in_ranges(
                _rotate_band, self.sites, *arrays, column, self.components, *pairing, grain=_GRAIN
            )
