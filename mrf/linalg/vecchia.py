"""The sparse inverse Cholesky factor that is nearest to a covariance in KL divergence.

Row i needs only the covariance of state i and its neighbours (Vecchia, 1988; Schaefer, Katzfuss
and Owhadi, 2021), so a covariance is held just on the pairs of states that share a row.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mrf.domain.domain import Domain
from mrf.domain.ordering import later_neighbours
from mrf.linalg.entries import as_sparse, find_entries
from mrf.linalg.rows import Rows
from mrf.runtime.kernels import kernel, vector_kernel
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, Sparse

_LEAST_PIVOT = 1e-14  # of the state's variance: rounding
_BYTES_A_STATE = 3000  # the pairs and a filter's factors, as measured at 20 neighbours
_GRAIN = 512  # rows: about a millisecond


@kernel
def _locate_pairs(start: int, stop: int, pattern: Rows, pairs: Rows, out: Ints) -> None:
    """For each pair in a row of the pattern, from the last, its place within a row of `pairs`."""
    for row in range(start, stop):
        first, last, slot = np.int64(pattern.starts[row]), np.int64(pattern.starts[row + 1]), 0
        for one in range(last - 1, first - 1, -1):
            state = pattern.columns[one]
            begin, place = np.int64(pairs.starts[state]), np.int64(pairs.starts[state + 1]) - 1
            for other in range(last - 1, one - 1, -1):
                while pairs.columns[place] != pattern.columns[other]:
                    place -= 1
                out[row, slot] = place - begin
                slot += 1


@vector_kernel
def _add_products(start: int, stop: int, root: Rows, width: int, pairs: Rows) -> None:
    dense = np.zeros(width)
    for row in range(start, stop):
        for entry in range(root.starts[row], root.starts[row + 1]):
            dense[root.columns[entry]] = root.values[entry]
        for pair in range(pairs.starts[row], pairs.starts[row + 1]):
            other, total = np.int64(pairs.columns[pair]), 0.0
            for entry in range(root.starts[other], root.starts[other + 1]):
                total += root.values[entry] * dense[root.columns[entry]]
            pairs.values[pair] += total
        for entry in range(root.starts[row], root.starts[row + 1]):
            dense[root.columns[entry]] = 0.0


@vector_kernel
def _fit_rows(
    start: int, stop: int, pairs: Rows, places: NDArray[np.uint16], intrinsic: bool, out: Rows
) -> None:
    """With the state itself last in its covariance LL', its row is the last row of L^-1.

    If `intrinsic`, that is the covariance of the differences from the coarsest neighbour.
    """
    widest = int(math.sqrt(2 * places.shape[1]))
    lower, weights, anchor = np.zeros((widest, widest)), np.empty(widest), np.zeros(widest)
    skipped = np.uint64(intrinsic)
    for row in range(start, stop):
        last = np.int64(out.starts[row + 1]) - 1
        count, slot = np.uint64(last + 1 - np.int64(out.starts[row])), 0
        for one in range(count):
            begin = pairs.starts[out.columns[last - np.int64(one)]]
            if intrinsic:
                anchor[one] = pairs.values[begin + places[row, slot]]
                slot += 1
            for other in range(skipped, one + np.uint64(1)):
                value = pairs.values[begin + places[row, slot]] - anchor[one]
                value = variance = value - (anchor[other] - anchor[0])
                slot += 1
                for inner in range(other):
                    value -= lower[one, inner] * lower[other, inner]
                if other < one:
                    lower[one, other] = value * lower[other, other]
                elif value > _LEAST_PIVOT * variance:
                    lower[one, one] = 1 / math.sqrt(value)
                else:
                    lower[one, one] = math.nan
        weights[:], total = 0.0, 0.0
        weights[np.int64(count) - 1] = 1.0
        for back in range(np.int64(count) - 1, -1, -1):
            out.values[last - back] = weight = weights[back] * lower[back, back]
            total += weight
            for inner in range(back):
                weights[inner] -= lower[back, inner] * weight
        if intrinsic:
            out.values[last] = -total


class Vecchia:
    """The pattern of G for states in fine-to-coarse order, and the fit of its values.

    `later` has a sorted row for each site, with the ranks of its neighbours and -1 for none.
    """

    def __init__(self, later: Ints, components: int = 1) -> None:
        size, widest = len(later) * components, components * (later.shape[1] + 1)
        starts = np.append(0, np.cumsum(np.count_nonzero(later >= 0, axis=1)))
        marks = np.ones(starts[-1], bool), later[later >= 0], starts
        links = sparse.csr_array(marks, (len(later),) * 2) + sparse.eye_array(
            len(later), dtype=bool
        )
        if components > 1:
            links = sparse.triu(sparse.kron(links, np.ones((components, components), bool)))
        links = as_sparse(links)
        self._pattern = Rows.of(links)
        self._pairs = Rows.of(as_sparse(sparse.triu(links.T @ links)))
        self._places = np.empty((size, widest * (widest + 1) // 2), np.uint16)
        in_ranges(_locate_pairs, size, self._pattern, self._pairs, self._places, grain=_GRAIN)
        self.size, self.components = size, components

    @classmethod
    def on(cls, domain: Domain, sites: Ints, neighbours: int) -> "Vecchia":
        """The pattern of these sites of a domain, which are in `fine_to_coarse` order."""
        components = domain.components
        widest = components * min(neighbours + 1, len(sites))
        require_memory(
            float(len(sites) * components) * (_BYTES_A_STATE * components + widest**2),
            f"a sparse factor of {len(sites) * components:,} states with {neighbours} neighbours",
            "use fewer neighbours or a coarser grid",
        )
        return cls(later_neighbours(domain, sites, neighbours), components)

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two states of each pair on which a covariance is held."""
        rows = np.repeat(np.arange(self.size), np.diff(self._pairs.starts).astype(np.int64))
        return rows, self._pairs.columns

    def entries(self, covariance: Sparse) -> Floats:
        """A sparse covariance on the pairs."""
        places = find_entries(covariance, *self.pairs)
        return np.asarray(np.append(covariance.data, 0.0)[places])

    def products(self, root: Sparse, added: Floats | None = None) -> Floats:
        """The covariance `root @ root.T` on the pairs, plus one that is on them already."""
        values = np.zeros(self._pairs.columns.size) if added is None else added.copy()
        pairs = self._pairs._replace(values=values)
        in_ranges(_add_products, self.size, Rows.of(root), root.shape[1], pairs, grain=_GRAIN)
        return values

    def root(self, covariance: Floats, *, intrinsic: bool = False) -> Sparse:
        """Upper triangular G that minimises KL(N(0, covariance) || N(0, (G'G)^-1)).

        A row is NaN where its covariance is singular. With `intrinsic` the level is unknown: the
        rows sum to 0, and minus a variogram will do for the covariance (Stein et al., 2004).
        """
        out = self._pattern._replace(values=np.empty(self._pattern.columns.size))
        pairs = self._pairs._replace(values=covariance)
        in_ranges(_fit_rows, self.size, pairs, self._places, intrinsic, out, grain=_GRAIN)
        return out.matrix()
