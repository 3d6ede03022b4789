"""The family of priors that is fitted: a plate under tension, with a range."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.domain import Domain, as_grid
from mrf.errors import InputError
from mrf.fourier import prior_spectrum
from mrf.gaussian.covariance_field import vecchia_prior
from mrf.gaussian.field import GaussianField, field_of, terms_of
from mrf.priors import matern
from mrf.priors.anisotropy import anisotropy
from mrf.priors.smoothness import controlled_continuity
from mrf.typing import Floats, Shape

HIGHEST_ORDER = 6
HIGHEST_TENSION = 0.999  # a true membrane has infinite variance at a point
_WORST_CONDITION = 2e12  # a hundredth of that at which the factor finds a null direction


def longest_range(order: int, cell: float) -> float:
    """Beyond this range, a grid's precision of an order above 2 loses too many digits."""
    if order == 2:
        return math.inf
    return float((_WORST_CONDITION / 8**order) ** (0.5 / order) * cell * (8 * (order - 1)) ** 0.5)


@dataclass(frozen=True, repr=False)
class SurfaceModel:
    """A prior for a surface, and the noise of its measurements.

    With lengths in units of `scale`, the prior's spectrum at the angular frequency w is

        T / (u^(order - 1) (u + pi^2 tension / (1 - tension))),
        u = w' M w + 8 (order - 1) / range^2,

    which is a controlled-continuity energy (Szeliski 1987, eq. 5). Without tension it is the
    Matern field of smoothness `order` - 1; tension lowers that by up to one.

    Attributes
    ----------
    amplitude
        The root mean square difference between heights `scale` apart. It sets the temperature T.
    scale
        A reference length: in a fit, the usual gap between data.
    range
        Without tension, the distance at which correlation has fallen to about 0.13.
    tension
        From 0, a thin plate, to 1, a membrane; at 0.5 the two meet at waves of twice `scale`.
    noise
        The standard deviation of a measurement, and of detail far finer than `scale`.
    angle, ratio
        Features are `ratio` times longer in the direction `angle`: M is `mrf.anisotropy` of them.
    order
        Of the highest derivative in the energy: 2 is the thin plate, and more is smoother.
    level
        The height far from data; None if the data of each sealed block give their own.
    planar
        Whether the prior is for what is left after a plane, which the data then give.
    """

    amplitude: float
    scale: float
    range: float
    tension: float = 0.0
    noise: float = 0.0
    angle: float = 0.0
    ratio: float = 1.0
    order: int = 2
    level: float | None = None
    planar: bool = False
    fitted: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        for name in ("scale", "range", "ratio"):
            checks.positive(name, getattr(self, name))
        for name in ("amplitude", "noise", "tension"):
            checks.positive(name, getattr(self, name), or_zero=True)
        checks.floats("angle", self.angle)
        if self.tension > 1:
            raise InputError(f"tension must be from 0 to 1, not {self.tension}")
        if checks.count("order", self.order, 2) > HIGHEST_ORDER:
            raise InputError(f"order must be at most {HIGHEST_ORDER}, not {self.order}")

    @property
    def _roots(self) -> tuple[float, float, int]:
        tension = min(self.tension, HIGHEST_TENSION)
        decay = 8 * (self.order - 1) * (self.scale / self.range) ** 2
        return decay, decay + math.pi**2 * tension / (1 - tension), self.order - 1

    @cached_property
    def _temperature(self) -> float:
        return self.amplitude**2 / (2 * matern.at_unit_distance(*self._roots))

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        metric = anisotropy(self.angle, 1 / self.ratio) / self.scale**2
        return self._temperature * matern.tabulate(*self._roots), metric

    @property
    def _weights(self) -> Floats:
        """Those of each order of derivative, for lengths in units of `scale`."""
        if self.amplitude == 0:
            raise InputError("a model of amplitude 0 is a fixed surface, and has no field")
        decay, stiffer, power = self._roots
        return np.asarray(np.poly([-decay] * power + [-stiffer])[::-1] / self._temperature)

    def variogram(self, down: ArrayLike, across: ArrayLike) -> Floats:
        """Half the mean squared difference of heights at these lags, in units of length."""
        lags = np.broadcast_arrays(np.asarray(down, float), np.asarray(across, float))
        flat = (np.require(lag.ravel(), requirements="W") for lag in lags)
        return matern.look_up(*self._table, *flat).reshape(lags[0].shape)

    def spectrum(self, frequencies: Floats) -> Floats:
        """The power at frequencies in cycles a unit of length, before the stretch by `ratio`."""
        return self.scale**2 * prior_spectrum(self._weights.tolist(), self.scale * frequencies)

    def grid_variogram(self, spacing: ArrayLike) -> Floats:
        """That of `prior` far from the border, at [rows down, columns across] of up to 40."""
        cell = checks.spacing(spacing, 2) / self.scale
        metric = anisotropy(self.angle, self.ratio) / np.outer(cell, cell)
        return matern.on_grid(self._weights * cell.prod(), metric)

    def prior(
        self, shape: Shape | Domain, *, spacing: ArrayLike = 1.0, **options: Any
    ) -> GaussianField:
        """The model as a field on a grid whose cells have the size `spacing`, or on any domain.

        For a grid, `options` are the `mask`, `faults`, `creases` and `periodic` of
        `mrf.controlled_continuity`. On a `Domain` with coordinates (down, across), the field is
        the Vecchia approximation with 30 `neighbours`, and its level is free.
        """
        if isinstance(shape, Domain) and shape.coordinates is not None:
            if shape.coordinates.shape != (shape.size, 2) or shape.mask is not None:
                raise InputError("a surface needs points in the plane, with one node each")
            isotropy = anisotropy(self.angle, self.ratio**-0.5)
            return vecchia_prior(shape, self.variogram, isotropy, **options)
        domain = as_grid(shape, spacing=spacing)
        if len(domain.shape) != 2:
            raise InputError(f"a surface needs a grid of two dimensions, not shape {domain.shape}")
        weights = self._weights * self.scale ** (2.0 * np.arange(self.order + 1) - 2)
        metric = anisotropy(self.angle, self.ratio)
        prior = controlled_continuity(domain, weights.tolist(), anisotropy=metric, **options)
        if not self.level:
            return prior
        # Only the weight of order 0 feels the level; a product with all of them would lose it.
        information = self.level * weights[0] * domain.spacing.prod() * prior.domain.inside.ravel()
        return field_of(prior.domain, replace(terms_of(prior), information=information))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        if self.amplitude == 0:
            shape = "a plane" if self.planar else "level"
            return f"SurfaceModel({shape}, with noise {self.noise:.3g})"
        direction = f"{self.ratio:.3g} times longer at {self.angle:.0f} degrees from the x axis"
        lines = {
            "amplitude": f"{self.amplitude:.4g} over a distance of {self.scale:.4g}",
            "range": f"{self.range:.4g}",
            "tension": f"{self.tension:.2g}",
            "order": f"{self.order}",
            "noise": f"{self.noise:.3g}",
            "anisotropy": "none" if self.ratio == 1 else direction,
        }
        rows = (
            f"  {name:<11}{text}{'' if name in self.fitted else ' (fixed)'}"
            for name, text in lines.items()
        )
        return "\n".join([f"SurfaceModel{' about a plane' if self.planar else ''}", *rows])
