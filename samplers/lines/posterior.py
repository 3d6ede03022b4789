"""Draws from the line process's own law: a probability for each edge, and an error map."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mrf.domain.domain import Domain
from mrf.errors import UndeterminedError
from mrf.lines.process import LineProcess
from mrf.runtime.executors import Executor
from mrf.runtime.streams import substream
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import Walker, run_chains
from samplers.lines.minimisers import membrane_start
from samplers.lines.moves import padded_grid, state_of, update_depths, update_jointly, update_lines


@dataclass(frozen=True, repr=False)
class Posterior:
    """What the draws of a line process show.

    Attributes
    ----------
    mean, std : (rows, columns) arrays
        Of the depth. Near an edge `std` holds the doubt about its place.
    edge_probability : pair of arrays
        The chance of a line below, and to the right of, each pixel.
    chain : Chain
        The diagnostics, and the draws if they were kept; see `LineProcess.split`.
    """

    mean: Floats
    std: Floats
    edge_probability: tuple[Floats, Floats]
    chain: Chain

    def __repr__(self) -> str:
        likely = sum(np.count_nonzero(part > 0.5) for part in self.edge_probability)
        return f"Posterior({self.mean.shape}, {likely:,} lines more likely than not)\n{self.chain}"


class _LineWalker(Walker):
    def __init__(self, process: LineProcess, start: Floats, key: int) -> None:
        self.grid = padded_grid(process, start)
        self.temperature = process.temperature
        self.key = key
        self.done = 0

    def advance(self, steps: int) -> None:
        for step in range(self.done, self.done + steps):
            first, second, third = (substream(self.key, 3 * step + move) for move in range(3))
            update_lines(self.grid, self.temperature, first)
            update_depths(self.grid, self.temperature, second)
            update_jointly(self.grid, self.temperature, third, True)
        self.done += steps

    def read(self) -> Floats:
        return state_of(self.grid)


def sample(
    process: LineProcess,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 300,
    thin: int = 1,
    rng: Seed = None,
    keep: str = "moments",
    executor: Executor | None = None,
) -> Posterior:
    """Sample depths and lines from ``exp(-E / temperature)``, the law of `process.field`.

    A step is a Metropolis sweep of the lines, a Gibbs sweep of the depths, and a sweep that draws
    each pixel's four lines with its depth integrated out, and then that depth.

    Parameters
    ----------
    process : LineProcess
    draws, chains, burn_in, thin, rng, keep, executor
        As in `samplers.gibbs`; pass ``keep="draws"`` to keep the draws.

    Returns
    -------
    Posterior

    Raises
    ------
    UndeterminedError
        If a pixel has no datum and `process.leak` is 0: the law then has no normaliser.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree.
    """
    start = state_of(membrane_start(process))
    if process.leak == 0 and np.isnan(process.observed).any():
        raise UndeterminedError(
            "lines can cut off a pixel that has no datum, and its depth is then free; "
            "give the LineProcess a leak, such as 1e-3"
        )
    pixels = process.observed.size
    states = np.repeat([0, len(process.table)], [pixels, len(process.links)])
    chain = run_chains(
        partial(_LineWalker, process, start), start.shape, "line process", draws=draws,
        chains=chains, burn_in=burn_in, thin=thin, rng=rng, keep=keep, executor=executor,
        states=states,
    )  # fmt: skip
    warn_of(disagreement(chain, Domain(start.shape)), "take more draws, or raise the temperature")
    off = np.array([marginal[0] for marginal in chain.marginals[pixels:]])
    mean, probability = process.split(np.append(chain.mean[:pixels], 1 - off))
    return Posterior(mean, process.split(chain.std)[0], probability, chain)
