"""`fit`: maximise the evidence of whatever a function of named parameters builds."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mrf import checks
from mrf.errors import (
    ConvergenceWarning,
    GibbsfieldError,
    GibbsfieldWarning,
    InputError,
    UndeterminedWarning,
)
from mrf.fitting.optimiser import minimise
from mrf.fitting.pseudo_likelihood import PseudoLikelihood, sandwiched
from mrf.gaussian.solver import shared_analyses
from mrf.likelihoods.latent_field import LatentField, matched_evidence
from mrf.likelihoods.mode import searching
from mrf.runtime.progress import progress
from mrf.typing import Bools, Floats

# Lengths are in the search's coordinates: a logarithm, or the like for either sign.
_REACH = 40.0  # a factor of 1e17 from the start, past which nothing is left of it in a double
_STRIDE = 3.0  # of one round; a longer leap can land where the model is singular
_SLOPE_STEP = 1e-3  # above the evidence's rounding, and under any standard error but of 1e6 data
_CURVATURE_STEP = 0.02  # standard errors
_OVER_ROUNDING = 300  # a longer step, if need be, makes the cost rise by this many roundings
_ROUNDING_STEP = 1e-5  # its cube is under any rounding, yet it changes most digits of a parameter
_LOOSEST = 2.0  # the error of a logarithm whose 95% interval spans a factor of 2,500
_FLAT = 1e-6  # a curvature that is rounding
_GAIN = 1e-3  # in log evidence: that of a twentieth of a standard error
_DROP = 2.0  # likewise: the end of a 95% interval
_WORST_BIAS = 0.5  # standard errors
_MOST_ROUNDS = 60  # four times those that cross the whole reach


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `fit` found.

    Attributes
    ----------
    values, errors : dict
        Each parameter's estimate, and its standard error from the curvature of the log evidence.
        That is infinite where the data do not settle it, and NaN at a bound.
    covariance : array
        Of the estimates, in the order of `values`.
    log_evidence : float
    best
        What `build` gives for `values`.
    """

    values: dict[str, float]
    errors: dict[str, float]
    covariance: Floats
    log_evidence: float
    best: Any

    def __repr__(self) -> str:
        rows = (f"  {name} = {v:.6g} +- {self.errors[name]:.3g}" for name, v in self.values.items())
        return "\n".join([f"Fit, of log evidence {self.log_evidence:.8g}", *rows])


class _Axis(NamedTuple):
    """A parameter is start * exp(x) if `unit` is 0, and else start + unit * sinh(x)."""

    start: float
    unit: float
    low: float
    high: float

    @classmethod
    def of(cls, name: str, given: Any) -> "_Axis":
        parts = list(given) if np.iterable(given) else [given]
        if len(parts) not in (1, 3) or checks.floats(name, parts[0]).ndim:
            raise InputError(f"{name} must be a number or (start, low, high), not {given!r}")
        start = float(parts[0])
        low, high = parts[1:] or (0 if start > 0 else None, None)
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if not low <= start <= high or low == high:
            raise InputError(f"{name} must start between its bounds, but is {given!r}")
        if low >= 0 and start > 0:
            return cls(start, 0.0, low, high)
        return cls(start, min(abs(start) or 1.0, (high - low) / 10), low, high)

    def value(self, x: float) -> float:
        value = self.start + self.unit * math.sinh(x) if self.unit else self.start * math.exp(x)
        return float(min(max(value, self.low), self.high))

    def slope(self, x: float) -> float:
        return self.unit * math.cosh(x) or self.value(x)

    def bounds(self) -> Floats:
        ends = np.array([self.low, self.high], np.float64)
        with np.errstate(divide="ignore"):
            x = (
                np.arcsinh((ends - self.start) / self.unit)
                if self.unit
                else np.log(ends / self.start)
            )
        return np.asarray(x.clip(-_REACH, _REACH))


class _Cost:
    """Minus the log evidence, over the search's coordinates."""

    def __init__(self, build: Callable[..., Any], axes: Mapping[str, _Axis]) -> None:
        self.build, self.axes = build, axes
        self.bounds = np.array([axis.bounds() for axis in axes.values()])
        self.known: dict[bytes, float] = {}
        self.rounding = 0.0

    def values(self, x: Floats) -> dict[str, float]:
        return {name: self.axes[name].value(at) for name, at in zip(self.axes, x, strict=True)}

    def built(self, x: Floats) -> tuple[Any, float]:
        subject = self.build(**self.values(x))
        if not hasattr(subject, "log_evidence"):
            raise InputError(f"build must return a field or a model, not {type(subject).__name__}")
        return subject, float(subject.log_evidence())

    def __call__(self, x: Floats) -> float:
        if (key := x.tobytes()) not in self.known:
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore", GibbsfieldWarning)
                    cost = -self.built(x)[1]
            except GibbsfieldError:
                if not self.known:  # the caller's own start
                    raise
                cost = math.inf
            self.known[key] = cost if math.isfinite(cost) else math.inf
        return self.known[key]

    def measure_rounding(self, x: Floats) -> None:
        """See how rough the cost is, by third differences over steps too short for its own."""
        step = _ROUNDING_STEP * np.where(self.bounds[:, 1] - x > x - self.bounds[:, 0], 1, -1)
        if np.isfinite(costs := [self(x + count * step) for count in range(5)]).all():
            self.rounding = float(abs(np.diff(costs, 3)).max() / 4)

    @property
    def slope_step(self) -> float:
        return float(max(_SLOPE_STEP, min(self.rounding**0.5, _STRIDE / 10)))

    def with_gradient(self, x: Floats) -> tuple[float, Floats]:
        cost, gradient = self(x), np.zeros(len(x))
        for index, step in enumerate(self.slope_step * np.eye(len(x)) if cost < math.inf else ()):
            ends = (np.clip(x + sign * step, *self.bounds.T) for sign in (-1, 1))
            low, high = (end if self(end) < math.inf else x for end in ends)
            gradient[index] = (self(high) - self(low)) / ((high - low)[index] or 1)
        return cost, gradient

    def curvature(self, x: Floats, free: Bools) -> tuple[Floats, Floats]:
        """The gradient and the inverse Hessian of the free parameters, by central differences."""
        units, room = np.eye(len(x))[free], abs(self.bounds - x[:, None]).min(axis=1)[free]

        def bends(moves: Floats) -> Floats:
            rises = np.array([self(x + move) + self(x - move) - 2 * self(x) for move in moves])
            return np.where(np.isfinite(rises), rises, 0)

        steps = np.minimum(self.slope_step, room)
        share = np.clip(math.sqrt(_OVER_ROUNDING * self.rounding), _CURVATURE_STEP, 1)
        for _ in range(2):
            spreads = steps / np.sqrt(bends(steps[:, None] * units).clip(min=_FLAT * steps**2))
            steps = np.minimum(share * spreads.clip(max=_LOOSEST), room)
        moves = steps[:, None] * units
        hessian = np.diag(bends(moves))
        for i, j in itertools.combinations(range(len(moves)), 2):
            plus, minus = bends(np.array([moves[i] + moves[j], moves[i] - moves[j]]))
            hessian[i, j] = hessian[j, i] = (plus - minus) / 4
        values, vectors = np.linalg.eigh(hessian / np.outer(steps, steps))
        gradient = np.array([self(x + move) - self(x - move) for move in moves]) / (2 * steps)
        return np.nan_to_num(gradient, posinf=0, neginf=0), vectors / values.clip(
            min=_FLAT
        ) @ vectors.T

    def scanned(self, x: Floats, index: int) -> Floats:
        """The best point along one axis. Far under its true value, a variance has no slope."""
        best = x
        for end in self.bounds[index]:
            for at in np.arange(x[index], end, math.copysign(_STRIDE / 2, end - x[index]))[1:]:
                trial = np.where(np.arange(len(x)) == index, at, x)
                if self(trial) > self(best) + _DROP:
                    break
                best = trial if self(trial) < self(best) - _GAIN else best
        return best


def _search(cost: _Cost, advance: Callable[[float], None]) -> tuple[Floats, Floats, Bools, bool]:
    """The optimum, its covariance, which parameters are unsettled, and whether it was reached."""
    x, (lowest, highest) = np.zeros(len(cost.axes)), cost.bounds.T
    if cost(x) == math.inf:
        raise InputError("the log evidence is not finite at the start; try other values")
    covariance, loose = np.full((len(x),) * 2, np.nan), np.zeros(len(x), np.bool_)
    is_linear = np.array([axis.unit > 0 for axis in cost.axes.values()])
    for _ in range(_MOST_ROUNDS):
        box = np.transpose([np.maximum(x - _STRIDE, lowest), np.minimum(x + _STRIDE, highest)])
        before, x = (
            x,
            minimise(cost.with_gradient, x, box, gain=_GAIN, patience=2, advance=advance)[0],
        )
        if (abs(x - before) > 0.99 * _STRIDE).any() and cost(x) < cost(before) - _GAIN:
            continue
        free = np.asarray(np.minimum(x - lowest, highest - x) > _SLOPE_STEP / 100)
        cost.measure_rounding(x)
        gradient, inverse = cost.curvature(x, free)
        covariance[:] = np.nan
        covariance[np.ix_(free, free)] = inverse
        # A linear axis has no natural unit, so it is unsettled by its bounds, or by no curvature.
        widest = np.where(is_linear, np.minimum(highest - lowest, 0.1 / _FLAT**0.5), _LOOSEST)
        loose, newton, reached = covariance.diagonal() > widest**2, x.copy(), cost(x)
        newton[free] -= (inverse @ gradient).clip(-_STRIDE, _STRIDE) * ~loose[free]
        x = min(x, newton.clip(lowest, highest), key=cost)
        for index in np.flatnonzero(loose):
            x = cost.scanned(x, int(index))
        if cost(x) > (cost(before) if loose.any() else reached) - _GAIN:
            return x, covariance, loose, True
    return x, covariance, loose, False


def _warn_of_bias(cost: _Cost, x: Floats, covariance: Floats, settled: Bools) -> None:
    """Where a better evidence than Laplace's has a slope at the optimum."""

    def gap(at: Floats) -> float:
        field, evidence = cost.built(at.clip(*cost.bounds.T))
        return matched_evidence(field) - evidence

    biases = dict.fromkeys(cost.axes, 0.0)
    for index in np.flatnonzero(settled):
        move = np.where(settled, covariance[index], 0) / covariance[index, index] ** 0.5
        with searching(), warnings.catch_warnings(), suppress(GibbsfieldError):
            warnings.simplefilter("ignore", GibbsfieldWarning)
            biases[list(biases)[index]] = (gap(x - move) - gap(x + move)) / 2
    name, bias = max(biases.items(), key=lambda item: abs(item[1]))
    if abs(bias) > _WORST_BIAS:
        message = (
            f"the Laplace evidence makes {name} too {'large' if bias > 0 else 'small'} by about "
            f"{abs(bias):.1f} standard errors, as each datum tells little; use mrf.integrate"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def fit(build: Callable[..., Any], /, **starts: float | tuple[float, float, float]) -> Fit:
    """Find the parameters of greatest evidence: maximum marginal likelihood, or REML.

    The search is local, and by numerical derivatives, so it suits up to about ten parameters.
    Fields of one sparsity pattern share the analysis of their factor.

    Parameters
    ----------
    build : function
        Takes the parameters by name, and gives an observed `GaussianField`, a `filters.Model`, a
        `PseudoLikelihood` of a discrete field, or anything else with a `log_evidence()`.
    **starts
        Each parameter's first value. A positive one stays positive, and any other is free.
        `(start, low, high)` gives other bounds, which may be infinite.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        For a start outside its bounds. An error of `build` at the start is passed on.

    Warns
    -----
    UndeterminedWarning
        If the data do not settle a parameter, or push it to a bound.
    ConvergenceWarning
        If the search does not end, or the Laplace approximation biases a parameter.

    Examples
    --------
    >>> from mrf import membrane
    >>> walk = np.cumsum(np.random.default_rng(0).normal(0, 2, 400))
    >>> found = fit(lambda step: membrane(400, step**-2).observe(range(400), walk, 0.1), step=1.0)
    >>> round(found.values["step"], 1), round(found.errors["step"], 2)
    (2.0, 0.07)
    """
    if not callable(build) or not starts:
        raise InputError(
            "fit takes a function, and a start for each parameter: fit(build, noise=1)"
        )
    cost = _Cost(build, {name: _Axis.of(name, start) for name, start in starts.items()})
    with shared_analyses(), progress("Fitting") as advance:
        with searching():
            x, covariance, loose, converged = _search(cost, advance)
        best, evidence = cost.built(x)
        settled = np.isfinite(covariance.diagonal()) & ~loose
        if isinstance(best, LatentField):
            _warn_of_bias(cost, x, covariance, settled)
        if isinstance(best, PseudoLikelihood):
            covariance = sandwiched(lambda at: build(**cost.values(at)), x, covariance, settled)
    values = cost.values(x)
    slopes = np.array(list(map(_Axis.slope, cost.axes.values(), x)))
    covariance = covariance * np.outer(slopes, slopes)
    covariance[loose, loose] = np.inf
    errors = dict(zip(values, np.sqrt(covariance.diagonal()).tolist(), strict=True))
    for name, error in errors.items():
        if not math.isfinite(error):
            cause = (
                "it ends at a bound" if math.isnan(error) else "very different values fit as well"
            )
            message = (
                f"the data do not settle {name}: {cause} ({values[name]:.4g}); fix it, or add data"
            )
            warnings.warn(message, UndeterminedWarning, stacklevel=2)
    if not converged:
        message = "the evidence was still rising when the search ended; start again from its values"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Fit(values, errors, covariance, evidence, best)
