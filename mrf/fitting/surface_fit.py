"""Fit a `SurfaceModel` to data: checks, units, the trend, and what the user has fixed."""

import builtins
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines, barriers
from mrf.errors import InputError
from mrf.fitting.model_selection import ModelSearch
from mrf.fitting.reml import RestrictedLikelihood
from mrf.fitting.spacings import thinned, usual_gap
from mrf.fitting.surface_model import HIGHEST_ORDER, SurfaceModel
from mrf.fitting.trend import Trend, declustered_mean, in_line
from mrf.priors.matern import GRID_REACH
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Ints

PARAMETERS = ("amplitude", "range", "tension", "order", "noise", "anisotropy")
_ROUNDING = 1e-13  # of the values
_FLAT = 1e-7  # of their spread: what the digits of a table leave of an exact plane
_PLANAR = 0.03  # if a plane leaves less than this share of the spread, it is taken out
_LEAST_FOR_ANISOTROPY = 15  # places; set by trial
_CLOSE_NODES = 3  # cells


def distinct_data(points: Floats, values: Floats, errors: Floats, exact: bool) -> Ints:
    """The data sorted by place, so that their order does not matter; a repeated row counts once.

    Data with `errors` of their own all count. If the rest are `exact`, they must not disagree.
    """
    order = np.lexsort((values, points[:, 1], points[:, 0]))
    same_place = ~np.diff(points[order], axis=0).any(axis=1)
    same_place &= (errors[order][1:] == 0) & (errors[order][:-1] == 0)
    repeated = same_place & (np.diff(values[order]) == 0)
    if exact and (clashes := np.flatnonzero(same_place & ~repeated)).size:
        one, other = values[order[clashes[0] : clashes[0] + 2]]
        raise InputError(
            f"two exact data at one place differ ({one:g} and {other:g}); allow some noise"
        )
    return order[np.r_[True, ~repeated]]


def _detrend(points: Floats, values: Floats, blocks: Ints) -> tuple[Floats, bool, float | None]:
    """What the trend leaves, whether it is a plane, and the noise if it leaves next to nothing."""
    residuals, spread = values, 0.0
    for planar in (False, True):
        trend = Trend.through(points, values, blocks, int(blocks.max()) + 1, planar)
        if planar and trend.unknowns < 3 * np.isfinite(trend.levels).sum():
            break  # some block's points are in line, and give no plane
        left, spare = values - trend.at(points, blocks), len(values) - trend.unknowns
        size = math.sqrt(left @ left / max(spare, 1))
        if spare and size <= _FLAT * spread + _ROUNDING * np.abs(values).max():
            return left, planar, size if planar else 0.0
        if not planar:
            residuals, spread = left, size
        elif spare >= 5 and size < _PLANAR * spread:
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

    The likelihood is exact for up to 600 data. For more, it is a product over 2,000 of them, each
    given its neighbours (Vecchia 1988), so that the cost hardly grows. No random state is used.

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

    Raises
    ------
    InputError
        For data at fewer than 3 places, and for exact data that contradict each other.
    """
    sites, data, stds = _checked(sites, values, errors)
    labels = np.zeros(len(data), np.int64) if blocks is None else np.asarray(blocks, np.int64)
    known, cell = np.flatnonzero(~np.isnan(data)), checks.spacing(spacing, 2)
    noise = 0.0 if errors is not None and noise is None else noise
    if len(known):
        known = known[distinct_data(sites[known], data[known], stds[known], noise == 0)]
    if (places := len(known) and 1 + np.diff(sites[known], axis=0).any(axis=1).sum()) < 3:
        raise InputError(f"a surface needs data at 3 places or more, but there are {places}")
    corner = sites[known].min(axis=0)
    points, data, stds, labels = (
        (sites[known] - corner) * cell,
        data[known],
        stds[known],
        labels[known],
    )

    given = {
        "amplitude": amplitude,
        "range": range,
        "tension": tension,
        "noise": noise,
        "order": order,
    }
    fixed: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    fitted = tuple(
        name for name in PARAMETERS if (given | {"anisotropy": anisotropy})[name] is None
    )
    if anisotropy is not None:
        if np.shape(anisotropy) != (2,):
            raise InputError(f"anisotropy must be (angle, ratio), not {anisotropy!r}")
        fixed["angle"], fixed["ratio"] = anisotropy
    chosen = thinned(points)
    gap = usual_gap(points)
    blank = SurfaceModel(**{"amplitude": 0.0, "scale": gap, "range": gap, **fixed}, fitted=fitted)

    residuals, planar, leftover = _detrend(points, data, labels)
    one_level = not planar and np.ptp(labels) == 0
    if leftover is not None and not amplitude:
        level = float(data[0]) if one_level else None
        return replace(blank, noise=blank.noise or leftover, level=level, planar=planar)

    unit = float(residuals.std()) if leftover is None else blank.amplitude
    units = {"amplitude": unit, "noise": unit, "range": gap}
    segments = np.concatenate([barriers("faults", faults), barriers("creases", creases)])
    scaled = points[chosen] / gap
    on_nodes = gap < _CLOSE_NODES * cell.min() and not (sites[known] % 1).any()
    reach = (GRID_REACH + 0.5) * cell / gap if on_nodes and highest_grid_order else None
    likelihood = RestrictedLikelihood(scaled, (segments - corner) * cell / gap, reach)
    if not likelihood.count or not unit:
        raise InputError(
            "no two points lie on the same side of the faults, so nothing can be fitted"
        )
    search = ModelSearch(
        likelihood,
        residuals[chosen] / unit,
        stds[chosen] / unit,
        {name: value / units[name] if name in units else value for name, value in fixed.items()},
        None if highest_grid_order is None else cell / gap,
    )
    orders = builtins.range(order or 2, (order or highest_grid_order or HIGHEST_ORDER) + 1)
    directional = anisotropy is None and places >= _LEAST_FOR_ANISOTROPY and not in_line(scaled)
    with serial_blas():
        model = search.best(orders, directional)
    found = {name: getattr(model, name) * size for name, size in units.items()}
    model = replace(model, **(found | fixed), scale=gap, planar=planar, fitted=fitted)
    if not one_level:
        return model
    return replace(model, level=declustered_mean(points, data, model.range / 2))
