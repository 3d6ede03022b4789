"""Gaussian fields under other likelihoods, against quadrature along a chain of nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from hypothesis import strategies as st
from scipy import sparse, special, stats

import mrf
import samplers
from mrf import likelihoods
from mrf.typing import Floats
from validation.approximations.entry import Approximation, seeds
from validation.oracles.latent_chain import ExactChain, exact_chain

_GRID = np.linspace(-14, 14, 935)  # 0.03 apart, under the narrowest marginal of any case
_KINDS = ("poisson", "binomial", "student", "censored", "bounded", "custom")
_DRAWS = 300


@dataclass(frozen=True)
class _Case:
    """An autoregression with a datum at each node; `strength` says how much one tells."""

    kind: str
    size: int
    std: float
    correlation: float
    strength: int
    seed: int

    @cached_property
    def data(self) -> tuple[Floats | None, likelihoods.Likelihood, Floats]:
        """The values, their likelihood, and its logarithm on the grid by SciPy's laws."""
        rng, count, noise = np.random.default_rng(self.seed), self.strength, self.strength**-0.5
        lags = abs(np.subtract.outer(*[np.arange(self.size)] * 2))
        x = np.linalg.cholesky(self.correlation**lags) @ rng.normal(0, self.std, self.size)
        x, grid = x.clip(-3, 3), _GRID[:, None]
        y: Any
        if self.kind == "poisson":
            y = rng.poisson(count * np.exp(x)) * 1.0
            return y, likelihoods.Poisson(count), stats.poisson.logpmf(y, count * np.exp(grid)).T
        if self.kind == "binomial":
            y = rng.binomial(count, special.expit(x)) * 1.0
            logs = stats.binom.logpmf(y, count, special.expit(grid)).T
            return y, likelihoods.Binomial(count), logs
        if self.kind == "student":
            y = x + noise * rng.standard_t(4, self.size) + 8 * (rng.random(self.size) < 0.05)
            return y, likelihoods.Student(noise), stats.t.logpdf(y, 4, grid, noise).T
        if self.kind == "censored":
            y, read = rng.normal(x, noise).clip(0), stats.norm(grid, noise)
            logs = np.where(y > 0, read.logpdf(y), read.logcdf(0)).T
            return y, likelihoods.Censored(noise, low=0), logs
        if self.kind == "bounded":
            low = x - rng.exponential(self.std, self.size)
            logs = stats.norm.logsf(low, grid, noise / 4).T
            return None, likelihoods.Bounded(low, noise_std=noise / 4), logs
        y = rng.gamma(count, np.exp(-x))
        waiting = likelihoods.Custom(
            lambda eta, y: count * (eta + np.log(y)) - y * np.exp(eta) - np.log(y)
            - special.gammaln(count)
        )  # fmt: skip
        return y, waiting, stats.gamma.logpdf(y, count, scale=np.exp(-grid)).T

    def field(self, std: float | None = None) -> likelihoods.LatentField:
        steps = sparse.eye_array(self.size) - self.correlation * sparse.eye_array(self.size, k=-1)
        weights = np.where(np.arange(self.size), 1 / (1 - self.correlation**2), 1)
        precision = steps.T @ sparse.diags_array(weights) @ steps / (std or self.std) ** 2
        values, likelihood, _ = self.data
        return mrf.GaussianField(precision).observe(range(self.size), values, likelihood=likelihood)

    def exact(self, std: float | None = None) -> ExactChain:
        return exact_chain(_GRID, self.data[2], std or self.std, self.correlation)


def _miss(mean: Floats, std: Floats, right: ExactChain) -> float:
    errors = (mean - right.mean) / right.std, 2 * np.log(std / right.std)
    return float(np.sqrt(np.mean(np.square(errors), axis=1)).max())


def _laplace_error(case: _Case) -> float:
    found = case.field().laplace()
    return _miss(found.mean(), found.std(), case.exact())


def _moment_error(case: _Case) -> float:
    field = case.field()
    return _miss(field.mean(), field.std(), case.exact())


def _evidence_error(case: _Case) -> float:
    return abs(case.field().log_evidence() - case.exact().log_evidence) / case.size


def _draw_error(case: _Case) -> float:
    chain, right = samplers.hamiltonian(case.field(), _DRAWS, rng=case.seed), case.exact()
    sizes = samplers.ess(chain.draws, "mean")
    return float((abs(chain.mean - right.mean) / right.std * np.sqrt(sizes)).max())


def _integration_error(case: _Case) -> float:
    prior = stats.lognorm(0.5, scale=case.std)
    found, stds = mrf.integrate(case.field, std=prior), case.std * np.geomspace(1 / 5, 5, 25)
    means, spreads, logs = map(np.array, zip(*map(case.exact, stds), strict=True))
    weights = special.softmax(logs + prior.logpdf(stds) + np.log(stds))
    mean = weights @ means
    right = ExactChain(mean, np.sqrt(weights @ (spreads**2 + (means - mean) ** 2)), 0.0)
    return _miss(found.mean, found.std, right)


_CASES = st.builds(
    _Case,
    st.sampled_from(_KINDS),
    st.sampled_from([30, 1, 5, 200]),
    st.sampled_from([0.5, 1.0, 2.5]),
    st.sampled_from([0.9, 0.0, 0.99]),
    st.sampled_from([10, 1, 3, 30]),
    seeds,
)
# The oracle's grid resolves every likely std of these.
_FITTED = _CASES.map(lambda case: replace(case, size=30, correlation=min(case.correlation, 0.9)))
_MISS = "the rms error of the means in stds, or of the log variances"
_ROWS: tuple[tuple[str, str, float, Callable[[_Case], float]], ...] = (
    ("Laplace approximation", _MISS, 0.5, _laplace_error),
    ("Laplace evidence", "its error for each datum", 0.15, _evidence_error),
    ("expectation propagation", _MISS, 0.35, _moment_error),
)
ENTRIES = (
    *(
        Approximation(name, "quadrature along a chain", measure, bound, {"case": _CASES}, error)
        for name, measure, bound, error in _ROWS
    ),
    Approximation(
        "mrf.integrate",
        "quadrature along a chain, and over the prior's std",
        _MISS,
        0.3,
        {"case": _FITTED},
        _integration_error,
        examples=3,
    ),
    Approximation(
        "samplers.hamiltonian",
        "quadrature along a chain",
        "the worst error of a mean, in standard errors",
        6,
        {"case": _CASES},
        _draw_error,
        (samplers.hamiltonian,),
        examples=4,
    ),
)
