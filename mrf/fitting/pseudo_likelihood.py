"""Learn a discrete field from observed states, by pseudo-likelihood (Besag, 1975)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.markov.clique_terms import TableTerm
from mrf.markov.cliques import links_of
from mrf.markov.field import MarkovField
from mrf.typing import Bools, Floats

_STEP = 0.01  # standard errors, for the derivative of each node's term


class PseudoLikelihood:
    """The product, over observed nodes, of each one's probability given its neighbours.

    It needs no partition function, and its maximum tends to the true parameters as the data
    grow. Return one from the function that `fit` is given, whose errors then allow for the
    dependence between neighbours' terms (Godambe, 1960).

    Parameters
    ----------
    field
        A `MarkovField` whose nodes are all discrete. Its given nodes are conditions, not data.
    states
        One state of the field, or a stack of independent ones. NaN or a mask marks a missing
        value: that node's term is left out, and so are its neighbours'.

    Raises
    ------
    InputError
        If a node is real, a state is out of range or contradicts `given`, or no term is left.

    Examples
    --------
    >>> from mrf import fit, ising
    >>> seen = [[0, 0], [1, 1], [1, 1], [0, 1]]
    >>> found = fit(lambda coupling: PseudoLikelihood(ising(2, coupling), seen), coupling=1.0)
    >>> round(found.values["coupling"], 2)  # log(3) / 2
    0.55
    """

    def __init__(self, field: MarkovField, states: ArrayLike) -> None:
        if not isinstance(field, MarkovField) or not field.is_discrete:
            raise InputError("a pseudo-likelihood needs a MarkovField whose nodes are all discrete")
        self.field, values = field, checks.floats("states", states, missing=True)
        rows = field.flat_states(np.where(np.isnan(values), 0, values), "states")[0]
        missing, given = np.isnan(values).reshape(rows.shape), ~np.isnan(field.clamped)
        for node in np.flatnonzero(given & ((rows != field.clamped) & ~missing).any(axis=0)):
            name, value = field.domain.name(node), field.clamped[node]
            raise InputError(f"node {name!r} is given as {value:g}, but the states have another")
        self._rows = np.where(given, field.clamped, rows).astype(np.intp)
        missing &= ~given
        self._counted: Bools = ~missing & ~given
        if missing.any():
            self._counted &= (self._neighbours @ missing.T).T == 0
        if not self._counted.any():
            raise InputError("no free node is observed together with all its neighbours")

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        links = links_of((term.cliques for term in self.field.terms), self.field.size)
        return sparse.csr_array(links + links.T, dtype=np.float64)

    def _terms(self) -> Floats:
        """The log of each node's probability given the rest, in each state; 0 if not counted."""
        field, rows = self.field, self._rows
        starts = np.cumsum(field.states) - field.states
        shifts = np.arange(len(rows))[:, None] * field.states.sum()
        energies = np.zeros(len(rows) * field.states.sum())
        for term in field.terms:
            assert isinstance(term, TableTerm)
            which = np.arange(len(term.cliques)) if len(term.tables) > 1 else 0
            seen = [rows[:, members] for members in term.cliques.T]
            for axis, members in enumerate(term.cliques.T):
                first = (shifts + starts[members]).ravel()
                for state in range(term.tables.shape[axis + 1]):
                    entries = term.tables[(which, *seen[:axis], state, *seen[axis + 1 :])]
                    each = np.broadcast_to(term.weights * entries, seen[0].shape)
                    np.add.at(energies, first + state, each.ravel())
        energies = energies.reshape(len(rows), -1) / field.temperature
        own = np.take_along_axis(energies, starts + rows, axis=1)
        with np.errstate(invalid="ignore"):
            logs = -own - np.logaddexp.reduceat(-energies, starts, axis=1)
        return np.where(self._counted, np.where(own < np.inf, logs, -np.inf), 0.0)

    def log_evidence(self) -> float:
        """The log pseudo-likelihood, which `fit` maximises; `-inf` if a state is forbidden.

        It stands in for the evidence, and cannot be compared with that of another kind of model.
        """
        return float(self._terms().sum())


def sandwiched(
    build: Callable[[Floats], PseudoLikelihood], x: Floats, inverse: Floats, settled: Bools
) -> Floats:
    """The covariance of the estimate `x`, from the `inverse` curvature of the pseudo-likelihood.

    The scores of two nodes that share no clique are uncorrelated, so one state is enough.
    """
    inner, best = inverse[np.ix_(settled, settled)], build(x)
    steps = _STEP * np.sqrt(inner.diagonal())
    scores = [
        (build(x + step * unit)._terms() - build(x - step * unit)._terms()).T / (2 * step)
        for step, unit in zip(steps, np.eye(len(x))[settled], strict=True)
    ]
    sums = [score + best._neighbours @ score for score in scores]
    spread = np.reshape([np.vdot(one, other) for one in scores for other in sums], inner.shape)
    # From few data this may be far too small: for one state of a complete graph it is the square
    # of the gradient, which is zero. So the errors are never less than the curvature's.
    root = np.linalg.cholesky(inner)
    ratios, vectors = np.linalg.eigh(root.T @ spread @ root)
    covariance, vectors = inverse.copy(), root @ vectors
    covariance[np.ix_(settled, settled)] = vectors * ratios.clip(min=1) @ vectors.T
    return covariance
