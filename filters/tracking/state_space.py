"""A `TrackingModel` on a grid, as the parts of a `filters.Model`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics
from filters.models.initial import prior
from filters.models.observation import Observation
from filters.models.operators import shift
from filters.tracking.evolution import Evolution, edge_weights, evolutions
from filters.tracking.tracking_model import Part, TrackingModel
from mrf.domain.differences import gram, stencil_rows
from mrf.domain.domain import Domain
from mrf.gaussian.field import GaussianField
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.typing import Bools, Floats, Sparse

_MOST_STEPS = 8  # between two frames; a longer wait takes longer steps
_KEPT_STEPS = 4  # lengths of step whose matrices are kept, as for the months of a year
_MARGIN, _MOST_MARGIN = 2, 16  # cells; two take nearly all of an edge's flattening away
_NEGLIGIBLE = 2e-3, 1.5e-2  # of a row's largest entry in A, on small grids and on `is_large` ones
_LARGE = 30_000  # states, beyond which a frame takes about a second
_RESOLUTION = 1e-6  # of the field's variance: the least noise, which keeps the factors accurate


def _laplacian(inside: Bools, weights: Floats, periodic: bool) -> Sparse:
    cells = np.where(inside, np.arange(inside.size).reshape(inside.shape), -1)
    padded = np.pad(cells, ((0, 0), (1, 1)), "wrap") if periodic else None
    padded = np.pad(cells, ((0, 0), (1, 1)), constant_values=-1) if padded is None else padded
    padded = np.pad(padded, ((0, 1), (0, 0)), constant_values=-1)
    total = sparse.csr_array((inside.size,) * 2)
    for weight, (down, right) in zip(weights, ((1, 0), (0, 1), (1, 1), (1, -1)), strict=True):
        others = padded[down:, 1 + right :][: len(cells), : cells.shape[1]]
        both = (cells >= 0) & (others >= 0) & (weight > 1e-9)
        total += gram(stencil_rows(np.c_[cells[both], others[both]], (1, -1), inside.size), weight)
    return as_sparse(total)


def _polynomial(matrix: Sparse, coefficients: Sequence[float] | Floats) -> Sparse:
    one = identity(matrix.shape[0])
    total = coefficients[-1] * one
    for coefficient in coefficients[-2::-1]:
        total = matrix @ total + coefficient * one
    return as_sparse((total + total.T) / 2)


def _thinned(matrix: Sparse, share: float) -> Sparse:
    """Without its negligible entries, but with the same row sums."""
    matrix, sums = as_sparse(matrix), matrix.sum(axis=1)
    largest = np.repeat(abs(matrix).max(axis=1).toarray().ravel(), np.diff(matrix.indptr))
    matrix.data[abs(matrix.data) < share * largest] = 0
    matrix.eliminate_zeros()
    return as_sparse(diagonal_matrix(sums / np.where(sums == 0, 1, matrix.sum(axis=1))) @ matrix)


def step_count(wait: float) -> int:
    """The transitions over a wait of so many frames."""
    return min(max(round(wait), 1), _MOST_STEPS) if wait else 0


class StateSpace:
    """The states behind the frames: each part at each cell, and a global node for a uniform part.

    The grid has a margin, which is wider where the drift comes in, so that what arrives is unknown.
    The states leave out the model's `mean`.

    Attributes
    ----------
    inside : bool array
        The frames' domain.
    periodic : bool
        Whether the last column adjoins the first.
    domain : mrf.Domain
        That of the states.
    noise : float
        The variance of a measurement.
    """

    def __init__(self, model: TrackingModel, inside: Bools, periodic: bool) -> None:
        self.model, self.inside, self.periodic = model, inside, periodic
        total = sum(part.std**2 for part in model.parts.values() if part.length < np.inf)
        if not total:  # a filter needs something at each cell
            total = _RESOLUTION * (sum(p.std**2 for p in model.parts.values()) or 1.0)
            name = next((name for name, part in model.parts.items() if not part.std), "local")
            model = replace(model, **{name: Part(total**0.5, 1.0, 1.0, 1.0)})  # type: ignore[arg-type]
        self.noise = model.noise_std**2 + _RESOLUTION * total
        self._parts = sorted(evolutions(model), key=lambda part: part.uniform)
        speeds = np.array(model.drift) * (model.moving.std > 0) * (1, not periodic)
        inflow = np.where(abs(speeds) > 0.1, np.minimum(np.ceil(abs(speeds)) + 2, _MOST_MARGIN), 0)
        least = _MARGIN * (inside.sum() <= _LARGE) * np.array([len(inside) > 1, not periodic])
        margins = np.maximum(
            np.c_[speeds > 0, speeds < 0] * inflow[:, None], least[:, None]
        ).astype(int)
        self._wide = np.pad(inside, margins, "edge")
        self._cells = np.flatnonzero(np.pad(inside, margins))
        self._laplacian = _laplacian(self._wide, edge_weights(model), periodic)
        names = [
            (f"{part.name}{suffix}", part.uniform)
            for part in self._parts
            for suffix in ("", "'s rate")[: len(part.unit.precisions)]
        ]
        self._count = count = sum(not uniform for _, uniform in names)
        sides = (*self._wide.shape, count)[: 2 + (count > 1)]
        self.domain = Domain(
            sides,
            mask=np.repeat(self._wide, count).reshape(sides),
            periodic=(False, periodic, False)[: len(sides)],
            vector=count > 1,
            global_nodes=[name for name, uniform in names if uniform],
        )
        by_site = np.arange(self._wide.size * count).reshape(count, -1).T.ravel()
        self._order = np.append(by_site, np.arange(by_site.size, self.domain.size))
        self.is_large = bool(self._wide.sum() * count > _LARGE)
        self._steps: dict[float, Dynamics] = {}

    def _of(self, part: Evolution, coefficients: Sequence[float] | Floats) -> Sparse:
        return _polynomial(
            sparse.csr_array((1, 1)) if part.uniform else self._laplacian, coefficients
        )

    def _joined(self, blocks: list[Sparse]) -> Sparse:
        """The parts' matrices as one, with the states of a cell together."""
        matrix = sparse.block_diag(blocks, format="csr")
        return as_sparse(matrix[self._order][:, self._order] if self._count > 1 else matrix)

    def initial(self) -> GaussianField:
        blocks = [self._of(part, precision) for part in self._parts for precision in part.start()]
        return prior(0.0, precision=self._joined(blocks), domain=self.domain)

    def _dynamics(self, time: float) -> Dynamics:
        motions, precisions = [], []
        for part in self._parts:
            step = part.step(time)
            motion = self._of(part, step.decay * np.array([1, -2 * step.spread, step.spread**2]))
            if part.name == "moving" and not part.uniform and any(self.model.drift):
                moved, wraps = time * np.array(self.model.drift), (False, self.periodic)
                wide = self._wide
                motion = shift(wide.shape, moved, mask=wide, periodic=wraps, cubic=True) @ motion
            motion = _thinned(motion, _NEGLIGIBLE[self.is_large])
            if len(step.precisions) > 1:
                motion = sparse.kron([[1, time], [0, 1]], motion, format="csr")
            motions.append(motion)
            precisions += [self._of(part, precision) for precision in step.precisions]
        return Dynamics(self._joined(motions), precision=self._joined(precisions))

    def steps(self, wait: float) -> list[Dynamics]:
        """The transitions over a wait of so many frames, each about a frame long."""
        if not (count := step_count(wait)):
            return []
        time = round(wait / count, 2 - math.floor(math.log10(wait / count / 2)))
        self._steps[time] = self._steps.pop(time) if time in self._steps else self._dynamics(time)
        if len(self._steps) > _KEPT_STEPS:
            del self._steps[next(iter(self._steps))]
        return [self._steps[time]] * count

    def reader(self, swing: float) -> Sparse:
        """The matrix from the states to the cells inside a frame with this factor of the swing."""
        columns, loads, place = [], [], 0
        for part in self._parts:
            first = (
                (self._wide.size - 1) * self._count if part.uniform else self._cells * self._count
            )
            columns.append(np.broadcast_to(first + place, self._cells.shape))
            loads.append(swing if part.name == "swing" else 1.0)
            place += len(part.unit.precisions)
        size, starts = len(self._cells), len(loads) * np.arange(len(self._cells) + 1)
        entries = np.tile(loads, size), np.stack(columns, 1).ravel(), starts
        return as_sparse(sparse.csr_array(entries, (size, self.domain.size)))

    def observation(self, anomalies: Floats, excess: Floats, swing: float) -> Observation | None:
        """That of the cells inside, less the mean, with an `excess` of noise at each."""
        seen = np.flatnonzero(~np.isnan(anomalies))
        if not seen.size:
            return None
        return Observation(self.reader(swing)[seen], anomalies[seen], self.noise + excess[seen])

    def frame(self, cells: Floats) -> Floats:
        """The values of the cells inside, as a picture."""
        picture = np.full(self.inside.shape, np.nan)
        picture[self.inside] = cells
        return picture
