"""Gibbs and Metropolis sampling of any field, one site at a time."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf.markov.field import MarkovField
from mrf.runtime.executors import Executor
from mrf.typing import Seed
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import run_walkers
from samplers.sites.gaussian_sweeps import GaussianPlan
from samplers.sites.general_sweeps import GeneralPlan
from samplers.sites.plans import Field, checked_start, periods_of, plan_for, states_of
from samplers.sites.starts import random_deviation
from samplers.sites.stuck import mark_stuck
from samplers.sites.sweeper import GIBBS, METROPOLIS, Sweeper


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
        The state that every chain begins at. By default one of each pair begins at a random
        allowed state, or at a draw of a `GaussianField`, and the other opposite it.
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
        If the chains disagree, or nodes are stuck that the model does not pin; or if a real node's
        steps run away, or the energy falls without end along it.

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

    Parameters
    ----------
    field, start, draws, chains, burn_in, thin, rng, keep, executor
        As in `gibbs`.

    Returns
    -------
    Chain

    Raises
    ------
    InputError
        As `gibbs` does, whose warnings it gives too.
    """
    options = {"draws": draws, "chains": chains, "burn_in": burn_in, "thin": thin, "rng": rng}
    return _sample(field, METROPOLIS, "metropolis", start, keep=keep, executor=executor, **options)


def _sample(field: Field, rule: int, method: str, start: Any, **options: Any) -> Chain:
    start = checked_start(field, start)
    plan = plan_for(field, rule, start)
    begin = partial(plan.sweeper, rule, start)
    if isinstance(plan, GaussianPlan) and start is None:
        begin = partial(_from_a_draw, field, plan, rule)
    options |= {"states": states_of(field), "periods": periods_of(field), "paired": True}
    chain, reports = run_walkers(begin, field.shape, method, **options)
    if isinstance(field, MarkovField):
        tied = plan.constraints.doubtful if isinstance(plan, GeneralPlan) else None
        steps = options["draws"] * options["thin"]
        mark_stuck(field, chain, reports, partial(plan.sweeper, rule), steps, tied)
    fault, advice = disagreement(chain, field.domain), _advice(field)
    for node in (report["runaway"] for report in reports if "runaway" in report):
        fault = f"the steps of node {field.domain.name(node)!r} ran away, as no potential holds it"
        advice = "give it a prior, or the states mrf.Angle() or mrf.Interval(low, high)"
    warn_of(fault, advice, stacklevel=3)
    return chain


def _from_a_draw(field: Any, plan: GaussianPlan, rule: int, key: int, twin: int | None) -> Sweeper:
    return plan.sweeper(rule, np.asarray(plan.mean) + random_deviation(field, key, twin), key)


def _advice(field: Field) -> str:
    if not isinstance(field, MarkovField):
        return "use samplers.direct or samplers.multigrid"
    angles = (
        "" if field.is_discrete or len(field.ranges) else "; give angles the states mrf.Angle()"
    )
    return "take more draws, or use samplers.tempering" + angles
