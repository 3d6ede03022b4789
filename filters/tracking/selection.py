"""Choose the terms of a stack's model, by how well it fills clouds that are laid over the stack."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from filters.tracking.drift import guess_drift
from filters.tracking.fitting import TERMS, Fitted, Search
from filters.tracking.patches import Patches
from filters.tracking.roughness import departures, noise_ceiling
from filters.tracking.stack import Stack
from filters.tracking.state_space import StateSpace
from filters.tracking.tracker import Tracker
from filters.tracking.tracking_model import TrackingModel
from mrf.runtime.progress import progress
from mrf.typing import Bools, Floats

_ROUNDING = 2.0**-20
# All set by trial.
_TRIAL_STEPS = 6
_TRIAL_CELLS = 24_000
_TRIAL_VALUES, _TRIAL_FRAMES = 30_000, 10  # as many frames as give these values, but no fewer
_TRIAL_NEIGHBOURS, _TRIAL_DRAWS = 10, 16
_HIDDEN_SHARES, _FEWEST_HIDDEN = (0.2, 0.6, 0.15, 0.4), 60
_LEAST_EVIDENCE = 6.0  # in log-likelihood: a term that gains less is not worth a trial
_COVERED = 0.97  # not 0.95, as the model was fitted and chosen on the hidden values too
_SLOWER = 2.0
_PRICE = 0.015  # the share of the error that a term must take off; more for a drift or a dear one
_MOST_WORK = 120_000  # cells times the square of the states at each: about 2 s a frame


def busiest(counts: np.ndarray, span: int) -> slice:
    """The run of this length with the greatest sum."""
    start = int(np.convolve(counts, np.ones(min(span, len(counts))), "valid").argmax())
    return slice(start, start + span)


class HoldOut:
    """The part of a stack with most data, with some of them hidden under drifting clouds."""

    def __init__(self, stack: Stack) -> None:
        from scipy import ndimage

        # A part where the field is flat would tell nothing.
        weights = stack.observed * np.minimum(
            abs(np.nan_to_num(stack.values - stack.averages[:, None, None])) + 0.2, 1
        )
        (height, width), area = stack.inside.shape, int(_TRIAL_CELLS / stack.inside.mean())
        down = min(height, max(math.isqrt(area), area // width))
        rows = busiest(weights.sum(axis=(0, 2)), down)
        columns = busiest(weights[:, rows].sum(axis=(0, 1)), area // down)
        self._inside = stack.inside[rows, columns]
        self._periodic = stack.periodic and self._inside.shape[1] == stack.inside.shape[1]
        counts = stack.observed[:, rows, columns].sum(axis=(1, 2))
        frames = busiest(counts, max(_TRIAL_VALUES // int(self._inside.sum()), _TRIAL_FRAMES))
        self._values, self._times = stack.values[frames, rows, columns], stack.times[frames]
        white = np.random.default_rng(0).normal(size=self._values.shape)
        size, seen = self._inside.sum() ** 0.5 / 10, ~np.isnan(self._values)
        clouds = ndimage.gaussian_filter(white, (0.6, size, size), mode="wrap")
        shares = itertools.cycle(_HIDDEN_SHARES)
        tops = [np.quantile(cloud[self._inside], next(shares)) for cloud in clouds]
        self._hidden = seen & (clouds < np.reshape(tops, (-1, 1, 1)))
        self.is_telling = self._hidden.sum() >= _FEWEST_HIDDEN

    def errors(self, model: TrackingModel) -> tuple[Floats, Floats]:
        """The smoother's errors at the hidden values, and its variances there."""
        space = StateSpace(model, self._inside, self._periodic)
        tracker, shown = (
            Tracker(space, _TRIAL_NEIGHBOURS),
            np.where(self._hidden, np.nan, self._values),
        )
        found = [each[:2] for each in tracker.smoothed(shown, self._times, _TRIAL_DRAWS)]
        mean, std = np.swapaxes(found[::-1], 0, 1)
        return (mean - self._values)[self._hidden], std[self._hidden] ** 2


def _error_scale(errors: Floats, variances: Floats, noise: float) -> float:
    """The factor on the error bars at which the errors lie within their 95% intervals."""
    needed = float(np.quantile((errors**2 / 1.96**2 - noise) / variances, _COVERED))
    trust = len(errors) / (len(errors) + 200)  # errors under one cloud are much alike
    return float(np.clip(needed, 0.5, 9) ** (trust / 2))


def _first(search: Search, stack: Stack, drift: Floats | None) -> tuple[Patches, dict[str, float]]:
    """Patches along the likeliest drift, and parameters to start from."""
    if drift is not None or len(stack.values) < 2:
        return Patches(stack, np.zeros(2) if drift is None else drift), {}
    guess = guess_drift(stack)
    patches, starts = Patches(stack, guess), [{"drift 0": 0.05, "drift 1": 0.05}]
    starts += [{"drift 0": guess[0] + 0.05, "drift 1": guess[1] + 0.05}] * bool(guess.any())
    trials = [search.fit(patches, frozenset({"drift"}), start, _TRIAL_STEPS) for start in starts]
    best = min(trials, key=lambda trial: trial.cost)
    return Patches(stack, np.array(best.model.drift)), best.named


def _with(
    search: Search, patches: Patches, best: Fitted, term: str, start: dict[str, float]
) -> Fitted:
    """The fit with one more term."""
    terms, start = best.terms | {term}, start | best.named
    found = search.fit(patches, terms, start)
    if term != "pattern":
        return found
    # What was found so far may be the lasting part itself, which leaves the new one nothing to do.
    kept = {key: start[key] for key in start if key.startswith(("drift", "stretch", "level"))}
    fresh = search.fit(patches, terms, kept | {"moving persistence": -1.0, "pattern length": 0.5})
    return min(found, fresh, key=lambda fitted: fitted.cost)


def _chosen(stack: Stack, noise_std: float | None, drift: Floats | None) -> TrackingModel:
    search, trial = Search(stack, noise_std, drift), HoldOut(stack)
    patches, start = _first(search, stack, drift)
    best: Fitted = search.fit(patches, frozenset(), start)
    if not trial.is_telling:  # so few data are soon filtered, and the likelihood must decide
        for term in ("level", "drift")[: (len(stack.values) > 1) * (1 + (drift is None))]:
            other = search.fit(patches, best.terms | {term}, start | best.named)
            best = other if other.cost < best.cost - 2 else best
        return best.model
    errors = trial.errors(best.model)
    with progress("Fitting", len(TERMS)) as advance:
        for term in TERMS:
            advance(1)
            terms = best.terms | {term}
            states = 1 + len(terms - {"drift", "level"})
            is_dear = term not in ("drift", "level")
            work = stack.inside.sum() * states**2 * is_dear
            if (
                len(stack.values) < 2
                or work > _MOST_WORK
                or (term == "drift" and drift is not None)
            ):
                continue
            other = _with(search, patches, best, term, start)
            if other.cost > best.cost - _LEAST_EVIDENCE * (1 + 30 * (work / _MOST_WORK) ** 2):
                continue
            found = trial.errors(other.model)
            price = _PRICE * (1 + (term == "drift") + 4 * work / _MOST_WORK)
            if np.linalg.norm(found[0]) < (1 - price) * np.linalg.norm(errors[0]):
                best, errors = other, found
    model = best.model
    for _ in range(2 * (len(stack.values) > 1)):
        # The likelihood goes by fine detail, which fades sooner than what fills a cloud.
        moving = replace(model.moving, persistence=_SLOWER * model.moving.persistence)
        found = trial.errors(slower := replace(model, moving=moving))
        if np.linalg.norm(found[0]) > (1 - _PRICE) * np.linalg.norm(errors[0]):
            break
        model, errors = slower, found
    noise = model.noise_std**2
    if noise_std is None:  # what calm places lack is fine detail of the field, and no noise
        some = stack.values[:: 1 + len(stack.values) // _TRIAL_FRAMES]
        noise = min(noise, noise_ceiling(some, stack.inside, stack.periodic))
    return replace(model, error_scale=_error_scale(*errors, noise))


def fit(
    values: Floats,
    times: Floats,
    inside: Bools,
    periodic: bool,
    noise_std: float | None,
    drift: Floats | None,
) -> TrackingModel:
    """The model of a stack; `noise_std` and `drift` are fitted if they are None."""
    values = np.array([np.where(abs(departures(frame)[1]) > 0, np.nan, frame) for frame in values])
    mean, unit = float(np.nanmean(values)), float(np.nanstd(values))
    if np.nanmin(values) == np.nanmax(values):
        return TrackingModel(float(np.nanmin(values)), noise_std or 0.0, markov=True)
    # Rounded, so that the search takes the same path in any units.
    stack = Stack(
        np.round((values - mean) / (unit * _ROUNDING)) * _ROUNDING, times, inside, periodic
    )
    model = _chosen(stack, None if noise_std is None else noise_std / unit, drift)
    parts: dict[str, Any] = {
        name: replace(part, std=unit * part.std) for name, part in model.parts.items()
    }
    noise_std, swing_unit = unit * model.noise_std, unit * model.swing_unit
    return replace(model, mean=mean, noise_std=noise_std, swing_unit=swing_unit, **parts)
