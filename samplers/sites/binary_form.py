"""Two-state fields with pair potentials, which are all Ising fields in disguise."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mrf.markov.clique_terms import TableTerm
from mrf.markov.field import MarkovField
from mrf.typing import Floats, Ints, Sparse

# Single precision is used up to this sum of a site's absolute slopes. Beyond it, rounding could
# move a conditional probability by more than a few parts in a million.
MAX_SINGLE_SLOPE = 200.0


@dataclass(frozen=True)
class BinaryForm:
    """`E(x) = constant + linear'x + x' couplings x / 2` over the free nodes, each 0 or 1."""

    free: Ints
    constant: float
    linear: Floats
    couplings: Sparse

    def energy(self, x: Floats) -> float:
        """The energy of a state of the free nodes."""
        return self.constant + float(np.sum(x * (self.linear + 0.5 * (self.couplings @ x))))

    def reordered(self, order: Ints) -> "BinaryForm":
        """The same form with its nodes in another order."""
        couplings = sparse.csr_array(self.couplings[order][:, order])
        couplings.sort_indices()
        return BinaryForm(self.free[order], self.constant, self.linear[order], couplings)

    @property
    def largest_slope(self) -> float:
        """A bound on the change of energy when one node flips."""
        return float(np.max(np.abs(self.linear) + abs(self.couplings).sum(axis=1)))


def binary_form(field: MarkovField) -> BinaryForm | None:
    """The form of a field of free two-state nodes and finite single and pair potentials."""
    free = np.flatnonzero(np.isnan(field.clamped))
    if (field.states != 2).any() or not free.size:
        return None
    constant, linear = 0.0, np.zeros(field.size)
    pairs: list[Ints] = [np.empty((0, 2), np.int32)]
    products = [np.empty(0)]
    for term in field.terms:
        if not isinstance(term, TableTerm) or term.tables.ndim > 3 or np.isinf(term.tables).any():
            return None
        weights = term.weights / field.temperature
        corners = term.tables.reshape(len(term.tables), -1).T
        constant += float(np.sum(weights * corners[0]))
        for members, corner in zip(term.cliques.T[::-1], corners[1:], strict=False):
            linear += np.bincount(members, weights * (corner - corners[0]), field.size)
        if len(corners) == 4:
            pairs.append(term.cliques)
            products.append(weights * (corners[3] - corners[2] - corners[1] + corners[0]))
    entries = (np.concatenate(products), tuple(np.concatenate(pairs).T))
    couplings = sparse.csr_array(entries, shape=(field.size, field.size))
    couplings = couplings + couplings.T
    if free.size < field.size:
        fixed = np.nan_to_num(field.clamped)
        constant = BinaryForm(free, constant, linear, couplings).energy(fixed)
        linear, couplings = (linear + couplings @ fixed)[free], couplings[free][:, free]
    return BinaryForm(free, constant, linear, sparse.csr_array(couplings))
