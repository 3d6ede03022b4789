"""The law that a user asks for, checked, and the stationary law that meets it."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import InputError, InputWarning
from mrf.metrology.measurement import Measurement, measured
from mrf.typing import Floats, Shape
from samplers.fractals.endless import EndlessLaw
from samplers.fractals.heights import Heights, johnson_heights, resampled
from samplers.fractals.laws import Roughness, StationaryLaw
from samplers.fractals.series import SeriesLaw
from samplers.fractals.spectral import SpectralLaw
from samplers.fractals.spectrum import Spectrum, Table

_LOGNORMAL = 16 / 9  # its excess kurtosis over its squared skewness, while that is small


def refuse_together(what: str, **others: Any) -> None:
    """Raise `InputError` if any of the `others` is given."""
    given = [name for name, value in others.items() if value is not None and value is not False]
    if given:
        raise InputError(f"{what} cannot be combined with {' or '.join(given)}")


def _by_node(name: str, value: ArrayLike, shape: Shape) -> Any:
    """One number, or an array of the grid's shape with its voids filled from the nearest node."""
    from scipy import ndimage

    values = checks.floats(name, value, missing=True)
    if values.shape != shape:
        raise InputError(f"{name} must be a number or of shape {shape}, not {values.shape}")
    if (voids := np.isnan(values)).all():
        raise InputError(f"{name} is void everywhere")
    if voids.any():
        values = values[
            *ndimage.distance_transform_edt(voids, return_distances=False, return_indices=True)
        ]
    return values if np.ptp(values) else float(values.flat[0])


def _spectrum_of(sample: Measurement) -> Table:
    """A sample's spectrum. Its trend goes on to waves of twice its width, and then it is flat."""
    frequencies, power = sample.frequencies, sample.power
    if not sample.periodic:  # The taper blurs the longest waves.
        kept = frequencies > min(2 * frequencies[0], frequencies[-1] / 8)
        frequencies, power = frequencies[kept], power[kept]
    logs = np.log([frequencies, power])[:, : max(4, np.sum(frequencies < 4 * frequencies[0]))]
    slope = np.clip(np.polyfit(logs[0], logs[1], 1)[0], -sample.heights.ndim - 2, 0) * (
        not sample.rolloff
    )
    lowest = sample.frequencies[0] / 2
    level = np.average(np.exp(logs[1] + slope * (math.log(lowest) - logs[0])))
    return Table(
        np.r_[0, lowest, frequencies, 1.06 * frequencies[-1]], np.r_[level, level, power, power[-1]]
    )


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `fractal` that set its law. Build it with `checked`."""

    shape: Shape
    hurst: Any = 0.7
    amplitude: Any = None
    spacing: Any = 1.0
    periodic: bool = False
    rolloff: float | None = None
    cutoff: float | None = None
    anisotropy: Any = None
    spectrum: Any = None
    rms_height: float | None = None
    rms_slope: float | None = None
    in_expectation: bool = False
    phases_only: bool = False
    aliasing: bool = False
    skewness: float | None = None
    kurtosis: float | None = None
    histogram: Any = None
    like: Any = None
    relief: float | None = None

    def checked(self) -> "Specification":
        """With every value in its plain form, and `like` turned into what it stands for."""
        shape = checks.grid_shape(self.shape)
        found: dict[str, Any] = {
            "shape": shape,
            "spacing": checks.spacing(self.spacing, len(shape)),
        }
        for name in ("hurst", "amplitude", "rolloff", "cutoff", "rms_height", "rms_slope"):
            value = getattr(self, name)
            if name in ("hurst", "amplitude") and np.ndim(value):
                value = found[name] = _by_node(name, value, shape)
                if np.ndim(value):
                    continue
            if value is not None or name == "hurst":
                found[name] = checks.positive(name, value)
        for name in ("skewness", "kurtosis"):
            if (value := getattr(self, name)) is not None:
                found[name] = float(checks.floats(name, value))
        if np.ndim(self.periodic):
            raise InputError(f"periodic must be True or False, not {self.periodic!r}")
        if self.anisotropy is not None:
            pair = checks.floats("anisotropy", self.anisotropy)
            if pair.shape != (2,) or pair[1] <= 0 or len(shape) == 1:
                raise InputError(
                    f"anisotropy is the (angle, ratio) of a surface or volume, "
                    f"not {self.anisotropy!r}"
                )
            angle, ratio = pair.tolist()
            found["anisotropy"] = (
                None if ratio == 1 else (angle, ratio) if ratio > 1 else (angle + 90, 1 / ratio)
            )
        if self.spectrum is not None and not callable(self.spectrum):
            found["spectrum"] = Table.of(self.spectrum)
        plain = replace(self, **found)
        plain._require_sense()
        return plain if self.like is None else plain._after_sample()

    def _require_sense(self) -> None:
        low, high = np.min(self.hurst), np.max(self.hurst)
        is_bounded = (self.periodic or self.rolloff) and (self.rms_height or self.rms_slope)
        if low <= 0 or high > 1 or (high == 1 and not is_bounded):
            raise InputError(f"hurst must lie between 0 and 1, not {low if low <= 0 else high:g}")
        if self.amplitude is not None and np.min(self.amplitude) < 0:
            raise InputError(f"amplitude must be zero or more, not {np.min(self.amplitude):g}")
        if self.in_expectation and not self.target:
            raise InputError("in_expectation says how an rms height or slope is met; give one")
        if self.rms_height:
            refuse_together("rms_height", rms_slope=self.rms_slope)
        if self.rms_height or self.rms_slope:
            refuse_together(
                "a target rms", amplitude=None if np.ndim(self.amplitude) else self.amplitude
            )
        if self.varies:
            refuse_together("roughness that varies", in_expectation=self.in_expectation)
        if np.ndim(self.hurst):
            refuse_together("a raster of exponents", spectrum=self.spectrum, like=self.like)
        if self.histogram is not None or self.like is not None:
            refuse_together("a measured histogram", skewness=self.skewness, kurtosis=self.kurtosis)
        if self.like is not None:
            refuse_together("like", spectrum=self.spectrum, histogram=self.histogram)
        if self.phases_only and not self.periodic:
            raise InputError(
                "only a periodic surface has waves of fixed amplitude; make it periodic"
            )
        if self.aliasing and not self.is_plain:
            raise InputError(
                "aliasing is for the plain power law on square cells: not periodic, "
                "band-limited, anisotropic or of another spectrum"
            )
        if self.rolloff and self.cutoff and self.rolloff < self.cutoff:
            raise InputError(
                f"rolloff and cutoff are wavelengths, and the roll-off is the longer; "
                f"not {self.rolloff:g} and {self.cutoff:g}"
            )
        shortest = 2 * self.spacing.max()
        for name, length in (("rolloff", self.rolloff), ("cutoff", self.cutoff)):
            if length and length < shortest * (1 - 1e-9):
                message = (
                    f"the {name} {length:g} is below the grid's shortest wave, {shortest:g}; "
                    "it is in the units of the spacing"
                )
                warnings.warn(message, InputWarning, stacklevel=4)

    def _after_sample(self) -> "Specification":
        sample = (
            self.like
            if isinstance(self.like, Measurement)
            else measured(
                self.like,
                self.spacing if np.ndim(self.like) == len(self.shape) else self.spacing[-1],
            )
        )
        if sample.heights.ndim != len(self.shape):
            raise InputError(
                f"like has {sample.heights.ndim} dimensions, and the shape {self.shape} has not"
            )
        grain = (sample.angle, sample.ratio) if sample.ratio > 1 else None
        # A smaller piece of ground has less relief than the sample.
        is_as_wide = (
            self.spacing * self.shape >= 0.9 * sample.spacing * sample.heights.shape
        ).all()
        return replace(
            self, like=None, spectrum=_spectrum_of(sample), histogram=sample.heights,
            anisotropy=self.anisotropy or grain, relief=sample.rms_height if is_as_wide else None,
        )  # fmt: skip

    @property
    def varies(self) -> bool:
        return bool(np.ndim(self.hurst) or np.ndim(self.amplitude))

    @property
    def is_plain(self) -> bool:
        """Whether this is fractional Brownian motion, rather than a sum of the grid's own waves."""
        shaping = self.rolloff, self.cutoff, self.anisotropy, self.spectrum, self.like
        is_square = np.ptp(self.spacing) <= 1e-9 * self.spacing[0]
        return bool(is_square and not self.periodic and all(part is None for part in shaping))

    @property
    def target(self) -> tuple[int, float] | None:
        """The order of the derivative whose rms is given, and that rms."""
        if self.rms_height:
            return 0, self.rms_height
        return (1, self.rms_slope) if self.rms_slope else None

    def density(self, hurst: float) -> Spectrum:
        angle, ratio = self.anisotropy or (0.0, 1.0)
        return Spectrum(self.spacing, hurst, self.rolloff, self.cutoff, angle, ratio, self.spectrum)

    def stationary(self, hurst: float, matched: int | None = None) -> StationaryLaw:
        """The law of amplitude 1."""
        if self.is_plain:
            return SpectralLaw(self.shape, hurst, self.aliasing)
        return SeriesLaw(self.shape, self.density(hurst), self.periodic, self.phases_only, matched)

    def endless(self) -> EndlessLaw:
        plain = (
            SpectralLaw((64,) * len(self.shape), self.hurst, self.aliasing)
            if self.is_plain
            else None
        )
        return EndlessLaw(self.density(self.hurst), plain)

    def scale(self, roughness: Roughness) -> float:
        """The amplitude at which a law of this roughness meets the target in expectation."""
        if not roughness.slope > 0:
            raise InputError(
                "the spectrum has no power in the waves that the grid holds, whose lengths run "
                f"from {2 * self.spacing.min():g} to {(self.spacing * self.shape).max():g}; "
                "check the spacing"
            )
        if self.target is None:
            return float(self.amplitude or 1)
        if math.isinf(roughness[self.target[0]]):
            raise InputError(
                "an endless power law has no rms height; give a rolloff, or an rms slope"
            )
        return float(self.target[1] / roughness[self.target[0]])

    @cached_property
    def heights(self) -> Heights | None:
        """The histogram to impose, if it is not Gaussian."""
        count = math.prod(self.shape)
        if self.histogram is not None:
            values: Floats = resampled(
                checks.floats("histogram", self.histogram, missing=True), count
            )
            return Heights(self.shape, values, self.periodic, True, self.relief)
        skewness = self.skewness or 0.0
        kurtosis = 3 + _LOGNORMAL * skewness**2 if self.kurtosis is None else self.kurtosis
        if self.skewness is None and self.kurtosis is None:
            return None
        return Heights(self.shape, johnson_heights(count, skewness, kurtosis), self.periodic, False)
