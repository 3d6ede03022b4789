"""A Markov random field on any graph."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError, TooLargeError
from mrf.gaussian.field import GaussianField
from mrf.markov.clique_terms import FunctionTerm, Term
from mrf.markov.cliques import edges_of, links_of
from mrf.markov.potential import Potential, bind
from mrf.markov.quadratic import quadratic_form
from mrf.markov.ranges import (
    NO_RANGES,
    Range,
    counts_and_ranges,
    is_limited,
    is_outside,
    range_row,
    ranges_of,
    shared_ranges,
    wrapped,
)
from mrf.markov.sums import aligned, gaussian_terms, given_values
from mrf.typing import Floats, Graph, Ints, Shape, Sparse

MAX_STATES = 2**20  # a limit by choice: 8 MB for one node's table
_ENERGIES_AT_ONCE = 2**22  # 32 MB of temporaries


@dataclass(frozen=True, eq=False, init=False, repr=False)
class MarkovField:
    """The law `p(x) = exp(-E(x)) / Z`, with `E(x) = sum over cliques C of V_C(x_C) / T`.

    A field never changes. Adding another, or a `GaussianField`, gives the field whose energy is the
    sum of both.

    Parameters
    ----------
    graph
        An undirected networkx graph. A state lists its nodes' values in the order `list(graph)`.
    states
        The number of states of every node; None for real nodes; an `Interval` or an `Angle` for
        real nodes with bounds or on a circle; or a mapping from each node to one of these.
    potentials
        The `Potential` objects whose energies are summed.
    temperature
        T above.
    shape
        The shape of a state, if it is not to be flat.

    Attributes
    ----------
    states
        The number of states of each node, flat; 0 for a real node.
    ranges
        Each node's lower bound, upper bound and period (0 if it is no angle), as a row. It has no
        rows if no node is an `Interval` or an `Angle`.
    clamped
        The value of each node that `given` has fixed, flat; NaN for a free node.
    constant
        The part of `T E` that no clique holds. Only a Gaussian summand brings one.

    Raises
    ------
    InputError
        If a listed clique repeats a node or is none in the graph, or a table does not fit it.
    TooLargeError
        If there are too many cliques to list, or too many states to tabulate a function.

    Examples
    --------
    >>> import networkx as nx
    >>> field = MarkovField(nx.path_graph("abc"), 2, [Potential([[0, 1], [1, 0]], cliques=2)])
    >>> field.energy([0, 1, 1])
    1.0
    """

    domain: Domain
    states: Ints
    ranges: Floats
    terms: tuple[Term, ...]
    temperature: float
    clamped: Floats
    constant: float
    _links: Sparse | None  # the graph's edges, unless they are just those of the cliques

    def __init__(
        self,
        graph: Graph,
        states: int | Range | Mapping[Any, int | Range | None] | None = 2,
        potentials: Iterable[Potential] = (),
        *,
        temperature: float = 1.0,
        shape: Shape | None = None,
    ) -> None:
        domain = Domain.of_graph(graph, None if shape is None else checks.grid_shape(shape))
        self._assemble(domain, *counts_and_ranges(states, domain), potentials, temperature, graph)

    @classmethod
    def from_arrays(
        cls,
        states: ArrayLike,
        potentials: Iterable[Potential],
        *,
        temperature: float = 1.0,
        names: Sequence[Hashable] | None = None,
        domain: Domain | None = None,
        real: Range | None = None,
    ) -> MarkovField:
        """Build a large field without a graph; its cliques make one when it is asked for.

        `states` has the field's shape and holds each node's number of states, 0 for a real node.
        The cliques of a potential are an integer array whose rows hold flat node positions.
        Nodes are named by `names`, or else by their indices; or a `domain` gives the geometry.
        `real` is the `Interval` or the `Angle` of every real node.
        """
        counts = np.asarray(states)
        if counts.dtype.kind not in "iu" or not counts.ndim or not counts.size or counts.min() < 0:
            raise InputError("states must be an array of whole numbers, with 0 for a real node")
        field = cls.__new__(cls)
        domain = Domain(counts.shape) if domain is None else domain
        if domain.shape != counts.shape:
            raise InputError(f"states has shape {counts.shape}, but the domain {domain.shape}")
        if domain.mask is not None:
            raise InputError("a MarkovField has no mask; build it on a graph of the nodes inside")
        domain = domain if names is None else domain.replace(names=names)
        if not isinstance(real, Range | None):
            raise InputError(f"real must be an mrf.Interval or an mrf.Angle, not {real!r}")
        rows = np.array([range_row(real)])
        field._assemble(domain, counts.ravel(), rows, potentials, temperature, None)
        return field

    def _assemble(
        self,
        domain: Domain,
        states: Ints,
        ranges: Floats,
        potentials: Iterable[Potential],
        temperature: float,
        graph: Graph | None,
    ) -> None:
        if states.max() > MAX_STATES:
            raise TooLargeError(f"a node may have {MAX_STATES:,} states, not {states.max():,}")
        temperature = checks.positive("temperature", temperature)
        links = None if graph is None else links_of([edges_of(graph)], domain.size)
        states = states.astype(np.int64)
        terms: list[Term] = []
        for potential in [potentials] if isinstance(potentials, Potential) else potentials:
            if not isinstance(potential, Potential):
                raise InputError(f"each potential must be an mrf.Potential, not {potential!r}")
            terms += bind(potential, domain, states, graph, links)
        self.__setstate__(
            {
                "domain": domain,
                "states": states,
                "ranges": ranges_of(ranges, states),
                "terms": tuple(terms),
                "temperature": temperature,
                "clamped": np.full(domain.size, np.nan),
                "constant": 0.0,
                "_links": links,
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "graph"}

    def __setstate__(self, parts: dict[str, Any]) -> None:
        parts = {"ranges": NO_RANGES} | parts
        arrays = {name: checks.read_only(parts[name]) for name in ("states", "ranges", "clamped")}
        vars(self).update(parts | arrays)

    def _with(self, **changes: Any) -> MarkovField:
        field = object.__new__(type(self))
        field.__setstate__(self.__getstate__() | changes)
        return field

    @property
    def shape(self) -> Shape:
        return self.domain.shape

    @property
    def size(self) -> int:
        return self.domain.size

    @property
    def nodes(self) -> list[Hashable]:
        """The nodes' names, in the order of a flat state."""
        return self.domain.nodes()

    @property
    def is_discrete(self) -> bool:
        """Whether no node is real."""
        return bool(self.states.all())

    @cached_property
    def graph(self) -> Graph:
        """The nodes and edges as a frozen networkx graph, which is made when first asked for."""
        import networkx as nx

        return nx.freeze(self.domain.graph(links_of(self._cliques(), self.size)))

    def _cliques(self) -> list[Ints]:
        """Cliques that cover the graph's edges."""
        if self._links is None:
            return [term.cliques for term in self.terms]
        return [np.column_stack(self._links.nonzero())]

    def flat_states(self, x: ArrayLike, name: str = "x") -> tuple[Floats, Shape]:
        """Check one state or a stack of them; give them as rows, and the shape of the stack."""
        values = checks.floats(name, x)
        if values.shape[-len(self.shape) :] == self.shape:
            stack = values.shape[: -len(self.shape)]
        elif values.shape[-1:] == (self.size,):
            stack = values.shape[:-1]
        else:
            raise InputError(f"{name} has shape {values.shape}, but the field has {self.shape}")
        rows = values.reshape(-1, self.size)
        self._check_values(np.arange(self.size), rows)
        return wrapped(self.ranges, rows), stack

    def _check_values(self, positions: Ints, rows: Floats) -> None:
        counts = self.states[positions]
        wrong = (counts > 0) & ((rows < 0) | (rows >= counts) | (rows != np.floor(rows)))
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise InputError(
                f"node {self.domain.name(positions[column])!r} has the states 0 to "
                f"{counts[column] - 1}, not {rows[row, column]:g}"
            )

    def energy(self, x: ArrayLike) -> Any:
        """E(x) of one state, or an array of energies for a stack of states such as `chain.draws`.

        It is `inf` for a state that a potential forbids, that passes a bound or that contradicts
        `given`.
        """
        rows, stack = self.flat_states(x)
        total = np.where(is_outside(self.ranges, rows).any(axis=1), np.inf, self.constant)
        inside = np.flatnonzero(total < np.inf)
        for term in self.terms:
            step = max(1, _ENERGIES_AT_ONCE // len(term.cliques))
            for first in range(0, inside.size, step):
                some = inside[first : first + step]
                total[some] += term.energies(rows[some]).sum(axis=1)
        total[((rows != self.clamped) & ~np.isnan(self.clamped)).any(axis=1)] = np.inf
        total /= self.temperature
        return total.reshape(stack) if stack else float(total[0])

    def given(self, values: Mapping[Any, float]) -> MarkovField:
        """The field with these nodes clamped to these values. It keeps its shape."""
        if not isinstance(values, Mapping):
            raise InputError(f"given takes a mapping from nodes to values, not {values!r}")
        positions = np.array([self.domain.index(node) for node in values], np.int64)
        fixed = checks.floats("the given values", list(values.values()))
        if fixed.shape != positions.shape:
            raise InputError("each given value must be one number")
        self._check_values(positions, fixed[None])
        return self._clamp(positions, fixed)

    def _clamp(self, positions: Ints, fixed: Floats) -> MarkovField:
        if len(self.ranges):
            fixed = wrapped(self.ranges[positions], fixed)
            for place in np.flatnonzero(is_outside(self.ranges[positions], fixed)):
                name = self.domain.name(positions[place])
                low, high, _ = self.ranges[positions[place]]
                raise InputError(
                    f"node {name!r} lies from {low:g} to {high:g}, not at {fixed[place]:g}"
                )
        earlier = self.clamped[positions]
        for position in positions[~np.isnan(earlier) & (earlier != fixed)]:
            name, value = self.domain.name(position), self.clamped[position]
            raise InputError(f"node {name!r} is already given as {value:g}")
        clamped = self.clamped.copy()
        clamped[positions] = fixed
        return self._with(clamped=clamped)

    def at_temperature(self, temperature: float) -> MarkovField:
        """The field whose energy is this one's divided by `temperature`."""
        heat = checks.positive("temperature", temperature)
        return self._with(temperature=self.temperature * heat)

    def __add__(self, other: MarkovField | GaussianField) -> MarkovField:
        """The field whose energy is the sum of both, with the given values of both.

        Nodes are matched by name if both fields name them, and otherwise by position. One field
        may have only some of the other's nodes: by name, or as a Gaussian field of just as many
        nodes as are real. The sum is laid out as the `MarkovField` with more nodes, or the first.

        Raises
        ------
        InputError
            If the nodes, their states, ranges or given values disagree; or if a Gaussian field has
            a mask, or an exact datum on several nodes.
        """
        real = None
        if isinstance(other, GaussianField):
            real, other = np.flatnonzero(self.states == 0), MarkovField._of_gaussian(other)
        elif not isinstance(other, MarkovField):
            return NotImplemented
        elif other.size > self.size:
            return other + self
        domain, own, others = aligned(self.domain, other.domain, real)
        states = np.zeros(domain.size, np.int64)
        states[others], states[own] = other.states, self.states
        for position in others[states[others] != other.states]:
            raise InputError(
                f"cannot add these fields: they give node {domain.name(position)!r} different "
                "states (a Gaussian field's nodes are real)"
            )
        heat = self.temperature if self.temperature == other.temperature else 1.0
        parts = (self, own, heat / self.temperature), (other, others, heat / other.temperature)
        terms = tuple(
            replace(term, cliques=places[term.cliques].astype(np.int32), weights=by * term.weights)
            for part, places, by in parts
            for term in part.terms
        )
        cliques = (places[rows] for part, places, _ in parts for rows in part._cliques())
        total = self._with(
            domain=domain,
            states=states,
            ranges=shared_ranges(domain, (self.ranges, own), (other.ranges, others)),
            terms=terms,
            temperature=heat,
            clamped=np.full(domain.size, np.nan),
            constant=sum(by * part.constant for part, _, by in parts),
            _links=links_of(cliques, domain.size),
        )
        for part, places, _ in parts:
            known = ~np.isnan(part.clamped)
            total = total._clamp(places[known], part.clamped[known])
        return total

    def __radd__(self, other: GaussianField) -> MarkovField:
        return self.__add__(other)

    @classmethod
    def _of_gaussian(cls, field: GaussianField) -> MarkovField:
        terms, constant = gaussian_terms(field)
        bare = cls.from_arrays(np.zeros(field.shape, np.int64), (), domain=field.domain)
        return bare._with(terms=tuple(terms), constant=constant, clamped=given_values(field))

    def to_gaussian(self) -> GaussianField:
        """The same law as a `GaussianField`, if every potential is quadratic in the real nodes.

        Discrete nodes must all be `given`. Given nodes become exact data, so the domain is kept.
        Each function is probed, and its form is checked at values over 18 powers of ten.

        Raises
        ------
        InputError
            If a free node is discrete, bounded or an angle, or a potential is not quadratic.
        """
        free = np.isnan(self.clamped)
        for kind, nodes in (("discrete", self.states > 0), ("bounded", is_limited(self.ranges))):
            for position in np.flatnonzero(nodes)[free[np.flatnonzero(nodes)]]:
                name = self.domain.name(position)
                raise InputError(
                    f"node {name!r} is {kind} and not given, so the field is not Gaussian"
                )
        precision, information = sparse.csr_array((self.size, self.size)), np.zeros(self.size)
        for term in self.terms:
            if isinstance(term, FunctionTerm):
                matrix, vector = quadratic_form(term, self.clamped)
                precision, information = precision + matrix, information + vector
        domain = self.domain
        if len(domain.sides) == 1 and domain.names == tuple(range(self.size)):
            # These are the default names, and without them a profile can be read between nodes.
            domain = domain.replace(names=None)
        field = GaussianField(precision, information, domain).at_temperature(self.temperature)
        if free.all():
            return field
        rows = sparse.eye_array(self.size, format="csr")[np.flatnonzero(~free)]
        return field.observe_linear(rows, self.clamped[~free], 0.0)

    def __repr__(self) -> str:
        counts = self.states[self.states > 0]
        parts = [f"shape {self.shape}"]
        if counts.size:
            span = f"{counts.min()}" + (f" to {counts.max()}" if np.ptp(counts) else "")
            parts.append(f"{counts.size:,} nodes of {span} states")
        if counts.size < self.size:
            parts.append(f"{self.size - counts.size:,} real nodes")
        if limited := np.count_nonzero(is_limited(self.ranges)):
            parts.append(f"{limited:,} of them bounded or angles")
        parts.append(f"{sum(len(term.cliques) for term in self.terms):,} cliques")
        if given := np.count_nonzero(~np.isnan(self.clamped)):
            parts.append(f"{given:,} given")
        if self.temperature != 1:
            parts.append(f"temperature {self.temperature:g}")
        return f"MarkovField({', '.join(parts)})"
