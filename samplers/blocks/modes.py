"""The most probable state of a discrete field."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf import checks
from mrf.markov.field import MarkovField
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.annealing import free_temperature
from samplers.blocks.elimination import MINIMISE
from samplers.blocks.expansion import expanded_state
from samplers.blocks.plan import DEFAULT_SECONDS, WORK_A_SECOND, BlockPlan
from samplers.blocks.supports import Supports
from samplers.blocks.sweeps import BlockSweeper
from samplers.blocks.whole import Elimination, IndependentDraws
from samplers.budget import Budget
from samplers.driver import state_type
from samplers.sites.plans import plan_for
from samplers.sites.sweeper import GIBBS

# These were all set by trial.
_LEAST_RUNS, _MOST_RUNS = 2, 24  # if no time is given
_DEFAULT_ENTRIES = 50_000  # of those runs times the states of all nodes
_FIRST_SWEEPS = 8  # of a run of block moves; runs lengthen as they go on
_SITE_SWEEPS = 10  # that take about as long as one of blocks
_COOLING = 5.0  # a run's first temperature over its last
_HOTTER, _COLDER = 1.6, 0.8
_FUSION_BITS = 14.0
_LAW = (1.0, math.inf)


@dataclass(frozen=True, repr=False, eq=False)
class BestState:
    """What `best_state` found.

    Attributes
    ----------
    state, energy
        The state, in the field's shape, and `field.energy(state)`.
    is_exact : bool
        Whether it is proved that no state has less energy.
    runs : int
        How many annealing runs were made.
    """

    state: NDArray[Any]
    energy: float
    is_exact: bool
    runs: int

    def __repr__(self) -> str:
        how = "exact" if self.is_exact else f"not proved, after {self.runs:,} runs"
        return f"BestState(of shape {self.state.shape}, energy {self.energy:.8g}, {how})"


def _descend(sweeper: BlockSweeper, budget: Budget) -> float:
    """Minimise over blocks until a sweep gains nothing; give the energy."""
    before, energy = math.inf, sweeper.energy()
    while energy < before and (before == math.inf or budget.left > 0):
        sweeper.sweep(sweeper.state, _LAW, MINIMISE)
        before, energy = energy, sweeper.energy()
    return energy


def _fused(plan: BlockPlan, best: Floats, other: Floats, rng: np.random.Generator) -> Floats:
    """The best of both, node by node: a fusion move (Lempitsky and others, 2010)."""
    pairs = np.column_stack([best, other]).astype(np.int64)
    kept = np.column_stack([np.ones(best.size, np.bool_), best != other])
    narrow = plan.narrowed(Supports.of(kept.sum(axis=1), pairs[kept]))
    sweeper = BlockSweeper(narrow, min(best, other, key=plan.field.energy), 0)
    sweeper.sweep(sweeper.state, _LAW, MINIMISE, narrow.cover(_FUSION_BITS, rng))
    return sweeper.state


def _search(plan: BlockPlan, budget: Budget, rng: np.random.Generator) -> tuple[Floats, int]:
    """Reheat and cool again and again, and fuse each result with the best; count the runs."""
    most: float = math.inf
    with budget.compiling():
        blocks = BlockSweeper(plan, None, stream_keys(rng, 1)[0])
        expanded = expanded_state(plan, budget)
        if budget.left == math.inf:
            runs = min(_MOST_RUNS, _DEFAULT_ENTRIES // plan.supports.states.size)
            most = runs if expanded is not None else max(runs, _LEAST_RUNS)
        if expanded is not None:
            blocks.state = expanded
            if not most:
                return expanded, 0
        energy, best = _descend(blocks, budget), blocks.state.copy()
        sites = None if plan.is_tied else plan_for(plan.field, GIBBS, best)
    hottest, run = free_temperature(plan.field), 0
    hot = hottest / 2
    with progress("annealing") as advance:
        while budget.left > 0 and run < most:
            sweeper: Any = blocks
            sweeps = _FIRST_SWEEPS * (1 + math.isqrt(run))
            if sites is not None and run % 2 == 0:
                sweeper = sites.sweeper(GIBBS, blocks.state, stream_keys(rng, 1)[0])
                sweeps *= _SITE_SWEEPS
            for temperature in np.geomspace(hot, hot / _COOLING, sweeps):
                if budget.left > 0:
                    sweeper.set_beta(1 / temperature)
                    sweeper.advance(1)
            blocks.state = sweeper.read().astype(np.float64).ravel()
            before, energy = energy, _descend(blocks, budget)
            # Keep just hot enough that most runs leave the valley in which they began.
            is_back = math.isclose(before, energy, rel_tol=1e-12)
            hot = min(hottest, hot * (_HOTTER if is_back else _COLDER))
            best, run = _fused(plan, best, blocks.state, rng), run + 1
            advance(1)
    return best, run


def best_state(field: MarkovField, seconds: float | None = None, *, rng: Seed = None) -> BestState:
    """Find a discrete field's state of least energy: the maximum a posteriori.

    It is exact, by max-product elimination, if the field is narrow enough for the time. Otherwise
    runs of annealing, by block and one-site moves, each end in a descent over blocks and are fused
    with the best state so far. If the pair tables are metrics, as Potts's are, the search begins
    with expansion moves, by graph cuts.

    Parameters
    ----------
    field
        A `MarkovField` whose nodes are all discrete.
    seconds
        About how long to search, compilation aside. Without it there are up to 24 runs, fewer on
        a large field, and the result follows from `rng` alone.

    Returns
    -------
    BestState
        Unless it `is_exact`, a state of less energy may exist.

    Raises
    ------
    InputError
        If a node is real, or no allowed state is found.

    Examples
    --------
    >>> from mrf.markov.spins import ising
    >>> best_state(ising((4, 4), bias=0.1))
    BestState(of shape (4, 4), energy -25.6, exact)
    """
    budget = Budget(None if seconds is None else checks.positive("seconds", seconds))
    with budget.compiling():
        plan = BlockPlan(field)
        whole = plan.whole(WORK_A_SECOND * (seconds or DEFAULT_SECONDS))
    if whole:
        state, runs = IndependentDraws(Elimination(plan, whole, MINIMISE), 0).read(), 0
    else:
        state, runs = _search(plan, budget, np.random.default_rng(rng))
    state = state.astype(state_type(field.states)).reshape(field.shape)
    return BestState(state, float(field.energy(state)), whole is not None, runs)
