"""Hamiltonian Monte Carlo for a Gaussian field under any likelihood."""

import math
from functools import partial
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.likelihoods import Gaussian, LatentField
from mrf.likelihoods.latent_field import metric_of, modes_of
from mrf.runtime.executors import Executor
from mrf.runtime.streams import substream, uniform
from mrf.typing import Floats, Seed
from samplers.chain import Chain
from samplers.convergence import disagreement, warn_of
from samplers.driver import Walker, run_walkers

_TARGET_ACCEPTANCE = 0.8  # Stan's
_MOST_STEPS = 200  # of a trajectory, so that a hopeless one ends
_DIVERGENT = 1000.0  # a rise of the energy; Stan's
_RARE_DIVERGENCES = 0.1  # of the trajectories; a few meet a steep bound, and are just rejected
_SHORTEST_STEP = 1e-6  # radians
_FAR = 6.0  # stds of a chain; a mode that held 5% of its draws would lie within 4.5
_FEWEST_DRAWS = 40  # to judge by
_MEMORY = 50  # draws of burn-in over which the spread of the data's sites is measured


class _HamiltonianWalker(Walker):
    """Walks the deviation from the metric's mean, with a velocity that has the metric's law."""

    def __init__(self, field: LatentField, mean: Floats, stds: Floats, key: int) -> None:
        self.metric, self.mean, self.stds, self.key = metric_of(field), mean, stds, key
        self.step, self.spreads = math.pi / 4, np.ones(stds.size)
        self.turn = self.tuned = self.accepted = self.divergent = 0
        self.deviation = self.metric.field.solver.draw(substream(key, -1))
        # The metric's tails can be far wider than the field's, where a chain could not move.
        at_mean = self._log_ratios(0 * self.deviation)
        while self.deviation.any() and not (self._log_ratios(self.deviation) > at_mean - 20).all():
            self.deviation /= 2
        self.log_ratio = self._log_ratios(self.deviation).sum()
        self.push = self._push(self.deviation)

    def _log_ratios(self, deviation: Floats) -> Floats:
        return self.metric.log_ratios(self.metric.eta + self.metric.data.rows @ deviation)

    def _push(self, deviation: Floats) -> tuple[Floats, Floats]:
        """The force that the metric leaves out, and the acceleration that it gives."""
        metric = self.metric
        eta = metric.eta + metric.data.rows @ deviation
        force = metric.data.columns @ (
            metric.data.derivatives(eta)[0] - metric.stand_ins.slopes(eta)
        )
        return force, metric.field.solver.response(force)

    @np.errstate(all="ignore")
    def _move(self) -> float:
        """Follow a trajectory, accept it or not, and give the chance that it had."""
        key, self.turn = substream(self.key, self.turn), self.turn + 1
        # A quarter turn forgets the start. It is longer where the metric is too narrow.
        stretch = max(1.0, math.sqrt(self.spreads.max(initial=1)) / 1.5)
        angle = math.pi / 2 * stretch * (0.7 + 0.6 * uniform(key, 0))
        steps = min(math.ceil(angle / self.step), _MOST_STEPS)
        step = min(self.step, angle / steps)
        x, (force, push) = self.deviation, self.push
        velocity, rise = self.metric.field.solver.draw(substream(key, 1)), self.log_ratio
        for kick in range(steps + 1):
            if kick:  # under the metric alone, the motion is a rotation that keeps the energy
                cos, sin = math.cos(step), math.sin(step)
                x, velocity = cos * x + sin * velocity, cos * velocity - sin * x
                force, push = self._push(x)
            length = step if 0 < kick < steps else step / 2
            rise += length * (force * (velocity + length / 2 * push)).sum()
            if not math.isfinite(rise):
                break
            velocity += length * push
        rise -= (log_ratio := self._log_ratios(x).sum())
        chance = math.exp(-max(rise, 0)) if math.isfinite(rise) else 0.0
        self.divergent += not rise < _DIVERGENT
        if uniform(key, 2) < chance:
            self.deviation, self.push, self.log_ratio = x, (force, push), log_ratio
            self.accepted += 1
        return chance

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self._move()

    def warm_up(self, steps: int) -> None:
        for _ in range(steps):
            self.tuned += 1
            self.step *= math.exp((self._move() - _TARGET_ACCEPTANCE) * 2 / self.tuned**0.6)
            self.step = min(max(self.step, _SHORTEST_STEP), math.pi / 2)
            scores = self.metric.data.rows @ self.deviation / self.stds
            self.spreads += (scores**2 - self.spreads) / _MEMORY
        self.accepted = self.divergent = 0

    def read(self) -> Floats:
        return self.mean + self.deviation

    def report(self) -> dict[str, Any]:
        moves = self.turn - self.tuned
        return {"acceptance": self.accepted / moves, "divergent": self.divergent / moves}


def _missed_mode(field: LatentField, chain: Chain) -> str | None:
    """Chains that start at one mode agree with each other, however many more there are."""
    mean, std = chain.mean.ravel(), chain.std.ravel()
    for mode in modes_of(field):
        is_apart = (std > 0) & ~np.isclose(mode, mean, 1e-12, 0)
        gaps = np.divide(abs(mode - mean), std, out=np.zeros(std.size), where=is_apart)
        if gaps.max() > _FAR:
            node = int(gaps.argmax())
            return (
                f"the chains missed a mode, at which node {field.domain.name(node)!r} is "
                f"{mode[node]:.3g} and not {mean[node]:.3g}"
            )
    return None


def hamiltonian(
    field: LatentField | GaussianField,
    draws: int = 1000,
    *,
    chains: int = 2,
    burn_in: int = 200,
    thin: int = 1,
    rng: Seed = None,
    keep: str = "draws",
    executor: Executor | None = None,
) -> Chain:
    """Draws with the exact law of a Gaussian field under any likelihood.

    This is split Hamiltonian Monte Carlo (Shahbaba and others, 2014). The Laplace approximation is
    its metric, and motion under that is exact; only what it leaves out takes steps, of a solve
    each. Their size and number are tuned during burn-in. Each chain starts at its own draw of the
    approximation. Where that is poor, as at a bound, moment matching improves it first.

    Parameters
    ----------
    field : LatentField or GaussianField
    draws, chains, burn_in, thin, rng, keep, executor
        As in `gibbs`, counted in trajectories.

    Returns
    -------
    Chain

    Raises
    ------
    UndeterminedError
        If the field has no mode, or leaves nodes free.

    Warns
    -----
    ConvergenceWarning
        If the chains disagree, their trajectories run away, or other starts lead to a mode that
        they missed.

    Examples
    --------
    >>> from mrf import likelihoods, membrane
    >>> counts = membrane(4).observe([0, 1, 3], [0, 2, 9], likelihood=likelihoods.Poisson())
    >>> hamiltonian(counts, 100, rng=0).draws.shape
    (2, 100, 4)
    """
    if isinstance(field, GaussianField):
        field = field.observe_linear(np.empty((0, field.size)), [], likelihood=Gaussian(1))
    if not isinstance(field, LatentField):
        raise InputError(
            f"hamiltonian needs a GaussianField observed with a likelihood, not {field!r}; "
            "for a MarkovField use samplers.gibbs"
        )
    metric = metric_of(field)
    stds = np.where(metric.variances > 0, np.sqrt(metric.variances), np.inf)
    chain, reports = run_walkers(
        partial(_HamiltonianWalker, field, metric.field.mean("direct").ravel(), stds),
        field.shape, "hamiltonian", draws=draws, chains=chains, burn_in=burn_in, thin=thin, rng=rng,
        keep=keep, executor=executor,
    )  # fmt: skip
    fault = disagreement(chain, field.domain)
    share = max(report["divergent"] for report in reports)
    if share * draws * thin > max(_RARE_DIVERGENCES * draws * thin, 3):
        fault = f"{share:.0%} of a chain's trajectories ran away"
    warn_of(fault, "take a longer burn_in and more draws, or soften the likelihood")
    if fault is None and draws >= _FEWEST_DRAWS:
        warn_of(_missed_mode(field, chain), "look for data that contradict each other there")
    return chain
