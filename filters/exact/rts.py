"""The Rauch-Tung-Striebel pass, in the white coordinates of each frame.

It only composes the maps that the filter's orthogonal transformations left behind, so it inverts
nothing, and a singular prediction is no special case.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from filters.core.method import Belief
from filters.exact.belief import ExactBelief
from filters.exact.steps import State, triangle
from filters.models.echelon import clean_product, column_echelon
from mrf.typing import Floats


def _add_to_root(spread: Floats, noise: Floats) -> Floats:
    both = np.hstack([spread, noise])
    return triangle(both.T, len(both)).T if both.shape[1] > len(both) else both


def backward_states(
    records: Sequence[Belief],
    columns: int = 0,
    add_noise: Callable[[Floats, Floats], Floats] = _add_to_root,
) -> Iterator[State]:
    """The smoothed states, last first.

    `add_noise(spread, noise)` joins independent noise to the deviations from the mean, which
    start as `columns` columns. By default they are a square root, but they may be draws.
    """
    beliefs = [record for record in records if isinstance(record, ExactBelief)]
    last = beliefs[-1].state
    proper, flat = last.root.shape[1], last.flat.shape[1]
    centre, free = np.zeros(proper + flat), np.eye(flat)
    spread = add_noise(np.zeros((proper + flat, columns)), np.eye(proper + flat, proper))
    for belief in reversed(beliefs):
        state = belief.state
        basis = np.hstack([state.root, state.flat])
        directions = clean_product(state.flat, free) if free.size else basis[:, :0]
        yield State(state.centre + basis @ centre, basis @ spread, directions)
        for link in reversed(belief.links or ()):
            after = np.column_stack([centre, spread])
            proper = link.gain.shape[1]
            before = link.gain @ after[:proper]
            if flat := len(link.flat_gain):
                before[-flat:] += link.flat_gain @ after[proper:]
                moved = clean_product(link.flat_gain, free)
                free = column_echelon(np.hstack([moved, link.free])).basis
            else:
                free = np.zeros((0, 0))
            centre, spread = link.offset + before[:, 0], add_noise(before[:, 1:], link.noise)
