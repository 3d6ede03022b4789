"""Remove exact constraints and masked nodes, leaving a plain Gaussian of the same size."""

import heapq
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mrf.errors import InputError
from mrf.gaussian.terms import Terms
from mrf.linalg.bands import Bands
from mrf.linalg.entries import compact
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Ints, Sparse

_DEPENDENT = 1e-9  # what is left of a constraint, or of its value, after the others are used
_Equation = tuple[
    dict[int, float], float
]  # a node's value: a weighted sum of others, plus a constant


@dataclass(frozen=True)
class Reduction:
    """A field as x = offset + basis u, where u has no constraints and no mask.

    The eliminated entries of u are independent dummies, so that u keeps the grid of x.
    """

    matrix: Bands | Sparse
    information: Floats
    basis: Sparse | None = None
    offset: Floats | None = None  # NaN outside the mask
    pivots: Floats = field(default_factory=lambda: np.zeros(0))  # 0 for an implied constraint

    @property
    def dummies(self) -> Ints:
        """The eliminated entries of u."""
        return (
            np.zeros(0, int) if self.basis is None else np.flatnonzero(self.basis.diagonal() == 0)
        )

    @cached_property
    def precision(self) -> Sparse:
        return self.matrix.rows() if isinstance(self.matrix, Bands) else self.matrix

    def shifted(self, origin: Floats | None) -> "Reduction":
        """That of the field plus `origin`."""
        if origin is None:
            return self
        return replace(self, offset=origin if self.offset is None else self.offset + origin)

    def spread(self, changes: Floats) -> Floats:
        """The changes of x that go with changes of u, of shape `(..., n)`."""
        if self.basis is None:
            return changes
        flat = changes.reshape(-1, changes.shape[-1])
        return np.asarray((self.basis @ flat.T).T).reshape(changes.shape)

    def expand(self, states: Floats) -> Floats:
        """The field's flat values for states of u, of shape `(..., n)`."""
        return states if self.offset is None else self.spread(states) + self.offset


def _contradiction(row: int, gap: float) -> InputError:
    return InputError(
        f"exact datum {row} (counting from 0) contradicts the others by {abs(gap):g}; "
        "give the data a noise_std above zero, or use a finer grid"
    )


def _substitute(
    terms: dict[int, float], solved: dict[int, _Equation], turn: dict[int, int]
) -> float:
    """Replace the solved nodes in `terms`, earliest first; return the constant that they bring."""
    constant = 0.0
    queue = sorted((turn[node], node) for node in terms if node in solved)
    while queue:
        _, node = heapq.heappop(queue)
        factor = terms.pop(node)
        others, value = solved[node]
        constant += factor * value
        for other, weight in others.items():
            if other not in terms and other in solved:
                heapq.heappush(queue, (turn[other], other))
            terms[other] = terms.get(other, 0.0) + factor * weight
    return constant


def _eliminate(rows: Sparse, values: Floats, slack: Floats, pivots: Floats) -> dict[int, _Equation]:
    """Solve each constraint for its heaviest node, in terms of free ones; note the `pivots`."""
    solved: dict[int, _Equation] = {}
    turn: dict[int, int] = {}
    for row in np.flatnonzero(np.diff(rows.indptr)).tolist():
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        terms = dict(zip(rows.indices[span].tolist(), rows.data[span].tolist(), strict=True))
        negligible = _DEPENDENT * max(map(abs, terms.values()))
        value = values[row] - _substitute(terms, solved, turn)
        node = max(terms, key=lambda node: abs(terms[node]), default=-1)
        pivot = terms.pop(node, 0.0)
        if abs(pivot) > negligible:
            turn[node], pivots[row] = len(solved), abs(pivot)
            solved[node] = {other: -w / pivot for other, w in terms.items() if w}, value / pivot
        elif abs(value) > slack[row]:
            raise _contradiction(row, value)
    for node in reversed(list(solved)):
        others, value = solved[node]
        solved[node] = others, value + _substitute(others, solved, turn)
    return solved


def _parametrise(
    size: int, constraints: tuple[Sparse, Floats] | None, inside: Bools | None
) -> tuple[Sparse, Floats, Floats]:
    """The basis, offset and pivots of the states that meet the constraints and are 0 outside."""
    free = np.ones(size, np.bool_) if inside is None else inside.ravel().copy()
    offset, solved, pivots = np.zeros(size), {}, np.zeros(0)
    if constraints is not None:
        rows, values = constraints
        single = np.flatnonzero(np.diff(rows.indptr) == 1)
        nodes, weights = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
        offset[nodes[::-1]], free[nodes] = (values[single] / weights)[::-1], False
        pivots, first = np.zeros(len(values)), np.unique(nodes, return_index=True)[1]
        pivots[single[first]] = abs(weights[first])
        weight = abs(rows).sum(axis=1)
        slack = _DEPENDENT * weight * np.max(np.abs(values) / np.where(weight > 0, weight, np.inf))
        left, remaining = values - rows @ offset, rows @ sparse.diags_array(free * 1.0)
        remaining.eliminate_zeros()
        if (broken := np.flatnonzero((np.diff(remaining.indptr) == 0) & (abs(left) > slack))).size:
            raise _contradiction(broken[0], left[broken[0]])
        solved = _eliminate(remaining, left, slack, pivots)
        free[list(solved)], offset[list(solved)] = False, [value for _, value in solved.values()]
    links = [(node, *term) for node, (terms, _) in solved.items() for term in terms.items()]
    node, other, factor = np.array(links).reshape(-1, 3).T
    tied = sparse.csr_array((factor, (node.astype(int), other.astype(int))), (size, size))
    return compact(tied + sparse.diags_array(free * 1.0)), offset, pivots


def reduced(terms: Terms, inside: Bools | None) -> Reduction:
    """The Gaussian of u, for x = offset + basis u. Dense rows are left aside."""
    information = terms.information
    if terms.constraints is None and inside is None:
        return Reduction(terms.precision, information)
    precision = terms.matrix
    basis, offset, pivots = _parametrise(information.size, terms.constraints, inside)
    require_memory(
        36 * min(np.square(np.diff(basis.indptr), dtype=float).sum(), information.size**2),
        "the precision with exact data on many nodes solved into it",
        "mean, std, log_evidence, samplers.direct and samplers.multigrid do without it",
    )
    matrix = basis.T @ precision @ basis
    diagonal, dummy = matrix.diagonal(), basis.diagonal() == 0
    typical = np.median(diagonal[diagonal > 0]) if (diagonal > 0).any() else 1.0
    matrix = compact(((matrix + matrix.T) / 2 + sparse.diags_array(typical * dummy)).tocsr())
    information = basis.T @ (information - precision @ offset)
    offset = offset if inside is None else np.where(inside.ravel(), offset, np.nan)
    return Reduction(matrix, information, basis, offset, pivots)
