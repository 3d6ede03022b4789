"""From a survey to its posterior: outliers, the fit, its roughness, and the check of them all."""

import copy
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mrf.fitting import outliers
from mrf.fitting.gap_check import GapCheck, gap_check
from mrf.fitting.gridding import Gridding
from mrf.fitting.lattice import mean_gap
from mrf.fitting.regression import Design
from mrf.fitting.reml import PredictionErrors
from mrf.fitting.roughness import ErrorSizes, RoughnessAt, stationary
from mrf.fitting.surface_fit import SurfaceFit, distinct_data
from mrf.fitting.surface_model import SurfaceModel
from mrf.fitting.surface_posterior import SurfacePosterior
from mrf.fitting.trend import Trend
from mrf.fitting.withheld import Gaps, Layout, planned_gaps
from mrf.runtime.threads import serial_blas
from mrf.typing import Bools, Floats

_TESTED, _TUNED = 2500, 400  # data to judge by, and others to fit to the gaps by
_LEAST_TESTED, _LEAST_VARYING = 10, 60
# A candidate's least gain in squared error: its share, and its standard errors.
_WORTH, _SURE = 0.02, 1.5
_PRICE_OF_TAME = 2  # times the squared error in the gaps, which hardly test extrapolation
_MISCALIBRATED = 3.0  # standard errors
_RANGE_IN_GAPS = 10  # to start from; a range under one gap would have no slope to climb
_SHARED_ERROR = 0.3  # of the error in a gap: so much noise costs little if there is none
_NO_SAY = 10  # times the range of the values, as a noise
_REACH = 2.0  # gaps: the detail that roughness scales


@dataclass(frozen=True)
class Choices:
    """What the user has decided: parameters, a plane or none, and what may be fitted."""

    fixed: dict[str, Any]
    plane: bool | None = None
    varying: bool = True
    robust: bool = True


class Checked(NamedTuple):
    """A posterior and what was found on the way. Outliers are numbered as in the survey."""

    model: SurfaceModel
    posterior: SurfacePosterior
    roughness: RoughnessAt
    check: GapCheck | None
    outliers: outliers.Outliers


class _Trial:
    """Clean data, with what is left of them after a model's trend and covariates."""

    def __init__(
        self, gridding: Gridding, model: SurfaceModel, doubted: Bools | None = None
    ) -> None:
        survey, labels = gridding.survey, gridding.blocks
        self.layout, self.lattice = Layout(survey, model), gridding.lattice
        trend = Trend.through(survey.points, survey.values, labels, labels.max() + 1, model.planar)
        left, design = survey.values - trend.at(survey.points, labels), Design(survey, model.planar)
        if doubted is not None and doubted.any():  # They have no say in the coefficients.
            survey = replace(survey, errors=survey.noise(0) + doubted * _NO_SAY * np.ptp(left))
        found = design.fitted(replace(survey, values=left), model, np.ones(len(left)))
        self._sizes: ErrorSizes | None = None
        self.values = left - design.at_data @ found.mean

    def as_solved(self, model: SurfaceModel) -> SurfaceModel:
        """The model in the plane that is most like the one solved: a raster's is rougher."""
        if self.lattice is None or not self.layout.survey.is_raster:
            return model
        cell, lags = self.lattice.spacing, np.array([[0, 1, 0, 2, 1], [1, 0, 2, 0, 1]])
        more = model.grid_variogram(cell)[*lags] - model.variogram(*lags * cell[:, None])
        return replace(model, noise=math.sqrt(model.noise**2 + max(more.mean(), 0)))

    def errors(
        self, model: SurfaceModel, gaps: Gaps, rough: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        return self.layout.predict(
            self.as_solved(model), self.values, gaps.tested, gaps.neighbours, rough
        )

    def sizes(self, model: SurfaceModel) -> ErrorSizes:
        """Those of the first model that asks; a later one differs from it only by a factor."""
        plain = self.as_solved(replace(model, roughness=None))
        self._sizes = self._sizes or ErrorSizes(self.layout, plain, self.values)
        return self._sizes


def _candidates(
    fit: SurfaceFit, trial: _Trial, model: SurfaceModel, tuning: Gaps
) -> Iterator[SurfaceModel]:
    """The likelihood sees mostly close pairs, as along a flight line, and so misjudges wide gaps.

    It takes the line's direction for the surface's, and misses errors that a whole line shares.
    """

    def terms(moved: SurfaceModel) -> PredictionErrors:
        errors, stds = trial.errors(moved, tuning)
        return PredictionErrors(errors[np.isfinite(stds)], np.log(stds[np.isfinite(stds)]))

    plain = replace(model, ratio=1.0) if fit.is_directional else model
    if plain != model:
        yield plain
    if "noise" in model.fitted:
        shared = _SHARED_ERROR * math.exp(np.median(terms(plain).log_stds))
        yield (plain := replace(plain, noise=math.hypot(plain.noise, shared)))
    search, order = fit.search(terms), 2 if "order" in model.fitted else model.order
    start = replace(plain, order=order, range=max(plain.range, _RANGE_IN_GAPS * tuning.width))
    yield fit.finished(tuned := search.near(start, False))
    if fit.is_directional:
        yield fit.finished(search.near(tuned, True))


def _best_of(
    candidates: Iterable[SurfaceModel], trial: _Trial, model: SurfaceModel, gaps: Gaps
) -> SurfaceModel:
    """The one with the least squared errors in the gaps, if it is clearly better than `model`."""
    first = least = trial.errors(model, gaps)[0] ** 2
    for candidate in candidates:
        squares = trial.errors(candidate, gaps)[0] ** 2
        gains = first - squares
        needed = max(_WORTH * first.mean(), _SURE * gains.std() / gains.size**0.5)
        if gains.mean() > needed and squares.mean() < least.mean():
            model, least = candidate, squares
    return model


def _calibrated(model: SurfaceModel, gaps: Gaps, misses: Floats, always: bool) -> SurfaceModel:
    """Scaled so that the errors have the stated size, if it is clear that they have not.

    The withheld data are only a sample, so the 95% intervals are made to hold a few more of them.
    """
    squares = np.minimum(misses**2, 25 * np.mean(misses**2))
    doubt = _MISCALIBRATED * squares.std() / squares.size**0.5
    if not squares.any() or not (always or abs(squares.mean() - 1) > doubt):
        return model
    is_outside = abs(misses) > np.quantile(abs(misses), 0.95)
    margin = _SURE * gaps.standard_error(is_outside.astype(np.float64))
    tail = float(np.quantile(abs(misses), min(0.95 + margin, 0.98)))
    factor = max(math.sqrt(squares.mean()), tail / 1.96)
    noise = model.noise * (factor if "noise" in model.fitted else 1)
    return replace(model, amplitude=model.amplitude * factor, noise=noise)


def _tuned(
    fit: SurfaceFit, trial: _Trial, model: SurfaceModel, choices: Choices
) -> tuple[SurfaceModel, GapCheck | None]:
    count, survey = len(trial.values), trial.layout.survey
    tested, reaches = planned_gaps(trial.layout, _TESTED + _TUNED)
    gaps = Gaps(trial.layout, tested[:_TESTED], reaches[:_TESTED])
    if np.count_nonzero(known := (gaps.neighbours >= 0).any(axis=1)) < _LEAST_TESTED:
        return model, None
    if not known.all():
        gaps = Gaps(trial.layout, gaps.tested[known], gaps.reaches[known])
    if gaps.reaches.any() and count >= _LEAST_VARYING:
        some = slice(-min(_TUNED, len(tested) // 3), None)
        tuning = Gaps(trial.layout, tested[some], reaches[some])
        if (tame := fit.tamed(model)) is not model:
            cost = np.divide(*(np.square(trial.errors(m, gaps)[0]).sum() for m in (tame, model)))
            model = tame if cost < _PRICE_OF_TAME else model
        model = _best_of(_candidates(fit, trial, model, tuning), trial, model, gaps)
    errors, stds = trial.errors(model, gaps)
    if "amplitude" in model.fitted and count >= _LEAST_VARYING:
        sizes, rule = trial.sizes(model), None
        if choices.varying:
            reach = _REACH * max(gaps.width, min(mean_gap(survey), 3 * model.scale))
            rule, factors = sizes.best_rule(gaps, errors / stds, reach, trial.lattice is not None)
        if rule is not None:
            model = replace(model, roughness=rule)
            rough = sizes.at(rule, trial.layout.points)
            errors, stds = trial.errors(model, gaps, rough)
            stds *= factors / rough[gaps.tested]  # a withheld datum has no say in its own roughness
        scaled = _calibrated(model, gaps, errors / stds, rule is not None)
        model, stds = scaled, stds * scaled.amplitude / model.amplitude
    return model, gap_check(gaps, errors, stds)


@serial_blas()
def _examined(
    gridding: Gridding, given: SurfaceModel | None, choices: Choices
) -> tuple[SurfaceModel, RoughnessAt, GapCheck | None, outliers.Outliers]:
    survey, model, fit = gridding.survey, given, None
    found = outliers.Outliers(np.zeros(0, np.int64), np.zeros(0))
    excess = np.zeros(len(survey.values))
    noise = choices.fixed.get("noise") if given is None or "noise" in given.fitted else given.noise
    if choices.robust and not survey.is_raster and noise != 0 and len(excess):
        points, axes = survey.points, 2 + (survey.globe is not None)
        points[:, axes:] *= points[:, :axes].std(axis=0).max() / (
            points[:, axes:].std(axis=0) + 1e-300
        )
        values = survey.values
        if survey.covariates:  # whose effect would hide a typo among its neighbours
            columns = np.column_stack([own for own, _ in survey.covariates.values()])
            values = outliers.less_covariates(points, values, columns)
        excess = outliers.excesses(points, values)
    dropped = outliers.suspects(excess)
    for _ in range(3):
        if given is None:
            fit = gridding.without(dropped).fitting(choices.fixed, choices.plane, any_order=True)
            model = fit.best()
        assert model is not None
        if not model.amplitude:  # the rest lie on a plane, so the suspects are the signal
            if not dropped.any() or given is not None:
                return model, stationary, None, found
            dropped, excess = dropped & False, excess * 0
            continue
        if not len(excess):
            return model, stationary, None, found
        trial = _Trial(gridding, model, dropped)
        found = outliers.contradicted(
            trial.layout, replace(model, roughness=None), trial.values, excess
        )
        found = found._replace(expected=found.expected + (survey.values - trial.values)[found.data])
        before, dropped = dropped, np.isin(np.arange(len(excess)), found.data)
        if given is not None or np.array_equal(before, dropped) or len(excess) > _TESTED:
            break
    assert model is not None
    trial, check = _Trial(gridding.without(dropped), model) if dropped.any() else trial, None
    if fit is not None:
        model, check = _tuned(fit, trial, model, choices)
    if model.roughness is None or len(trial.values) < _LEAST_TESTED:
        return model, stationary, check, found
    return model, partial(trial.sizes(model).at, model.roughness), check, found


def checked_posterior(gridding: Gridding, model: SurfaceModel | None, choices: Choices) -> Checked:
    """Fit a model unless one is given, and solve it with any outliers played down."""
    kept = distinct_data(gridding.survey, False)
    gridding = copy.copy(gridding)
    gridding.survey, gridding.blocks = gridding.survey.with_data(kept), gridding.blocks[kept]
    model, roughness, check, found = _examined(gridding, model, choices)
    survey = gridding.survey
    if found.data.size:
        # As under Student's likelihood, an outlier's noise is as large as its own error.
        errors = survey.noise(0)
        errors[found.data] = np.hypot(
            errors[found.data], survey.values[found.data] - found.expected
        )
        gridding.survey = replace(survey, errors=errors)
    assert survey.numbers is not None
    found = found._replace(data=survey.numbers[found.data])
    return Checked(model, gridding.posterior(model, roughness), roughness, check, found)
