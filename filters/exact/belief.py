"""The exact filters' belief about one frame."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from filters.core.method import Belief, Estimate, Memo
from filters.exact import steps
from filters.exact.steps import Link, State, Update
from filters.models.dynamics import Dynamics, noise_key, noise_of, transition_of
from filters.models.echelon import clean_product, column_echelon
from filters.models.matrices import Matrix, as_dense
from filters.models.noise import Noise
from filters.models.observation import Observation, Sensor, observation_by, sensor_of, without_gaps
from filters.models.semidefinite import NOISE_FLOOR, Root, noise_root, square_root, whitener
from mrf.errors import InputError
from mrf.gaussian.terms import Terms
from mrf.linalg.entries import as_sparse, diagonal_matrix
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats, Sparse

_KNOWN_EXACTLY = 1e-13  # a state's std given the others, as a share of its own
_TILT = 1e-6  # of the information: far above rounding


class StateMoments(Estimate):
    """The moments of a `State`."""

    def __init__(self, state: State) -> None:
        self.state = state

    @cached_property
    def _free(self) -> Bools:
        return np.asarray(self.state.flat.any(axis=1))

    @property
    def mean(self) -> Floats:
        return np.where(self._free, np.nan, self.state.centre)

    @property
    def variance(self) -> Floats:
        return np.where(self._free, np.nan, np.einsum("ij,ij->i", self.state.root, self.state.root))

    def covariance(self) -> Floats:
        return np.where(
            self._free | self._free[:, None], np.nan, self.state.root @ self.state.root.T
        )

    def combined(self, rows: Sparse) -> "StateMoments":
        centre, root, flat = self.state.centre, self.state.root, self.state.flat
        flat = clean_product(rows, flat) if flat.size else np.zeros((rows.shape[0], 0))
        return StateMoments(State(rows @ centre, rows @ root, flat))


@dataclass(frozen=True)
class Whitened:
    """A sensor as rows with white noise."""

    whitener: Matrix
    rows: Matrix
    log_jacobian: float

    @cached_property
    def colour(self) -> Matrix:
        """Takes white values back to measured ones."""
        if sparse.issparse(self.whitener):
            return diagonal_matrix(1 / self.whitener.diagonal())
        turn, upper = np.linalg.qr(self.whitener.T)
        return linalg.solve_triangular(upper, turn.T).T


def whitened(sensor: Sensor, seen: Bools) -> Whitened | None:
    """None if some entries have no variance."""
    noise = sensor.noise
    if noise.is_diagonal:
        if not noise.values.all():
            return None
        weights = np.sqrt(noise.values if noise.is_precision else 1 / noise.values)
        white = diagonal_matrix(weights)
        jacobian = float(np.log(weights).sum())
        return Whitened(white, white @ sensor.matrix, jacobian)
    if (white := whitener(noise, seen)) is None:
        return None
    (upper,) = linalg.qr(white.T, mode="r")
    rows = white @ sensor.matrix
    rows[np.abs(rows) < NOISE_FLOOR * (np.abs(white) @ abs(sensor.matrix))] = 0
    return Whitened(white, rows, float(np.log(np.abs(upper.diagonal())).sum()))


def energy_rows(terms: Terms, name: str) -> tuple[Root, Floats]:
    """Rows and values whose squared misfit is twice the energy."""
    root = square_root(as_dense(terms.precision), f"the precision of {name}")
    sizes = np.abs(terms.information) + np.sqrt(terms.precision.diagonal())
    if (np.abs(terms.information @ root.null) > _TILT * (sizes @ np.abs(root.null))).any():
        raise InputError(
            f"{name} has information along a direction without precision, so its energy has no "
            "minimum; its information must be its precision times some mean"
        )
    return root, terms.information @ root.inverse


def _observe(state: State, seen: Observation, memo: Memo, by_qr: bool, linked: bool) -> Update:
    """Update, with the density of the contrasts that are free of the flat directions."""
    sensor, present = sensor_of(seen), ~np.isnan(seen.y)
    key = sensor if present.all() else seen
    white = memo.get("sensor", key, lambda: whitened(sensor, present))
    if white is None:
        rows, noise = as_dense(sensor.matrix), noise_root(sensor.noise, "the observation").rows.T
        result = steps.constrain(state, rows, seen.y, noise, linked)
        change = steps.log_volume(rows @ result.released)
    else:
        values = white.whitener @ np.where(present, seen.y, 0)
        result = steps.update(state, white.rows, values, by_qr, linked)
        change = white.log_jacobian
        if result.released.size:
            change += steps.log_volume(white.colour @ (white.rows @ result.released))
    return replace(result, log_density=result.log_density + change)


def process_noise(dynamics: Dynamics) -> State:
    """The law of w. With B it is that of an unknown w whose B w is observed to be zero."""
    noise: Noise = noise_of(dynamics)
    if dynamics.B is not None:
        seen = observation_by(Sensor(dynamics.B, noise), np.zeros(noise.size))
        unknown, present = State.unknown(dynamics.size), without_gaps(seen)
        return unknown if present is None else _observe(unknown, present, Memo(), True, False).state
    root, zero = noise_root(noise, "the dynamics"), np.zeros(noise.size)
    if noise.is_precision:
        return State(zero, root.inverse, root.null)
    return State(zero, root.rows.T, np.zeros((noise.size, 0)))


def _process_covariance(dynamics: Dynamics) -> Floats | None:
    """The covariance of w, unless it has a direction without information."""
    if dynamics.B is None and not noise_of(dynamics).is_precision:
        covariance = noise_of(dynamics).dense()
        if steps.cholesky(covariance.copy())[1] > 0:
            return covariance
    noise = process_noise(dynamics)
    return None if noise.flat.size else noise.root @ noise.root.T


class ExactBelief(StateMoments, Belief):
    """`links` lead back to the last frame's belief; they are kept only for smoothing."""

    def __init__(
        self,
        state: State,
        by_qr: bool,
        memo: Memo,
        links: tuple[Link, ...] | None = None,
        log_density: float = 0.0,
    ) -> None:
        super().__init__(state)
        self.by_qr, self.memo, self.links, self.log_density = by_qr, memo, links, log_density

    @classmethod
    def start(cls, initial: Terms, by_qr: bool, smoothing: bool) -> "ExactBelief":
        root, values = energy_rows(initial, "initial")
        state = State(root.inverse @ values, root.inverse, root.null)
        if initial.constraints is not None:
            state = _constrained(state, initial, linked=False).state
        return cls(state, by_qr, Memo(), () if smoothing else None)

    def predict(self, dynamics: Dynamics) -> "ExactBelief":
        key, linked = noise_key(dynamics), self.links is not None
        motion = (self.state, transition_of(dynamics), dynamics.offset)
        if not (self.by_qr or linked or self.state.flat.size):
            added = self.memo.get("covariance", key, lambda: _process_covariance(dynamics))
            if added is not None and (state := steps.predict_by_sum(*motion, added)) is not None:
                return ExactBelief(state, self.by_qr, self.memo)
        noise = self.memo.get("noise", key, lambda: process_noise(dynamics))
        state, link = steps.predict(*motion, noise, linked)
        return ExactBelief(state, self.by_qr, self.memo, None if link is None else (link,))

    def update(self, observation: Observation | None, coherence: Terms | None) -> "ExactBelief":
        state, linked, updates, density = self.state, self.links is not None, [], 0.0
        if coherence is not None:
            root, values = self.memo.get(
                "coherence", coherence, lambda: energy_rows(coherence, "the coherence")
            )
            updates.append(steps.update(state, root.rows, values, self.by_qr, linked, root))
            if coherence.constraints is not None:
                updates.append(_constrained(updates[-1].state, coherence, linked))
            state = updates[-1].state
        if observation is not None:
            updates.append(_observe(state, observation, self.memo, self.by_qr, linked))
            state, density = updates[-1].state, updates[-1].log_density
        links = self.links
        if links is not None:
            links += tuple(update.link for update in updates if update.link is not None)
        return ExactBelief(state, self.by_qr, self.memo, links, density)

    def log_likelihood(self) -> float:
        return float(self.log_density)

    @serial_blas()
    def terms(self) -> Terms:
        state, echelon = self.state, column_echelon(self.state.flat)
        size = len(state.centre)
        # Contrasts of the states that no flat direction moves.
        contrasts = np.eye(size)
        contrasts[:, echelon.pivots] -= echelon.basis
        contrasts = np.delete(contrasts, echelon.pivots, axis=0)
        scale = np.linalg.norm(np.abs(contrasts) @ np.abs(state.root), axis=1)
        contrasts /= np.where(scale > 0, scale, 1)[:, None]
        upper, order = linalg.qr((contrasts @ state.root).T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(upper.diagonal()) > _KNOWN_EXACTLY)
        rows = linalg.solve_triangular(upper[:rank, :rank], contrasts[order[:rank]], trans="T")
        exact = contrasts[order[rank:]] - upper[:rank, rank:].T @ rows
        exact[np.abs(exact) < NOISE_FLOOR * np.abs(contrasts).sum(axis=0)] = 0
        constraints = (as_sparse(exact), exact @ state.centre) if len(exact) else None
        return Terms(as_sparse(rows.T @ rows), rows.T @ (rows @ state.centre), constraints)


def _constrained(state: State, terms: Terms, linked: bool) -> Update:
    assert terms.constraints is not None
    rows, values = terms.constraints
    return steps.constrain(state, as_dense(rows), values, np.zeros((len(values), 0)), linked)
