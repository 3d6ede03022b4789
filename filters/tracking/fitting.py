"""Fit a `TrackingModel` to a stack by maximising the patches' likelihood under weak priors."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from filters.tracking.covariance import noise_variance, placement
from filters.tracking.drift import guess_drift
from filters.tracking.patches import Patches
from filters.tracking.stack import Stack, density
from filters.tracking.tracking_model import WIDTHS, Part, TrackingModel
from mrf.fitting.optimiser import Optimum, minimise
from mrf.runtime.progress import progress
from mrf.typing import Floats

_TRIAL_STEPS, _MOST_STEPS = 8, 70  # set by trial
_TOLERANCE = 2e-5  # in log-likelihood a datum
_ROUNDING = 2.0**-24  # single precision


def _detail_std(stack: Stack) -> float:
    """About the spread between neighbouring observations of one frame."""
    cells = np.flatnonzero(stack.observed)
    steps = np.diff(stack.values.flat[cells])[np.diff(cells // stack.values.shape[2]) == 0]
    return max(float(np.sqrt(np.mean(steps**2) / 2)), 1e-3) if len(steps) > 3 else 1.0


class _TrackingSearch:
    """The parameters as one vector, each standardised by the centre and spread of its prior."""

    def __init__(self, stack: Stack, noise_std: float | None, drift: Floats | None) -> None:
        self.share = density(stack)
        self.noise_std, self.drift = noise_std, drift
        self.spacing = 1 / np.sqrt(self.share)
        extent = np.log(max(*stack.values.shape[1:], 2))
        size, length = np.log(_detail_std(stack)), (extent + np.log(self.spacing)) / 2
        table = {  # centre, spread, least, most
            "noise": (size - 2, 2.0, -12, 1),
            "level": (np.log(max(stack.swing_unit, 0.1)), 1.0, -5, 2),
            "level persistence": (1, 1.5, -2, 7),
            "moving persistence": (1.5, 1.5, -3, 9),
            "local persistence": (0.5, 1.5, -3, 7),
            "time exponent": (1.3, 0.5, 0.5, 1.95),
            "scale exponent": (0.5, 0.5, 0, 2),
            "stretch 0": (0, 0.4, -2, 2),
            "stretch 1": (0, 0.4, -2, 2),
            "drift 0": (0, 1.0, -64, 64),
            "drift 1": (0, 1.0, -64, 64),
        }
        starts = {"pattern": (-1, 0, -0.5), "swing": (-2, 0, 0), "local": (-1.5, -1, 0)}
        for name, (weak, short, rough) in (starts | {"moving": (-0.7, 0, 0.3)}).items():
            table[name] = (size + weak, 2.0, -14, 2)
            table[f"{name} length"] = (length + short, 1.2, -1, extent + 0.7)
            table[f"{name} smoothness"] = (rough, 0.7, -2, 1.8)
        self.names = list(table)
        self.centre, self.spread, *limits = np.array(list(table.values()), float).T
        self.bounds = ((np.array(limits) - self.centre) / self.spread).T

    def start(self, drift: Floats) -> Floats:
        vector = np.zeros(len(self.names))
        vector[[self.names.index("drift 0"), self.names.index("drift 1")]] = drift
        return vector

    def _part(self, named: dict[str, float], name: str) -> Part:
        """A part's size is given by its variance between data, which they determine best."""
        shape = (
            named.get(f"{name} {key}", np.inf) for key in ("length", "smoothness", "persistence")
        )
        unit = Part(1.0, *(float(np.exp(value)) for value in shape))
        between = unit.variances() @ -np.expm1(-0.5 * (self.spacing / WIDTHS) ** 2)
        return replace(unit, std=float(np.exp(named[name]) / np.sqrt(between)))

    def model(self, vector: Floats) -> TrackingModel:
        named = dict(zip(self.names, (self.centre + self.spread * vector).tolist(), strict=True))
        drift = (named["drift 0"], named["drift 1"]) if self.drift is None else self.drift.tolist()
        return TrackingModel(
            noise_std=float(np.exp(named["noise"])) if self.noise_std is None else self.noise_std,
            level=Part(
                float(np.exp(named["level"])), persistence=float(np.exp(named["level persistence"]))
            ),
            pattern=self._part(named, "pattern"),
            swing=self._part(named, "swing"),
            local=self._part(named, "local"),
            moving=self._part(named, "moving"),
            drift=(drift[0], drift[1]),
            stretch=(named["stretch 0"], named["stretch 1"]),
            time_exponent=named["time exponent"],
            scale_exponent=named["scale exponent"],
        )

    def _cost(self, vector: Floats, patches: Patches) -> tuple[float, Floats]:
        cost, slopes = patches.cost(self.model(vector))

        def linearised(moved: Floats) -> float:
            model = self.model(moved)
            return float(
                np.vdot(slopes.by_spectra, model.spectra(patches.lags))
                + np.vdot(slopes.by_placement, placement(model))
                + slopes.by_noise * noise_variance(model)
            )

        step, here = 1e-6, linearised(vector)
        gradient = np.array(
            [linearised(vector + move) - here for move in step * np.eye(len(vector))]
        )
        prior = 2.5 * np.log1p(vector**2 / 4).sum()  # Student's t, so that data can overrule it
        gradient = gradient / step + 5 * vector / (4 + vector**2)
        return (cost + prior) / patches.size, gradient / patches.size

    def improve(self, vector: Floats, patches: Patches, steps: int) -> Optimum:
        cost, gain = partial(self._cost, patches=patches), max(4 * _TOLERANCE, 0.2 / patches.size)
        with progress("Fitting", steps) as advance:
            return minimise(
                cost, vector, self.bounds, gain=gain, patience=4, steps=steps, advance=advance
            )


def _in_units(model: TrackingModel, mean: float, unit: float, swing_unit: float) -> TrackingModel:
    parts: dict[str, Any] = {
        name: replace(part, std=unit * part.std) for name, part in model.parts.items()
    }
    noise_std = unit * model.noise_std
    return replace(model, mean=mean, noise_std=noise_std, swing_unit=unit * swing_unit, **parts)


def fit(values: Floats, noise_std: float | None, drift: Floats | None) -> TrackingModel:
    """The model of a stack that varies; `noise_std` and `drift` are fitted if they are None."""
    mean, unit = float(np.nanmean(values)), float(np.nanstd(values))
    # Rounded, so that the search takes the same path in any units.
    stack = Stack(np.round((values - mean) / (unit * _ROUNDING)) * _ROUNDING)
    search = _TrackingSearch(stack, None if noise_std is None else noise_std / unit, drift)
    guesses = [np.zeros(2) if drift is None else drift]
    if drift is None and len(values) > 1 and (guess := guess_drift(stack, search.share)).any():
        guesses.append(guess)
    vector = search.start(guesses[0])
    if len(guesses) > 1:
        patches = Patches(stack, search.share, guesses[1])
        trials = [search.improve(search.start(guess), patches, _TRIAL_STEPS) for guess in guesses]
        vector = min(trials, key=lambda trial: trial.cost).parameters
    patches = Patches(stack, search.share, np.array(search.model(vector).drift))
    vector = search.improve(vector, patches, _MOST_STEPS).parameters
    return _in_units(search.model(vector), mean, unit, stack.swing_unit)
