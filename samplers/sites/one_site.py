"""Gibbs and Metropolis sampling of any field, one site at a time."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf.errors import ConvergenceWarning
from mrf.runtime.executors import Executor
from mrf.typing import Seed
from samplers.chain import Chain
from samplers.driver import run_chains
from samplers.sites.general_sweeps import GeneralPlan
from samplers.sites.plans import Field, checked_start, plan_for, states_of
from samplers.sites.sweeper import GIBBS, METROPOLIS, Plan

_TRAPPED_R_HAT = 1.2  # above the usual 1.1, so that a chain that is only slow passes


def gibbs(
    field: Field,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 100,
    thin: int = 1,
    rng: Seed = None,
    start: ArrayLike | None = None,
    keep: str = "draws",
    executor: Executor | None = None,
) -> Chain:
    """Sample by drawing each node in turn from its law given the rest (Geman and Geman, 1984).

    Discrete nodes and those of a `GaussianField` are drawn exactly. A real node of a `MarkovField`
    takes a slice step (Neal, 2003), whose width is tuned during burn-in. Nodes that forbidden
    states tie together are also moved together, where they have few joint states.

    Parameters
    ----------
    field
        A `MarkovField` or a `GaussianField`.
    draws, chains
        The number of draws in each chain, and of independent chains.
    burn_in, thin
        The number of sweeps before recording begins, and for each draw.
    rng
        A seed or a NumPy generator. One seed gives one result on any number of threads or workers.
    start
        The state that every chain begins at. By default each begins at a random allowed state
        or, for a `GaussianField`, at the mean.
    keep
        "draws", or "moments" for running moments, marginals and diagnostics in fixed memory.
    executor
        A `concurrent.futures` executor or a Dask client to run the chains on.

    Returns
    -------
    Chain
        With `draws` of shape (chain, draw, *field.shape). Check its `r_hat` and `ess`: one-site
        moves mix slowly where nodes are strongly coupled.

    Raises
    ------
    InputError
        If no allowed state is found, or a potential gives NaN.
    UndeterminedError
        If the field leaves a real node free to wander without bound.

    Warns
    -----
    SlowPathWarning
        If numba cannot compile a potential over real nodes, so that it runs in Python.
    ConvergenceWarning
        If forbidden states may keep the chains apart, and the chains disagree; or if the energy
        falls without end along a real node.

    Examples
    --------
    >>> from mrf.markov.spins import ising
    >>> gibbs(ising((8, 8), temperature=3), draws=10, rng=0).draws.shape
    (2, 10, 8, 8)
    """
    options = {"draws": draws, "chains": chains, "burn_in": burn_in, "thin": thin, "rng": rng}
    return _sample(field, GIBBS, "gibbs", start, keep=keep, executor=executor, **options)


def metropolis(
    field: Field,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 100,
    thin: int = 1,
    rng: Seed = None,
    start: ArrayLike | None = None,
    keep: str = "draws",
    executor: Executor | None = None,
) -> Chain:
    """Sample by proposing a value for each node in turn, accepted with `min(1, exp(-dE))`.

    This is the rule of Metropolis and others (1953). A discrete node proposes any of its states
    with equal chance. A real node proposes a normal step, whose size is tuned during burn-in only,
    towards an acceptance of 0.44; in a `GaussianField` that size is known from the start.

    The arguments, result, errors and warnings are those of `gibbs`.
    """
    options = {"draws": draws, "chains": chains, "burn_in": burn_in, "thin": thin, "rng": rng}
    return _sample(field, METROPOLIS, "metropolis", start, keep=keep, executor=executor, **options)


def _sample(field: Field, rule: int, method: str, start: Any, **options: Any) -> Chain:
    start = checked_start(field, start)
    plan = plan_for(field, rule, start)
    begin = partial(plan.sweeper, rule, start)
    chain = run_chains(begin, field.shape, method, states=states_of(field), **options)
    warn_if_trapped(plan, chain)
    return chain


def warn_if_trapped(plan: Plan, chain: Chain) -> None:
    """Warn if one-site moves are not known to reach every state, and seem not to have."""
    if not isinstance(plan, GeneralPlan) or plan.constraints.doubtful_node is None:
        return
    r_hats = chain.r_hat.ravel()[plan.free]
    if np.isnan(r_hats).all() or np.nanmax(r_hats) > _TRAPPED_R_HAT:
        node = plan.field.domain.name(plan.constraints.doubtful_node)
        warnings.warn(
            f"the chains have not mixed, and the forbidden states around node {node!r} may keep "
            "one-site moves from ever doing so; use samplers.tempering, which can cross them",
            ConvergenceWarning,
            stacklevel=4,
        )
