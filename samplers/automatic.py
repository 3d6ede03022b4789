"""Marginals of a discrete field within a budget, by whichever road suits it."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError, TooLargeError
from mrf.markov.field import MarkovField
from mrf.runtime.executors import Executor
from mrf.runtime.streams import stream_keys
from mrf.typing import Bools, Floats, Seed
from samplers.blocks.gibbs import BlockChain, exact_chain, sampled_chain
from samplers.blocks.pilots import sweeps_within
from samplers.blocks.plan import DEFAULT_SECONDS, WORK_A_SECOND, BlockPlan
from samplers.budget import Budget
from samplers.chain import Chain
from samplers.convergence import DISAGREEING_R_HAT, disagreement
from samplers.sites.clusters import potts_form, swendsen_wang
from samplers.sites.one_site import gibbs, metropolis
from samplers.tempering.exchange import tempering

METHODS: dict[str, Callable[..., Chain]] = {
    "gibbs": gibbs,
    "metropolis": metropolis,
    "swendsen_wang": swendsen_wang,
    "tempering": tempering,
    "block_gibbs": lambda field, **options: sampled_chain(BlockPlan(field), **options),
}
_CHAINS = 4  # as Vehtari and others (2021) advise for R-hat

# These were all set by trial.
_UNTHINNED_DRAWS = 1000
_MOST_THINNING = 24  # on a small field, recording a draw costs as much as several sweeps
_DEFAULT_UPDATES = 2e7
_PILOT_SWEEPS = 400
_BURN_IN_SHARE = 1 / 8
_BLOCK_CHAINS = 8  # modes that no block crosses are then still averaged over, and seen
_BLOCK_THINNING = 2  # the marginals of a sweep cost as much as the sweep
_EXACT_DRAWS = 100
_EXACT_SECONDS = 600.0  # for an exact answer that is asked for by name
_TEMPERED_NODES = 2000
_QUICK_MIXING = 4.0  # sweeps; only a field this weakly coupled is trusted to hide no other mode


@dataclass(frozen=True, repr=False, eq=False)
class MarginalEstimate:
    """What `estimate_marginals` found.

    Attributes
    ----------
    marginals : list of arrays
        For each node in flat order, the probability of each state.
    error : float
        The mean over the nodes of a marginal's standard error; 0 if the method is "exact".
    method, sweeps
        With the seed, these repeat the run.
    chain : Chain
        The running moments and diagnostics; for "exact", of `sweeps` independent draws a chain.
    log_partition, log_partition_error : float or None
        The natural log of Z and its standard error, if the method gives them.
    """

    marginals: list[Floats]
    error: float
    method: str
    sweeps: int
    chain: Chain
    log_partition: float | None = None
    log_partition_error: float | None = None

    def __repr__(self) -> str:
        return f"MarginalEstimate({self.method}, {self.sweeps:,} sweeps, error {self.error:.2g})"


def _run(field: MarkovField, method: str, sweeps: int, **options: Any) -> Chain:
    thin, chains = min(-(-sweeps // _UNTHINNED_DRAWS), _MOST_THINNING), _CHAINS
    if method == "block_gibbs":
        thin, chains = _BLOCK_THINNING, _BLOCK_CHAINS
    lengths = {"draws": sweeps // thin, "thin": thin, "burn_in": int(sweeps * _BURN_IN_SHARE)}
    return METHODS[method](field, chains=chains, keep="moments", **lengths, **options)


def _pilot(field: MarkovField, method: str, sweeps: int, **options: Any) -> tuple[Chain, float]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return _run(field, method, sweeps, **options), time.perf_counter() - began


def _slowness(field: MarkovField, method: str, sweeps: int, free: Bools, key: int) -> float:
    """A high autocorrelation time among the free nodes; one that never moved counts as stuck."""
    times = _pilot(field, method, sweeps, rng=key)[0].autocorrelation_time.ravel()[free]
    return float(np.quantile(np.fmin(times, _PILOT_SWEEPS), 0.98)) if times.size else 0.0


def _choose(plan: BlockPlan, key: int) -> str:
    field, free, is_tied = plan.field, plan.free, plan.is_tied
    sweeps = int(np.clip(_DEFAULT_UPDATES / field.size, 40, _PILOT_SWEEPS))
    try:
        slowness = _slowness(field, "gibbs", sweeps, free, key)
    except InputError:  # one-site moves found no allowed state
        return "block_gibbs"
    if slowness <= _QUICK_MIXING:
        return "gibbs"
    if is_tied:
        return "block_gibbs"
    is_large = free.sum() > _TEMPERED_NODES
    if potts_form(field) is not None:
        clustered = _slowness(field, "swendsen_wang", sweeps, free, key)
        if clustered <= _QUICK_MIXING or (is_large and clustered < slowness / 2):
            return "swendsen_wang"
    return "gibbs" if is_large else "tempering"


def _sweeps_within(budget: Budget, field: MarkovField, method: str, **options: Any) -> int:
    """Time ever longer runs, and extend the line through the last two to the deadline."""
    sweeps, spent = 8, _pilot(field, method, 8, **options)[1]
    while True:
        earlier, sweeps = spent, 3 * sweeps
        spent = _pilot(field, method, sweeps, **options)[1]
        if spent > (left := budget.left) / 20:
            fixed = float(np.clip(1.5 * earlier - spent / 2, 0, spent / 2))
            return max(sweeps, int(0.9 * sweeps * (left - fixed) / (spent - fixed)))


def _estimate(chain: Chain, method: str, sweeps: int) -> MarginalEstimate:
    if isinstance(chain, BlockChain):
        errors = chain.marginal_errors.ravel()
    else:
        spreads = np.array([np.sqrt(p * (1 - p)).mean() for p in chain.marginals])
        errors = spreads / np.sqrt(np.nan_to_num(chain.ess.ravel(), nan=np.inf).clip(min=1))
    error = float(np.where(chain.stuck.ravel(), 0.5, errors).mean())  # the most that it can be
    log_z = getattr(chain, "log_partition", math.nan), getattr(chain, "log_partition_error", 0.0)
    known = log_z if np.isfinite(log_z).all() else (None, None)
    return MarginalEstimate(chain.marginals, error, method, sweeps, chain, *known)


def estimate_marginals(
    field: MarkovField,
    seconds: float | None = None,
    *,
    sweeps: int | None = None,
    method: str | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> MarginalEstimate:
    """Find a discrete field's marginals: exactly if there is time, or else from several chains.

    Short pilot runs choose the sampler: Gibbs sweeps or else cluster moves if they forget their
    start within a few sweeps; block moves if forbidden states tie nodes together; and otherwise
    tempering, up to 2,000 free nodes.

    Parameters
    ----------
    seconds
        About how long to take, compilation aside. The number of sweeps then depends on the clock.
        An exact answer comes as soon as it is ready.
    sweeps
        The length of each chain, in place of `seconds`; a sampler is then chosen even for a
        narrow field. By default it follows from the size.
    method
        "exact", "block_gibbs", "gibbs", "metropolis", "swendsen_wang" or "tempering".
    rng, executor
        As in `gibbs`.

    Returns
    -------
    MarginalEstimate

    Raises
    ------
    InputError
        If a node is real, or no allowed state is found.
    TooLargeError
        If the method is "exact" and the field is too wide.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree.
    """
    if not isinstance(field, MarkovField) or not field.is_discrete:
        raise InputError("estimate_marginals needs a MarkovField whose nodes are all discrete")
    if seconds is not None and sweeps is not None:
        raise InputError("give seconds or sweeps, not both")
    budget = Budget(None if seconds is None else checks.positive("seconds", seconds))
    sweeps = None if sweeps is None else checks.count("sweeps", sweeps, 8)
    pilot_key, key = stream_keys(rng, 2)
    options: dict[str, Any] = {"rng": key, "executor": executor}
    if method is None or checks.choice("method", method, ("exact", *METHODS)) == "exact":
        with budget.compiling():
            plan, allowed = BlockPlan(field), _EXACT_SECONDS if method else DEFAULT_SECONDS
            may_be_exact = method or sweeps is None
            whole = plan.whole(WORK_A_SECOND * (seconds or allowed)) if may_be_exact else None
            if method and not whole:
                raise TooLargeError("the field is too wide to solve exactly in time; sample it")
            method = "exact" if whole else _choose(plan, pilot_key)
        if whole:
            sweeps = sweeps or _EXACT_DRAWS
            options |= {"draws": sweeps, "chains": _CHAINS, "burn_in": 0, "thin": 1}
            return _estimate(exact_chain(plan, whole, keep="moments", **options), method, sweeps)
    if seconds is not None and method == "block_gibbs":
        budget = Budget(max(budget.left, seconds / 2))
        sweeps = sweeps_within(budget, BlockPlan(field), _BLOCK_CHAINS, _BURN_IN_SHARE)
    elif seconds is not None:
        with budget.compiling():
            _pilot(field, method, 8, **options)
        budget = Budget(max(budget.left, seconds / 2))  # however long the choice took
        sweeps = _sweeps_within(budget, field, method, **options)
    elif sweeps is None:
        sweeps = int(np.clip(_DEFAULT_UPDATES / field.states.sum(), 1000, 50_000))
        sweeps = max(400, sweeps // 8) if method == "block_gibbs" else sweeps
    chain = _run(field, method, sweeps, **options)
    r_hats = np.nan_to_num(chain.r_hat.ravel(), nan=1.0, posinf=np.inf)
    # The sampler has warned of what no short run explains; here a short run is a fault too.
    disagreeing = np.count_nonzero(r_hats > DISAGREEING_R_HAT)
    if disagreeing and disagreement(chain, field.domain) is None:
        warnings.warn(
            f"the chains disagree at {disagreeing:,} of {field.size:,} nodes (R-hat up to "
            f"{r_hats.max():.3g}), so the marginals are unreliable; give them longer",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _estimate(chain, method, sweeps)
