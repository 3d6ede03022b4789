"""A spectrum in physical units: a power law between two wavelengths, a table or a function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.typing import Floats

_ON_THE_EDGE = 1 + 1e-9  # a wave as long as the cut-off is kept, however its length was rounded


def power_law_constant(hurst: float, ndim: int) -> float:
    """The c for which the spectrum c f^-(2H + ndim) has E(z(x + h) - z(x))^2 = |h|^2H."""
    above = hurst * math.gamma(hurst + ndim / 2)
    return float(above / (2 * math.pi ** (2 * hurst + ndim / 2) * math.gamma(1 - hurst)))


@dataclass(frozen=True, eq=False)
class Table:
    """Power by frequency: straight between the rows on logarithmic axes, and 0 beyond them."""

    frequencies: Floats
    power: Floats

    @classmethod
    def of(cls, table: Any) -> "Table":
        rows = checks.floats("spectrum", table)
        rows = rows.T if rows.ndim == 2 and len(rows) != 2 else rows
        if rows.ndim != 2 or len(rows) != 2 or rows.shape[1] < 2:
            raise InputError(
                "spectrum must be a function of frequency, or (frequencies, power) with two or "
                f"more of each, not of shape {np.shape(table)}"
            )
        frequencies, power = rows[:, np.argsort(rows[0])]
        if (rows < 0).any() or not power.any() or not np.diff(frequencies).all():
            raise InputError(
                "a spectrum needs distinct frequencies, some power, and nothing negative"
            )
        return cls(frequencies, power)

    def __call__(self, frequencies: Floats) -> Floats:
        known = np.maximum(self.frequencies, 1e-30 * self.frequencies[-1])
        logs = np.log(np.maximum(self.power, 1e-300))
        known[[0, -1]] *= 1 / _ON_THE_EDGE, _ON_THE_EDGE
        found = np.interp(np.log(frequencies), np.log(known), logs, -np.inf, -np.inf)
        return np.asarray(np.where(found > -690, np.exp(found), 0.0))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A function of the frequency across the grain. Along it, waves are `ratio` times as long."""

    spacing: Floats
    hurst: float
    rolloff: float | None = None
    cutoff: float | None = None
    angle: float = 0.0
    ratio: float = 1.0
    radial: Callable[[Floats], Any] | None = None

    @property
    def is_mirrored(self) -> bool:
        """Whether the power is the same for either sign of each frequency."""
        return self.ratio == 1 or self.angle % 90 == 0

    @property
    def highest(self) -> Floats:
        """Along each axis, the frequency in cycles a cell beyond which there is no power."""
        return self.spacing * _ON_THE_EDGE / self.cutoff if self.cutoff else self.spacing * np.inf

    def _squares(self, frequencies: Sequence[Floats]) -> Floats:
        axes = [f / step for f, step in zip(frequencies, self.spacing, strict=True)]
        squares: Floats = reduce(np.add.outer, [axis**2 for axis in axes])
        if self.ratio != 1:
            turn = math.radians(self.angle)  # rows run down the page
            along = np.add.outer(-math.sin(turn) * axes[-2], math.cos(turn) * axes[-1])
            squares += (self.ratio**2 - 1) * along**2
        return squares

    def __call__(self, frequencies: Sequence[Floats]) -> Floats:
        """The density on the product of each axis's frequencies, all in cycles a cell."""
        squares, ndim = self._squares(frequencies), len(frequencies)
        dropped = squares == 0
        squares[dropped] = (1e-12 / self.spacing.max()) ** 2
        if self.cutoff:
            dropped |= squares > (_ON_THE_EDGE / self.cutoff) ** 2
        if self.rolloff:
            np.maximum(squares, self.rolloff**-2, out=squares)
        if self.radial is None:
            squares *= self.spacing.prod() ** (2 / ndim)
            power = np.power(squares, -self.hurst - ndim / 2, out=squares)
            power *= self.ratio * power_law_constant(min(self.hurst, 1 - 1e-6), ndim)
        else:
            power = np.zeros(squares.shape)
            power[~dropped] = self._given(np.sqrt(squares[~dropped]))
            power *= self.ratio / self.spacing.prod()
        power[dropped] = 0
        return power

    def _given(self, frequencies: Floats) -> Floats:
        assert self.radial is not None
        power = checks.floats("the spectrum's power", self.radial(frequencies))
        if power.shape not in ((), frequencies.shape) or (power < 0).any():
            raise InputError(
                "spectrum must give a power of zero or more for each of an array of frequencies"
            )
        return power
