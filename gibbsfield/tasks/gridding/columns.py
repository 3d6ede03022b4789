"""Depth, time and covariates, at the data and at the targets."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gibbsfield.coordinates.reconcile import Located, sampled
from gibbsfield.grid import Grid, Raster
from gibbsfield.tasks.gridding.arguments import single_band
from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.fitting.survey import Survey
from mrf.typing import Bools, Floats

_FAR_AMONG_DATA, _FAR_FROM_DATA = 10, 3  # times the usual range
_PAIR = "a pair of its values at the data and where the surface is wanted"


def _numbers(name: str, values: Any) -> Floats:
    """Dates become days since 1970."""
    if (array := np.asarray(values)).dtype.kind == "M":
        return np.asarray((array - np.datetime64("1970-01-01")) / np.timedelta64(1, "D"))
    return checks.floats(name, values, missing=True)


def _pair(name: str, given: Any) -> tuple[Any, Any]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"{name} must be {_PAIR}")
    return given[0], given[1]


def slices_of(further: Mapping[str, Any]) -> tuple[int, ...]:
    """The axis that a grid gains if it is wanted at a list of depths or of times."""
    shapes = {np.shape(_pair(name, given)[1]) for name, given in further.items()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        raise InputError("a grid's slices take one number, or a list of one length, for z and time")
    return next(iter(shapes), ())


def _sampled(raster: Any, grid: Grid, sites: Floats) -> Floats:
    """A raster's values at positions on `grid`, as by `sampled`."""
    raster = single_band(raster)
    if raster.grid.on_map:
        return np.asarray(sampled(raster, Located("a covariate", *grid.to_map(sites), grid.crs))[0])
    if raster.grid.shape != grid.shape:
        raise InputError(f"a covariate of shape {raster.grid.shape} has no position on {grid}")
    return np.asarray(sampled(raster, Located("a covariate", *raster.grid.to_map(sites)))[0])


def _warn_of_far_values(name: str, own: Floats, wanted: Floats, is_covariate: bool) -> None:
    """One such value, as a code for no data is, decides a coefficient or a prediction."""
    low, high = np.nanquantile(own, (0.05, 0.95)) if is_covariate else (0, 0)
    for values, what, (start, end), far in (
        (own, "data", (low, high), _FAR_AMONG_DATA),
        (wanted, "places", (np.nanmin(own), np.nanmax(own)), _FAR_FROM_DATA),
    ):
        beyond = np.nan_to_num(np.maximum(start - values, values - end)) - far * (end - start)
        if end > start and (count := np.count_nonzero(beyond > 0)):
            warnings.warn(
                f"{name} is as far as {values[beyond.argmax()]:.6g} at {count:,} of the {what}, "
                f"but {start:.6g} to {end:.6g} at most of the data; check its units and its codes",
                InputWarning,
                stacklevel=4,
            )


def with_columns(
    survey: Survey, grid: Grid, given: Bools, wanted: Bools, slices: tuple[int, ...] | None,
    further: Mapping[str, Any], covariates: Mapping[str, Any], output: Grid,
) -> tuple[Survey, Bools]:  # fmt: skip
    """The survey with these columns, and the targets that have them all.

    `given` marks its data among the user's rows, and `wanted` its targets.
    `slices` is None for places. The survey is on `grid`, and plain arrays are on `output`.
    """

    def placed(raster: Raster) -> Raster:
        is_plain = not raster.grid.on_map and raster.grid.shape == output.shape
        return Raster(raster.values, output) if is_plain else raster

    def at_data(name: str, values: Any) -> Floats:
        if isinstance(values, Raster):
            return _sampled(placed(values), grid, survey.sites)
        if (numbers := _numbers(name, values)).size != given.size:
            raise InputError(f"{name} has {numbers.size:,} values for {given.size:,} data")
        return numbers.ravel()[given.ravel()]

    def at_targets(name: str, values: Any, is_level: bool) -> Floats:
        if isinstance(values, Raster):
            return _sampled(placed(values), grid, survey.targets)
        numbers = _numbers(name, values)
        if slices is None:
            numbers = numbers.ravel() if numbers.ndim else numbers
        elif is_level:
            numbers = numbers[..., None, None]
        if numbers.shape not in ((), wanted.shape, grid.shape) and not (
            is_level and slices is not None
        ):
            raise InputError(f"{name} has shape {numbers.shape}, but is wanted at {wanted.shape}")
        return np.asarray(np.broadcast_to(numbers, wanted.shape)[wanted])

    def both(name: str, values: Any, is_level: bool) -> tuple[Floats, Floats]:
        if not is_level and (
            isinstance(values, Raster) or getattr(values, "shape", None) == grid.shape
        ):
            values = (single_band(values),) * 2
        own, other = _pair(name, values)
        return at_data(name, own), at_targets(name, other, is_level)

    survey = replace(
        survey,
        further={name: both(name, values, True) for name, values in further.items()},
        covariates={str(name): both(name, values, False) for name, values in covariates.items()},
    )
    has_all = [np.ones(len(survey.sites), np.bool_), np.ones(len(survey.targets), np.bool_)]
    for name, pair in [*survey.further.items(), *survey.covariates.items()]:
        for has, values, what in zip(
            has_all, pair, ("data, which are skipped", "places, which are left empty"), strict=True
        ):
            if values.size and not (has & ~np.isnan(values)).any():
                raise InputError(
                    f"{name} has no value at any of the {what.split(',')[0]}; check its coordinates"
                )
            if missing := np.count_nonzero(np.isnan(values)):
                warnings.warn(
                    f"{name} is missing at {missing:,} {what}", InputWarning, stacklevel=3
                )
            has &= ~np.isnan(values)
        _warn_of_far_values(name, *pair, name in survey.covariates)
    return survey.with_data(has_all[0]).with_targets(has_all[1]), has_all[1]
