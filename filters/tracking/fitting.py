"""Fit a `TrackingModel` with given terms, by the patches' likelihood under weak priors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from filters.tracking.evolution import Evolution
from filters.tracking.patches import Patches
from filters.tracking.stack import Stack
from filters.tracking.tracking_model import Part, TrackingModel
from mrf.fitting.optimiser import minimise
from mrf.typing import Floats

_MOST_STEPS = 40  # set by trial
_TOLERANCE = 3e-4  # in log-likelihood a datum, over three steps

#: The parameters that each optional term of the model brings.
TERMS = {
    "drift": ("drift 0", "drift 1"),
    "level": ("level", "level persistence"),
    "pattern": ("pattern", "pattern length", "pattern smoothness", "pattern persistence"),
    "swing": ("swing", "swing length", "swing smoothness"),
    "rate": ("rate",),
}
_ALWAYS = (
    *("noise", "stretch 0", "stretch 1", "scale exponent"),
    *("moving", "moving length", "moving smoothness", "moving persistence"),
)
_SWING_PERSISTENCE = 1000.0  # frames; it forgets a little, so that its filter stays accurate


@dataclass(frozen=True)
class Fitted:
    """The `terms` that were taken up, the parameters by name, and their cost over all patches."""

    terms: frozenset[str]
    named: dict[str, float]
    cost: float
    model: TrackingModel


def _detail_std(stack: Stack) -> float:
    """About the spread between neighbouring observations of one frame."""
    cells = np.flatnonzero(stack.observed)
    steps = np.diff(stack.values.flat[cells])[np.diff(cells // stack.values.shape[2]) == 0]
    return max(float(np.sqrt(np.mean(steps**2) / 2)), 1e-3) if len(steps) > 3 else 1.0


class Search:
    """The family of models for a stack; `noise_std` and `drift` are fitted if they are None."""

    def __init__(self, stack: Stack, noise_std: float | None, drift: Floats | None) -> None:
        self._stack, self._noise_std, self._drift = stack, noise_std, drift
        extent = np.log(np.clip(max(stack.inside.shape), 2, 128))
        size, length = np.log(_detail_std(stack)), (extent - np.log(stack.share) / 2) / 2
        self._table = {  # the prior's centre and spread, the least and the most
            "noise": (size - 2, 2.0, -8, 1),
            "level": (np.log(max(stack.swing_unit, 0.1)), 1.0, -5, 2),
            "level persistence": (1, 1.5, -2, 7),
            "moving persistence": (1.5, 1.5, -3, 7),
            "pattern persistence": (5, 1.5, 0, 7),
            "rate": (0, 2.0, -6, 6),
            "scale exponent": (0.5, 0.7, 0, 3),
            "stretch 0": (0, 0.4, -2.2, 2.2),
            "stretch 1": (0, 0.4, -2.2, 2.2),
            "drift 0": (0, 1.0, -64, 64),
            "drift 1": (0, 1.0, -64, 64),
        }
        for name, weak in {"pattern": -1, "swing": -1.5, "moving": -1}.items():
            self._table[name] = (size + weak, 2.0, -12, 3)
            self._table[f"{name} length"] = (length, 1.2, -1, extent + 0.7)
            self._table[f"{name} smoothness"] = (0, 0.7, -2.5, math.log(3))

    def _model(self, named: dict[str, float]) -> TrackingModel:
        def grown(key: str, default: float = 0.0) -> float:
            return math.exp(named[key]) if key in named else default

        drift = (named.get("drift 0", 0.0), named.get("drift 1", 0.0))
        drift = drift if self._drift is None else (float(self._drift[0]), float(self._drift[1]))
        model = TrackingModel(
            noise_std=grown("noise") if self._noise_std is None else self._noise_std,
            level=Part(grown("level"), persistence=grown("level persistence", np.inf)),
            drift=drift,
            stretch=(named["stretch 0"], named["stretch 1"]),
            time_exponent=2 - 1 / (1 + grown("rate")),
            scale_exponent=named["scale exponent"],
            swing_unit=self._stack.swing_unit,
            markov=True,
        )
        parts = {}
        for name in named.keys() & {"pattern", "swing", "moving"}:
            shape = grown(f"{name} length"), grown(f"{name} smoothness")
            unit = Part(1.0, *shape, grown(f"{name} persistence", _SWING_PERSISTENCE))
            # A part's size is given by its power between the data, which they determine best.
            share = self._stack.share
            power = Evolution.of(model, name, unit).spectrum(np.array([share]))[0][0] * share
            parts[name] = replace(unit, std=grown(name) / math.sqrt(power))
        return replace(model, **parts)  # type: ignore[arg-type]

    def fit(
        self,
        patches: Patches,
        terms: frozenset[str],
        start: dict[str, float],
        steps: int = _MOST_STEPS,
    ) -> Fitted:
        """The best model with these terms, from a `start` that may name any parameters."""
        names = [*_ALWAYS, *(name for term in sorted(terms) for name in TERMS[term])]
        centre, spread, *limits = np.array([self._table[name] for name in names], float).T

        def named(vector: Floats) -> dict[str, float]:
            return dict(zip(names, (centre + spread * vector).tolist(), strict=True))

        def cost(vector: Floats) -> tuple[float, Floats]:
            value, linearised = patches.cost(self._model(named(vector)))
            moves = vector + 1e-6 * np.eye(len(vector))
            gradient = np.array([linearised(self._model(named(move))) for move in moves]) / 1e-6
            prior = 2.5 * np.log1p(vector**2 / 4).sum()  # Student's t, so that data can overrule it
            gradient += 5 * vector / (4 + vector**2)
            return (value + prior) / patches.size, gradient / patches.size

        bounds = ((np.array(limits) - centre) / spread).T
        first = np.array([start.get(name, self._table[name][0]) for name in names])
        first = np.clip((first - centre) / spread, *bounds.T)
        gain = max(_TOLERANCE, 0.2 / patches.size)
        best = minimise(cost, first, bounds, gain=gain, patience=3, steps=steps)
        found = named(best.parameters)
        return Fitted(terms, found, best.cost * patches.size, self._model(found))
