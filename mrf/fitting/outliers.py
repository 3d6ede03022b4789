"""Find the data that their neighbours contradict."""

from typing import NamedTuple

import numpy as np

from mrf.fitting.surface_model import SurfaceModel
from mrf.fitting.withheld import Layout, spread_sample
from mrf.gaussian.neighbourhoods import Neighbourhoods
from mrf.typing import Bools, Floats, Ints

# These were set so that none of the clean reference sets loses accuracy.
_AROUND = 6  # neighbours, whose range a datum must leave
_WITNESSES = 12  # neighbours, who say what is usual
_GROSS = 4  # times the neighbours' range: such a datum is kept out of the first fit
_CONTRADICTED = 7  # times its neighbours' own errors
_BEYOND_THE_TAIL = 3  # times the largest 3% of all errors
_LEAST = 12  # data; fewer cannot contradict each other
_MOST_JUDGED = 1500
_REWEIGHTINGS = 20
_AT_ONCE = 200_000


class Outliers(NamedTuple):
    """The numbers of some data, and what their neighbours say that each should be."""

    data: Ints
    expected: Floats


def excesses(places: Floats, values: Floats) -> Floats:
    """How far each value lies beyond those of its nearest neighbours, in units of their range."""
    if len(values) < _LEAST:
        return np.zeros(len(values))
    near, beyond, ranges = Neighbourhoods(places), np.empty(len(values)), np.empty(len(values))
    for start in range(0, len(values), _AT_ONCE):
        some = np.arange(start, min(start + _AT_ONCE, len(values)))
        found = near.nearest(places[some], _AROUND + 1)
        others = np.where(found == some[:, None], np.nan, values[found])
        low, high = np.fmin.reduce(others, axis=1), np.fmax.reduce(others, axis=1)
        beyond[some], ranges[some] = np.maximum(values[some] - high, low - values[some]), high - low
    usual = np.median(ranges) or ranges.mean() or 1.0
    return np.asarray(beyond / np.maximum(ranges, usual))


def less_covariates(places: Floats, values: Floats, covariates: Floats) -> Floats:
    """The values less a rough fit of the columns, by least absolute errors between neighbours."""
    near = Neighbourhoods(places).nearest(places[some := spread_sample(len(values), 2000)], 2)
    other = np.where(near[:, 0] == some, near[:, -1], near[:, 0])
    steps, rises = covariates[some] - covariates[other], values[some] - values[other]
    weights = np.ones(len(rises))
    for _ in range(_REWEIGHTINGS):
        slopes = np.linalg.lstsq(steps * weights[:, None], rises * weights)[0]
        misses = abs(rises - steps @ slopes)
        weights = np.maximum(misses, 0.1 * np.median(misses) or 1.0) ** -0.5
    return np.asarray(values - covariates @ slopes)


def suspects(excess: Floats) -> Bools:
    """Those that could ruin a fit."""
    return excess > _GROSS


def contradicted(layout: Layout, model: SurfaceModel, values: Floats, excess: Floats) -> Outliers:
    """Data beyond their neighbours' range, whose error is far larger than the neighbours' own.

    Those are taken without the datum. At a peak that several readings support they are large too.
    """
    if not (judged := np.argsort(-excess)[: min(_MOST_JUDGED, np.count_nonzero(excess > 0))]).size:
        return Outliers(judged, np.zeros(0))
    gross, sample = suspects(excess), spread_sample(len(values), 500)

    def sizes(data: Ints, dropped: Bools) -> tuple[Floats, Floats]:
        errors, stds = layout.predict(model, values, data, layout.others(data, _WITNESSES, dropped))
        return errors, abs(errors) / stds

    typical = sizes(sample, gross)[1]
    usual, tail = np.median(typical) / 0.6745, np.quantile(typical, 0.97)
    errors, own = sizes(judged, gross)
    is_large = own > _CONTRADICTED * usual
    judged, errors, own = judged[is_large], errors[is_large], own[is_large]
    if not judged.size or not usual:
        return Outliers(judged[:0], np.zeros(0))
    dropped = np.isin(np.arange(len(values)), judged)
    near = layout.near.nearest(layout.places[judged], 3 * _WITNESSES)
    near = np.take_along_axis(near, np.argsort(dropped[near], axis=1, kind="stable"), 1)[
        :, : _WITNESSES - 1
    ]
    witnesses, place = np.unique(near, return_inverse=True)
    around = sizes(witnesses, dropped)[1][place.reshape(near.shape)]
    local = np.maximum(np.sqrt(np.mean(around**2, axis=1)), around[:, :3].max(axis=1) / 2)
    # Where errors have long tails, as among mountains, a lone peak is no surprise.
    found = own > _CONTRADICTED * local * np.where(own > _BEYOND_THE_TAIL * tail, 1, 3)
    order = np.argsort(judged[found])
    return Outliers(judged[found][order], (values[judged] - errors)[found][order])
