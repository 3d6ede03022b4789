"""Look for a field's least energy: simulated annealing and iterated conditional modes."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError
from mrf.markov.clique_terms import TableTerm
from mrf.markov.field import MarkovField
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.blocks.plan import BlockPlan
from samplers.blocks.sweeps import BlockSweeper
from samplers.chain import Chain
from samplers.driver import state_type
from samplers.schedules import geometric_schedule
from samplers.sites.plans import Field, checked_start, periods_of, plan_for, states_of
from samplers.sites.sweeper import GIBBS, GREEDY, METROPOLIS

_RULES = {"gibbs": GIBBS, "metropolis": METROPOLIS}
_DEFAULT_SWEEPS = 1000  # set by trial
_COOLING = 200.0  # the first temperature over the last; set by trial
_SETTLED = 1e-13  # a relative fall in energy of a few hundred rounding units


@dataclass(frozen=True, repr=False, eq=False)
class Annealing:
    """What `anneal` found. States have the field's shape.

    Attributes
    ----------
    best, energy
        The state of least energy seen after any sweep, and `field.energy(best)`.
    last
        The state after the last sweep.
    vote
        Each discrete node's most frequent state over the last sweeps, and each real node's mean.
    temperatures, energies
        For each sweep, its temperature and the energy after it.
    """

    best: NDArray[Any]
    energy: float
    last: NDArray[Any]
    vote: NDArray[Any]
    temperatures: Floats
    energies: Floats

    def __repr__(self) -> str:
        return (
            f"Annealing({self.energies.size:,} sweeps of shape {self.best.shape}, "
            f"least energy {self.energy:.6g} after sweep {self.energies.argmin() + 1:,})"
        )


def free_temperature(field: Field) -> float:
    """A temperature at which a typical node is nearly free."""
    spans = np.zeros(field.size)
    terms, divisor = (field.terms, field.temperature) if isinstance(field, MarkovField) else ((), 1)
    for term in terms:
        if isinstance(term, TableTerm):
            tables = np.ma.masked_invalid(term.tables.reshape(len(term.tables), -1))
            each = abs(term.weights) * tables.ptp(axis=1).filled(0) / divisor
            spans += np.bincount(
                term.cliques.ravel(), each.repeat(term.cliques.shape[1]), field.size
            )
    return float(spans[spans > 0].mean()) / 2 if spans.any() else 2.0


def _default_schedule(field: Field) -> Floats:
    hot = free_temperature(field)
    return geometric_schedule(hot, hot / _COOLING, _DEFAULT_SWEEPS)


def anneal(
    field: Field,
    schedule: ArrayLike | None = None,
    *,
    rule: str = "gibbs",
    votes: int = 10,
    start: ArrayLike | None = None,
    rng: Seed = None,
) -> Annealing:
    """Sweep under the law `exp(-E / T)` while T falls (Kirkpatrick and others, 1983).

    Parameters
    ----------
    field
        A `MarkovField` or a `GaussianField`.
    schedule
        A temperature for each sweep, such as `logarithmic_schedule` or `geometric_schedule`.
        By default 1,000 geometric steps, scaled to the field's tables.
    rule
        "gibbs", "metropolis" or, for a discrete field, "block_gibbs".
    votes
        The number of last sweeps that vote.
    start, rng
        As for `gibbs`.

    Returns
    -------
    Annealing
        Nothing guarantees that `best` is the global minimum; try several seeds.

    Raises
    ------
    InputError
        If a temperature is not above zero, or the rule does not suit the field.

    Examples
    --------
    >>> from mrf.markov.spins import ising
    >>> anneal(ising((4, 4), bias=0.1), rng=0).best.min().item()
    1
    """
    start = checked_start(field, start)
    rule = checks.choice("rule", rule, (*_RULES, "block_gibbs"))
    votes = checks.count("votes", votes)
    temperatures = checks.floats(
        "schedule", _default_schedule(field) if schedule is None else schedule
    )
    if temperatures.ndim != 1 or not temperatures.size or temperatures.min() <= 0:
        raise InputError("schedule must be a list of temperatures above zero, one for each sweep")
    (key,) = stream_keys(rng, 1)
    sweeper = (
        plan_for(field, _RULES[rule], start).sweeper(_RULES[rule], start, key)
        if rule in _RULES
        else BlockSweeper(BlockPlan(field), start, key)
    )
    dtype, states = state_type(states_of(field)), states_of(field)
    energies, least, voters = np.empty(temperatures.size), np.inf, []
    best = sweeper.read().astype(dtype)
    with progress("annealing", temperatures.size) as advance:
        for sweep, temperature in enumerate(temperatures):
            sweeper.set_beta(1 / temperature)
            sweeper.warm_up(1)
            energies[sweep] = sweeper.energy()
            if energies[sweep] < least:
                best, least = sweeper.read().astype(dtype), energies[sweep]
            if sweep >= temperatures.size - votes:
                voters.append(sweeper.read().astype(dtype).reshape(field.shape))
            advance(1)
    periods = periods_of(field)
    window = Chain(np.array([voters]), "anneal", states=states, periods=periods)
    vote = window.mean if states is None else window.marginal_modes.astype(dtype)
    energy = float(field.energy(best))
    energies += energy - least  # a sweeper's energy may lack a constant
    return Annealing(best.reshape(field.shape), energy, voters[-1], vote, temperatures, energies)


def iterated_modes(
    field: Field, start: ArrayLike | None = None, *, max_sweeps: int = 1000, rng: Seed = None
) -> NDArray[Any]:
    """Move each node in turn to its best value given the rest, until none moves (Besag, 1986).

    The result is a local minimum near `start`, which is a random allowed state by default.

    Parameters
    ----------
    field : MarkovField or GaussianField
    start : array, optional
    max_sweeps : int
    rng : seed or generator

    Returns
    -------
    array
        The state of each node.

    Raises
    ------
    InputError
        If `start` does not suit the field.

    Warns
    -----
    ConvergenceWarning
        If the energy still falls after `max_sweeps`.
    """
    start = checked_start(field, start)
    sweeper = plan_for(field, GREEDY, start).sweeper(GREEDY, start, stream_keys(rng, 1)[0])
    states = states_of(field)
    discrete = np.zeros(field.size, bool) if states is None else states > 0
    for _ in range(checks.count("max_sweeps", max_sweeps)):
        state, energy = sweeper.read().copy(), sweeper.energy()
        sweeper.advance(1)
        is_level = energy - sweeper.energy() <= _SETTLED * abs(energy)
        if is_level and (state == sweeper.read())[discrete].all():
            break
    else:
        message = f"the energy still falls after {max_sweeps:,} sweeps; raise max_sweeps"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return sweeper.read().astype(state_type(states)).reshape(field.shape)
