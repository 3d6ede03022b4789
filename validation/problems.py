"""Standard problems: a noisy quadratic cone for sparse filters, and Lorenz's chaotic systems."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import filters
from mrf import checks
from mrf.domain.domain import Domain
from mrf.typing import Floats, Seed

__all__ = ["SETTINGS", "Setting", "cone_problem", "lorenz63", "lorenz96"]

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

    Parameters
    ----------
    setting : str or Setting
    side, frames : int
    rng : seed or generator

    Returns
    -------
    truth : (frames, *shape) array
    model : filters.Model

    Raises
    ------
    InputError
        If there is no such setting.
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


def _runge_kutta(rate: Callable[[Floats], Floats], step: float, steps: int, x: Floats) -> Floats:
    for _ in range(steps):
        first = rate(x)
        second = rate(x + step / 2 * first)
        third = rate(x + step / 2 * second)
        x = x + step / 6 * (first + 2 * second + 2 * third + rate(x + step * third))
    return x


def _convection(state: Floats) -> Floats:
    x, y, z = np.moveaxis(state, -1, 0)
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)


def _latitude_circle(forcing: float, x: Floats) -> Floats:
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def _twin_experiment(
    rate: Callable[[Floats], Floats],
    steps: tuple[float, int],
    domain: Domain,
    frames: int,
    variances: tuple[float, float],
    rng: Seed,
) -> tuple[Floats, filters.Model]:
    """Every state is seen. The prior lies about a point of the attractor, as wide as the noise."""
    generator, (process, noise) = np.random.default_rng(rng), variances
    start = _runge_kutta(rate, 0.01, 1000, 1 + generator.standard_normal(domain.size))
    dynamics = filters.NonlinearDynamics(partial(_runge_kutta, rate, *steps), process)
    seen = [filters.Observation(None, np.zeros(domain.size), noise)] * checks.count(
        "frames", frames
    )
    model = filters.Model(filters.prior(start, noise, domain=domain), dynamics, seen)
    return filters.simulate(model, rng=generator)


def lorenz63(
    frames: int = 500,
    *,
    interval: float = 0.25,
    noise_variance: float = 2.0,
    process_variance: float = 0.0,
    rng: Seed = None,
) -> tuple[Floats, filters.Model]:
    """The true frames and the model of Lorenz's (1963) three states, all seen every `interval`.

    The defaults are those of Sakov, Oliver and Bertino (2012), and too nonlinear for a tangent.

    Parameters
    ----------
    frames : int
    interval : float
        The time between frames.
    noise_variance, process_variance : float
        Of each observation, and of what is added to each state in a frame.
    rng : seed or generator

    Returns
    -------
    truth : (frames, *shape) array
    model : filters.Model

    Raises
    ------
    InputError
        If the interval is not positive.
    """
    steps = int(np.ceil(checks.positive("interval", interval) / 0.01))
    variances = process_variance, noise_variance
    return _twin_experiment(
        _convection, (interval / steps, steps), Domain(3), frames, variances, rng
    )


def lorenz96(
    frames: int = 500,
    *,
    states: int = 40,
    forcing: float = 8.0,
    interval: float = 0.05,
    noise_variance: float = 1.0,
    process_variance: float = 0.0,
    rng: Seed = None,
) -> tuple[Floats, filters.Model]:
    """The true frames and the model of Lorenz's (1996) ring of states, all seen every `interval`.

    The defaults are those of Sakov and Oke (2008).

    Parameters
    ----------
    frames, states : int
    forcing : float
        At 8 the ring is chaotic.
    interval, noise_variance, process_variance, rng
        As in `lorenz63`.

    Returns
    -------
    truth : (frames, *shape) array
    model : filters.Model

    Raises
    ------
    InputError
        If the interval is not positive, or there are under 4 states.
    """
    steps = int(np.ceil(checks.positive("interval", interval) / 0.05))
    ring = Domain(checks.count("states", states, 4), periodic=True)
    rate, variances = partial(_latitude_circle, forcing), (process_variance, noise_variance)
    return _twin_experiment(rate, (interval / steps, steps), ring, frames, variances, rng)
