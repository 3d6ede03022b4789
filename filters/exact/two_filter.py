"""The two-filter smoother: each filtered frame, joined to what later frames say about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from filters.core.method import Belief, Estimate
from filters.exact import steps
from filters.exact.belief import ExactBelief, StateMoments, energy_rows, process_noise, whitened
from filters.exact.products import divided
from filters.models.dynamics import Dynamics, transition_of
from filters.models.echelon import clean_product, column_echelon
from filters.models.matrices import as_dense
from filters.models.model import Model
from filters.models.observation import sensor_of
from filters.models.semidefinite import blind_to
from mrf.errors import InputError
from mrf.typing import Floats

# A square-root information pair is one array [rows | values]: rows @ x = values + white noise.


def _frame_pairs(model: Model, frame: int) -> Iterator[Floats]:
    refusal = InputError(
        f"frame {frame}: data without noise have no information pair; leave out two_filter=True"
    )
    if (field := model.coherence[frame]) is not None:
        if field.constraints is not None:
            raise refusal
        root, values = energy_rows(model.states.terms(field, "the coherence"), "the coherence")
        yield np.column_stack([root.rows, values])
    if (seen := model.states.observation(model.observations[frame])) is not None:
        if (white := whitened(sensor_of(seen), ~np.isnan(seen.y))) is None:
            raise refusal
        yield np.column_stack([as_dense(white.rows), white.whitener @ np.nan_to_num(seen.y)])


def _compressed(pair: Floats) -> Floats:
    """The same information in as many rows as it has rank, with its null space kept exact."""
    # rows = basis @ C for the reduced rows C, so only the basis needs a QR factorisation.
    echelon = column_echelon(pair[:, :-1].T)
    rank = len(echelon.pivots)
    factor = steps.triangle(pair[:, [*echelon.pivots, -1]], rank)[:rank]
    return np.column_stack([clean_product(factor[:, :rank], echelon.basis.T), factor[:, rank]])


def _one_frame_back(pair: Floats, dynamics: Dynamics) -> Floats:
    noise = process_noise(dynamics)
    if noise.flat.size:
        pair = clean_product(blind_to(clean_product(pair[:, :-1], noise.flat)), pair)
    rows, count = pair[:, :-1], len(pair)
    moved = clean_product(rows, as_dense(transition_of(dynamics)))
    moved = np.column_stack([moved, pair[:, -1] - rows @ dynamics.offset])
    if not count:
        return moved
    # The equations now carry the dynamics' noise too, and are whitened again.
    upper = steps.triangle(np.vstack([(rows @ noise.root).T, np.eye(count)]), count)
    return clean_product(divided(np.eye(count), upper).T, moved)


def combine_with_future(model: Model, records: Sequence[Belief]) -> Iterator[Estimate]:
    """The smoothed frames, last first."""
    future = np.zeros((0, model.states.size + 1))
    for frame in reversed(range(model.frames)):
        belief = records[frame]
        assert isinstance(belief, ExactBelief)
        rows, values = future[:, :-1], future[:, -1]
        yield StateMoments(
            steps.update(belief.state, rows, values, belief.by_qr, linked=False).state
        )
        if frame:
            future = _compressed(np.vstack([future, *_frame_pairs(model, frame)]))
            future = _one_frame_back(future, model.states.dynamics(model.dynamics[frame - 1]))
