"""Independent exact draws of a Gaussian field from its sparse Cholesky factor."""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from mrf import checks
from mrf.gaussian.field import GaussianField, as_gaussian
from mrf.runtime.executors import Executor
from mrf.runtime.streams import substream
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.driver import Walker, run_chains


class _DirectWalker(Walker):
    def __init__(self, field: GaussianField, mean: Floats, key: int) -> None:
        self._solver, self._mean, self._key, self._draw = field.solver, mean, key, 0

    def advance(self, steps: int) -> None:
        self._draw += steps

    def read(self) -> NDArray[Any]:
        return self._mean + self._solver.draw(substream(self._key, self._draw))


def direct(
    field: GaussianField,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 0,
    thin: int = 1,
    rng: Seed = None,
    keep: str = "draws",
    executor: Executor | None = None,
) -> Chain:
    """Independent draws x = mean + L'^-1 z, where Q = L L' and z is white noise.

    For many draws of a field in one or two dimensions this is the cheapest sampler.

    Parameters
    ----------
    field : GaussianField
    draws, chains, burn_in, thin, rng, keep, executor
        As in `gibbs`. No draw depends on another, so `burn_in` and `thin` have no effect.

    Returns
    -------
    Chain

    Raises
    ------
    UndeterminedError
        If the field is improper, as a prior without data is.
    TooLargeError
        If the factor would not fit in memory; use `multigrid` then.

    Examples
    --------
    >>> import mrf
    >>> direct(mrf.membrane((4, 5)).observe([(0, 0)], [1.0], 0.1), 10, rng=0).draws.shape
    (2, 10, 4, 5)
    """
    checks.count("burn_in", burn_in, 0)
    checks.count("thin", thin)
    field = as_gaussian(field, "samplers.direct")
    start = partial(_DirectWalker, field, field.mean("direct").ravel())
    options = {"draws": draws, "chains": chains, "rng": rng, "keep": keep, "executor": executor}
    return run_chains(start, field.shape, "direct", burn_in=0, thin=1, **options)
