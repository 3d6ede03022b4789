"""All frames of a model as one Gaussian field."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics
from filters.models.layout import Layout, Terms
from filters.models.matrices import as_sparse, diagonal_matrix, identity
from filters.models.noise import Noise
from filters.models.observation import Observation
from filters.models.semidefinite import noise_root, whitener
from mrf.gaussian.field import GaussianField
from mrf.typing import Bools, Floats, Shape, Sparse


def seen_precision(noise: Noise, seen: Bools) -> Sparse | None:
    """The precision of the seen entries, zero elsewhere; None if some have no variance."""
    if seen.all():
        return noise.sparse_precision()
    rows = whitener(noise, seen)
    assert rows is not None  # gaps remain only under a precision
    return as_sparse(rows.T @ rows)


def equation_terms(rows: Sparse, values: Floats, noise: Noise) -> Terms:
    """The energy of `rows @ x = values + noise`."""
    seen = ~np.isnan(values)
    values, weight, exact = np.where(seen, values, 0), seen_precision(noise, seen), None
    if weight is None:
        if noise.is_diagonal:
            held = noise.values > 0
            weight = diagonal_matrix(held / np.where(held, noise.values, 1))
            null = identity(noise.size)[np.flatnonzero(~held)]
        else:
            root = noise_root(noise, "the model")
            weight, null = as_sparse(root.inverse @ root.inverse.T), as_sparse(root.null.T)
        exact = as_sparse(null @ rows), null @ values
    return Terms(rows.T @ weight @ rows, rows.T @ (weight @ values), exact)


def transformed(terms: Terms, reader: Sparse) -> Terms:
    """The same energy as a function of v, where x = reader @ v."""
    exact = terms.constraints and (terms.constraints[0] @ reader, terms.constraints[1])
    return Terms(reader.T @ terms.precision @ reader, reader.T @ terms.information, exact)


def field_of(terms: Terms, shape: Shape, mask: Bools | None) -> GaussianField:
    precision = (terms.precision + terms.precision.T) / 2
    field = GaussianField(precision, terms.information, shape, mask=mask)
    return field if terms.constraints is None else field.observe_linear(*terms.constraints, 0.0)


def _total(placed: Sequence[tuple[int, Terms]], size: int) -> Terms:
    """The sum of terms that each begin at some position of one long state."""
    information, entries, exact_rows, exact_values = np.zeros(size), [], [], []
    for start, terms in placed:
        width = terms.information.size
        information[start : start + width] += terms.information
        piece = terms.precision.tocoo()
        entries.append((piece.data, piece.row + start, piece.col + start))
        if terms.constraints is not None:
            exact_rows.append(terms.constraints[0] @ sparse.eye_array(width, size, k=start))
            exact_values.append(terms.constraints[1])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    precision = sparse.csr_array((values, (rows, columns)), (size, size))
    if not exact_rows:
        return Terms(precision, information)
    exact = sparse.vstack(exact_rows, format="csr"), np.concatenate(exact_values)
    return Terms(precision, information, exact)


def space_time_field(
    layout: Layout,
    initial: GaussianField,
    dynamics: Sequence[Dynamics],
    observations: Sequence[Observation | None],
    coherence: Sequence[GaussianField | None],
) -> GaussianField:
    size, frames = layout.size, len(observations)
    placed = [(0, layout.terms(initial, "initial"))]
    for frame, (given, field) in enumerate(zip(observations, coherence, strict=True)):
        if (seen := layout.observation(given)) is not None:
            placed.append((frame * size, equation_terms(seen.C, seen.y, seen._sensor.noise)))
        if field is not None:
            placed.append((frame * size, layout.terms(field, "the coherence")))
    for frame, step in enumerate(map(layout.dynamics, dynamics)):
        descriptor = identity(size) if step.B is None else step.B
        rows = descriptor @ sparse.hstack([-step.A, identity(size)], format="csr")
        placed.append((frame * size, equation_terms(rows, descriptor @ step.offset, step._noise)))
    embedding = sparse.kron(identity(frames), layout.embedding, format="csr")
    shape = (frames, *layout.shape)
    mask = None if layout.mask is None else np.broadcast_to(layout.mask, shape)
    return field_of(transformed(_total(placed, frames * size), embedding), shape, mask)
