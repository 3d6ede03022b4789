"""From a specification to its draws: the law is built, drawn from, scaled and conditioned."""

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.cuts import Lines, as_cuts
from mrf.domain.differences import blocks
from mrf.domain.domain import Domain
from mrf.errors import ConvergenceWarning, InputError
from mrf.metrology.moments import open_slope, periodic_derivatives, shape_moments
from mrf.runtime.executors import Executor, run_tasks
from mrf.runtime.memory import require_memory
from mrf.runtime.progress import progress
from mrf.runtime.streams import stream_keys
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats, Ints, Seed, Sparse
from samplers.fractals.control import ControlPoints
from samplers.fractals.faults import BlockLaw, sealing_only
from samplers.fractals.heights import Closeness
from samplers.fractals.laws import FractalLaw, Roughness
from samplers.fractals.plates import PlateLaw, mixture
from samplers.fractals.specification import Specification, refuse_together
from samplers.fractals.varying import VaryingLaw, hurst_shares

_MOST_DENSE = 3000  # control points; conjugate gradients are quicker for more
_MOST_SOLVED = 200  # the same, where each one's covariance takes a sparse solve
_OVERSHOOT = 3  # times the relief of the control points and of a free draw together
_TASKS = 16  # each sets the law up again
_SKEWNESS_MISS, _KURTOSIS_MISS, _POWER_MISS = 0.1, 0.05, 0.2  # the last two are relative


@dataclass
class Drawn:
    """Flat draws; their law's moments, if it has one set of them; and how close each came."""

    surfaces: Floats
    amplitude: float
    is_exact: bool = False
    closeness: list[Closeness] = field(default_factory=list)
    unit_law: Any = None

    def roughness(self, spacing: Floats) -> Roughness | None:
        return (
            None
            if self.unit_law is None
            else self.unit_law.roughness(spacing).times(self.amplitude)
        )


def _control_data(
    domain: Domain, sites: Any, values: Any, noise_std: ArrayLike
) -> tuple[Sparse, Floats, Floats, Floats]:
    if sites is None or values is None:
        raise InputError("control points need both sites and values")
    positions, heights = domain.positions(sites), checks.floats("values", values, missing=True)
    if heights.shape != (len(positions),):
        raise InputError(f"{len(positions)} sites need as many values, not shape {heights.shape}")
    noise = np.nan_to_num(checks.noise("noise_std", noise_std, ~np.isnan(heights)))
    # An exact point that is given twice is one point.
    rows = np.column_stack([positions, heights, (noise > 0) * np.arange(1, len(noise) + 1)])
    kept = np.intersect1d(np.unique(rows, True, axis=0)[1], np.flatnonzero(~np.isnan(heights)))
    return domain.interpolator(positions)[kept], positions[kept], heights[kept], noise[kept]


class Ensemble:
    """A specification's law on a grid with cuts. With `each`, every draw meets the target."""

    def __init__(
        self, wanted: Specification, domain: Domain, creases: Lines | None, each: bool
    ) -> None:
        self.wanted, self.domain, self.each = wanted, domain, each
        folds = as_cuts("creases", creases, wanted.shape, domain.periodic)
        self.creases = None if folds is None else creases
        self.labels: Ints | None = None if domain.faults is None else blocks(domain)
        self.sealed = domain if self.labels is None else sealing_only(domain, self.labels)
        self.has_plates = self.sealed is not domain or self.creases is not None
        self.is_whole = domain.faults is None and self.creases is None and not wanted.varies
        matched = (
            wanted.target[0]
            if wanted.target and each and wanted.periodic and self.is_whole
            else None
        )
        self.is_matched = matched is not None
        self.typical_hurst = float(np.mean(wanted.hurst))
        self.plain = wanted.stationary(self.typical_hurst, matched)
        self.law: FractalLaw
        if wanted.varies:
            hurst, amplitude = (
                np.broadcast_to(part, wanted.shape)
                for part in (wanted.hurst, wanted.amplitude if np.ndim(wanted.amplitude) else 1.0)
            )
            shares = hurst_shares(hurst)
            laws = [self._cut(wanted.stationary(knot), knot) for knot in shares]
            self.law = VaryingLaw(self.sealed, laws, list(shares.values()), amplitude, hurst)
        else:
            self.law = self._cut(self.plain, self.typical_hurst)

    def _cut(self, plain: Any, hurst: float) -> FractalLaw:
        law: FractalLaw = (
            plain if self.labels is None or not self.labels.any() else BlockLaw(plain, self.labels)
        )
        if not self.has_plates:
            return law
        layers = mixture(plain, hurst, bool(self.wanted.rolloff or self.wanted.spectrum))
        return PlateLaw(law, layers, self.sealed, self.domain, self.creases)

    @cached_property
    def _throw(self) -> float:
        """The standard deviation of a block's level."""
        if self.wanted.is_plain:
            throw = (max(self.wanted.shape) / 4) ** self.typical_hurst
        else:
            throw = 2 * self.plain.roughness(self.wanted.spacing).height
        return float(
            throw * (np.mean(self.wanted.amplitude) if np.ndim(self.wanted.amplitude) else 1)
        )

    def _rms(self, surface: Floats, order: int) -> float:
        heights, spacing = surface.reshape(self.wanted.shape), self.wanted.spacing
        if order == 0:
            return float(surface.std())
        if self.wanted.periodic and self.domain.faults is None:
            return periodic_derivatives(heights, spacing)[0]
        steps = [np.diff(heights, axis=axis) for axis in range(heights.ndim)]
        for along, crossed in zip(
            steps, self.domain.faults.crossed if self.domain.faults else (), strict=False
        ):
            along[crossed] = np.nan
        return open_slope(steps, spacing)

    def one(self, amplitude: float, rng: np.random.Generator) -> tuple[Floats, Closeness | None]:
        """A flat draw of mean 0, with each sealed block at a level of its own."""
        surface, closeness, wanted = self.law.draw(rng), None, self.wanted
        if self.labels is not None and self.labels.any():
            sizes = np.bincount(self.labels)
            levels = self._throw * rng.standard_normal(len(sizes))
            surface += (levels - np.bincount(self.labels, surface) / sizes)[self.labels]
        if not (wanted.periodic and self.is_whole):
            surface -= surface.mean()
        if wanted.heights is not None:
            surface, closeness = wanted.heights.imposed(surface)
        if self.each and wanted.target and (closeness or not self.is_matched):
            amplitude = wanted.target[1] / self._rms(surface, wanted.target[0])
        if amplitude != 1:
            surface *= amplitude
        return surface, closeness

    @serial_blas()
    def several(self, amplitude: float, keys: list[int]) -> list[tuple[Floats, Closeness | None]]:
        return [self.one(amplitude, np.random.default_rng(key)) for key in keys]


def _warn_if_far(wanted: Specification, closeness: list[Closeness]) -> None:
    assert wanted.heights is not None
    skewness, kurtosis = shape_moments(wanted.heights.values)
    found = np.array(closeness)
    misses = (
        abs(found[:, 0] - skewness) / _SKEWNESS_MISS,
        abs(found[:, 1] / kurtosis - 1) / _KURTOSIS_MISS,
        found[:, 3] / _POWER_MISS,
    )
    if np.max(misses) > 1:
        worst = closeness[int(np.max(misses, axis=0).argmax())]
        warnings.warn(
            f"these heights and this spectrum do not go together: for skewness {skewness:.3g} and "
            f"kurtosis {kurtosis:.3g}, a draw has {worst.skewness:.3g} and {worst.kurtosis:.3g}, "
            f"and the power of an octave is off by {worst.spectrum:.0%}. A shorter roll-off helps",
            ConvergenceWarning,
            stacklevel=4,
        )


def require_room(wanted: Specification, count: int) -> None:
    what = f"{count:,} fractal{'s' * (count > 1)} of {' x '.join(map(str, wanted.shape))} nodes"
    require_memory(
        32.0 * count * math.prod(wanted.shape), what, "ask for less, or for windows by their origin"
    )


@serial_blas()
def drawn(
    wanted: Specification, count: int, rng: Seed, executor: Executor | None, *, sites: Any = None,
    values: Any = None, noise_std: ArrayLike = 0.0, faults: Lines | None = None,
    creases: Lines | None = None,
) -> Drawn:  # fmt: skip
    """Draws on a bounded grid."""
    require_room(wanted, count)
    domain = Domain(wanted.shape, faults=faults, periodic=wanted.periodic)
    data = (
        None
        if sites is None and values is None
        else _control_data(domain, sites, values, noise_std)
    )
    is_scaled = wanted.amplitude is not None or wanted.target or wanted.spectrum is not None
    if data is not None and data[3].any() and not is_scaled:
        raise InputError("control points with a noise_std need an amplitude too")
    data = data if data is not None and len(data[2]) else None
    if wanted.heights is not None:
        refuse_together(
            "heights that are not Gaussian", control_points=data, faults=domain.faults,
            creases=as_cuts("creases", creases, wanted.shape), rasters_of_roughness=wanted.varies,
        )  # fmt: skip
    if wanted.varies and wanted.target:
        refuse_together("a target rms for roughness that varies", control_points=data)
    each = bool(wanted.target and not wanted.in_expectation and data is None)
    ensemble, generator = Ensemble(wanted, domain, creases, each), np.random.default_rng(rng)
    amplitude = 1.0 if np.ndim(wanted.amplitude) else wanted.amplitude or 1.0
    if wanted.target or not wanted.is_plain:
        roughness = ensemble.plain.roughness(wanted.spacing)
        amplitude = amplitude if np.ndim(wanted.amplitude) else wanted.scale(roughness)
    control = None
    if data is not None:
        most_dense = _MOST_SOLVED if ensemble.has_plates or wanted.varies else _MOST_DENSE
        control = ControlPoints(ensemble.law, *data, most_dense)
        amplitude = amplitude if is_scaled else control.likeliest_amplitude() or 1.0

    results = [ensemble.one(amplitude, generator)]
    if count > 1:
        batches = np.array_split(stream_keys(generator, count - 1), min(count - 1, _TASKS))
        with progress("Drawing", count - 1) as advance:
            for batch in run_tasks(
                partial(ensemble.several, amplitude), [keys.tolist() for keys in batches], executor
            ):
                results += batch
                advance(len(batch))
    surfaces = results[0][0][None] if count == 1 else np.array([surface for surface, _ in results])
    if control is not None:
        usual = np.ptp(surfaces) + np.ptp(control.values)
        surfaces += control.values.mean()
        control.impose(surfaces, amplitude, generator)
        if np.ptp(surfaces) > _OVERSHOOT * usual:
            warnings.warn(
                f"to pass through the control points, the surface spans {np.ptp(surfaces):.3g}, "
                "far more than they or its law do; some are too close for so smooth a spectrum",
                ConvergenceWarning,
                stacklevel=4,
            )
    if closeness := [found for _, found in results if found]:
        _warn_if_far(wanted, closeness)
    return Drawn(surfaces, amplitude, each, closeness, None if wanted.varies else ensemble.plain)
