"""Where chains begin. They go in pairs, and the second starts opposite its twin."""

import numpy as np

from mrf.gaussian.field import GaussianField
from mrf.markov.field import MarkovField
from mrf.markov.ranges import PERIOD, squeezed, wrapped
from mrf.runtime.streams import substream
from mrf.typing import Floats, Ints

_ALWAYS_FACTORED = 10_000  # unknowns, as in the solver
_CYCLES = 3  # of multigrid, which then has nearly forgotten its start


def random_labels(states: Ints, key: int, twin: int | None) -> Ints:
    """A random state of each node, which differs from the twin's wherever it can."""
    rng, counts = np.random.default_rng(key), np.maximum(states, 1)
    if twin is None:
        return rng.integers(counts)
    shifts = 1 + rng.integers(np.maximum(counts - 1, 1))
    return np.asarray((random_labels(states, twin, None) + shifts) % counts)


def random_state(field: MarkovField, key: int, twin: int | None) -> Floats:
    """A random flat state within the nodes' ranges. A potential may still forbid it."""
    rng = np.random.default_rng(substream(key if twin is None else twin, -2))
    values = squeezed(field.ranges, rng.normal(size=field.size) * (1 if twin is None else -1))
    if len(field.ranges):
        periods = field.ranges[:, PERIOD]
        turns = rng.random(field.size) + (twin is not None) / 2
        values = wrapped(field.ranges, np.where(periods > 0, periods * turns, values))
    values = np.where(field.states > 0, random_labels(field.states, key, twin), values)
    return np.where(np.isnan(field.clamped), values, field.clamped)


def random_deviation(field: GaussianField, key: int, twin: int | None) -> Floats:
    """A draw less the mean. Twins cancel, so modes that sweeps cannot move leave the mean right."""
    solver, stream = field.solver, substream(key if twin is None else twin, -2)
    # Not by `solver.method`, whose choice depends on what was asked of the field before.
    is_bordered = solver.dense_rows is not None or bool(field.domain.global_nodes)
    if field.size <= _ALWAYS_FACTORED or (is_bordered and solver.factor_fits()):
        deviation = solver.draw(stream)
    else:
        deviation, no_information = np.zeros((2, field.size))
        for cycle in range(_CYCLES):
            solver.multigrid.cycle(deviation, no_information, substream(stream, cycle))
        deviation = solver.deviation("multigrid", deviation, substream(stream, _CYCLES))
    return deviation if twin is None else -deviation
