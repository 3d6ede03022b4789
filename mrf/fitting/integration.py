"""`integrate`: average a field over its unknown parameters, as INLA does."""

import heapq
import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, GibbsfieldError, GibbsfieldWarning, InputError
from mrf.gaussian.solver import shared_analyses
from mrf.likelihoods.latent_field import LatentField, matched_evidence
from mrf.likelihoods.mode import searching
from mrf.runtime.progress import progress
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats

# Lengths are in posterior standard deviations.
_SPACING = 1.6  # the trapezoid rule then has a normal law's std to 0.7%
_DROP = 4.0  # in log density, plus a half for each parameter: about 1% of the mass lies beyond
_LEAST_BEND, _MOST_BEND = 0.5, 3.5  # its second difference on the grid, where a normal law has 2.6
_WIDEST = 0.7  # a std in log units; a wider law is seldom near normal, and needs a finer grid
_STRIDE = 3.0  # of a step, in log units, as in `fit`
_MOST_STEPS = 60  # as in `fit`
_MOST_HALVINGS = 8  # of the grid; one is seldom needed
_MOST_POINTS = 3000  # enough for five parameters
_Point: TypeAlias = tuple[int, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Mixture:
    """What `integrate` found: the field's law, as a mixture of normals over the parameters.

    Attributes
    ----------
    mean, std : arrays of the field's shape
    domain : Domain
        Its `split` parts them from those of the global nodes.
    values, errors : dict
        Each parameter's posterior mean and standard deviation.
    log_evidence : float
        With the parameters integrated out.
    """

    mean: Floats
    std: Floats
    domain: Domain
    values: dict[str, float]
    errors: dict[str, float]
    log_evidence: float
    _weights: Floats
    _means: Floats
    _stds: Floats

    def exceedance(self, level: ArrayLike) -> Floats:
        """The chance that each node is above `level`, a number or an array of the field's shape."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (self._means - checks.floats("level", level, missing=True)) / self._stds
        return np.tensordot(self._weights, scipy.special.ndtr(z), 1)

    def __repr__(self) -> str:
        rows = (f"  {name} = {v:.6g} +- {self.errors[name]:.3g}" for name, v in self.values.items())
        return "\n".join([f"Mixture, of log evidence {self.log_evidence:.8g}", *rows])


class _Prior:
    """A parameter's law on the whole line: by a logit, a logarithm, or in units of its spread."""

    def __init__(self, name: str, law: Any) -> None:
        if not all(hasattr(law, method) for method in ("logpdf", "support", "median")):
            raise InputError(
                f"{name} must be a prior from scipy.stats, such as expon(scale=1), not {law!r}"
            )
        self.law, (self.low, self.high), self.middle = law, map(float, law.support()), law.median()
        if not self.low < self.middle < self.high:
            raise InputError(f"the prior of {name} has no median inside its support")
        quantile = getattr(law, "ppf", None) or law.icdf
        self.unit = float(quantile(0.84) - self.middle)

    def at(self, x: float) -> tuple[float, float]:
        """The value, which is the median at 0, and the log density of x."""
        below, above = self.middle - self.low, self.high - self.middle
        if math.isinf(below) and math.isinf(above):
            value, slope = self.middle + self.unit * x, self.unit
        elif math.isinf(above) or math.isinf(below):
            slope = min(below, above) * math.exp(x)
            value = self.low + slope if math.isinf(above) else self.high - slope
        else:
            share = scipy.special.expit(x + math.log(below / above))
            value, slope = self.low + (below + above) * share, (below + above) * share * (1 - share)
        return float(value), float(self.law.logpdf(value) + np.log(slope))


class _Posterior:
    """The parameters' log density, over the priors' coordinates."""

    def __init__(self, build: Callable[..., Any], priors: Mapping[str, _Prior]) -> None:
        self.build, self.priors, self.has_built = build, priors, False

    def values(self, x: Floats) -> tuple[dict[str, float], float]:
        values, logs = zip(*map(_Prior.at, self.priors.values(), x), strict=True)
        return dict(zip(self.priors, values, strict=True)), sum(logs)

    @np.errstate(all="ignore")
    def built(self, x: Floats, matched: bool = False) -> tuple[float, Any]:
        values, log_prior = self.values(x)
        try:
            field = self.build(**values)
            if not all(hasattr(field, name) for name in ("log_evidence", "mean", "std")):
                raise InputError(f"build must return a field, not {type(field).__name__}")
            matched = matched and isinstance(field, LatentField)
            total = log_prior + (matched_evidence(field) if matched else field.log_evidence())
        except GibbsfieldError:
            if not self.has_built:
                raise
            return -math.inf, None
        self.has_built = True
        return (total, field) if math.isfinite(total) else (-math.inf, None)

    def __call__(self, x: Floats) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GibbsfieldWarning)
            return self.built(x)[0]


def _peak(density: _Posterior) -> tuple[Floats, Floats]:
    """A point within a std or two of the mode, and columns that span a std each way there.

    Newton's method, by differences over a std: unlike `fit`, a grid needs no more than that.
    """
    count = len(density.priors)
    x, axes = np.zeros(count), 0.3 * np.eye(count)
    if (here := density(x)) == -math.inf:
        raise InputError("the log evidence is not finite at the priors' medians")
    for _ in range(_MOST_STEPS):
        up, down = (np.array([density(x + by * axis) - here for axis in axes.T]) for by in (1, -1))
        bends = np.diag(-up - down)
        for i, j in itertools.combinations(range(count), 2):
            both = density(x + axes[:, i] + axes[:, j]) - here
            bends[i, j] = bends[j, i] = up[i] + up[j] - both
        if not np.isfinite(bends).all():
            axes = axes / 4
            continue
        inverse = np.linalg.inv(axes)
        curvatures, turn = np.linalg.eigh(inverse.T @ bends @ inverse)
        axes, slopes = turn / np.sqrt(abs(curvatures).clip(_WIDEST**-2)), (up - down) / 2 @ inverse
        step = axes @ (slopes @ axes)
        is_near = np.linalg.norm(slopes @ axes) < 3 and np.linalg.norm(inverse @ axes, 2) > 0.2
        step *= _STRIDE / max(abs(step).max(), _STRIDE)
        for share in (1, 0.3, 0.1):
            if (there := density(x + share * step)) > here:
                x, here = x + share * step, there
                break
        else:
            is_near = is_near or np.linalg.norm(inverse @ axes, 2) > 0.2
        if is_near:
            break
    return x, axes


def _forecast(logs: Mapping[_Point, float], point: _Point) -> float:
    """A generous guess at a point's log density, from the lines and squares that end in it."""

    def back(*steps: Floats) -> float:
        return logs.get(tuple(np.subtract(point, sum(steps)).tolist()), math.nan)

    guesses = [
        back(one) + back(other) - back(one, other) - (_LEAST_BEND if one is other else 0)
        for one, other in itertools.combinations_with_replacement(list(_steps(len(point))), 2)
    ]
    known = [guess for guess in guesses if math.isfinite(guess)]
    return float(np.median(known)) if known else math.inf


def _steps(count: int) -> Floats:
    return np.vstack([np.eye(count, dtype=int), -np.eye(count, dtype=int)])


def _grid(
    density: _Posterior, centre: Floats, axes: Floats, advance: Callable[[float], None]
) -> tuple[dict[_Point, float], dict[_Point, Any]]:
    """Fill the grid outwards, highest first: each point's log density, and its field's moments."""
    logs: dict[_Point, float] = {}
    moments, queue, top = {}, [(-math.inf, (0,) * len(centre))], -math.inf
    drop = _DROP + len(centre) / 2
    while queue and -queue[0][0] > top - drop:
        above, point = heapq.heappop(queue)
        if point in logs or (-above < top and _forecast(logs, point) < top - drop):
            continue
        if len(logs) == _MOST_POINTS:
            message = f"the parameters' law needs over {_MOST_POINTS:,} points, and was cut short"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            break
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", GibbsfieldWarning)
            logs[point], field = density.built(centre + axes @ point, matched=True)
            if logs[point] > (top := max(top, logs[point])) - drop:
                moments[point] = field.mean(), field.std(), field.domain, said
                if isinstance(field, LatentField):
                    field.log_evidence()  # warns, now that the moments are known
        for step in _steps(len(centre)):
            heapq.heappush(queue, (-logs[point], tuple((point + step).tolist())))
        advance(1)
    return logs, moments


def _coarse_axes(logs: Mapping[_Point, float]) -> Bools:
    """Those along which the density falls so sharply from its peak that the grid misjudges it."""
    peak = max(logs, key=logs.__getitem__)
    sides = (logs.get(tuple((peak + step).tolist()), -math.inf) for step in _steps(len(peak)))
    falls = logs[peak] - np.reshape(list(sides), (2, -1))
    return np.asarray(np.nan_to_num(falls, posinf=0).sum(axis=0) > _MOST_BEND)


def integrate(build: Callable[..., Any], /, **priors: Any) -> Mixture:
    """Average a field over the posterior of its parameters (Rue, Martino and Chopin, 2009).

    The evidence times the priors is summed on a grid about its mode, which suits up to about four
    parameters. A second mode that a deep valley parts from the first is not seen. The evidence of
    data that are not Gaussian is that of expectation propagation.

    Parameters
    ----------
    build : function
        Takes the parameters by name, and gives an observed field, of any likelihood.
    **priors
        Each parameter's prior: a continuous law from `scipy.stats`.

    Returns
    -------
    Mixture

    Raises
    ------
    InputError
        If a prior is no such law. An error of `build` at the priors' medians is passed on.

    Warns
    -----
    ConvergenceWarning
        If the fields that carry the weight warn, or the grid does not hold the parameters' law.

    Examples
    --------
    >>> from scipy import stats
    >>> from mrf import membrane
    >>> walk = np.cumsum(np.random.default_rng(0).normal(0, 2, 400))
    >>> def build(step):
    ...     return membrane(400, step**-2).observe(range(400), walk, 0.1)
    >>> found = integrate(build, step=stats.expon(scale=5))
    >>> round(found.values["step"], 1), round(found.errors["step"], 2)
    (2.0, 0.07)
    """
    if not callable(build) or not priors:
        raise InputError("integrate takes a function, and a prior for each of its parameters")
    density = _Posterior(build, {name: _Prior(name, law) for name, law in priors.items()})
    with shared_analyses(), searching(), serial_blas(), progress("Integrating") as advance:
        centre, axes = _peak(density)
        axes = _SPACING * axes
        for _ in range(_MOST_HALVINGS + 1):
            with searching(loosely=True):
                logs, moments = _grid(density, centre, axes, advance)
            points, total = np.array(list(logs)), np.logaddexp.reduce(list(logs.values()))
            weights = np.exp(np.array(list(logs.values())) - total)
            places, volume = centre + points @ axes.T, np.linalg.slogdet(axes)[1]
            if not (coarse := _coarse_axes(logs)).any():
                break
            centre, axes = centre + axes @ (weights @ points), axes / (1 + coarse)
    shares = np.exp(np.array([logs[point] for point in moments]) - total)
    shares /= shares.sum()
    means, stds, domains, said = zip(*moments.values(), strict=True)
    if shares @ np.array(list(map(bool, said))) > 0.1:
        first = said[max(range(len(said)), key=lambda k: shares[k] * bool(said[k]))][0]
        warnings.warn(first.message, stacklevel=2)
    _warn_of_failures(logs, weights)
    mean = np.tensordot(shares, means, 1)
    std = np.sqrt(np.tensordot(shares, np.square(stds) + np.square(means - mean), 1))
    with np.errstate(all="ignore"):
        table = np.array([[*density.values(at)[0].values()] for at in places])
    spreads = np.sqrt(weights @ (table - weights @ table) ** 2)
    values, errors = (
        dict(zip(priors, v.tolist(), strict=True)) for v in (weights @ table, spreads)
    )
    evidence = float(total + volume)
    return Mixture(
        mean, std, domains[0], values, errors, evidence, shares, np.array(means), np.array(stds)
    )


def _warn_of_failures(logs: Mapping[_Point, float], weights: Floats) -> None:
    points = np.array(list(logs))
    for failed in points[np.isinf(list(logs.values()))]:
        if weights[abs(points - failed).sum(axis=1) == 1].sum() > 0.02:
            warnings.warn(
                "build fails for parameters beside likely ones, so their law is cut off there; "
                "give them priors that keep to where it works",
                ConvergenceWarning,
                stacklevel=3,
            )
            return
