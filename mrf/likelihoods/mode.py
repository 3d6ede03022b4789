"""The mode of a latent field, and the Laplace approximation there.

Newton's method makes a factor, and conjugate gradients then get all they can from it. The search
keeps `eta` and the forces on it that would hold the prior there, so it never needs the precision,
and constraints and dense rows cost it nothing.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from mrf.errors import ConvergenceError, GibbsfieldError, InputError, UndeterminedError
from mrf.gaussian.field import GaussianField
from mrf.likelihoods.data import Data, StandIns, Surrogate
from mrf.typing import Floats

# Distances to the mode are squared, and in standard deviations.
_AT_THE_MODE = 1e-12  # for each datum; `fit` needs the evidence to about 1e-6
_ROUNDING_LIKELY = 1e-4  # under this, a Newton step that gains nothing has met rounding
_MOST_FACTORS = 100  # two to six are usual
_STEPS_A_FACTOR = 25  # a factor costs about as much as these
_LINE_STEPS = 60  # enough to halve a step down to rounding
_TAIL_WEIGHT = 0.2  # times the squared slope: reweighted least squares, for Student's 4 degrees
_TIGHTENINGS = 12  # of the start, by a factor of ten each
_RESTARTS, _IGNORED = 3, 1e-4  # pairs of searches for other modes; the weight of a datum left out
_WORTHY = 0.05  # of the heaviest mode's mass
_SLACK = 0.04, 0.2  # of a log weight, as an rms and at worst; a std is off by under half of it

_recent: ContextVar[list[StandIns] | None] = ContextVar("recent", default=None)
_is_loose: ContextVar[bool] = ContextVar("is_loose", default=False)


@contextmanager
def searching(loosely: bool = False) -> Iterator[None]:
    """Inside the block, a mode is sought from the last one, and no evidence is checked.

    `loosely`, the first mode's stand-ins serve wherever their curvature still holds, which saves
    a factor. Only the corrected moments and evidence may then be used.
    """
    recent, is_loose = _recent.set([]), _is_loose.set(loosely)
    try:
        yield
    finally:
        _recent.reset(recent)
        _is_loose.reset(is_loose)


def is_searching() -> bool:
    return _recent.get() is not None


class _Search:
    def __init__(self, start: Surrogate) -> None:
        self.data, self.eta = start.data, start.eta
        self.holding = start.stand_ins.slopes(start.eta)
        self.slope, self.bend = self.data.derivatives(self.eta)

    def climb(self, move: Floats, change: Floats) -> bool:
        """Go near the highest point on the line along which `eta` and its forces so change."""
        held, stiffness = move @ self.holding, max(float(move @ change), 0.0)
        first = move @ self.slope - held
        low, high, length = 0.0, math.inf, 1.0
        here = None if self.data.is_log_concave else self.data.log_densities(self.eta)
        for _ in range(_LINE_STEPS if first > 0 else 0):
            eta = self.eta + length * move
            slope, bend = self.data.derivatives(eta)
            rise = float(move @ slope - held - length * stiffness)
            if here is not None and first > _ROUNDING_LIKELY:  # it may have passed a valley
                gain = (self.data.log_densities(eta) - here).sum()
                rise = rise if gain >= length * (held + length * stiffness / 2) else -math.inf
            if abs(rise) < 0.1 * first or (rise > 0 and high < 1.1 * length):
                self.eta, self.slope, self.bend = eta, slope, bend
                self.holding = self.holding + length * change
                return True
            low, high = (length, high) if rise > 0 else (low, length)
            newton = length + float(rise / (stiffness - move**2 @ bend))
            is_inside = low < newton < min(high, 4 * length) and abs(rise) < 2 * first
            length = newton if is_inside else min((low + high) / 2, 4 * length)
        return False

    def descend(self, metric: Surrogate) -> None:
        """Polak and Ribiere's conjugate gradients, preconditioned by a surrogate's covariance."""
        move = change = last_step = np.zeros(self.data.count)
        last = math.inf
        for _ in range(_STEPS_A_FACTOR):
            force = self.slope - self.holding
            step = self.data.rows @ metric.response(force)
            if not (distance := force @ step) > _AT_THE_MODE * self.data.count / 100:
                return
            keep = max(0.0, (distance - force @ last_step) / last)
            move = step + keep * move
            change = force - metric.stand_ins.weight * step + keep * change
            last, last_step = distance, step
            if not self.climb(move, change):
                return


def _first(prior: GaussianField, data: Data, start: StandIns | None) -> Surrogate:
    """A surrogate at whose mean every datum has a density."""
    recent = _recent.get()
    # With several modes, which one is found must not depend on what was tried before.
    if recent and recent[0].centre.size == data.count and data.is_log_concave:
        warm = Surrogate(prior, data, recent[0])
        if abs(warm.log_ratios(warm.eta) - data.log_densities(recent[0].centre)).mean() < 1:
            return warm
    stand_ins = start or data.start()
    for _ in range(_TIGHTENINGS):
        first = Surrogate(prior, data, stand_ins)
        if (possible := np.isfinite(data.log_densities(first.eta))).all():
            return first
        stand_ins = stand_ins._replace(weight=stand_ins.weight * np.where(possible, 1, 100))
    raise InputError(
        f"datum {possible.argmin()} has no finite log density where the field is "
        f"{first.eta[possible.argmin()]:g}; give its likelihood a start at which it has one"
    )


def _still_holds(warm: Surrogate) -> bool:
    slope, bend = warm.data.derivatives(warm.eta)
    changes = np.log(StandIns.of(warm.eta, slope, -bend).weight / warm.stand_ins.weight)
    return bool(np.mean(changes**2) < _SLACK[0] ** 2 and abs(changes).max() < _SLACK[1])


@np.errstate(all="ignore")
def laplace(prior: GaussianField, data: Data, start: StandIns | None = None) -> Surrogate:
    """The surrogate whose stand-ins match the data's slope and curvature at the mode.

    A datum whose log density curves upwards there, as an outlier's does, gets no weight.
    """
    metric, recent = _first(prior, data, start), _recent.get()
    anchor = recent[0] if recent and _is_loose.get() else None
    if metric.stand_ins is anchor and _still_holds(metric):
        return metric
    search, last, is_near = _Search(metric), math.inf, data.is_log_concave
    for _ in range(_MOST_FACTORS):
        before = search.eta
        search.descend(metric)
        eta, slope, weight = search.eta, search.slope, -search.bend
        if not (np.isfinite(slope) & np.isfinite(weight)).all():
            break
        if not (is_near := is_near or bool(metric.stand_ins.weight @ (eta - before) ** 2 < 1)):
            weight = np.maximum(weight, _TAIL_WEIGHT * slope**2)
        metric = Surrogate(prior, data, StandIns.of(eta, slope, weight))
        move, change = metric.eta - eta, metric.stand_ins.slopes(metric.eta) - search.holding
        distance = float(abs(move @ change) + metric.stand_ins.weight @ move**2)
        if is_near and (
            distance <= _AT_THE_MODE * data.count or last < distance < _ROUNDING_LIKELY
        ):
            _require_a_peak(metric)
            if recent is not None and anchor is None:
                recent[:] = [metric.stand_ins]
            return metric
        last = distance / 2
        search.climb(move, change)
    raise ConvergenceError(
        "the field's mode was not found. It may have none, as when every count is 0 and the level "
        "has no prior; or a likelihood may not be smooth"
    )


def worthy_modes(first: Surrogate) -> list[Floats]:
    """The modes of much mass, among `first` and those that other starts lead to.

    The starts come in pairs, which trust opposite halves of the data and err in opposite ways.
    """
    prior, data, rng = first.prior, first.data, np.random.default_rng(0)
    found, (centre, slope, weight) = [(first.log_mass, first.mean)], data.start()
    for _ in range(_RESTARTS):
        half = rng.permutation(data.count) % 2 == 0
        move = rng.normal(size=data.count) / np.sqrt(weight)
        for trusted, near in ((half, centre + move), (~half, centre - move)):
            start = StandIns(near, slope, weight * np.where(trusted, 1, _IGNORED))
            with suppress(GibbsfieldError):
                other = laplace(prior, data, start)
                found.append((other.log_mass, other.mean))
    least = max(mass for mass, _ in found) + math.log(_WORTHY)
    return [mode for mass, mode in found if mass > least]


def _require_a_peak(found: Surrogate) -> None:
    """Refuse data that leave `eta` free, or only ever gain as it runs off, as counts of 0 do."""
    data, solver = found.data, found.field.solver
    if solver.factor.nullity:
        basis = solver.reduction.basis
        free = solver.undetermined("direct", data.rows if basis is None else data.rows @ basis)
    else:
        free = np.zeros(data.count, np.bool_)
    if not free.any():
        # Ten stds further along the data's pull, a peak has fallen away. A plateau has not.
        force = np.sign(found.stand_ins.slope) * found.stand_ins.weight
        move = data.rows @ found.response(force)
        if (size := force @ move) > 0:
            eta = found.eta + 10 * move / math.sqrt(size)
            if (found.log_ratios(eta) - found.log_ratios(found.eta)).sum() > 49.5:
                free = abs(move) > abs(move).max() / 2
    if free.any():
        raise UndeterminedError(
            f"the field has no mode at the site of datum {free.argmax()}, as when every count is 0 "
            "or every reading is censored; give its level or its trend a prior, or add data"
        )
