"""All frames of a model as one Gaussian field."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from filters.models.dynamics import Dynamics, noise_of
from filters.models.noise import Noise
from filters.models.observation import Observation, sensor_of
from filters.models.semidefinite import noise_root, whitener
from filters.models.states import States
from mrf.domain.domain import Domain
from mrf.gaussian.field import GaussianField, field_of
from mrf.gaussian.terms import LOCAL_ENTRIES, Measurements, Terms, stacked
from mrf.linalg.entries import as_sparse, diagonal_matrix, identity
from mrf.typing import Bools, Floats, Sparse

_DENSE_SHARE = 0.25  # rows a state: beyond it, their solves cost as much as a dense factor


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
            noisy = noise.values > 0
            weight = diagonal_matrix(noisy / np.where(noisy, noise.values, 1))
            null = identity(noise.size)[np.flatnonzero(~noisy)]
        else:
            root = noise_root(noise, "the model")
            weight, null = as_sparse(root.inverse @ root.inverse.T), as_sparse(root.null.T)
        exact = as_sparse(null @ rows), null @ values
    return Terms(rows.T @ weight @ rows, rows.T @ (weight @ values), exact)


def measurements(observation: Observation) -> tuple[Measurements, float]:
    """An observation as rows with independent noise, and the log Jacobian of that change."""
    noise, seen = sensor_of(observation).noise, ~np.isnan(observation.y)
    if noise.is_diagonal:
        stds = noise.values ** (-0.5 if noise.is_precision else 0.5)
        return Measurements(observation.C, observation.y, stds), 0.0
    mixing, exact = whitener(noise, seen), 0
    if mixing is None:
        root = noise_root(noise, "the observation")
        mixing, exact = np.hstack([root.inverse, root.null]).T, root.null.shape[1]
    stds = np.repeat([1.0, 0.0], [len(mixing) - exact, exact])
    data = as_sparse(mixing @ observation.C), mixing @ np.nan_to_num(observation.y), stds
    return Measurements(*data), float(np.linalg.slogdet(mixing @ mixing.T)[1]) / 2


def observed_terms(
    observation: Observation, states: States | None
) -> tuple[Terms, Measurements | None]:
    """Its energy, and its noisy local rows if they are independent.

    Given the `states`, dense rows are kept apart.
    """
    rows, noise = observation.C, sensor_of(observation).noise
    is_dense = np.diff(rows.indptr) > (np.inf if states is None else LOCAL_ENTRIES)
    if states is not None and is_dense.any():
        placed = Measurements(as_sparse(rows @ states.embedding), observation.y, observation.y)
        is_dense = placed.are_dense(states.domain)
        is_dense |= is_dense.any() and not noise.is_diagonal  # whitening spreads them over all
        is_dense &= is_dense.sum() <= _DENSE_SHARE * states.size
    if not (noise.is_diagonal or is_dense.any()):
        return equation_terms(rows, observation.y, noise), None
    data = measurements(observation)[0]
    is_dense = is_dense[: data.stds.size]
    local, noisy = data.only(~is_dense), data.only(~is_dense & (data.stds > 0))
    terms = replace(local.terms(), dense_rows=data.only(is_dense) if is_dense.any() else None)
    return terms, noisy


def prior_of(domain: Domain, terms: Terms) -> GaussianField:
    """The field of these terms, all of which count as its prior."""
    exact = terms.constraints
    exact = exact and (as_sparse(exact[0]), exact[1]) if exact and exact[1].size else None
    precision = as_sparse((terms.precision + terms.precision.T) / 2)
    field = field_of(domain, Terms(precision, terms.information, exact, terms.dense_rows))
    if exact:
        field.reduced()  # contradictions are reported where they are made
    return field


def _total(placed: Sequence[tuple[int, Terms]], size: int) -> Terms:
    """The sum of terms that each begin at some position of one long state."""
    information, entries, exact_rows, exact_values = np.zeros(size), [], [], []
    dense = None
    for start, terms in placed:
        width = terms.information.size
        if terms.dense_rows is not None:
            reader = sparse.eye_array(width, size, k=start, format="csr")
            dense = stacked(dense, terms.dense_rows.transformed(reader))
        information[start : start + width] += terms.information
        piece = terms.precision.tocoo()
        entries.append((piece.data, piece.row + start, piece.col + start))
        if terms.constraints is not None:
            exact_rows.append(terms.constraints[0] @ sparse.eye_array(width, size, k=start))
            exact_values.append(terms.constraints[1])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    precision = sparse.csr_array((values, (rows, columns)), (size, size))
    if not exact_rows:
        return Terms(precision, information, None, dense)
    exact = sparse.vstack(exact_rows, format="csr"), np.concatenate(exact_values)
    return Terms(precision, information, exact, dense)


def space_time_field(
    states: States,
    initial: GaussianField,
    dynamics: Sequence[Dynamics],
    observations: Sequence[Observation | None],
    coherence: Sequence[GaussianField | None],
) -> GaussianField:
    size, frames = states.size, len(observations)
    placed = [(0, states.terms(initial, "initial", dense_rows=True))]
    for frame, (given, field) in enumerate(zip(observations, coherence, strict=True)):
        if (seen := states.observation(given)) is not None:
            placed.append((frame * size, observed_terms(seen, states)[0]))
        if field is not None:
            placed.append((frame * size, states.terms(field, "the coherence", dense_rows=True)))
    for frame, step in enumerate(map(states.dynamics, dynamics)):
        descriptor = identity(size) if step.B is None else step.B
        rows = descriptor @ sparse.hstack([-step.A, identity(size)], format="csr")
        placed.append(
            (frame * size, equation_terms(rows, descriptor @ step.offset, noise_of(step)))
        )
    embedding = sparse.kron(identity(frames), states.embedding, format="csr")
    return prior_of(
        states.domain.stacked(frames), _total(placed, frames * size).transformed(embedding)
    )
