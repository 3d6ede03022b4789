"""Fit a `SurfaceModel` to data: checks, units, the trend, and what the user has fixed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines, barriers
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.fitting.model_selection import ModelSearch
from mrf.fitting.regression import Design
from mrf.fitting.reml import PredictionErrors, RestrictedLikelihood, restricted
from mrf.fitting.spacings import thinned, usual_gap
from mrf.fitting.surface_model import SurfaceModel, stretch_of
from mrf.fitting.survey import Survey
from mrf.fitting.trend import Trend, declustered_mean, in_line
from mrf.gaussian.polynomials import HIGHEST_ORDER
from mrf.priors.matern import GRID_REACH
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Ints

PARAMETERS = ("amplitude", "range", "tension", "order", "noise", "anisotropy")
_ROUNDING = 1e-13  # of the values
_FLAT = 1e-7  # of their spread: what the digits of a table leave of an exact plane
# A plane is taken out if it leaves less than this share of the spread; set by trial. That of a
# sealed block rests on fewer data, and its doubt is not carried.
_PLANAR, _PLANAR_BLOCKS = 0.35, 0.03
_SAME_PLACE = 1e-9  # of the data's extent
_ROUNDS = 3  # of finding neighbours under the fitted stretches
_LEAST_FOR_ANISOTROPY = 15  # places; set by trial
_CLOSE_NODES = 3  # cells
_WILD, _TAMINGS = 2, 5  # times the values' standard deviation; refits


def fixed_parameters(*values: Any) -> dict[str, Any]:
    """By name, those of the `PARAMETERS` that are given."""
    return {name: v for name, v in zip(PARAMETERS, values, strict=True) if v is not None}


def distinct_data(survey: Survey, exact: bool) -> Ints:
    """The data sorted by place, so that their order does not matter, and without copies.

    Readings at one place all count, unless each of them is there twice, or more often. Data with
    errors of their own always do. If the rest are `exact`, they must not disagree.
    """
    points, values, errors = survey.points, survey.values, survey.noise(0)
    if survey.is_raster or not len(values):
        return np.lexsort(survey.sites.T[::-1])
    sizes = np.ptp(points, axis=0)
    sizes[:2] = sizes[:2].max()
    places = np.rint((points - points.min(axis=0)) / (_SAME_PLACE * sizes + (sizes == 0)))
    order = np.lexsort((values, errors, *places.T[::-1]))
    same_place = ~np.diff(places[order], axis=0).any(axis=1) & (errors[order][1:] == 0)
    repeated = same_place & (np.diff(values[order]) == 0)
    if exact and (clashes := np.flatnonzero(same_place & ~repeated)).size:
        one, other = values[order[clashes[0] : clashes[0] + 2]]
        raise InputError(
            f"two exact data at one place differ ({one:g} and {other:g}); allow some noise"
        )
    starts = np.flatnonzero(np.r_[True, ~repeated])
    counts, is_first = np.diff(starts, append=len(order)), np.r_[True, ~same_place][starts]
    copies = np.gcd.reduceat(counts, np.flatnonzero(is_first))[is_first.cumsum() - 1]
    turns = np.arange(len(order)) - starts.repeat(counts)
    return np.asarray(order[turns < (counts // copies).repeat(counts)], np.int64)


def _detrend(
    points: Floats, values: Floats, blocks: Ints, plane: bool | None
) -> tuple[Floats, bool, float | None]:
    """What the trend leaves, whether it is a plane, and the noise if it leaves next to nothing."""
    residuals, spread = values, 0.0
    for planar in (False, True)[: 1 + (plane is not False)]:
        trend = Trend.through(points, values, blocks, int(blocks.max()) + 1, planar)
        if planar and not plane and trend.unknowns < 3 * np.isfinite(trend.levels).sum():
            break  # some block's points are in line, and give no plane
        left, spare = values - trend.at(points, blocks), len(values) - trend.unknowns
        size = math.sqrt(left @ left / max(spare, 1))
        if spare and size <= _FLAT * spread + _ROUNDING * np.abs(values).max():
            return left, planar, size if planar else 0.0
        if not planar:
            residuals, spread = left, size
        elif plane or (
            spare >= 5 and size < (_PLANAR_BLOCKS if blocks.any() else _PLANAR) * spread
        ):
            return left, True, None
    return residuals, False, None


def _checked(sites: ArrayLike, values: ArrayLike, errors: ArrayLike | None) -> list[Floats]:
    places, data = checks.floats("sites", sites), checks.floats("values", values, missing=True)
    if data.ndim != 1 or places.shape != (len(data), 2):
        raise InputError(f"sites must be (k, 2) and values (k,), not {places.shape}, {data.shape}")
    return [
        places,
        data,
        checks.noise("errors", 0.0 if errors is None else errors, ~np.isnan(data)),
    ]


def fit_surface(
    sites: ArrayLike,
    values: ArrayLike,
    *,
    spacing: ArrayLike = 1.0,
    errors: ArrayLike | None = None,
    faults: Lines | None = None,
    creases: Lines | None = None,
    blocks: ArrayLike | None = None,
    highest_grid_order: int | None = 2,
    amplitude: float | None = None,
    range: float | None = None,
    tension: float | None = None,
    noise: float | None = None,
    anisotropy: tuple[float, float] | None = None,
    order: int | None = None,
) -> SurfaceModel:
    """Fit a prior and a noise level by restricted marginal likelihood.

    The likelihood is exact for up to 600 data without faults or creases. Otherwise it is a product
    over up to 2,000 of them, each given its neighbours (Vecchia 1988), so that the cost hardly
    grows. No random state is used.

    Parameters
    ----------
    sites, values
        (k, 2) grid positions and (k,) heights. NaN heights are skipped.
    spacing
        The size of a cell, or the distances between rows and between columns.
    errors
        Each datum's known standard deviation. With them, `noise` is 0 unless it is given.
    faults, creases
        Polylines or an `EdgeMask`. No datum is predicted from one across them.
    blocks
        For each datum, the number of the sealed block that it lies in; each has its own level.
    highest_grid_order
        The highest order to try in a model for `prior` on this grid, or None for a model in the
        continuous plane. Order 3 costs over three times as much to solve as order 2.
    amplitude, range, tension, noise, anisotropy, order
        Fix any of these; see `SurfaceModel`. `anisotropy` is (angle, ratio).

    Returns
    -------
    SurfaceModel

    Raises
    ------
    InputError
        For data at fewer than 3 places, and for exact data that contradict each other.
    """
    sites, data, stds = _checked(sites, values, errors)
    labels = np.zeros(len(data), np.int64) if blocks is None else np.asarray(blocks, np.int64)
    if labels.shape != data.shape or (labels[~np.isnan(data)] < 0).any():
        raise InputError(f"blocks must be {len(data)} whole numbers from 0, one for each datum")
    if highest_grid_order and not order:  # 0 sets no limit, and a fixed order overrides it
        checks.count("highest_grid_order", highest_grid_order, 2)
    cuts = list(barriers("faults", faults)), list(barriers("creases", creases))
    grid, known = Domain((1, 1), spacing=checks.spacing(spacing, 2)), ~np.isnan(data)
    survey = Survey(grid, sites, data, None if errors is None else stds, sites[:0], *cuts)
    fixed = fixed_parameters(amplitude, range, tension, order, noise, anisotropy)
    return SurfaceFit(
        survey.with_data(known), labels[known], grid.spacing, highest_grid_order, fixed
    ).best()


class SurfaceFit:
    """A survey's data, ready for the search. `cell` and `highest` are as in `fit_surface`.

    Attributes
    ----------
    is_settled : bool
        Whether the trend leaves nothing to fit.
    """

    def __init__(
        self, survey: Survey, blocks: Ints, cell: Floats, highest: int | None,
        fixed: dict[str, Any], plane: bool | None = None,
    ) -> None:  # fmt: skip
        fixed = {name: value for name, value in fixed.items() if value is not None}
        if survey.errors is not None:
            fixed.setdefault("noise", 0.0)
        fitted = tuple(name for name in PARAMETERS if name not in fixed)
        if (anisotropy := fixed.pop("anisotropy", None)) is not None:
            if np.shape(anisotropy) != (2,):
                raise InputError(f"anisotropy must be (angle, ratio), not {anisotropy!r}")
            fixed["angle"], fixed["ratio"] = anisotropy
        known = distinct_data(survey, fixed.get("noise") == 0)
        survey, labels = survey.with_data(known), blocks[known]
        if (places := len(known) and 1 + np.diff(survey.sites, axis=0).any(axis=1).sum()) < 3:
            raise InputError(f"a surface needs data at 3 places or more, but there are {places}")
        points, axes = survey.points, 2 + (survey.globe is not None)
        gap, across = usual_gap(points[:, :axes]), points[:, :axes].std(axis=0).max()
        residuals, planar, leftover = _detrend(points, survey.values, labels, plane)
        guesses = (across / (own.std() or across) for own, _ in survey.further.values())
        self._blank = SurfaceModel(
            **{"amplitude": 0.0, "scale": gap, "range": gap, **fixed},
            planar=planar,
            fitted=fitted,
            spherical=survey.globe is not None,
            stretches=tuple(zip(survey.further, map(float, guesses), strict=True)),
        )
        self._survey, self._fixed, self._cell, self._highest = survey, fixed, cell, highest
        self._one_level = not planar and np.ptp(labels) == 0
        self.is_settled = leftover is not None and not fixed.get("amplitude")
        self._leftover = leftover or 0.0
        self.is_directional = anisotropy is None and places >= _LEAST_FOR_ANISOTROPY
        self.is_directional &= not in_line(points[:, :axes])
        if self.is_settled:
            return
        design = Design(survey, planar).at_data
        self._unit = self._blank.amplitude
        if leftover is None:
            left = residuals - design @ np.linalg.lstsq(design, residuals)[0]
            self._unit = float(max(left.std(), _FLAT * residuals.std()))
        chosen = thinned(points)
        self._points, self._variances = points[chosen], survey.noise(0)[chosen] ** 2
        self._rows = np.vstack([residuals, design.T])[:, chosen]
        self._find_neighbours(self._blank)

    def _find_neighbours(self, model: SurfaceModel) -> None:
        nodes, cell = self._survey.sites * self._survey.grid.spacing / self._cell, self._cell
        on_nodes = model.scale < _CLOSE_NODES * cell.min() and not (nodes.round(9) % 1).any()
        reach = (GRID_REACH + 0.5) * cell if on_nodes and self._highest else None
        self._stretch = stretch_of(model)
        self._likelihood = RestrictedLikelihood(
            self._points, self._survey.segments, reach, self._stretch
        )
        if not self._likelihood.count or not self._unit:
            raise InputError(
                "no two points lie on the same side of the faults, so nothing can be fitted"
            )

    def _terms(self, model: SurfaceModel) -> PredictionErrors:
        def on_nodes(*lags: Floats) -> Floats:
            steps = np.rint(np.transpose(lags) / self._cell).astype(np.int64)
            return np.asarray(model.grid_variogram(self._cell)[tuple(steps.T)])

        nuggets = self._variances + model.noise**2
        return restricted(self._likelihood(self._rows, nuggets, model.variogram, on_nodes))

    def search(self, terms: Callable[[SurfaceModel], PredictionErrors]) -> ModelSearch:
        """The search among the models that are allowed here, by any predictions' errors."""
        extent = max(float(self._likelihood.longest_lag) / self._blank.scale, 1.0)
        cell = None if self._highest is None else float(self._cell.min())
        return ModelSearch(terms, self._blank, self._fixed, self._unit, extent, cell)

    @serial_blas()
    def best(self) -> SurfaceModel:
        """The likeliest stationary model."""
        if self.is_settled:
            level = float(self._survey.values[0]) if self._one_level else None
            return replace(self._blank, noise=self._blank.noise or self._leftover, level=level)
        terms, order, model = self._terms, self._fixed.get("order"), self._blank
        for turn in range(_ROUNDS if model.stretches else 0):
            search = self.search(terms)
            model = (
                search.near(model, False)
                if turn
                else search.best(range(order or 2, (order or 2) + 1), False)
            )
            moved = abs(np.log(stretch_of(model) / self._stretch)).max()
            self._find_neighbours(model)
            if moved < math.log(2):
                break
        orders = range(order or 2, (order or self._highest or HIGHEST_ORDER) + 1)
        return self.finished(self.search(terms).best(orders, self.is_directional))

    def tamed(self, model: SurfaceModel) -> SurfaceModel:
        """With more noise, if the model varies far more across the map than the values do.

        Errors that run smoothly along a line, as a contour's do, pass for the detail of a huge and
        very smooth surface, which swings wildly away from the data.
        """
        lags, spread = np.ptp(self._points, axis=0) / 2, self._survey.values.std()
        search, tame = self.search(self._terms), model
        for _ in range(_TAMINGS if "noise" in model.fitted else 0):
            if tame.variogram(*lags) <= (_WILD * spread) ** 2:
                return model if tame is model else self.finished(tame)
            noisier = replace(search, fixed={**self._fixed, "noise": 4 * tame.noise})
            tame = noisier.near(tame, False)
        return model

    def finished(self, model: SurfaceModel) -> SurfaceModel:
        """With its level, and widened for the degrees of freedom that the fit used."""
        if not (self._fixed.get("amplitude") or self._fixed.get("noise")):
            terms, used = self._likelihood.count, 3 + 2 * (model.ratio != 1) + len(model.stretches)
            factor = math.sqrt(terms / max(terms - used - len(self._rows), terms / 4))
            model = replace(model, amplitude=factor * model.amplitude, noise=factor * model.noise)
        if not self._one_level or self._survey.covariates:
            return model
        level = declustered_mean(self._survey.points, self._survey.values, model.range / 2)
        return replace(model, level=level)
