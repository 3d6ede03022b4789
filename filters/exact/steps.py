"""The algebra of one exact prediction and one exact update.

A state is x = centre + root @ u + flat @ d, where u is white noise and nothing is known of d. In
the coordinates (u, d) the information pair is always (0, diag(I, 0)), so no covariance is ever
inverted, and a state that is known exactly or not at all needs no special number.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from filters.exact.products import divided, factorise, gram, product
from filters.models.echelon import clean_product, column_echelon
from filters.models.matrices import Matrix
from filters.models.semidefinite import NOISE_FLOOR, Root
from mrf.errors import ConvergenceWarning, InputError, NotPositiveDefiniteError
from mrf.typing import Floats

LOG_TWO_PI = math.log(2 * math.pi)
_SAFE_PIVOT = 1e-5  # of the diagonal entry; below it a prediction is redone by QR
_POOR_PIVOT = 1e-11  # leaves about five digits
_DEPENDENT = 1e-12  # some thousands of roundings
_AGREEING = 1e-9  # the same as for a field's exact data
_ADVICE = "the normal equations are too ill-conditioned here; use filters.SquareRoot()"


@dataclass(frozen=True)
class State:
    centre: Floats
    root: Floats
    flat: Floats

    @classmethod
    def unknown(cls, size: int) -> "State":
        return cls(np.zeros(size), np.zeros((size, 0)), np.eye(size))


@dataclass(frozen=True)
class Link:
    """The coordinates before a step, given those after it and all that comes later.

    (u, d) = offset + gain @ u' + noise @ white, and d also moves by flat_gain @ d' and freely
    along the columns of `free`.
    """

    offset: Floats
    gain: Floats
    noise: Floats
    flat_gain: Floats
    free: Floats


def triangle(rows: Floats, width: int) -> Floats:
    """R of the QR factorisation. The largest rows of the first `width` columns go first."""
    if not rows.size:
        return rows[:0]
    sizes = np.abs(rows[:, :width])
    weights = sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)
    ordered = np.asfortranarray(rows[np.argsort(-weights.max(axis=1, initial=0), kind="stable")])
    factor = lapack.dgeqrt(min(32, *rows.shape), ordered, overwrite_a=True)[0]
    return np.asarray(np.triu(factor[: rows.shape[1]]))


def cholesky(matrix: Floats) -> tuple[Floats, float]:
    """The upper factor, made in place, and the least share of a diagonal entry left as a pivot."""
    diagonal = matrix.diagonal().copy()
    if not factorise(matrix):
        return matrix, 0.0
    return matrix, float((matrix.diagonal() ** 2 / diagonal).min())


def predict_by_sum(state: State, A: Matrix, offset: Floats, noise: Floats) -> State | None:
    """Eq. 16 as its inverse, A P A' + Q; None if that sum would cost digits."""
    covariance = gram(product(A, state.root))
    covariance += noise
    factor, pivot = cholesky(covariance)
    root = factor.T[:, ::-1].copy("F")  # with its zeros first, which an update keeps
    return State(A @ state.centre + offset, root, state.flat) if pivot > _SAFE_PIVOT else None


def predict(
    state: State, A: Matrix, offset: Floats, noise: State, linked: bool
) -> tuple[State, Link | None]:
    """Move the state by an orthogonal transformation of its noise and the dynamics' noise."""
    size, (proper, flat) = len(offset), (state.root.shape[1], state.flat.shape[1])
    centre, spread = A @ state.centre + offset, np.hstack([A @ state.root, noise.root])
    echelon, kept = None, np.ones(size, np.bool_)
    if flat or noise.flat.size:
        # The new flat coordinates are the pivot states themselves, so nothing else moves those.
        echelon = column_echelon(np.hstack([clean_product(A, state.flat), noise.flat]))
        at_pivots = np.column_stack([centre[echelon.pivots], spread[echelon.pivots]])
        centre = centre - echelon.basis @ at_pivots[:, 0]
        spread = spread - echelon.basis @ at_pivots[:, 1:]
        kept[echelon.pivots] = False
    width, sources = int(kept.sum()), spread.shape[1]
    array = spread[kept].T
    if linked:
        array = np.hstack([array, np.eye(sources, proper)])
        if echelon is not None:
            array = np.hstack([array, -(echelon.spanning[:flat] @ at_pivots[:, 1:]).T])
    factor, rank = triangle(array, width), min(width, sources)
    root = np.zeros((size, rank))
    root[kept] = factor[:rank, :width].T
    moved = State(centre, root, state.flat if echelon is None else echelon.basis)
    if not linked:
        return moved, None
    shift, flat_gain, free = np.zeros(proper + flat), np.zeros((0, 0)), np.zeros((0, 0))
    if echelon is not None:
        flat_gain, free = echelon.spanning[:flat], echelon.null[:flat]
        shift[proper:] = -flat_gain @ at_pivots[:, 0]
    return moved, Link(shift, factor[:rank, width:].T, factor[rank:, width:].T, flat_gain, free)


def _least_squares(
    design: Floats, misfit: Floats, proper: int, by_qr: bool
) -> tuple[Floats, Floats]:
    """R and v that solve min |v[:proper]|^2 + |design v - misfit|^2, with information R'R."""
    width = design.shape[1]
    if not width:
        return np.zeros((0, 0)), np.zeros(0)
    if by_qr:
        array = np.vstack([np.column_stack([design, misfit]), np.eye(proper, width + 1)])
        factor = triangle(array, width)
        upper = factor[:width, :width]
        return upper, lapack.dtrtrs(upper, factor[:width, width])[0]
    information = gram(design.T)
    information[range(proper), range(proper)] += 1
    upper, pivot = cholesky(information)
    if not pivot > 0:
        raise NotPositiveDefiniteError(f"the information lost its definiteness: {_ADVICE}")
    if pivot < _POOR_PIVOT:
        warnings.warn(f"few digits may be right: {_ADVICE}", ConvergenceWarning, stacklevel=2)
    return upper, lapack.dpotrs(upper.T, design.T @ misfit, lower=True)[0]


def log_volume(columns: Floats) -> float:
    """Half the log determinant of columns' columns."""
    return float(np.log(np.abs(triangle(columns, columns.shape[1]).diagonal())).sum())


@dataclass(frozen=True)
class Update:
    """A new state, and the log density of the data.

    The density is that of an integral over `released`, the flat directions that the data fixed.
    """

    state: State
    link: Link | None
    log_density: float
    released: Floats


def _after_update(
    state: State, basis: Floats, shift: Floats, root: Floats, staying: Floats
) -> State:
    flat = clean_product(state.flat, staying) if state.flat.size else state.flat
    return State(state.centre + basis @ shift, root, flat)


def _update_link(shift: Floats, gain: Floats, spanning: Floats, staying: Floats) -> Link:
    proper = len(shift) - spanning.shape[1]
    both = np.column_stack([shift, gain])
    both = np.vstack([both[:proper], spanning @ both[proper:]])
    none = np.zeros((len(both), 0))
    return Link(both[:, 0], both[:, 1:], none, staying, none[proper:])


def update(
    state: State, rows: Matrix, values: Floats, by_qr: bool, linked: bool, root: Root | None = None
) -> Update:
    """Add the data `rows @ x = values + white noise` (eqs. 19 to 21).

    `root` is the factorisation that made the rows, if there was one.
    """
    size, proper = state.root.shape
    basis, released, spanning, staying = state.root, state.flat, np.zeros((0, 0)), np.zeros((0, 0))
    if state.flat.size:
        if root is not None and np.array_equal(state.flat, np.eye(size)):
            spanning, staying = root.inverse, root.null
        else:
            echelon = column_echelon(clean_product(rows, state.flat))
            spanning, staying = echelon.spanning, echelon.null
        released = state.flat @ spanning
        basis = np.hstack([basis, released])
    design, misfit = product(rows, basis), values - rows @ state.centre
    upper, shift = _least_squares(design, misfit, proper, by_qr)
    squares = np.square(design @ shift - misfit).sum() + np.square(shift[:proper]).sum()
    density = -(squares + (len(values) - released.shape[1]) * LOG_TWO_PI) / 2
    density -= np.log(np.abs(upper.diagonal())).sum()
    link = None
    if linked:
        link = _update_link(shift, divided(np.eye(len(upper)), upper), spanning, staying)
    after = _after_update(state, basis, shift, divided(basis, upper), staying)
    return Update(after, link, float(density), released)


def constrain(state: State, rows: Floats, values: Floats, noise: Floats, linked: bool) -> Update:
    """Add the data `rows @ x = values + noise @ white`, whose noise may be singular or absent."""
    proper = state.root.shape[1]
    echelon = column_echelon(clean_product(rows, state.flat))
    system = np.column_stack([values - rows @ state.centre, rows @ state.root, noise])
    terms = np.abs(rows) @ np.abs(np.column_stack([state.centre, state.root]))
    terms = np.column_stack([terms[:, 0] + np.abs(values), terms[:, 1:], np.abs(noise)])
    # The pivot equations fix the flat coordinates that they see; the rest bind the white ones.
    at_pivots = system[echelon.pivots]
    system = np.delete(system - echelon.basis @ at_pivots, echelon.pivots, axis=0)
    terms = np.delete(terms + np.abs(echelon.basis) @ terms[echelon.pivots], echelon.pivots, axis=0)
    scale = np.linalg.norm(terms[:, 1:], axis=1)
    scale[scale == 0] = 1
    unit = system / scale[:, None]
    turn, upper, order = linalg.qr(unit[:, 1:].T, pivoting=True)
    rank = np.count_nonzero(np.abs(upper.diagonal()) > _DEPENDENT)
    white = linalg.solve_triangular(upper[:rank, :rank], unit[order[:rank], 0], trans="T")
    fixed, free = turn[:, :rank] @ white, turn[:, rank:]
    left = np.abs(system[:, 0] - system[:, 1:] @ fixed)
    if (left > _AGREEING * (terms[:, 0] + terms[:, 1:].sum(axis=1) * np.linalg.norm(white))).any():
        raise InputError("data without noise contradict each other, or what is known exactly")
    shift = np.concatenate([fixed[:proper], at_pivots[:, 0] - at_pivots[:, 1:] @ fixed])
    gain = np.vstack([free[:proper], -at_pivots[:, 1:] @ free])
    released = state.flat @ echelon.spanning
    basis = np.hstack([state.root, released])
    root = basis @ gain
    before = np.linalg.norm(state.root, axis=1) + np.abs(released) @ np.linalg.norm(
        at_pivots[:, 1:], axis=1
    )
    root[np.linalg.norm(root, axis=1) < NOISE_FLOOR * before] = 0
    density = -(white @ white + rank * LOG_TWO_PI) / 2
    density -= np.log(np.abs(upper.diagonal()[:rank]) * scale[order[:rank]]).sum()
    link = _update_link(shift, gain, echelon.spanning, echelon.null) if linked else None
    return Update(_after_update(state, basis, shift, root, echelon.null), link, density, released)
