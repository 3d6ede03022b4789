"""The parts of a Gaussian energy, and what data add to them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.linalg.bands import Bands
from mrf.linalg.cholesky.factor import NULL_ENERGY
from mrf.linalg.entries import compact
from mrf.runtime.memory import require_memory
from mrf.typing import Bools, Floats, Sparse

TILT = 1e-6  # of the information: far above rounding, as in the exact filters
LOCAL_ENTRIES = 32  # more than the 27 nodes around one in a volume
_SMALL_FIELD = 256  # nodes: a dense factor of these takes about a millisecond


class Measurements(NamedTuple):
    """`rows @ x = values + noise`, with independent noise; a std of 0 makes a datum exact."""

    rows: Sparse
    values: Floats
    stds: Floats

    @classmethod
    def of(cls, rows: Sparse, values: ArrayLike, noise_std: ArrayLike) -> "Measurements":
        """Check the values and the noise, and leave out the missing ones."""
        count, data = rows.shape[0], np.atleast_1d(checks.floats("values", values, missing=True))
        if data.shape != (count,):
            raise InputError(f"{count} sites need values of shape ({count},), not {data.shape}")
        known = ~np.isnan(data)
        return cls(rows, data, checks.noise("noise_std", noise_std, known)).only(known)

    def only(self, chosen: Bools) -> "Measurements":
        if chosen.all():
            return self
        return Measurements(
            self.rows[np.flatnonzero(chosen)], self.values[chosen], self.stds[chosen]
        )

    def tempered(self, temperature: float) -> "Measurements":
        return Measurements(self.rows, self.values, self.stds * temperature**0.5)

    def shifted(self, x: Floats) -> "Measurements":
        values, rounding = self.values + self.rows @ x, NULL_ENERGY * (abs(self.rows) @ abs(x))
        # Exact data that agree with -x must not be left to contradict each other by rounding.
        return Measurements(self.rows, np.where(abs(values) > rounding, values, 0.0), self.stds)

    def transformed(self, reader: Sparse) -> "Measurements":
        return Measurements(compact(self.rows @ reader), self.values, self.stds)

    def about_trend(self, design: Floats) -> "Measurements":
        return Measurements(_about_trend(self.rows, design), self.values, self.stds)

    def terms(self) -> "Terms":
        """The energy of the noisy data, and the exact ones as constraints."""
        (rows, values, stds), exact = self.only(self.stds > 0), self.only(self.stds == 0)
        entries = min(np.square(np.diff(rows.indptr), dtype=float).sum(), rows.shape[1] ** 2)
        require_memory(
            36 * entries,
            "the precision with the data's dense rows in it",
            "mean, std, log_evidence, samplers.direct and samplers.multigrid do without it",
        )
        entries = rows.data / stds.repeat(np.diff(rows.indptr))
        whitened = sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)
        columns = whitened.T
        precision = compact((columns @ whitened).T)
        if not np.isfinite(precision.data).all():
            raise InputError(f"noise_std {stds.min():g} is too small; use 0 for exact data")
        return Terms(precision, columns @ (values / stds), exact[:2] if exact.stds.size else None)

    def are_dense(self, domain: Domain) -> Bools:
        """The rows that cost less by a solve each than by their entries in the precision."""
        lengths = np.diff(self.rows.indptr).astype(np.int64)  # their squares pass 2^31
        dense: Bools = (lengths > LOCAL_ENTRIES) & (domain.size > _SMALL_FIELD)
        for row in np.flatnonzero(dense & (4.0 * lengths**2 <= domain.size)):
            # The mean of a small block links only neighbours, unlike a ray as long.
            nodes = self.rows.indices[self.rows.indptr[row] : self.rows.indptr[row + 1]]
            box = np.ptp(np.unravel_index(nodes, domain.shape), axis=1) + 1
            dense[row] = len(box) > 1 and box.prod() > 2 * lengths[row]
        return dense


def stacked(first: Any, second: Any) -> Any:
    """Two `Measurements`, or two pairs of constraints, as one. Either may be None."""
    if first is None or second is None:
        return first or second
    rows, *vectors = zip(first, second, strict=True)
    parts = compact(sparse.vstack(rows, format="csr")), *map(np.concatenate, vectors)
    return Measurements(*parts) if isinstance(first, Measurements) else parts


@dataclass(frozen=True)
class Terms:
    """The energy x'Qx / 2 - b'x, equations C x = d that hold exactly, and dense rows kept apart.

    A precision in `Bands` is that of a plain prior on a grid, plus data. `creased` marks the nodes
    beside a crease, as a hint to multigrid.
    """

    precision: Sparse  # or Bands
    information: Floats
    constraints: tuple[Sparse, Floats] | None = None
    dense_rows: Measurements | None = None
    creased: Bools | None = None

    def __add__(self, other: "Terms") -> "Terms":
        one, two = self.precision, other.precision
        if isinstance(two, Bands):
            one, two = two, one
        marks = [terms.creased for terms in (self, other) if terms.creased is not None]
        return Terms(
            one.plus(two) if isinstance(one, Bands) else compact(one + two),
            self.information + other.information,
            stacked(self.constraints, other.constraints),
            stacked(self.dense_rows, other.dense_rows),
            np.any(marks, axis=0) if marks else None,
        )

    @property
    def matrix(self) -> Sparse:
        """Q as a `csr_array`, without the dense rows."""
        return self.precision.rows() if isinstance(self.precision, Bands) else self.precision

    def filled(self) -> "Terms":
        """The same energy with everything in a `csr_array` and the constraints."""
        plain = replace(self, precision=self.matrix, dense_rows=None)
        return plain if self.dense_rows is None else plain + self.dense_rows.terms()

    def tempered(self, temperature: float) -> "Terms":
        """The energy divided by `temperature`."""
        dense = self.dense_rows and self.dense_rows.tempered(temperature)
        factor = 1 / temperature
        precision, information = self.precision * factor, self.information * factor
        return replace(self, precision=precision, information=information, dense_rows=dense)

    def _force(self, x: Floats) -> Floats:
        """Q x, with exact zeros where Q does not feel x, as a membrane does not feel a level."""
        force = self.precision @ x
        rounding = NULL_ENERGY * self.precision.diagonal() * abs(x).max()
        return np.where(abs(force) > rounding, force, 0.0)

    def shifted(self, x: Floats) -> "Terms":
        """The energy of the field plus `x`."""
        exact = self.constraints
        return Terms(
            self.precision,
            self.information + self._force(x),
            exact and (exact[0], exact[1] + exact[0] @ x),
            self.dense_rows and self.dense_rows.shifted(x),
            self.creased,
        )

    def transformed(self, reader: Sparse) -> "Terms":
        """The same energy as a function of v, where x = reader @ v."""
        exact, precision = self.constraints, reader.T @ self.matrix @ reader
        return Terms(
            compact(sparse.csr_array((precision + precision.T) / 2)),
            reader.T @ self.information,
            exact and (compact(exact[0] @ reader), exact[1]),
            self.dense_rows and self.dense_rows.transformed(reader),
        )

    def about_trend(self, design: Floats) -> "Terms":
        """The energy of x - design @ c, as a function of x and then c."""
        forces = np.transpose([self._force(column) for column in design.T])
        corner, felt = design.T @ forces, forces.any(axis=0)
        corner, information = corner * np.outer(felt, felt), -self.information @ design
        # Along a covariate that the energy does not feel, what is left is rounding.
        information *= felt | (abs(information) > TILT * (abs(self.information) @ abs(design)))
        upper, lower = (
            _beside(self.matrix, -forces),
            np.hstack([-forces.T, (corner + corner.T) / 2]),
        )
        exact = self.constraints
        return Terms(
            compact(sparse.vstack([upper, sparse.csr_array(lower)], format="csr")),
            np.append(self.information, information),
            exact and (_about_trend(exact[0], design), exact[1]),
            self.dense_rows and self.dense_rows.about_trend(design),
        )


def _about_trend(rows: Sparse, design: Floats) -> Sparse:
    """The same rows of x - design @ c, as rows of x and then c."""
    return _beside(rows, -(rows @ design))


def _beside(matrix: Sparse, columns: Floats) -> Sparse:
    """A sparse matrix with a few dense columns after it. SciPy's `hstack` takes far longer."""
    (row, column), width = columns.nonzero(), matrix.shape[1]
    ends, starts = matrix.indptr[row + 1], np.searchsorted(row, np.arange(len(columns) + 1))
    data = np.insert(matrix.data, ends, columns[row, column])
    parts = data, np.insert(matrix.indices, ends, width + column), matrix.indptr + starts
    return compact(sparse.csr_array(parts, (len(columns), width + columns.shape[1])))
