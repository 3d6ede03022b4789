"""Clique potentials as the caller gives them, and how they bind to a field's nodes."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numba import cloudpickle
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError, TooLargeError
from mrf.markov.clique_terms import FunctionTerm, TableTerm, Term
from mrf.markov.cliques import MAX_CLIQUES, check_cliques, find_cliques, listed_cliques
from mrf.typing import Floats, Ints, Shape, Sparse

MAX_TABULATED = 2**24


class Potential:
    """An energy that is added for each of a set of cliques.

    Parameters
    ----------
    energy
        A table with an axis for each node of a clique, or a stack of such tables, one for each
        clique; or a function of the nodes' values. Discrete nodes have the values 0, 1, ...
        An energy of `inf` forbids the combination.
    cliques
        A size, for every clique of that size with its nodes in graph order; or a list of
        cliques, whose order of nodes is that of the table's axes or the function's arguments.
    weights
        A factor on the energy, one for all cliques or one for each.
    parameters
        Further arguments of the function, each one number for all cliques or one for each.

    Raises
    ------
    InputError
        If a table holds NaN or `-inf`. Cliques and shapes are checked by the field.

    Examples
    --------
    >>> Potential([[0, 1], [1, 0]], cliques=2)
    Potential(table of shape (2, 2), cliques=2)
    >>> Potential(lambda x, datum: abs(x - datum), cliques=[("a",), ("b",)], parameters=[[3, 5]])
    Potential(function <lambda>, 2 listed cliques)
    """

    def __init__(
        self,
        energy: ArrayLike | Callable[..., float],
        cliques: int | Iterable[Any],
        *,
        weights: ArrayLike = 1.0,
        parameters: Iterable[ArrayLike] = (),
    ) -> None:
        self.energy = energy if callable(energy) else _checked_table(energy, "the table")
        self.cliques = _kept_cliques(cliques)
        self.weights = checks.floats("weights", weights)
        self.parameters = [checks.floats("parameters", values) for values in parameters]
        if self.parameters and not callable(energy):
            raise InputError("parameters are arguments of a function; a table takes none")

    def __repr__(self) -> str:
        if callable(self.energy):
            energy = f"function {getattr(self.energy, '__name__', self.energy)}"
        else:
            energy = f"table of shape {self.energy.shape}"
        if isinstance(self.cliques, int):
            return f"Potential({energy}, cliques={self.cliques})"
        return f"Potential({energy}, {len(self.cliques)} listed cliques)"

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, fields: bytes) -> None:
        vars(self).update(cloudpickle.loads(fields))


def _kept_cliques(cliques: Any) -> Any:
    if isinstance(cliques, str) or not np.iterable(cliques):
        return checks.count("cliques, unless a list,", cliques)
    if isinstance(cliques, np.ndarray):
        return cliques.copy()
    listed = list(itertools.islice(cliques, MAX_CLIQUES + 1))
    if len(listed) > MAX_CLIQUES:
        raise TooLargeError(f"a potential may have at most {MAX_CLIQUES:,} cliques")
    return listed


def _checked_table(values: Any, what: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        table = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold real numbers: {error}") from None
    if not (table > -np.inf).all():
        raise InputError(f"{what} holds NaN or -inf; an energy is finite, or inf to forbid a state")
    return table


def _clique_groups(cliques: Any, domain: Domain, links: Sparse | None) -> list[tuple[Ints, Ints]]:
    if isinstance(cliques, int):
        if links is None and cliques > 1:
            raise InputError("a field without a graph needs its cliques listed")
        found = np.arange(domain.size)[:, None] if links is None else find_cliques(links, cliques)
        return [(np.arange(len(found)), found)]
    if links is None:
        rows = np.asarray(cliques)
        if rows.ndim != 2 or rows.dtype.kind not in "iu" or not rows.shape[1]:
            raise InputError(f"cliques must be rows of node positions, not of shape {rows.shape}")
        if rows.size and not 0 <= rows.min() <= rows.max() < domain.size:
            raise InputError(f"cliques must hold node positions from 0 to {domain.size - 1}")
        groups: list[tuple[Ints, Ints]] = [(np.arange(len(rows)), rows)]
    else:
        groups = listed_cliques(cliques, domain)
    for _, rows in groups:
        check_cliques(rows, domain, links)
    return groups


def _by_state_counts(cliques: Ints, states: Ints) -> Iterator[tuple[Shape, Ints]]:
    counts = states[cliques]
    remaining = np.arange(len(cliques))
    while remaining.size:
        alike = (counts == counts[0]).all(axis=1)
        yield tuple(counts[0].tolist()), remaining[alike]
        counts, remaining = counts[~alike], remaining[~alike]


def _for_each_clique(name: str, values: Floats, total: int) -> Floats:
    if values.ndim and values.size != total:
        raise InputError(f"{name} has {values.size} entries for {total} cliques")
    return np.broadcast_to(values.reshape(-1), total)


def _tabulated(function: Any, counts: Shape, parameters: Floats, where: str) -> Floats:
    if not parameters.shape[1]:
        parameters = parameters[:1]
    entries = len(parameters) * math.prod(counts)
    if entries > MAX_TABULATED:
        raise TooLargeError(
            f"tabulating the function on {where} takes {entries:,} calls, and the limit is "
            f"{MAX_TABULATED:,}; split it over smaller cliques, or give its table"
        )
    try:
        values = [
            function(*combination, *row)
            for row in parameters.tolist()
            for combination in itertools.product(*map(range, counts))
        ]
    except TypeError as error:
        raise InputError(f"the function cannot be called on {where}: {error}") from error
    table = _checked_table(values, f"the function's table on {where}")
    if table.ndim != 1:
        raise InputError(f"the function on {where} must return one number")
    return table.reshape(-1, *counts)


def _given_tables(table: Floats, counts: Shape, places: Ints, total: int, where: str) -> Floats:
    if 0 in counts:
        raise InputError(f"{where} has a real node, so its potential must be a function")
    if table.shape == counts:
        return table[None]
    if table.shape == (total, *counts):
        return table[places]
    raise InputError(f"the table has shape {table.shape}, but {where} has the states {counts}")


def bind(
    potential: Potential, domain: Domain, states: Ints, links: Sparse | None
) -> Iterator[Term]:
    """The terms of a potential: one for each combination of state counts among its cliques.

    `links` are the graph's edges. Without them, cliques are rows of positions and make the graph.
    """
    groups = _clique_groups(potential.cliques, domain, links)
    total = sum(len(places) for places, _ in groups)
    weights = _for_each_clique("weights", potential.weights, total)
    parameters = np.empty((total, len(potential.parameters)))
    for column, values in enumerate(potential.parameters):
        parameters[:, column] = _for_each_clique("a parameter", values, total)
    energy = potential.energy
    for group, rows in groups:
        for counts, alike in _by_state_counts(rows, states):
            where = f"the clique {domain.describe(rows[alike[0]])}"
            alike = alike[weights[group[alike]] != 0]
            places, cliques = group[alike], rows[alike].astype(np.int32)
            if not alike.size:
                continue
            if not callable(energy):
                tables = _given_tables(energy, counts, places, total, where)
            elif 0 in counts:
                discrete = tuple(count > 0 for count in counts)
                yield FunctionTerm(cliques, weights[places], energy, parameters[places], discrete)
                continue
            else:
                tables = _tabulated(energy, counts, parameters[places], where)
            if np.isinf(tables).any() and (weights[places] < 0).any():
                raise InputError(f"the table on {where} forbids states, so no weight may be < 0")
            yield TableTerm(cliques, weights[places], tables)
