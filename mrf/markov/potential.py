"""Clique potentials as the caller gives them, and how they bind to a field's nodes."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import cloudpickle
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError, InputWarning, TooLargeError
from mrf.markov.clique_terms import FunctionTerm, TableTerm, Term
from mrf.markov.clique_values import CliqueValues, checked_values, for_each_clique
from mrf.markov.cliques import (
    MAX_CLIQUES,
    Groups,
    check_cliques,
    edges_of,
    find_cliques,
    listed_cliques,
)
from mrf.typing import Floats, Graph, Ints, Shape, Sparse

MAX_TABULATED = 2**24  # calls in Python, which take some seconds
_ARGUMENTS = ("energy", "cliques", "weights", "parameters")


@dataclass(frozen=True, eq=False, init=False, repr=False)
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
        A factor on the energy: one number; a mapping with an entry for every clique; the name of
        an attribute of the graph's edges, or of its nodes for cliques of 1; or an array.
        A key may list its clique's nodes in any order, which does not reorder the arguments.
        An array follows the list of cliques or, for a size, the cliques sorted by their nodes'
        places in the graph. The field warns if that is not as good as the order of `graph.edges`.
    parameters
        A list of further arguments of the function, each given in any of those ways.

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
    >>> Potential([[0, 1], [1, 0]], cliques=2, weights={("a", "b"): 1.0, ("c", "b"): 0.5})
    Potential(table of shape (2, 2), cliques=2)
    """

    energy: Floats | Callable[..., float]
    cliques: Any
    weights: CliqueValues
    parameters: tuple[CliqueValues, ...]

    def __init__(
        self,
        energy: ArrayLike | Callable[..., float],
        cliques: int | Iterable[Any],
        *,
        weights: ArrayLike | Mapping[Any, float] | str = 1.0,
        parameters: Iterable[ArrayLike | Mapping[Any, float] | str] = (),
    ) -> None:
        if isinstance(parameters, str | Mapping) or not np.iterable(parameters):
            raise InputError("parameters must be a list, with one entry for each further argument")
        table = None if callable(energy) else checks.read_only(_checked_table(energy, "the table"))
        vars(self).update(
            energy=energy if table is None else table,
            cliques=_kept_cliques(cliques),
            weights=checked_values("weights", weights),
            parameters=tuple(checked_values("parameters", values) for values in parameters),
        )
        if self.parameters and table is not None:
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
        return bytes(cloudpickle.dumps({name: getattr(self, name) for name in _ARGUMENTS}))

    def __setstate__(self, fields: bytes) -> None:
        Potential.__init__(self, **cloudpickle.loads(fields))


def _kept_cliques(cliques: Any) -> Any:
    if isinstance(cliques, str) or not np.iterable(cliques):
        return checks.count("cliques, unless a list,", cliques)
    if isinstance(cliques, np.ndarray):
        return checks.read_only(cliques.copy())
    listed = list(itertools.islice(cliques, MAX_CLIQUES + 1))
    if len(listed) > MAX_CLIQUES:
        raise TooLargeError(f"a potential may have at most {MAX_CLIQUES:,} cliques")
    return tuple(map(_kept_clique, listed))


def _kept_clique(clique: Any) -> Any:
    if isinstance(clique, np.ndarray):
        return checks.read_only(clique.copy())
    if isinstance(clique, set):
        return frozenset(clique)
    return tuple(clique) if isinstance(clique, list) else clique


def _checked_table(values: Any, what: str) -> Floats:
    table = checks.reals(what, values)
    if not (table > -np.inf).all():
        raise InputError(f"{what} holds NaN or -inf; an energy is finite, or inf to forbid a state")
    return table


def _clique_groups(cliques: Any, domain: Domain, links: Sparse | None) -> Groups:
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
        groups: Groups = [(np.arange(len(rows)), rows)]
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


def _warn_of_order(potential: Potential, weights: Floats, graph: Graph) -> None:
    """Warn if plain arrays would give another field, were they in the order of `graph.edges`."""
    given = (potential.weights, *potential.parameters)
    arrays = [part.ravel() for part in given if isinstance(part, np.ndarray) and part.ndim]
    if not callable(potential.energy) and potential.energy.shape[:-2] == weights.shape:
        arrays.append(potential.energy)
    if not arrays or not weights.size:
        return
    edges = np.sort(edges_of(graph))
    firsts = np.unique(edges[edges[:, 0] != edges[:, 1]], axis=0, return_index=True)[1]
    ranks = firsts.argsort().argsort()
    # An edge that gains a weight takes it from one that has it, so those show every change.
    if any((values[ranks] != values)[weights != 0].any() for values in arrays):
        warnings.warn(
            "with cliques=2, an array of weights, parameters or tables follows the edges sorted by "
            "their nodes' places in the graph, and graph.edges has another order; pass "
            "cliques=list(graph.edges) for that one, or give the values by clique or by attribute",
            InputWarning,
            stacklevel=5,
        )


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
    potential: Potential, domain: Domain, states: Ints, graph: Graph | None, links: Sparse | None
) -> Iterator[Term]:
    """The terms of a potential: one for each combination of state counts among its cliques.

    `links` are the graph's edges. Without a graph, cliques are rows of positions and make one.
    """
    groups = _clique_groups(potential.cliques, domain, links)
    total = sum(len(places) for places, _ in groups)
    weights = for_each_clique("weights", potential.weights, groups, domain, graph)
    parameters = np.empty((total, len(potential.parameters)))
    for column, values in enumerate(potential.parameters):
        parameters[:, column] = for_each_clique("a parameter", values, groups, domain, graph)
    if isinstance(potential.cliques, int) and potential.cliques == 2:
        _warn_of_order(potential, weights, graph)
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
