"""Where a field lives: a grid, a graph or scattered points, and any global nodes beside them."""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Cuts, Lines, as_cuts
from mrf.domain.sites import grid_positions, site_reader
from mrf.errors import InputError
from mrf.typing import Bools, Floats, Graph, Shape, Sparse


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Domain:
    """The geometry of a field, which every conversion and every filter keeps.

    Parameters
    ----------
    sides : int or tuple of int
        The shape of the array of nodes; for a graph or points, their number.
    mask : array of `sides`, optional
        Zero, False and NaN are outside.
    faults : list of polylines, or EdgeMask, optional
        No site is read from nodes across them.
    periodic : bool, or one for each axis
    spacing, origin : float, or one for each axis
        A node of a grid lies at `origin + spacing * index`.
    vector : bool
        Whether the last axis holds the components of a site. `faults` and `coordinates` are then
        given for the sites.
    names : sequence, optional
        One for each node, in flat order. By default nodes go by their indices.
    coordinates : (sites, dimensions) array, optional
        The places of a graph's nodes, or of scattered points.
    global_nodes : sequence of names
        Nodes without a place, such as a level or a trend's coefficients. They follow the others,
        and make the field's `shape` flat; `split` parts them again.

    Examples
    --------
    >>> Domain((4, 6), periodic=(False, True)).distances([0], [5, 8])
    array([[1.        , 2.23606798]])
    """

    sides: Shape
    mask: Bools | None
    faults: Cuts | None
    periodic: tuple[bool, ...]
    spacing: Floats
    origin: Floats
    vector: bool
    names: tuple[Hashable, ...] | None
    coordinates: Floats | None
    global_nodes: tuple[Hashable, ...]

    def __init__(
        self,
        sides: Shape | int,
        *,
        mask: ArrayLike | None = None,
        faults: Lines | Cuts | None = None,
        periodic: bool | Sequence[bool] = False,
        spacing: ArrayLike = 1.0,
        origin: ArrayLike = 0.0,
        vector: bool = False,
        names: Iterable[Hashable] | None = None,
        coordinates: ArrayLike | None = None,
        global_nodes: Iterable[Hashable] = (),
    ) -> None:
        sides = tuple(checks.count("each side of shape", n) for n in np.atleast_1d(sides).tolist())
        if vector and len(sides) < 2:
            raise InputError(f"a vector field needs a last axis of components, not shape {sides}")
        ndim, wraps = len(sides), checks.periodic(periodic, len(sides))
        wraps = (*wraps[:-1], wraps[-1] and not vector)
        corner, last = checks.floats("origin", origin), ndim - vector
        if corner.shape not in ((), (ndim,)):
            raise InputError(f"origin must be one or {ndim} numbers, not {origin!r}")
        if not isinstance(faults, Cuts):
            faults = as_cuts("faults", faults, sides[:last], wraps[:last])
            faults = faults and faults.embedded((), sides[last:])
        vars(self).update(
            sides=sides,
            mask=checks.read_only(checks.mask(mask, sides)),
            faults=faults,
            periodic=wraps,
            spacing=checks.read_only(checks.spacing(spacing, ndim)),
            origin=checks.read_only(np.full(ndim, corner)),
            vector=bool(vector),
            names=None if names is None else tuple(names),
            coordinates=_checked_coordinates(coordinates, math.prod(sides[:last])),
            global_nodes=(global_nodes,) if isinstance(global_nodes, str) else tuple(global_nodes),
        )
        if self.names is not None and len(self.names) != self._local:
            raise InputError(
                f"shape {sides} has {self._local} nodes, but {len(self.names)} are named"
            )
        if self.names is not None and len(self._position_of_name) < self._local:
            raise InputError(f"two nodes are named {Counter(self.names).most_common(1)[0][0]!r}")
        for place, name in enumerate(self.global_nodes):
            if name in self.global_nodes[:place] or self._find_local(name) is not None:
                raise InputError(f"the field has a node {name!r} already")

    @classmethod
    def of_graph(cls, graph: Graph, shape: Shape | None = None) -> "Domain":
        """The nodes of a networkx graph or mesh in their order, placed by "pos" if all have it."""
        if not hasattr(graph, "is_directed"):
            raise InputError(f"graph must be a networkx graph, not {type(graph).__name__}")
        if graph.is_directed():
            raise InputError(
                "the graph must be undirected; see graph.to_undirected() and networkx.moral_graph"
            )
        if not len(graph):
            raise InputError("the graph has no nodes")
        try:
            places = _checked_coordinates([pos for _, pos in graph.nodes(data="pos")], len(graph))
        except InputError:  # drawing programs keep other things under that name
            places = None
        return cls(len(graph) if shape is None else shape, names=graph, coordinates=places)

    def graph(self, links: Sparse) -> Graph:
        """The graph with an edge for each entry of a matrix, and any coordinates as "pos"."""
        import networkx as nx

        nodes = self.nodes()
        graph = nx.empty_graph(nodes)
        graph.add_edges_from(
            (nodes[i], nodes[j]) for i, j in np.transpose(links.nonzero()).tolist()
        )
        if self.coordinates is not None:
            places = self.coordinates.repeat(self.components, axis=0).tolist()
            nx.set_node_attributes(graph, dict(zip(nodes, map(tuple, places), strict=False)), "pos")
        return graph

    def replace(self, **changes: Any) -> "Domain":
        """A copy with other values for some of the constructor's arguments."""
        return Domain(**{part.name: getattr(self, part.name) for part in fields(self)} | changes)

    @cached_property
    def _local(self) -> int:
        return math.prod(self.sides)

    @property
    def size(self) -> int:
        """The number of nodes, the global ones included."""
        return self._local + len(self.global_nodes)

    @property
    def shape(self) -> Shape:
        """That of a state: `sides`, or flat if there are global nodes."""
        return (self.size,) if self.global_nodes else self.sides

    @property
    def grid(self) -> Shape:
        """The shape of the array of sites: `sides` without the components."""
        return self.sides[:-1] if self.vector else self.sides

    @property
    def components(self) -> int:
        return self.sides[-1] if self.vector else 1

    @cached_property
    def inside(self) -> Bools:
        """Whether each node is inside the mask, of `shape`."""
        if self.mask is None:
            return np.broadcast_to(True, self.shape)
        flat = np.append(self.mask, np.ones(len(self.global_nodes), np.bool_))
        return checks.read_only(flat.reshape(self.shape))

    def split(self, values: ArrayLike) -> tuple[Floats, dict[Hashable, Floats]]:
        """One state or a stack of them, as arrays of `sides` and the global nodes' values."""
        array = np.asarray(values)
        if array.shape[-len(self.shape) :] != self.shape:
            raise InputError(f"values of shape {array.shape} do not fit a field of {self.shape}")
        stack = array.shape[: -len(self.shape)]
        flat = np.moveaxis(array.reshape(*stack, self.size), -1, 0)
        local = np.moveaxis(flat[: self._local], 0, -1).reshape(*stack, *self.sides)
        return local, dict(zip(self.global_nodes, flat[self._local :], strict=True))

    def nodes(self) -> list[Hashable]:
        """The names in flat order. A grid's are its indices: tuples, unless it is flat."""
        indices = itertools.product(*map(range, self.sides))
        local = self.names or (range(self._local) if len(self.sides) == 1 else indices)
        return [*local, *self.global_nodes]

    def name(self, position: Any) -> Hashable:
        """The node at a flat position."""
        if position >= self._local:
            return self.global_nodes[int(position) - self._local]
        if self.names is not None:
            return self.names[int(position)]
        index = tuple(map(int, np.unravel_index(position, self.sides)))
        return index if len(index) > 1 else index[0]

    @cached_property
    def _position_of_name(self) -> dict[Hashable, int]:
        return {name: position for position, name in enumerate(self.names or ())}

    def _find_local(self, node: Any) -> int | None:
        try:
            if self.names is not None:
                return self._position_of_name.get(node)
            return int(np.ravel_multi_index(tuple(np.atleast_1d(node)), self.sides))
        except (TypeError, ValueError):
            return None

    def find(self, node: Any) -> int | None:
        """The flat position of a node, or None if there is none of that name."""
        position = self._find_local(node)
        if position is None and isinstance(node, Hashable) and node in self.global_nodes:
            return self._local + self.global_nodes.index(node)
        return position

    @cached_property
    def _by_index(self) -> "Domain | None":
        """The same nodes without their names, if no name could be taken for an index."""
        plain = Domain(self.sides)
        shape = () if len(self.sides) == 1 else (len(self.sides),)
        return None if any(_is_index(name, shape) for name in self.names or ()) else plain

    def index(self, node: Any, *, or_index: bool = False) -> int:
        """The flat position of a node. With `or_index`, a named one may go by its index too."""
        position = self.find(node)
        if position is None and or_index and self._by_index is not None:
            position = self._by_index.find(node)
        if position is None:
            raise InputError(f"the field has no node {node!r}; its shape is {self.shape}")
        return position

    def places(self, sites: ArrayLike | None = None) -> Floats:
        """The coordinates of all sites, or of those at these flat positions, one row each."""
        flat = np.arange(math.prod(self.grid)) if sites is None else np.asarray(sites)
        if flat.size and (flat.min() < 0 or flat.max() >= math.prod(self.grid)):
            raise InputError(f"flat sites must be from 0 to {math.prod(self.grid) - 1}")
        if self.coordinates is not None:
            return np.asarray(self.coordinates[flat])
        if is_graph(self):
            raise InputError('this graph has no coordinates; give each of its nodes a "pos"')
        indices, ndim = np.stack(np.unravel_index(flat, self.grid), axis=-1), len(self.grid)
        return np.asarray(self.origin[:ndim] + self.spacing[:ndim] * indices)

    @property
    def periods(self) -> Floats:
        """The length after which each coordinate repeats; 0 for one that does not."""
        if self.coordinates is not None:
            return np.zeros(self.coordinates.shape[1])
        return np.asarray(self.spacing * self.sides * self.periodic)[: len(self.grid)]

    def distances(self, first: ArrayLike, second: ArrayLike) -> Floats:
        """The matrix of distances between two lists of flat sites, the short way round."""
        lags, periods = abs(self.places(first)[:, None] - self.places(second)), self.periods
        lags = np.where(periods > 0, np.minimum(lags, periods - lags), lags)
        return np.asarray(np.linalg.norm(lags, axis=-1))

    def positions(self, sites: Any) -> Floats:
        """Sites as a `(k, len(sides))` array of grid positions. Named nodes may go by name."""
        return grid_positions(self, sites, is_graph(self))

    def interpolator(self, sites: Any, *, partial: bool = False) -> Sparse:
        """The matrix that reads a flat state at `sites`, multilinearly and never across a fault.

        A site without nodes to be read from is an `InputError`, or with `partial` an empty row.
        """
        return site_reader(self, self.positions(sites), partial)

    def describe(self, positions: Iterable[Any]) -> str:
        """Nodes at flat positions as the caller would write them, for messages."""
        return repr(tuple(map(self.name, positions)))

    def joined(self, other: "Domain") -> "Domain":
        """The domain of the sum of two fields: it has the faults and the seams of both."""
        if self is other:
            return self
        if self.sides != other.sides:
            raise InputError(f"cannot add fields of shapes {self.sides} and {other.sides}")
        agreed = {}
        for part in ("names", "mask", "coordinates"):
            one, two = getattr(self, part), getattr(other, part)
            agreed[part] = two if one is None else one
            if two is not None and not np.all(agreed[part] == two):
                differ = {
                    "names": "whose graphs list different nodes",
                    "mask": "with different masks",
                }
                raise InputError(f"cannot add fields {differ.get(part, 'at different places')}")
        placed = other if (self.spacing == 1).all() and not self.origin.any() else self
        return placed.replace(
            faults=self.faults | other.faults if self.faults else other.faults,
            periodic=np.logical_or(self.periodic, other.periodic),
            vector=self.vector or other.vector,
            global_nodes=dict.fromkeys(self.global_nodes + other.global_nodes),
            **agreed,
        )

    def with_components(self, count: int) -> "Domain":
        """The same sites with a last axis of components; a named node becomes (name, component)."""
        return self._with_axis((), (checks.count("components", count),), vector=True)

    def stacked(self, frames: int) -> "Domain":
        """The domain of several frames, along a first axis; a named node becomes (frame, name)."""
        if self.global_nodes:
            names = itertools.product(range(frames), self.nodes())
            shape = (frames, self.size)
            return Domain(shape, mask=np.broadcast_to(self.inside, shape), names=names)
        places = self.coordinates
        if places is not None:
            times = np.arange(frames).repeat(len(places))
            places = np.column_stack([times, np.tile(places, (frames, 1))])
        return self._with_axis((frames,), (), coordinates=places)

    def _with_axis(self, before: Shape, after: Shape, **changes: Any) -> "Domain":
        sides, pad = (*before, *self.sides, *after), (len(before), len(after))
        names = self.names and itertools.product(
            *map(range, before), self.names, *map(range, after)
        )
        spread = (..., *[None] * len(after))
        return self.replace(
            sides=sides,
            mask=None if self.mask is None else np.broadcast_to(self.mask[spread], sides),
            faults=self.faults and self.faults.embedded(before, after),
            periodic=np.pad(self.periodic, pad),
            spacing=np.pad(self.spacing, pad, constant_values=1),
            origin=np.pad(self.origin, pad),
            names=names,
            **changes,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, as a pickled array forgets that it was read-only.
        return _unpickled, ({part.name: getattr(self, part.name) for part in fields(self)},)

    def __repr__(self) -> str:
        parts = [f"shape={self.sides}"]
        if self.mask is not None:
            parts.append(f"{np.count_nonzero(self.mask):,} nodes inside the mask")
        if self.coordinates is not None:
            parts.append(f"points in {self.coordinates.shape[1]} dimensions")
        if self.faults is not None:
            parts.append(f"{sum(np.isfinite(w).sum() for w in self.faults.where):,} links cut")
        if any(self.periodic):
            parts.append(f"periodic={self.periodic}")
        if self.global_nodes:
            parts.append(f"global nodes {', '.join(map(repr, self.global_nodes))}")
        return f"Domain({', '.join(parts)})"


def _unpickled(parts: dict[str, Any]) -> Domain:
    return Domain(**parts)


def _is_index(name: Any, shape: Shape) -> bool:
    parts = name if isinstance(name, tuple) else (name,)
    is_whole = all(isinstance(part, int | np.integer) for part in parts)
    return is_whole and np.shape(name) == shape


def _checked_coordinates(coordinates: Any, sites: int) -> Floats | None:
    if coordinates is None:
        return None
    places = checks.floats("coordinates", coordinates)
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or len(places) != sites or not places.size:
        raise InputError(
            f"coordinates must have a row for each of {sites} sites, not {places.shape}"
        )
    return checks.read_only(places)


def as_grid(shape: Any, **geometry: Any) -> Domain:
    """The domain of a function that takes a `Domain`, or a grid's shape and these options."""
    given = {name: value for name, value in geometry.items() if not _is_default(name, value)}
    if not isinstance(shape, Domain):
        return Domain(checks.grid_shape(shape), **given)
    if shape.vector or shape.global_nodes or (len(shape.grid) == 1 and is_graph(shape)):
        raise InputError(f"this needs a grid of one value a site, not {shape}")
    return shape.replace(**given) if given else shape


def is_graph(domain: Domain) -> bool:
    """Whether the sites are a graph's nodes or scattered points, with nothing between them."""
    return domain.coordinates is not None or (domain.names is not None and len(domain.grid) == 1)


def _is_default(name: str, value: Any) -> bool:
    return value is None or value is False or (name == "spacing" and np.array_equal(value, 1))
