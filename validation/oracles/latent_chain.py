"""An autoregression under any likelihood, by quadrature forwards and backwards."""

from typing import NamedTuple

import numpy as np

from mrf.typing import Floats


class ExactChain(NamedTuple):
    """Each node's posterior mean and std, and the log density of the data."""

    mean: Floats
    std: Floats
    log_evidence: float


def exact_chain(
    grid: Floats, log_likelihoods: Floats, std: float, correlation: float
) -> ExactChain:
    """For a stationary prior of mean 0, with row t of `log_likelihoods` on the even `grid`.

    The grid must hold every marginal, and be finer than any of them and than a step.
    """
    width, spread = grid[1] - grid[0], std * np.sqrt(1 - correlation**2)
    moves = np.exp(-(((grid - correlation * grid[:, None]) / spread) ** 2) / 2)
    moves *= width / (spread * np.sqrt(2 * np.pi))
    peaks = log_likelihoods.max(axis=1, keepdims=True)
    fits, total = np.exp(log_likelihoods - peaks), float(peaks.sum())
    laws = np.empty(fits.shape)
    before = np.exp(-((grid / std) ** 2) / 2) * width / (std * np.sqrt(2 * np.pi))
    for node, fit in enumerate(fits):
        total += np.log(mass := before @ fit)
        laws[node] = before * fit / mass
        before = laws[node] @ moves
    after = np.ones(grid.size)
    for node in reversed(range(len(fits))):
        laws[node] *= after
        after = moves @ (after * fits[node])
        after /= after.max()
    laws /= laws.sum(axis=1, keepdims=True)
    mean = laws @ grid
    return ExactChain(mean, np.sqrt((laws * (grid - mean[:, None]) ** 2).sum(axis=1)), total)
