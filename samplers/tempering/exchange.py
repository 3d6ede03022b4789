"""Parallel tempering, which tunes its own ladder and estimates the partition function."""

import math
import warnings
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError
from mrf.markov.field import MarkovField
from mrf.runtime.executors import Executor
from mrf.runtime.memory import require_memory
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import Pace, run_walkers
from samplers.sites.plans import checked_start, periods_of
from samplers.tempering.ladder import BATCHES, log_ratio, respaced
from samplers.tempering.replicas import ReplicaPlan

# These were all set by trial.
MAX_RUNGS = 256
_HOTTEST_WITH_REAL_NODES = 100.0
_RESPACINGS = 5
_LEAST_TRIPS = 10


class TemperedChain(Chain):
    """A `Chain` of the coldest rung, with what the other rungs showed.

    Attributes
    ----------
    temperatures : ndarray
        The ladder, from the hottest rung to 1.
    swap_rates : ndarray
        The share of swaps accepted between each pair of neighbouring rungs.
    trips : int
        How often a replica came down the whole ladder. Each brings a fresh state.
    log_partition, log_partition_error : float
        The natural log of Z, and its standard error. NaN unless the hottest rung is uniform.
    """

    temperatures: Floats
    swap_rates: Floats
    trips: int
    log_partition: float = math.nan
    log_partition_error: float = math.nan

    def _summary(self) -> list[str]:
        parts = [*super()._summary(), f"{self.temperatures.size} rungs", f"{self.trips:,} trips"]
        if not math.isnan(self.log_partition):
            parts.append(f"log Z {self.log_partition:.6g} +- {self.log_partition_error:.2g}")
        return parts


def _tuned_betas(
    plan: ReplicaPlan, start: Floats | None, least: float, rounds: int, key: int
) -> Floats:
    """Respace a pilot's ladder, and lengthen it until about half of all swaps are accepted."""
    count = max(plan.lanes, 8)
    betas = least + (1 - least) * np.linspace(0, 1, count) ** 2
    length = max(2 * BATCHES, rounds // _RESPACINGS // 2 * 2)
    while True:
        require_memory(16.0 * count * plan.clamped.size, f"{count} replicas", "use samplers.gibbs")
        pilot, pace = plan.replicas(start, betas, length, key), Pace()
        for _ in range(_RESPACINGS):
            pilot.respace(betas, length)
            for take in (pilot.warm_up, pilot.advance):
                for span in pace.spans(length):
                    take(span.stop - span.start)
            tried, rates = betas, pilot.ladder.rejections / length
            betas = respaced(tried, rates, count)
        wanted = min(MAX_RUNGS, max(4, math.ceil(2 * rates.sum()) + 2))
        wanted = -(-wanted // plan.lanes) * plan.lanes
        betas = respaced(tried, rates, wanted)
        if wanted <= 1.3 * count:
            return betas
        count = wanted


def tempering(
    field: MarkovField,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 500,
    thin: int = 1,
    rng: Seed = None,
    start: ArrayLike | None = None,
    keep: str = "draws",
    executor: Executor | None = None,
    hottest: float | None = None,
    rule: str = "gibbs",
) -> TemperedChain:
    """Sample a rugged field by swapping states with hotter copies of it (Geyer, 1991).

    A step is a Gibbs sweep of each rung `exp(-E / T)`, then swaps between neighbouring rungs. A
    pilot run chooses the number of rungs and their temperatures, which then stay fixed, so the
    coldest rung has the exact law. Hot rungs allow the states that tables forbid, at a cost, so
    the chain also crosses between sets of allowed states that one-site moves cannot.

    Parameters
    ----------
    field
        A `MarkovField`.
    draws, chains, burn_in, thin, rng, start, keep, executor
        As for `gibbs`. The pilot's length grows with `burn_in`.
    hottest
        The highest temperature: by default infinite, or 100 for a field with real nodes, whose
        law must still be proper there.
    rule
        How a rung is swept: "gibbs" or, for a discrete field, "block_gibbs".

    Returns
    -------
    TemperedChain

    Raises
    ------
    InputError
        For a `GaussianField`, which has one mode; or unless `hottest` is above 1.

    Warns
    -----
    ConvergenceWarning
        If fewer than ten replicas came down the ladder, or the chains disagree.

    Examples
    --------
    >>> from mrf.markov.spins import ising
    >>> chain = tempering(ising((4, 4), temperature=0.5), rng=0)
    >>> round(chain.log_partition)
    49
    """
    start = checked_start(field, start)
    if not isinstance(field, MarkovField):
        raise InputError("a Gaussian field has one mode; use samplers.multigrid or samplers.direct")
    free = np.isnan(field.clamped)
    if hottest is None:
        least = 0.0 if field.states[free].all() else 1 / _HOTTEST_WITH_REAL_NODES
    elif (least := 1 / checks.positive("hottest", hottest)) >= 1:
        raise InputError(f"hottest must be above 1, not {hottest!r}")
    rounds = checks.count("draws", draws) * checks.count("thin", thin)
    in_blocks = checks.choice("rule", rule, ("gibbs", "block_gibbs")) == "block_gibbs"
    plan, generator = ReplicaPlan(field, in_blocks), np.random.default_rng(rng)
    pilot_rounds = checks.count("burn_in", burn_in, 0) // 2
    betas = _tuned_betas(plan, start, least, pilot_rounds, stream_keys(generator, 1)[0])
    options: dict[str, Any] = {"draws": draws, "chains": chains, "burn_in": burn_in, "thin": thin}
    result, reports = run_walkers(
        partial(plan.replicas, start, betas, rounds), field.shape, "tempering", rng=generator,
        keep=keep, executor=executor, states=field.states, periods=periods_of(field),
        kind=TemperedChain, **options,
    )  # fmt: skip
    chain, ladders = cast(TemperedChain, result), [report["ladder"] for report in reports]
    with np.errstate(divide="ignore"):
        chain.temperatures = 1 / betas
    chain.swap_rates = 1 - np.mean([ladder.rejections for ladder in ladders], axis=0) / rounds
    chain.trips = int(sum(ladder.trips.sum() for ladder in ladders))
    if least == 0 and rounds >= 2 * BATCHES:
        ratio, error = log_ratio(np.concatenate([ladder.bridges for ladder in ladders]))
        uniform = float(np.log(plan.counts).sum())
        chain.log_partition = ratio + uniform - field.constant / field.temperature
        chain.log_partition_error = error
    if chain.trips < _LEAST_TRIPS:
        warnings.warn(
            f"only {chain.trips} replicas came down the ladder of {betas.size} rungs, so the draws "
            "may miss modes; take more draws, or a larger thin",
            ConvergenceWarning,
            stacklevel=2,
        )
    else:
        warn_of(disagreement(chain, field.domain), "take more draws, or a larger thin")
    return chain
