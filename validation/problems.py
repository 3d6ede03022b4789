"""Standard problems for sparse filters: a quadratic cone, seen through noise at random sites."""

from typing import NamedTuple

import numpy as np

import filters
from mrf import checks
from mrf.typing import Floats, Seed

__all__ = ["SETTINGS", "Setting", "cone_problem"]

MEMBRANE = {(1, 0): 1.0, (0, 1): 1.0}
PLATE = {(2, 0): 1.0, (0, 2): 1.0, (1, 1): 4.0}  # eq. 35 of Chin, Karl and Willsky
_STILL, _SMOOTH, _LEVEL_FREE = ((0, 0),), ((0, 0), (1, 0), (0, 1)), ((1, 0), (0, 1))
_SPEED = 0.2  # cells a frame, as in section 5 of Chin, Karl and Willsky (1991)


class Setting(NamedTuple):
    """`differences` are the orders of the rows of B; with more than one, the cone moves."""

    coherence: dict[tuple[int, int], float]
    process_variance: float
    noise_variance: float
    share_seen: float
    differences: tuple[tuple[int, int], ...] = _STILL
    hole: bool = False


SETTINGS = {
    "P1": Setting(MEMBRANE, 1, 1, 1),
    "P2": Setting(PLATE, 0.01, 0.1, 0.5, _SMOOTH),
    "P3": Setting(PLATE, 1e-3, 0.1, 0.05),
    "P4": Setting(PLATE, 1e-4, 0.1, 0.05, _SMOOTH),
    "P5": Setting(PLATE, 0.01, 10, 0.05),
    "P6": Setting(PLATE, 1e-3, 0.1, 0.5, hole=True),
    "P7": Setting(PLATE, 0.01, 0.1, 0.05, _LEVEL_FREE),
    "P8": Setting(MEMBRANE, 1e-4, 10, 0.05),
}


def cone_problem(
    setting: str | Setting, side: int = 32, frames: int = 20, *, rng: Seed = None
) -> tuple[Floats, filters.Model]:
    """The true frames and the model of one of the `SETTINGS`, "P1" to "P8", or of your own.

    P2 at side 16 is section 5 of Chin, Karl and Willsky, and P1 at side 10 their section 4.5.
    """
    if isinstance(setting, str):
        setting = SETTINGS[checks.choice("setting", setting, SETTINGS)]
    generator, shape = np.random.default_rng(rng), (checks.count("side", side, 3),) * 2
    speed = _SPEED * (len(setting.differences) > 1)
    times = np.arange(1, checks.count("frames", frames) + 1)[:, None, None, None]
    offsets = np.indices(shape) + speed * times - ((side - 1) / 2 + 1.6)
    truth = 1 - np.square(offsets).sum(axis=1) / (side**2 / 2)
    seen = generator.random(truth.shape) < setting.share_seen
    if setting.hole:
        seen[:, side // 4 : 3 * side // 4, side // 4 : 3 * side // 4] = False
    noisy = truth + generator.normal(0, setting.noise_variance**0.5, truth.shape)
    weights = dict.fromkeys(setting.differences, 1 / setting.process_variance)
    dynamics = filters.temporal_coherence(shape, weights, A=filters.shift(shape, -speed))  # type: ignore[arg-type]
    observations = [
        filters.Observation(None, y, setting.noise_variance) for y in np.where(seen, noisy, np.nan)
    ]
    coherence = filters.spatial_coherence(shape, setting.coherence)  # type: ignore[arg-type]
    return truth, filters.Model(filters.no_prior(shape), dynamics, observations, coherence)
