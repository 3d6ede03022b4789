"""How good a Gaussian approximation is, by the importance weights of its own draws."""

import math
from dataclasses import dataclass

import numpy as np

from mrf.likelihoods.data import Surrogate
from mrf.runtime.streams import substream


@dataclass(frozen=True, repr=False)
class ImportanceCheck:
    """What `LatentField.check` found of the Laplace approximation.

    Attributes
    ----------
    mean_error, std_error : float
        How far its means are off, in standard deviations, and its standard deviations, as a share.
        Each is a root mean square over the data's sites, from each datum's own weights.
    efficiency : float
        The effective share of the draws under their joint weights: 1 if it is exact. It falls with
        the number of data, even while every marginal stays good.
    log_evidence, log_evidence_error : float
        The evidence as the joint weights correct it, and its standard error. That is infinite if
        under 30 draws are effective.
    """

    mean_error: float
    std_error: float
    efficiency: float
    log_evidence: float
    log_evidence_error: float

    def __repr__(self) -> str:
        return (
            f"ImportanceCheck(means off by {self.mean_error:.2g} stds, stds by "
            f"{self.std_error:.1%}, efficiency {self.efficiency:.2g}, log evidence "
            f"{self.log_evidence:.6g} +- {self.log_evidence_error:.2g})"
        )


_FEWEST_EFFECTIVE = 30  # with fewer, the weights' own variance is a guess


def joint_weights(surrogate: Surrogate, draws: int, key: int) -> tuple[float, float, float]:
    """The efficiency of a surrogate's draws, and the log evidence with its standard error."""
    rows, solver = surrogate.data.rows, surrogate.field.solver
    moves = (rows @ solver.draw(substream(key, draw)) for draw in range(draws))
    logs = np.array([surrogate.log_ratios(surrogate.eta + move).sum() for move in moves])
    if logs.max() == -math.inf:
        return 0.0, -math.inf, math.inf
    weights = np.exp(logs - logs.max())
    effective = float(weights.sum() ** 2 / (weights @ weights))
    evidence = surrogate.log_integral + float(logs.max()) + math.log(weights.mean())
    error = math.sqrt(max(1 / effective - 1 / draws, 0))
    return effective / draws, evidence, error if effective >= _FEWEST_EFFECTIVE else math.inf
