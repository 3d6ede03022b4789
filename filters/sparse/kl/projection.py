"""The sparse inverse Cholesky factor that is nearest to a covariance in KL divergence.

Row i needs only the covariance of state i and its neighbours (Vecchia, 1988; Schaefer, Katzfuss
and Owhadi, 2021), so a covariance is held just on the pairs of states that share a row.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from filters.models.matrices import as_sparse
from filters.sparse.ordering import later_neighbours
from filters.sparse.rows import Rows
from mrf.errors import NotPositiveDefiniteError
from mrf.linalg.entries import find_entries
from mrf.runtime.kernels import kernel, vector_kernel
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import in_ranges
from mrf.typing import Floats, Ints, Shape, Sparse

_LEAST_PIVOT = 1e-14  # of the state's variance
_BYTES_A_STATE = 3000
_GRAIN = 512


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


@kernel
def _fit_rows(start: int, stop: int, pairs: Rows, places: NDArray[np.uint16], out: Rows) -> None:
    """With the state itself last in its covariance LL', its row is the last row of L^-1."""
    widest = int(math.sqrt(2 * places.shape[1]))
    lower, weights = np.empty((widest, widest)), np.empty(widest)
    for row in range(start, stop):
        last = np.int64(out.starts[row + 1]) - 1
        count, slot = np.uint64(last + 1 - np.int64(out.starts[row])), 0
        for one in range(count):
            begin = pairs.starts[out.columns[last - np.int64(one)]]
            for other in range(one + np.uint64(1)):
                value = variance = pairs.values[begin + places[row, slot]]
                slot += 1
                for inner in range(other):
                    value -= lower[one, inner] * lower[other, inner]
                if other < one:
                    lower[one, other] = value * lower[other, other]
                elif value > _LEAST_PIVOT * variance:
                    lower[one, one] = 1 / math.sqrt(value)
                else:
                    lower[one, one] = math.nan
        weights[:] = 0.0
        weights[np.int64(count) - 1] = 1.0
        for back in range(np.int64(count) - 1, -1, -1):
            out.values[last - back] = weight = weights[back] * lower[back, back]
            for inner in range(back):
                weights[inner] -= lower[back, inner] * weight


class Projection:
    """The pattern of G for states in fine-to-coarse order, and the fit of its values."""

    def __init__(self, coordinates: Ints, grid: Shape, components: int, neighbours: int) -> None:
        size = len(coordinates)
        widest = components * (min(neighbours, size // components) + 1)
        require_memory(
            float(size) * (_BYTES_A_STATE * components + widest**2),
            f"a sparse factor of {size:,} states with {neighbours} neighbours",
            "use fewer neighbours or a coarser grid",
        )
        later = later_neighbours(coordinates[::components], grid, neighbours)
        starts = np.append(0, np.cumsum(np.count_nonzero(later >= 0, axis=1)))
        marks = np.ones(starts[-1], bool), later[later >= 0], starts
        links = sparse.csr_array(marks, (len(later),) * 2) + sparse.eye_array(
            len(later), dtype=bool
        )
        if components > 1:
            links = sparse.triu(sparse.kron(links, np.ones((components, components), bool)))
        links = as_sparse(links)
        self._pattern, self._pairs = (
            Rows.of(links),
            Rows.of(as_sparse(sparse.triu(links.T @ links))),
        )
        self._places = np.empty((size, widest * (widest + 1) // 2), np.uint16)
        in_ranges(_locate_pairs, size, self._pattern, self._pairs, self._places, grain=_GRAIN)
        self.size, self.components = size, components

    def entries(self, covariance: Sparse) -> Floats:
        """A sparse covariance on the pairs."""
        rows = np.repeat(np.arange(self.size), np.diff(self._pairs.starts).astype(np.int64))
        places = find_entries(covariance, rows, self._pairs.columns)
        return np.asarray(np.append(covariance.data, 0.0)[places])

    def products(self, root: Sparse, added: Floats | None = None) -> Floats:
        """The covariance `root @ root.T` on the pairs, plus one that is on them already."""
        values = np.zeros(self._pairs.columns.size) if added is None else added.copy()
        pairs = self._pairs._replace(values=values)
        in_ranges(_add_products, self.size, Rows.of(root), root.shape[1], pairs, grain=_GRAIN)
        return values

    def nearest_root(self, covariance: Floats) -> Sparse:
        """Upper triangular G that minimises KL(N(0, covariance) || N(0, (G'G)^-1))."""
        out = self._pattern._replace(values=np.empty(self._pattern.columns.size))
        pairs = self._pairs._replace(values=covariance)
        in_ranges(_fit_rows, self.size, pairs, self._places, out, grain=_GRAIN)
        if not np.isfinite(out.values).all():
            raise NotPositiveDefiniteError(
                "the predicted covariance is singular, as the dynamics fix some states exactly; "
                "give them process noise, or use filters.Information()"
            )
        return out.matrix()
