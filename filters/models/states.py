"""Where the states of a filter lie in the field: inside the mask, in the method's own order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics, noise_of, transition_of
from filters.models.matrices import Matrix, checked
from filters.models.observation import Observation, Sensor, observation_by, sensor_of, without_gaps
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField, terms_of
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.typing import Bools, Floats, Ints, MatrixLike, Shape, Sparse

_MOST_COMPONENTS = 3  # a longer last axis is taken for an axis of the grid
_MASK_ADVICE = "build it with mask=, so that it keeps to the domain"


@dataclass(frozen=True, eq=False)
class States:
    """The nodes of a domain that a filter estimates, in the method's own order.

    Attributes
    ----------
    domain : mrf.Domain
    chosen : int array, or None
        The flat position of each state in the field; None means all of them, in order.
    links : sparse matrix, or None
        Which sites the model ties together, where nothing else says which are near.
    """

    domain: Domain
    chosen: Ints | None = None
    links: Sparse | None = None

    @property
    def size(self) -> int:
        """The number of states inside the mask."""
        return self.domain.size if self.chosen is None else self.chosen.size

    @property
    def shape(self) -> Shape:
        """That of the field."""
        return self.domain.shape

    @property
    def components(self) -> int:
        """The number of states at each site."""
        return self.domain.components

    @cached_property
    def sites(self) -> Ints:
        """The flat site of each state, as `domain.places` and `domain.distances` take it."""
        return (np.arange(self.size) if self.chosen is None else self.chosen) // self.components

    def with_sites(self, sites: Ints) -> "States":
        """The states of these sites in this order, and then the global ones."""
        states = (sites[:, None] * self.components + np.arange(self.components)).ravel()
        extra = np.arange(self.domain.size - len(self.domain.global_nodes), self.domain.size)
        states = np.append(states[self.domain.inside.ravel()[states]], extra)
        return States(self.domain, states, self.links)

    @cached_property
    def coordinates(self) -> Ints:
        """The grid position of each state, one row each."""
        if self.domain.global_nodes:
            raise InputError("this method takes no global nodes; use filters.SparseKL()")
        return np.stack(np.unravel_index(self.sites, self.domain.grid), 1).astype(np.int32)

    @cached_property
    def embedding(self) -> Sparse:
        """The matrix that picks the states from the flat field."""
        flat = np.arange(self.size) if self.chosen is None else self.chosen
        parts = (np.ones(self.size), flat, np.arange(self.size + 1))
        return as_sparse(sparse.csr_array(parts, (self.size, self.domain.size)))

    def pick(self, values: Floats) -> Floats:
        """The states among the values of all nodes."""
        return values if self.chosen is None else values[self.chosen]

    def spread(self, values: Floats, outside: float = np.nan) -> Floats:
        """States along the last axis, as flat fields."""
        if self.chosen is None:
            return values.copy()
        fields = np.full((*values.shape[:-1], self.domain.size), float(outside))
        fields[..., self.chosen] = values
        return fields

    def as_fields(self, values: Floats) -> Floats:
        """Rows of states in the shape of the domain."""
        return self.spread(values).reshape(*values.shape[:-1], *self.shape)

    def spread_matrix(self, matrix: Floats) -> Floats:
        """`spread` along both axes."""
        return self.spread(self.spread(matrix).T)

    def _reads_outside(self, rows: Matrix) -> Bools:
        if self.domain.mask is None:
            return np.zeros(rows.shape[0], np.bool_)
        return np.asarray(abs(rows) @ (~self.domain.inside.ravel()).astype(float) > 0)

    def _columns(self, rows: Matrix, name: str) -> Matrix:
        if self.chosen is None:
            return rows
        if self._reads_outside(rows).any():
            raise InputError(f"{name} ties cells inside the mask to cells outside; {_MASK_ADVICE}")
        picked = rows[:, self.chosen]
        return as_sparse(picked) if sparse.issparse(picked) else picked

    def _square(self, matrix: Matrix, name: str) -> Matrix:
        return matrix if self.chosen is None else self._columns(matrix[self.chosen], name)

    def _inside_rows(self, rows: Matrix) -> Bools:
        reads_inside = abs(rows) @ self.domain.inside.ravel().astype(float) > 0
        return np.asarray(reads_inside | ~self._reads_outside(rows))

    def require_size(self, size: int, what: str) -> None:
        """Raise `InputError` unless `what` has the size of the domain."""
        if size != self.domain.size:
            raise InputError(
                f"{what} is for {size:,} states, but the field of shape {self.shape} has "
                f"{self.domain.size:,}"
            )

    def combinations(self, matrix: MatrixLike) -> Sparse:
        """Checked rows over the flat field."""
        rows = as_sparse(checked("the combinations", matrix))
        self.require_size(rows.shape[1], "the matrix of combinations")
        if self._reads_outside(rows).any():
            raise InputError("a combination reads cells outside the mask")
        return rows

    def terms(self, field: GaussianField, name: str, dense_rows: bool = False) -> Terms:
        """The field's energy. Its dense rows are filled in, unless they are asked for."""
        if not isinstance(field, GaussianField):
            raise InputError(f"{name} must be a GaussianField, not {type(field).__name__}")
        self.require_size(field.size, name)
        if field.mask is not None and not self.pick(field.mask.ravel().astype(float)).all():
            raise InputError(f"{name} masks cells that the initial field does not; give one mask")
        terms = terms_of(field) if dense_rows else terms_of(field).filled()
        exact, dense = terms.constraints, terms.dense_rows
        exact = None if exact is None else (self._columns(exact[0], name), exact[1])
        dense = dense and dense._replace(rows=self._columns(dense.rows, name))
        return Terms(self._square(terms.matrix, name), self.pick(terms.information), exact, dense)

    def dynamics(self, given: Dynamics) -> Dynamics:
        """The same step, on the states alone."""
        if not isinstance(given, Dynamics):
            raise InputError(f"expected a Dynamics, not {type(given).__name__}")
        self.require_size(given.size, "A")
        if self.chosen is None:
            return given
        noise, descriptor = noise_of(given), given.B
        if descriptor is None:
            if noise.is_precision and not noise.is_diagonal:
                self._square(noise.values, "the precision of the dynamics")
            noise = noise.selected(self.chosen)
        else:
            if self.domain.mask is not None:
                rows = np.flatnonzero(self._inside_rows(descriptor))
                noise, descriptor = noise.selected(rows), descriptor[rows]
            descriptor = self._columns(descriptor, "B")
        transition, offset = self._square(transition_of(given), "A"), self.pick(given.offset)
        return Dynamics(transition, offset=offset, B=descriptor, **{noise.kind: noise.values})

    def observation(self, given: Observation | None) -> Observation | None:
        """The part of an observation that is seen and lies inside the mask."""
        if given is None:
            return None
        if not isinstance(given, Observation):
            raise InputError(f"expected an Observation or None, not {type(given).__name__}")
        self.require_size(sensor_of(given).matrix.shape[1], "C")
        if self.domain.mask is not None:
            inside = self._inside_rows(sensor_of(given).matrix)
            given = observation_by(sensor_of(given), np.where(inside, given.y, np.nan))
        seen = without_gaps(given)
        if seen is None or self.chosen is None:
            return seen
        rows, gaps = sensor_of(seen).matrix, np.isnan(seen.y)
        rows = diagonal_matrix(1.0 - gaps) @ rows if gaps.any() else rows
        return observation_by(Sensor(self._columns(rows, "C"), sensor_of(seen).noise), seen.y)


def states_of(fields: Sequence[GaussianField], vector: bool | None) -> States:
    """The states of the first field. The others add what they know of the domain."""
    first = max(fields, key=lambda field: len(field.shape)).domain
    masks = (field.domain.mask for field in fields if field.domain.mask is not None)
    domain = first.replace(mask=None)
    for other in (field.domain for field in fields):
        if other.sides == first.sides:
            domain = domain.joined(other.replace(mask=None))
    if vector is None:
        sides, is_grid = domain.sides, domain.periodic[-1] or domain.coordinates is not None
        is_short = len(sides) > 3 or (len(sides) > 1 and sides[-1] <= _MOST_COMPONENTS)
        vector = domain.vector or (is_short and not is_grid)
    mask = next(masks, None)
    domain = domain.replace(mask=None if mask is None else mask.reshape(first.sides), vector=vector)
    return States(domain, None if mask is None else np.flatnonzero(domain.inside))
