"""Block Gibbs sampling of any discrete field."""

import math
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mrf import checks
from mrf.markov.field import MarkovField
from mrf.runtime.executors import Executor
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.blocks.pilots import shape_blocks
from samplers.blocks.plan import BlockPlan, Cover
from samplers.blocks.sweeps import BlockSweeper
from samplers.blocks.whole import Elimination, IndependentDraws
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import run_walkers
from samplers.sites.plans import checked_start
from samplers.sites.stuck import mark_stuck

# The work that an exact answer may take. These were set by trial.
_LEAST_WORK = 5e7  # a tenth of a second
_WORK_A_VISIT = 1000  # about what a sweep spends on a node


class BlockChain(Chain):
    """A `Chain` whose `marginals` are averages of exact conditional laws, and not of draws.

    Attributes
    ----------
    is_exact : bool
        Whether one block held the field. Then the draws are independent and the marginals exact.
    marginal_errors : ndarray
        For each node, the mean standard error of its marginal, from the spread of half chains.
    log_partition : float
        The natural log of Z if `is_exact`, and otherwise NaN.
    """

    is_exact: bool = False
    marginal_errors: Floats
    log_partition: float = math.nan

    def _summary(self) -> list[str]:
        return super()._summary() + [f"exact, log Z {self.log_partition:.6g}"] * self.is_exact


class _Averager(BlockSweeper):
    """Sums the conditional laws of every recorded sweep, over each half of the draws."""

    def __init__(
        self, plan: BlockPlan, start: Floats | None, draws: int, thin: int, *keys: Any
    ) -> None:
        super().__init__(plan, start, *keys)
        self.draws, self.thin, self.steps = draws, thin, 0
        self.sums = np.zeros((min(2, draws), plan.supports.states.size))

    def warm_up(self, steps: int) -> None:
        super().advance(steps)

    def advance(self, steps: int) -> None:
        for step in range(self.steps, self.steps + steps):
            draw, skipped = divmod(step, self.thin)
            sums = self.sums[2 * draw // self.draws] if skipped == self.thin - 1 else None
            self.sweep(self.state, (1.0, math.inf), sums=sums)
        self.steps += steps

    def report(self) -> dict[str, Any]:
        return {"sums": self.sums}


def exact_chain(plan: BlockPlan, whole: Cover, **options: Any) -> BlockChain:
    """Independent draws, with the exact marginals and log Z."""
    field, solved = plan.field, Elimination(plan, whole)
    options["executor"] = None  # sending the messages would take longer than drawing
    result, _ = run_walkers(
        partial(IndependentDraws, solved), field.shape, "block_gibbs",
        states=field.states, kind=BlockChain, **options,
    )  # fmt: skip
    chain = cast(BlockChain, result)
    chain.is_exact, chain.log_partition = True, -solved.energy
    chain.marginals, chain.marginal_errors = solved.marginals(), np.zeros(field.shape)
    return chain


def sampled_chain(plan: BlockPlan, start: Floats | None = None, **options: Any) -> BlockChain:
    """Chains of block sweeps, which warn if they disagree. The pilots follow from `burn_in`."""
    field, draws, thin = plan.field, options["draws"], options["thin"]
    options["rng"] = np.random.default_rng(options["rng"])
    shape_blocks(plan, start, options["burn_in"], stream_keys(options["rng"], 1)[0])
    result, reports = run_walkers(
        partial(_Averager, plan, start, draws, thin), field.shape, "block_gibbs",
        states=field.states, kind=BlockChain, paired=True, **options,
    )  # fmt: skip
    chain = cast(BlockChain, result)
    sums = np.concatenate([report["sums"] for report in reports])
    chain.marginals = plan.marginals(sums.sum(axis=0))
    chain.marginal_errors = _standard_errors(plan, sums).reshape(field.shape)
    mark_stuck(field, chain, reports, partial(BlockSweeper, plan), draws * thin)
    advice = "take more draws or a larger table_size, or use tempering"
    warn_of(disagreement(chain, field.domain), advice, stacklevel=3)
    return chain


def _standard_errors(plan: BlockPlan, sums: NDArray[Any]) -> Floats:
    starts, counts, _ = plan.supports
    with np.errstate(invalid="ignore"):
        shares = sums / np.add.reduceat(sums, starts, axis=1).repeat(counts, axis=1)
        errors = np.sqrt(shares.var(axis=0) / np.float64(len(sums) - 1))
    return np.where(plan.free, np.add.reduceat(errors, starts) / counts, 0.0)


def block_gibbs(
    field: MarkovField,
    draws: int = 1000,
    *,
    chains: int = 4,
    burn_in: int = 100,
    thin: int = 1,
    rng: Seed = None,
    start: ArrayLike | None = None,
    keep: str = "draws",
    executor: Executor | None = None,
    table_size: int | None = None,
) -> BlockChain:
    """Sample a discrete field by drawing large subgraphs of low width exactly, given the rest.

    This is blocking Gibbs (Jensen, Kjaerulff and Kong, 1995), which crosses the deterministic
    factors that freeze one-site moves. Impossible states are pruned first. A sweep draws, by
    bucket elimination, each of a few random blocks that between them hold every free node. If one
    block can hold them all, for about the work of the run that was asked for, the answer is exact.

    Parameters
    ----------
    field
        A `MarkovField` whose nodes are all discrete.
    draws, chains, burn_in, thin, rng, start, keep, executor
        As for `gibbs`. Pilot chains, whose length grows with `burn_in`, shape the blocks: these
        leave out nodes that are nearly certain, and hold those that change mode only together.
    table_size
        The most entries in a table of the elimination. Larger blocks mix in fewer and slower
        sweeps. By default, sizes from 512 to 32,768 are mixed.

    Returns
    -------
    BlockChain
        Its `marginals` are Rao-Blackwellised; its other statistics are those of the draws.

    Raises
    ------
    InputError
        If a node is real, no allowed state is found, or `start` is forbidden and is needed.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree.

    Examples
    --------
    >>> from mrf.markov.spins import ising
    >>> chain = block_gibbs(ising((4, 4), temperature=0.5), rng=0)
    >>> chain.is_exact, round(chain.log_partition, 3), chain.marginals[0].round(6).tolist()
    (True, 48.695, [0.5, 0.5])
    """
    first = checked_start(field, start)
    plan = BlockPlan(field, None if table_size is None else checks.count("table_size", table_size))
    sweeps = checks.count("draws", draws) * checks.count("thin", thin)
    sweeps = checks.count("chains", chains) * (sweeps + checks.count("burn_in", burn_in, 0))
    options: dict[str, Any] = {"draws": draws, "chains": chains, "burn_in": burn_in, "thin": thin}
    options |= {"rng": rng, "keep": keep, "executor": executor}
    whole = plan.whole(_LEAST_WORK + _WORK_A_VISIT * float(sweeps * plan.free.sum()))
    return exact_chain(plan, whole, **options) if whole else sampled_chain(plan, first, **options)
