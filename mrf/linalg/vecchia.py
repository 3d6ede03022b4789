"""The sparse inverse Cholesky factor that is nearest to a covariance in KL divergence.

Row i needs only the covariance of state i and its neighbours (Vecchia, 1988; Schaefer, Katzfuss
and Owhadi, 2021), so a covariance is held just on the pairs of states that share a row.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf.linalg.entries import as_sparse, find_entries
from mrf.linalg.panels import Accumulator, Panels, each_plus, eight_rows, padded, store_rows
from mrf.runtime.kernels import bare_subkernel, kernel
from mrf.runtime.lanes import LANES, fused, load, repeated, square_root, store, total
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, Sparse

_LEAST_PIVOT = 1e-14  # of the state's variance: rounding
_BYTES_A_STATE = 3000  # the pairs and a filter's factors, as measured at 20 neighbours
_GRAIN = 256  # panels: about a millisecond


class _Pattern(NamedTuple):
    """Row i is `columns[starts[i]:starts[i + 1]]`. Unsigned indices spare numba a sign test."""

    starts: NDArray[np.uint64]
    columns: NDArray[np.uint32]

    @classmethod
    def of(cls, matrix: Sparse) -> "_Pattern":
        return cls(
            matrix.indptr.astype(np.uint64),
            matrix.indices.astype(np.int32, copy=False).view(np.uint32),
        )


@kernel
def _locate_pairs(
    start: int, stop: int, heads: Ints, pattern: _Pattern, pairs: _Pattern, out: Ints
) -> None:
    """For each pair in a site's first row, from the last, its place within a row of `pairs`."""
    for site in range(start, stop):
        row, slot = heads[site], 0
        first, last = np.int64(pattern.starts[row]), np.int64(pattern.starts[row + 1])
        for one in range(last - 1, first - 1, -1):
            state = pattern.columns[one]
            begin, place = np.int64(pairs.starts[state]), np.int64(pairs.starts[state + 1]) - 1
            for other in range(last - 1, one - 1, -1):
                while pairs.columns[place] != pattern.columns[other]:
                    place -= 1
                out[site, slot] = place - begin
                slot += 1


@kernel
def _add_products(
    start: int,
    stop: int,
    root: Panels,
    skipped: int,
    pairs: _Pattern,
    out: Floats,
    own: Accumulator,
) -> None:
    """The pairs with a state from `skipped` on are left out."""
    places, stops = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    block, zeros = np.empty((LANES, LANES)), np.zeros((LANES, LANES))
    for panel in range(start, stop):
        first, last = root.spans[panel]
        for entry in range(first, last):  # slot 0 holds zeros
            slot = np.int64(entry - first) + 1
            own.slots[root.columns[entry]] = slot - 1
            store(own.sums, slot, load(root.values, entry))
        for lane in range(LANES):
            places[lane] = pairs.starts[min(LANES * panel + lane, root.height)]
            stops[lane] = pairs.starts[min(LANES * panel + lane + 1, root.height)]
        nearest = LANES * panel
        while nearest < skipped:
            other, sums = nearest // LANES, eight_rows(zeros, 0)
            for entry in range(root.spans[other, 0], root.spans[other, 1]):
                mine = load(own.sums, own.slots[root.columns[entry]] + 1)
                sums = each_plus(sums, root.values, entry, mine)
            store_rows(block, sums)
            beyond, nearest = min(LANES * other + LANES, skipped), skipped
            for lane in range(LANES):
                place = places[lane]
                while place < stops[lane] and pairs.columns[place] < beyond:
                    out[place] += block[pairs.columns[place] % LANES, lane]
                    place += 1
                places[lane] = place
                if place < stops[lane]:
                    nearest = min(nearest, pairs.columns[place])
        for entry in range(first, last):
            own.slots[root.columns[entry]] = -1


@kernel
def _add_low_rank(
    start: int, stop: int, left: Floats, right: Floats, pairs: _Pattern, out: Floats
) -> None:
    width = left.shape[1] // LANES
    for row in range(start, stop):
        for pair in range(pairs.starts[row], pairs.starts[row + 1]):
            other, value = width * np.int64(pairs.columns[pair]), repeated(0.0)
            for part in range(width):
                value = fused(load(left, width * row + part), load(right, other + part), value)
            out[pair] += total(value)


@bare_subkernel
def _factorise(lower: Floats, wide: int, scratch: Floats) -> None:
    """Eight Cholesky factors in place, with the inverse of each pivot; NaN for a lost one."""
    for column in range(wide):
        own = column * wide
        variance = load(lower, own + column)
        for row in range(column, wide):
            taken = repeated(0.0)
            for inner in range(column):
                taken = fused(load(lower, row * wide + inner), load(lower, own + inner), taken)
            left = load(lower, row * wide + column) - taken
            if row > column:
                store(lower, row * wide + column, left * load(lower, own + column))
                continue
            store(lower, own + column, repeated(1.0) / square_root(left))
            store(scratch, 0, left - variance * _LEAST_PIVOT)
            for lane in range(LANES):
                if not scratch[lane] > 0:
                    lower[own + column, lane] = np.nan


@kernel
def _fit_rows(
    start: int,
    stop: int,
    heads: Ints,
    pattern: _Pattern,
    pairs: _Pattern,
    places: NDArray[np.uint16],
    covariance: Floats,
    components: int,
    intrinsic: bool,
    out: Floats,
) -> None:
    """With a site's states last in their covariance LL', their rows are the last rows of L^-1.

    Eight sites are fitted at once; short rows are padded at the front with the identity. If
    `intrinsic`, the covariance is that of the differences from the coarsest neighbour.
    """
    wide = int(np.sqrt(2 * places.shape[1]))
    lower, weights = np.empty((wide * wide, LANES)), np.empty((wide, LANES))
    anchor, sums = np.zeros(wide), np.empty(LANES)
    for group in range(start, stop):
        sites = range(LANES * group, min(LANES * group + LANES, len(places)))
        for one in range(wide):
            for other in range(one):
                store(lower, one * wide + other, repeated(0.0))
            store(lower, one * wide + one, repeated(1.0))
        for site in sites:
            lane, row, slot = site % LANES, heads[site], 0
            last = np.int64(pattern.starts[row + 1]) - 1
            count = last + 1 - np.int64(pattern.starts[row])
            for one in range(count):
                begin = pairs.starts[pattern.columns[last - one]]
                at = (wide - count + one) * wide + wide - count
                for other in range(one + 1):
                    value = covariance[begin + np.uint64(places[site, np.uint64(slot + other)])]
                    lower[np.uint64(at + other), lane] = value
                slot += one + 1
                if intrinsic:
                    anchor[one], lower[at, lane] = lower[at, lane], one == 0
                    for other in range(1, one + 1):
                        lower[at + other, lane] -= anchor[one]
                        lower[at + other, lane] -= anchor[other] - anchor[0]
        _factorise(lower, wide, sums)
        for turn in range(components):
            weights[:], added = 0.0, repeated(0.0)
            store(weights, wide - 1 - turn, repeated(1.0))
            for back in range(wide - 1 - turn, -1, -1):
                weight = load(weights, back) * load(lower, back * wide + back)
                store(weights, back, weight)
                added = added + weight
                for inner in range(back):
                    change = load(lower, back * wide + inner) * weight
                    store(weights, inner, load(weights, inner) - change)
            store(sums, 0, added)
            for site in sites:
                own = heads[site] + turn
                if own < heads[site + 1]:
                    first, last = np.int64(pattern.starts[own]), np.int64(pattern.starts[own + 1])
                    for entry in range(first, last):
                        out[entry] = weights[wide - 1 - turn - (entry - first), site % LANES]
                    if intrinsic:
                        out[last - 1] -= sums[site % LANES]


class Vecchia:
    """The pattern of G for states in fine-to-coarse order, and the fit of its values.

    `later` has a sorted row for each site, with the ranks of its neighbours and -1 for none, and
    `counts` says how many states each site has. They are followed by `extra` global states, which
    are neighbours of all.
    """

    def __init__(self, later: Ints, counts: Ints | None = None, extra: int = 0) -> None:
        counts = np.ones(len(later), np.int64) if counts is None else counts
        self._local, self._components = int(counts.sum()), int(counts.max(initial=1))
        self.size, widest = self._local + extra, self._components * (later.shape[1] + 1) + extra
        require_memory(
            self.size * (_BYTES_A_STATE * self._components + widest**2 / self._components),
            f"a sparse factor of {self.size:,} states with {later.shape[1]} neighbours",
            "use fewer neighbours or a coarser grid",
        )
        starts = np.append(0, np.cumsum(np.count_nonzero(later >= 0, axis=1)))
        marks = np.ones(starts[-1], bool), later[later >= 0], starts
        links = sparse.csr_array(marks, (len(later),) * 2)
        links = as_sparse(links + sparse.eye_array(len(later), dtype=bool))
        self._links, pairs = (self._for_states(part, counts) for part in (links, links.T @ links))
        self._heads = np.append(np.cumsum(counts) - counts, np.arange(self._local, self.size + 1))
        self._pattern, self._pairs = _Pattern.of(self._links), _Pattern.of(pairs)
        self._places = np.empty((len(later) + extra, widest * (widest + 1) // 2), np.uint16)
        parts = self._heads, self._pattern, self._pairs, self._places
        in_ranges(_locate_pairs, len(self._places), *parts, grain=LANES * _GRAIN)

    def _for_states(self, links: Sparse, counts: Ints) -> Sparse:
        if self._components > 1:
            sites = np.arange(counts.size).repeat(counts)
            links = as_sparse(sparse.triu(links))[sites][:, sites]
        if extra := self.size - self._local:
            border = sparse.csr_array(np.ones((self.size, extra), bool))
            links = sparse.block_array([[links, border[:-extra]], [None, border[-extra:]]])
        return as_sparse(sparse.triu(links))

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two states of each pair on which a covariance is held."""
        rows = np.repeat(np.arange(self.size), np.diff(self._pairs.starts).astype(np.int64))
        return rows, self._pairs.columns

    @property
    def diagonal(self) -> Ints:
        """The places among the pairs of each state with itself."""
        return self._pairs.starts[:-1].astype(np.int64)

    def entries(self, covariance: Sparse) -> Floats:
        """A sparse covariance on the pairs."""
        places = find_entries(covariance, *self.pairs)
        return np.asarray(np.append(covariance.data, 0.0)[places])

    def zeros(self) -> Floats:
        return np.zeros(self._pairs.columns.size)

    def add_products(self, covariance: Floats, root: Panels) -> None:
        """Add `root @ root.T` to a covariance on the pairs."""

        def add(start: int, stop: int) -> None:
            own = Accumulator.of(root.width)
            _add_products(start, stop, root, self._local, self._pairs, covariance, own)

        in_ranges(add, len(root.spans), grain=_GRAIN)
        if extra := self.size - self._local:  # whose rows of the root may be as long as the state
            units = np.eye(self.size, extra, -self._local)
            columns, ends = root.times(root.times(units, transposed=True)), self._pairs.starts[1:]
            for back in range(extra):
                rows = self.size - back
                covariance[ends[:rows] - np.uint64(back + 1)] += columns[:rows, -1 - back]

    def add_low_rank(self, covariance: Floats, left: Floats, right: Floats) -> None:
        """Add `left @ right.T`, which is symmetric, to a covariance on the pairs."""
        if width := left.shape[1]:
            margins = (0, 0), (0, padded(width) - width)
            both = (np.ascontiguousarray(np.pad(side, margins)) for side in (left, right))
            in_ranges(_add_low_rank, self.size, *both, self._pairs, covariance, grain=_GRAIN)

    def root(self, covariance: Floats, *, intrinsic: bool = False) -> Sparse:
        """Upper triangular G that minimises KL(N(0, covariance) || N(0, (G'G)^-1)).

        A row is NaN where its covariance is singular. With `intrinsic` the level is unknown: the
        rows sum to 0, and minus a variogram will do for the covariance (Stein et al., 2004).
        """
        links, values = self._links, np.empty(self._links.nnz)
        parts = self._heads, self._pattern, self._pairs, self._places, covariance, self._components
        groups = padded(len(self._places)) // LANES
        in_ranges(_fit_rows, groups, *parts, intrinsic, values, grain=_GRAIN)
        return sparse.csr_array((values, links.indices, links.indptr), links.shape)
