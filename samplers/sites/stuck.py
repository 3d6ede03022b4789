"""Find the discrete nodes that stand still because the moves fail, not because the model says so.

Chains that froze in one mode agree perfectly, so R-hat cannot tell.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf.errors import InputError
from mrf.markov.clique_terms import TableTerm
from mrf.markov.field import MarkovField
from mrf.runtime.streams import substream
from mrf.typing import Bools, Floats, Ints
from samplers.chain import Chain, shares
from samplers.driver import Walker

_FEWEST_STEPS = 40  # in a shorter chain any node may stand still
_SCOUT_STEPS = 30  # to settle, and as many again in which a node must hold its state
_MOST_LABELS, _RANDOM_SCOUTS = 4, 2
_SCOUTS_SHARE, _FREE_UPDATES = 0.2, 3e6  # scouts cost this share of the run, or some 50 ms
_RARE_SHARE, _RARE_STEPS = 0.02, 100  # a state that the chains held for less is one they missed
_NEGLIGIBLE_ENERGY = 7.0  # a mode so much higher has a thousandth of the weight
_GLANCED_NODES = 1000
_MOST_ROUNDS = 200  # of pruning, each of which passes on what is pinned by one clique


def _hard_tables(field: MarkovField) -> Iterator[tuple[Ints, Bools]]:
    for term in field.terms:
        if isinstance(term, TableTerm) and not (allowed := np.isfinite(term.tables)).all():
            yield term.cliques, np.broadcast_to(allowed, (len(term.cliques), *allowed.shape[1:]))


def _supported(field: MarkovField, possible: Bools) -> Bools:
    """The states, node after node, that every table allows beside `possible` ones of the others."""
    offsets, supported = np.cumsum(field.states) - field.states, np.ones(possible.size, np.bool_)
    for cliques, allowed in _hard_tables(field):
        axes = range(1, allowed.ndim)
        places = [offsets[cliques[:, k - 1], None] + np.arange(allowed.shape[k]) for k in axes]
        for axis, own in enumerate(places, 1):
            left, others = allowed, tuple(k for k in axes if k != axis)
            for other in others:
                shape = [len(cliques), *(-1 if k == other else 1 for k in axes)]
                left = left & possible[places[other - 1]].reshape(shape)
            supported[own[~left.any(axis=others)]] = False
    return supported


def _locked(field: MarkovField, chain: Chain, lasts: Sequence[NDArray[Any]], tied: Ints) -> Ints:
    """The `tied` nodes that never moved, as their neighbours forbid what the model may allow."""
    still: Ints = tied[shares(chain, tied, lasts[0][tied]) == 1]
    if not still.size:
        return still
    owners = np.repeat(np.arange(field.size), field.states)
    labels = np.arange(owners.size) - (np.cumsum(field.states) - field.states)[owners]

    def has_choice(possible: Bools) -> Bools:
        return np.asarray(np.bincount(owners[possible], minlength=field.size)[still] > 1)

    possible = np.isnan(field.clamped[owners]) | (field.clamped[owners] == labels)
    for _ in range(_MOST_ROUNDS):
        before, possible = possible, possible & _supported(field, possible)
        if (before == possible).all():
            break
    can_move = [has_choice(_supported(field, last[owners] == labels)) for last in lasts]
    return np.asarray(still[has_choice(possible) & ~np.any(can_move, axis=0)])


def _scout_starts(field: MarkovField, last: NDArray[Any]) -> Iterator[Floats | None]:
    """All nodes alike, as the modes of a cold field are; and None for a random start."""
    changes = np.isnan(field.clamped) & (field.states > 0)
    for label in range(min(field.states.max(), _MOST_LABELS)):
        yield np.where(changes, np.minimum(label, field.states - 1), last).astype(np.float64)
    yield from [None] * _RANDOM_SCOUTS


def _outflanked(
    field: MarkovField,
    chain: Chain,
    lasts: Sequence[NDArray[Any]],
    begin: Callable[[Floats | None, int], Walker],
    steps: int,
    key: int,
) -> Ints:
    """The nodes that short chains from other starts hold in a state that `chain` all but missed.

    Only scouts whose energy is about as low as the chains' count. The chains recorded `steps`
    steps in all, and ended at `lasts`.
    """
    free = np.flatnonzero(np.isnan(field.clamped) & (field.states > 1))
    found = np.zeros(0, np.int64)
    some = free[:: 1 + free.size // _GLANCED_NODES]
    if not free.size or shares(chain, some, lasts[0][some]).max() < 1 - 5 * _RARE_SHARE:
        return found
    scouts = int(max(_SCOUTS_SHARE * steps, _FREE_UPDATES / field.size) / (2 * _SCOUT_STEPS))
    for number, start in zip(range(scouts), _scout_starts(field, lasts[0]), strict=False):
        try:
            scout = begin(start, substream(key, number))
            scout.warm_up(_SCOUT_STEPS)
            held, visited = free, [scout.read().copy()]
            for step in range(_SCOUT_STEPS):
                scout.advance(1)
                state = scout.read()
                held = held[state[held] == visited[0][held]]
                visited += [state.copy()] if step % 10 == 9 else []
        except InputError:  # a forbidden start
            continue
        held = held[state[held] != lasts[0][held]]
        held = held[shares(chain, held, state[held]) < min(_RARE_SHARE, _RARE_STEPS / steps)]
        # In a large field a few nodes always linger in a rare state.
        if held.size > _RARE_SHARE * free.size and (
            field.energy(visited).min() < field.energy(lasts).max() + _NEGLIGIBLE_ENERGY
        ):
            return np.asarray(held)
    return found


def mark_stuck(
    field: MarkovField,
    chain: Chain,
    reports: Sequence[dict[str, Any]],
    begin: Callable[[Floats | None, int], Walker],
    steps: int,
    tied: Ints | None = None,
) -> None:
    """Fill `chain.stuck`, for chains that each recorded `steps` steps.

    `begin(start, key)` gives another chain of the same moves. `tied` are the nodes that forbidden
    states may keep those moves from ever freeing.
    """
    if steps < _FEWEST_STEPS or not field.states.any():
        return
    lasts, key = [report["last"] for report in reports], substream(reports[0]["key"], -4)
    if tied is not None and tied.size:
        chain.stuck.flat[_locked(field, chain, lasts, tied)] = True
    if not chain.stuck.any():
        chain.stuck.flat[_outflanked(field, chain, lasts, begin, steps * len(lasts), key)] = True
