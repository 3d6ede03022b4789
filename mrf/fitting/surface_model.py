"""The family of priors that is fitted: a plate under tension, with a range."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from mrf import checks
from mrf.domain.domain import Domain, as_grid
from mrf.errors import InputError
from mrf.fourier import prior_spectrum
from mrf.gaussian.covariance_field import vecchia_prior
from mrf.gaussian.field import GaussianField, field_of, terms_of
from mrf.gaussian.polynomials import HIGHEST_ORDER
from mrf.priors import matern
from mrf.priors.anisotropy import anisotropy
from mrf.priors.smoothness import controlled_continuity
from mrf.typing import Floats, Shape

HIGHEST_TENSION = 0.999  # a true membrane has infinite variance at a point
_REACH = 3  # gaps: on points, the detail that a given roughness scales
_WORST_CONDITION = 2e12  # a hundredth of that at which the factor finds a null direction


def longest_range(order: int, cell: float) -> float:
    """Beyond this range, a grid's precision of an order above 2 loses too many digits."""
    if order == 2:
        return math.inf
    return float((_WORST_CONDITION / 8**order) ** (0.5 / order) * cell * (8 * (order - 1)) ** 0.5)


class Roughness(NamedTuple):
    """How a model's local amplitude follows its data's leave-one-out errors.

    Detail finer than `reach` is multiplied by (e / `usual`)^`power`, where e is the mean size of
    those errors, in standard deviations, over about so many `neighbours`.
    """

    neighbours: int
    power: float
    usual: float
    reach: float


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
    spherical
        Whether distances are chords of the globe, in degrees of arc. `ratio` is then between east
        and north at the equator, and `angle` is 0 or 90.
    stretches
        Pairs of a further coordinate's name, such as "z", and the distance that a unit of it is
        worth.
    roughness
        None if the prior is stationary. Otherwise the rule by which the data give its local
        amplitude: Szeliski's varying rigidity.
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
    spherical: bool = False
    stretches: tuple[tuple[str, float], ...] = ()
    roughness: Roughness | None = None

    def __post_init__(self) -> None:
        for name in ("scale", "range", "ratio"):
            checks.positive(name, getattr(self, name))
        for name in ("amplitude", "noise", "tension"):
            checks.positive(name, getattr(self, name), or_zero=True)
        checks.floats("angle", self.angle)
        for name, stretch in self.stretches:
            checks.positive(f"the stretch of {name}", stretch)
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
    def _layers(self) -> Floats:
        """The variance of each Gaussian layer, and the part of that which `roughness` scales."""
        variances = self._temperature * matern.layer_variances(*self._roots)
        reach = self.roughness.reach / self.scale if self.roughness else math.inf
        return np.array([variances, variances / (1 + (2 * matern.TIMES / reach**2) ** 3)])

    @cached_property
    def _table(self) -> Floats:
        return matern.tabulate(self._layers[0])

    @cached_property
    def _split_tables(self) -> tuple[Floats, Floats]:
        whole, fine = self._layers
        return matern.tabulate(whole - fine), matern.tabulate(fine)

    @cached_property
    def _isotropy(self) -> Floats:
        root = self.ratio ** (math.cos(2 * math.radians(self.angle)) / 2)
        map_part = anisotropy(self.angle, self.ratio**-0.5)
        if self.spherical:
            map_part = np.diag([root, 1 / root, 1 / root])
        return np.asarray(linalg.block_diag(map_part, *(s for _, s in self.stretches)) / self.scale)

    @property
    def _weights(self) -> Floats:
        """Those of each order of derivative, for lengths in units of `scale`."""
        if self.amplitude == 0:
            raise InputError("a model of amplitude 0 is a fixed surface, and has no field")
        decay, stiffer, power = self._roots
        return np.asarray(np.poly([-decay] * power + [-stiffer])[::-1] / self._temperature)

    def variogram(self, down: ArrayLike, across: ArrayLike, *further: ArrayLike) -> Floats:
        """Half the mean squared difference of heights at these lags, in units of length.

        On the sphere, `down` is along the polar axis, and there are two lags across it. Those of
        the `stretches` follow. A lag that is left out is 0.
        """
        lags = np.array(np.broadcast_arrays(down, across, *further), float)
        steps = self._isotropy[:, : len(lags)] @ lags.reshape(len(lags), -1)
        squares = np.einsum("ik,ik->k", steps, steps)
        return matern.look_up(self._table, squares).reshape(lags.shape[1:])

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
        `mrf.controlled_continuity`. On a `Domain` with coordinates as `variogram` has its lags, the
        field is the Vecchia approximation with 30 `neighbours`, and its level is free. On either,
        the option `roughness` is a factor on the amplitude at each node. On points it scales only
        the detail finer than the `reach` of the model's own rule, or else than three times `scale`.
        """
        rough = checks.floats("roughness", options.pop("roughness", 1.0))
        if (rough <= 0).any():
            raise InputError(f"roughness must be above zero, but falls to {rough.min():g}")
        if isinstance(shape, Domain) and shape.coordinates is not None:
            if (
                shape.coordinates.shape != (shape.size, len(self._isotropy))
                or shape.mask is not None
            ):
                raise InputError(
                    "a surface needs one node at each point, in the plane or the model's space"
                )
            model = self
            if (rough != 1).any() and not self.roughness:
                model = replace(self, roughness=Roughness(0, 1.0, 1.0, _REACH * self.scale))
            nodes = nodes_of(model, shape.coordinates, rough)
            return vecchia_prior(shape, partial(between, model), nodes, **options)
        domain = as_grid(shape, spacing=spacing)
        if len(domain.shape) != 2:
            raise InputError(f"a surface needs a grid of two dimensions, not shape {domain.shape}")
        weights = self._weights * self.scale ** (2.0 * np.arange(self.order + 1) - 2)
        metric = anisotropy(self.angle, self.ratio)
        # The weight of order 0 holds the level, which a plain need be no nearer to than a peak.
        varied = [weights[0], *(weight / rough**2 for weight in weights[1:])]
        prior = controlled_continuity(domain, varied, anisotropy=metric, **options)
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
        lines |= {
            name: f"a unit counts as a distance of {size:.4g}" for name, size in self.stretches
        }
        known = (*self.fitted, *dict(self.stretches))
        rows = (
            f"  {name:<11}{text}{'' if name in known else ' (fixed)'}"
            for name, text in lines.items()
        )
        title = "SurfaceModel" + " about a plane" * self.planar
        title += " on the sphere, in degrees of arc" * self.spherical
        return "\n".join([title + ", with varying roughness" * bool(self.roughness), *rows])


def nodes_of(model: SurfaceModel, points: Floats, roughness: Floats | float = 1.0) -> Floats:
    """Points as `between` takes them: isotropic coordinates, and the roughness."""
    return np.column_stack([points @ model._isotropy, np.broadcast_to(roughness, len(points))])


def stretch_of(model: SurfaceModel) -> Floats:
    """The distance that a unit of each coordinate is worth, but for anisotropy."""
    return np.array([1.0] * (2 + model.spherical) + [size for _, size in model.stretches])


def nugget(model: SurfaceModel, roughness: Floats | float) -> Floats | float:
    """A fitted noise is mostly fine detail, and so follows the roughness; a given one does not."""
    return model.noise * roughness if "noise" in model.fitted else model.noise


def isotropy_of(model: SurfaceModel) -> Floats:
    """The symmetric matrix that takes points to where the model is isotropic, in its own scale."""
    return model._isotropy


def layers_of(model: SurfaceModel) -> Floats:
    """The variances of its Gaussian layers: those that stay, and those that roughness scales."""
    whole, fine = model._layers
    return np.array([whole - fine, fine])


def between(model: SurfaceModel, first: Floats, second: Floats) -> Floats:
    """The variogram between nodes, of a coarse field plus a fine one times the roughness."""
    squares = np.square(first[..., 0] - second[..., 0])
    for axis in range(1, first.shape[-1] - 1):
        lags = first[..., axis] - second[..., axis]
        squares += np.square(lags, out=lags)
    if model.roughness is None:
        return matern.look_up(model._table, squares.ravel()).reshape(squares.shape)
    coarse, fine = (
        matern.look_up(t, squares.ravel()).reshape(squares.shape) for t in model._split_tables
    )
    one, other = first[..., -1], second[..., -1]
    return np.asarray(coarse + fine * one * other + model._layers[1].sum() / 2 * (one - other) ** 2)
