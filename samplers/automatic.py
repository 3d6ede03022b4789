"""Marginals of a discrete field within a budget, by whichever sampler suits it."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError
from mrf.markov.field import MarkovField
from mrf.runtime.executors import Executor
from mrf.runtime.streams import stream_keys
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.sites.clusters import potts_form, swendsen_wang
from samplers.sites.one_site import gibbs, metropolis
from samplers.tempering.exchange import tempering

METHODS: dict[str, Callable[..., Chain]] = {
    "gibbs": gibbs,
    "metropolis": metropolis,
    "swendsen_wang": swendsen_wang,
    "tempering": tempering,
}
_CHAINS = 4  # as Vehtari and others (2021) advise for R-hat
_DISAGREEING_R_HAT = 1.1  # the threshold of Gelman and others (2013)

# These were all set by trial.
_UNTHINNED_DRAWS = 1000
_MOST_THINNING = 24  # on a small field, recording a draw costs as much as several sweeps
_DEFAULT_UPDATES = 2e7
_PILOT_SWEEPS = 400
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
        The mean over the nodes of a marginal's standard error.
    method, sweeps
        With the seed, these repeat the run.
    chain : Chain
        The running moments and diagnostics.
    """

    marginals: list[Floats]
    error: float
    method: str
    sweeps: int
    chain: Chain

    def __repr__(self) -> str:
        return f"MarginalEstimate({self.method}, {self.sweeps:,} sweeps, error {self.error:.2g})"


def _run(field: MarkovField, method: str, sweeps: int, **options: Any) -> Chain:
    thin = min(-(-sweeps // _UNTHINNED_DRAWS), _MOST_THINNING)
    lengths = {"draws": sweeps // thin, "thin": thin, "burn_in": sweeps // 8}
    return METHODS[method](field, chains=_CHAINS, keep="moments", **lengths, **options)


def _pilot(field: MarkovField, method: str, sweeps: int, **options: Any) -> tuple[Chain, float]:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return _run(field, method, sweeps, **options), time.perf_counter() - began


def _slowness(chain: Chain, free: Any) -> float:
    """A high autocorrelation time among the free nodes; one that never moved counts as stuck."""
    times = np.nan_to_num(chain.autocorrelation_time.ravel()[free], nan=_PILOT_SWEEPS)
    return float(np.quantile(times, 0.98)) if times.size else 0.0


def _choose(field: MarkovField, key: int) -> str:
    free = np.isnan(field.clamped) & (field.states > 1)
    sweeps = int(np.clip(_DEFAULT_UPDATES / field.size, 40, _PILOT_SWEEPS))
    slowness = _slowness(_pilot(field, "gibbs", sweeps, rng=key)[0], free)
    if slowness <= _QUICK_MIXING:
        return "gibbs"
    if potts_form(field) is not None:
        clustered = _slowness(_pilot(field, "swendsen_wang", sweeps, rng=key)[0], free)
        if clustered <= _QUICK_MIXING or (
            free.sum() > _TEMPERED_NODES and clustered < slowness / 2
        ):
            return "swendsen_wang"
    return "tempering" if free.sum() <= _TEMPERED_NODES else "gibbs"


def _sweeps_within(deadline: float, field: MarkovField, method: str, **options: Any) -> int:
    """Time ever longer runs, and extend the line through the last two to the deadline."""
    sweeps, spent = 8, _pilot(field, method, 8, **options)[1]
    while True:
        earlier, sweeps = spent, 3 * sweeps
        spent = _pilot(field, method, sweeps, **options)[1]
        left = deadline - time.perf_counter()
        if spent > left / 20:
            fixed = float(np.clip(1.5 * earlier - spent / 2, 0, spent / 2))
            return max(sweeps, int(0.9 * sweeps * (left - fixed) / (spent - fixed)))


def estimate_marginals(
    field: MarkovField,
    seconds: float | None = None,
    *,
    sweeps: int | None = None,
    method: str | None = None,
    rng: Seed = None,
    executor: Executor | None = None,
) -> MarginalEstimate:
    """Estimate a discrete field's marginals from four chains.

    Short pilot runs choose the method: Gibbs sweeps or else cluster moves if they forget their
    start within a few sweeps, and otherwise tempering, up to 2,000 free nodes.

    Parameters
    ----------
    seconds
        About how long to take, compilation aside. The number of sweeps then depends on the clock.
    sweeps
        The length of each chain, in place of `seconds`. By default it follows from the size.
    method
        "gibbs", "metropolis", "swendsen_wang" or "tempering".

    Warns
    -----
    ConvergenceWarning
        If the chains disagree.
    """
    if not isinstance(field, MarkovField) or not field.is_discrete:
        raise InputError("estimate_marginals needs a MarkovField whose nodes are all discrete")
    if seconds is not None and sweeps is not None:
        raise InputError("give seconds or sweeps, not both")
    pilot_key, key = stream_keys(rng, 2)
    method = (
        _choose(field, pilot_key) if method is None else checks.choice("method", method, METHODS)
    )
    options = {"rng": key, "executor": executor}
    if seconds is not None:
        seconds = checks.positive("seconds", seconds)
        _pilot(field, method, 8, **options)  # compiles
        sweeps = _sweeps_within(time.perf_counter() + seconds, field, method, **options)
    elif sweeps is None:
        sweeps = int(np.clip(_DEFAULT_UPDATES / field.states.sum(), 1000, 50_000))
    chain = _run(field, method, checks.count("sweeps", sweeps, 8), **options)
    spreads = np.array([np.sqrt(p * (1 - p)).mean() for p in chain.marginals])
    error = float(np.mean(spreads / np.sqrt(np.nan_to_num(chain.ess.ravel(), nan=np.inf))))
    r_hats = np.nan_to_num(chain.r_hat.ravel(), nan=1.0, posinf=np.inf)
    if disagreeing := np.count_nonzero(r_hats > _DISAGREEING_R_HAT):
        warnings.warn(
            f"the chains disagree at {disagreeing:,} of {field.size:,} nodes (R-hat up to "
            f"{r_hats.max():.3g}), so the marginals are unreliable; give them longer",
            ConvergenceWarning,
            stacklevel=2,
        )
    return MarginalEstimate(chain.marginals, error, method, sweeps, chain)
