"""Where the states of a filter lie in the field: inside the mask, in the method's own order."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics
from filters.models.matrices import Matrix, as_sparse, diagonal_matrix
from filters.models.observation import Observation, Sensor
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.typing import Bools, Floats, Ints, Shape, Sparse

_MOST_COMPONENTS = 3  # a longer last axis is taken for an axis of the grid
_MASK_ADVICE = "build it with mask=, so that it keeps to the domain"


@dataclass(frozen=True)
class Terms:
    """The energy x'Qx / 2 - b'x, and equations C x = d that hold exactly."""

    precision: Sparse
    information: Floats
    constraints: tuple[Sparse, Floats] | None = None


def is_vector(shape: Shape, vector: bool | None) -> bool:
    """Whether the last axis holds components."""
    if vector is None:
        return len(shape) > 3 or (len(shape) > 1 and shape[-1] <= _MOST_COMPONENTS)
    if vector and len(shape) < 2:
        raise InputError(f"a vector field needs a last axis of components, not shape {shape}")
    return vector


@dataclass(frozen=True, eq=False)
class Layout:
    """`chosen` lists the flat position of each state; None means all of them, in order."""

    shape: Shape
    mask: Bools | None
    vector: bool
    chosen: Ints | None = None

    @property
    def size(self) -> int:
        return self.field_size if self.chosen is None else self.chosen.size

    @cached_property
    def field_size(self) -> int:
        return math.prod(self.shape)

    @property
    def components(self) -> int:
        return self.shape[-1] if self.vector else 1

    @property
    def grid(self) -> Shape:
        return self.shape[:-1] if self.vector else self.shape

    def site_mask(self) -> Bools:
        if self.mask is None:
            return np.ones(self.grid, np.bool_)
        by_site = self.mask.reshape(*self.grid, self.components)
        if (by_site != by_site[..., :1]).any():
            raise InputError("the sparse filters need one mask for all components of a site")
        return by_site[..., 0]

    def with_sites(self, sites: Ints) -> "Layout":
        """The layout that takes these sites in this order, each with all its components."""
        states = sites[:, None] * self.components + np.arange(self.components)
        return Layout(self.shape, self.mask, self.vector, states.ravel())

    @cached_property
    def coordinates(self) -> Ints:
        """The grid position of each state, one row each."""
        flat = np.arange(self.size) if self.chosen is None else self.chosen
        return np.stack(np.unravel_index(flat // self.components, self.grid), 1).astype(np.int32)

    @cached_property
    def embedding(self) -> Sparse:
        """The matrix that picks the states from the flat field."""
        flat = np.arange(self.size) if self.chosen is None else self.chosen
        parts = (np.ones(self.size), flat, np.arange(self.size + 1))
        return as_sparse(sparse.csr_array(parts, (self.size, self.field_size)))

    def pick(self, values: Floats) -> Floats:
        return values if self.chosen is None else values[self.chosen]

    def spread(self, values: Floats, outside: float = np.nan) -> Floats:
        """States along the last axis, as flat fields."""
        if self.chosen is None:
            return values.copy()
        fields = np.full((*values.shape[:-1], self.field_size), outside)
        fields[..., self.chosen] = values
        return fields

    def as_fields(self, values: Floats) -> Floats:
        return self.spread(values).reshape(*values.shape[:-1], *self.shape)

    def spread_matrix(self, matrix: Floats) -> Floats:
        return self.spread(self.spread(matrix).T)

    def _reads_outside(self, rows: Matrix) -> Bools:
        if self.mask is None:
            return np.zeros(rows.shape[0], np.bool_)
        return np.asarray(abs(rows) @ (~self.mask.ravel()).astype(float) > 0)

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
        assert self.mask is not None
        reads_inside = abs(rows) @ self.mask.ravel().astype(float) > 0
        return np.asarray(reads_inside | ~self._reads_outside(rows))

    def require_size(self, size: int, what: str) -> None:
        if size != self.field_size:
            raise InputError(
                f"{what} is for {size:,} states, but the field of shape {self.shape} has "
                f"{self.field_size:,}"
            )

    def terms(self, field: GaussianField, name: str) -> Terms:
        if not isinstance(field, GaussianField):
            raise InputError(f"{name} must be a GaussianField, not {type(field).__name__}")
        self.require_size(field.size, name)
        if field.mask is not None and not self.pick(field.mask.ravel().astype(float)).all():
            raise InputError(f"{name} masks cells that the initial field does not; give one mask")
        exact = field.constraints
        exact = None if exact is None else (self._columns(exact[0], name), exact[1])
        return Terms(self._square(field.precision, name), self.pick(field.information), exact)

    def dynamics(self, given: Dynamics) -> Dynamics:
        if not isinstance(given, Dynamics):
            raise InputError(f"expected a Dynamics, not {type(given).__name__}")
        self.require_size(given.size, "A")
        if self.chosen is None:
            return given
        noise, descriptor = given._noise, given.B
        if descriptor is None:
            if noise.is_precision and not noise.is_diagonal:
                self._square(noise.values, "the precision of the dynamics")
            noise = noise.selected(self.chosen)
        else:
            if self.mask is not None:
                rows = np.flatnonzero(self._inside_rows(descriptor))
                noise, descriptor = noise.selected(rows), descriptor[rows]
            descriptor = self._columns(descriptor, "B")
        transition, offset = self._square(given._transition, "A"), self.pick(given.offset)
        return Dynamics(transition, offset=offset, B=descriptor, **{noise.kind: noise.values})

    def observation(self, given: Observation | None) -> Observation | None:
        """The part of an observation that is seen and lies inside the mask."""
        if given is None:
            return None
        if not isinstance(given, Observation):
            raise InputError(f"expected an Observation or None, not {type(given).__name__}")
        self.require_size(given._sensor.matrix.shape[1], "C")
        if self.mask is not None:
            inside = self._inside_rows(given._sensor.matrix)
            given = Observation._from_sensor(given._sensor, np.where(inside, given.y, np.nan))
        seen = given._without_gaps()
        if seen is None or self.chosen is None:
            return seen
        rows, gaps = seen._sensor.matrix, np.isnan(seen.y)
        rows = diagonal_matrix(1.0 - gaps) @ rows if gaps.any() else rows
        return Observation._from_sensor(
            Sensor(self._columns(rows, "C"), seen._sensor.noise), seen.y
        )


def layout_of(shape: Shape, mask: Bools | None, vector: bool | None) -> Layout:
    if mask is not None and not mask.any():
        raise InputError("the mask leaves no cell inside the domain")
    return Layout(
        shape, mask, is_vector(shape, vector), None if mask is None else np.flatnonzero(mask)
    )
