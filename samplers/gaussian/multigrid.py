"""Multigrid Monte Carlo for Gaussian fields."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrf import checks
from mrf.gaussian.field import GaussianField, as_gaussian
from mrf.runtime.executors import Executor
from mrf.runtime.streams import substream
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import Walker, run_chains

_PROBE_CYCLES = 10  # a twentieth of the usual burn-in
_SLOW = 30  # cycles: ten times the usual, and a third of the usual burn-in


class _MultigridWalker(Walker):
    """Walks the deviation from the mean, so that a large level costs no digits."""

    def __init__(self, field: GaussianField, method: str, mean: Floats, key: int) -> None:
        self._method = method
        self._solver, self._mean, self._key, self._cycles = field.solver, mean, key, 0
        self._deviation, self._no_information = np.zeros((2, mean.size))

    def advance(self, steps: int) -> None:
        for cycle in range(self._cycles, self._cycles + steps):
            key = substream(self._key, cycle)
            self._solver.multigrid.cycle(self._deviation, self._no_information, key)
        self._cycles += steps

    def read(self) -> NDArray[Any]:
        key = substream(substream(self._key, self._cycles), -1)  # not one of a cycle's
        return self._mean + self._solver.deviation(self._method, self._deviation, key)


def multigrid(
    field: GaussianField,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 100,
    thin: int = 1,
    rng: Seed = None,
    keep: str = "draws",
    executor: Executor | None = None,
) -> Chain:
    """Draws by multigrid Monte Carlo (Goodman and Sokal, 1989), which has the exact law.

    A step is one cycle with Gibbs sweeps as its smoother and an exact draw on the coarsest
    grid. Its cost is linear in the size of the field, and a draw is nearly independent after a
    cycle or two at any size, so it suits large and three-dimensional grids. Chains start at the
    mean.

    Parameters
    ----------
    field : GaussianField
    draws, chains, burn_in, thin, rng, keep, executor
        As in `gibbs`, counted in cycles.

    Returns
    -------
    Chain

    Raises
    ------
    UndeterminedError
        If the field is improper, as a prior without data is.
    ConvergenceError
        If multigrid cannot solve for the mean; it would mix badly too, so use `direct`.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree, or a probe finds that it mixes slowly, as under many precise means
        of small blocks.
    """
    field, thin = as_gaussian(field, "samplers.multigrid"), checks.count("thin", thin)
    # Dense rows take a solve each, which a factor may do far sooner.
    method = field.solver.method("multigrid" if field.solver.dense_rows is None else None)
    start = partial(_MultigridWalker, field, method, field.mean(method).ravel())
    options = {"draws": draws, "chains": chains, "rng": rng, "keep": keep, "executor": executor}
    chain = run_chains(start, field.shape, "multigrid", burn_in=burn_in, thin=thin, **options)
    fault = disagreement(chain, field.domain)
    if (cycles := field.solver.multigrid.autocorrelation_time(_PROBE_CYCLES)) > _SLOW * thin:
        fault = f"multigrid takes {cycles:,.0f} cycles or more to forget its state on this field"
    warn_of(fault, "use samplers.direct, or thin them")
    return chain
