"""The space-time model of a stack of frames, and its variance by scale and time lag."""

from dataclasses import dataclass, fields

import numpy as np

from mrf import checks
from mrf.errors import InputError
from mrf.priors.anisotropy import angle_and_ratio, anisotropy
from mrf.priors.matern import mixture_shares
from mrf.typing import Floats

#: Every part is a sum of fields with Gaussian correlation at these widths, in cells.
WIDTHS = np.append(0.0625 * 2 ** (np.arange(34) / 2), np.inf)
STILL, SWINGING, DRIFTING = range(3)


@dataclass(frozen=True)
class Part:
    """A Matern field that is forgotten over time.

    Attributes
    ----------
    std : float
        Its standard deviation, in the data's units.
    length : float
        The correlation length in cells; infinite for a field that is the same everywhere.
    smoothness : float
        The Matern order: 0.5 is rough, and 1 is locally a thin plate.
    persistence : float
        The frames over which its correlation falls to 1/e; infinite if it never changes.
    """

    std: float = 0.0
    length: float = np.inf
    smoothness: float = 1.0
    persistence: float = np.inf

    def __post_init__(self) -> None:
        checks.positive("std", self.std, or_zero=True)
        checks.positive("smoothness", self.smoothness)
        for name in ("length", "persistence"):
            if getattr(self, name) != np.inf:
                checks.positive(name, getattr(self, name))

    def variances(self) -> Floats:
        """Its variance at each of `WIDTHS`: a Matern is a gamma mixture of Gaussians."""
        if self.length == np.inf:
            return np.where(np.isinf(WIDTHS), self.std**2, 0.0)
        shares = np.append(mixture_shares(WIDTHS[:-1], self.length, self.smoothness), 0)
        variances: Floats = self.std**2 * shares
        return variances

    def __str__(self) -> str:
        words = [f"std {self.std:.3g}"]
        if self.length < np.inf:
            words += [f"length {self.length:.3g} cells", f"smoothness {self.smoothness:.2g}"]
        if self.persistence < np.inf:
            words.append(f"persistence {self.persistence:.3g} frames")
        return ", ".join(words)


@dataclass(frozen=True)
class TrackingModel:
    """A field as a sum of five independent parts, observed with white noise.

    x(s, t) = mean + level(t) + pattern(s) + f(t) swing(s) + local(s, t) + moving(s - drift t, t)

    Attributes
    ----------
    mean, noise_std : float
        The long-run mean, and the standard deviation of a measurement's error.
    level, pattern, swing, local, moving : Part
        f(t) is frame t's observed average less `mean`, over `swing_unit`. So the swing is a
        pattern that grows with the level, as the contrast of land and sea does over a day.
    drift : (float, float)
        The velocity of the moving part, in (rows, columns) a frame.
    stretch : (float, float)
        Anisotropy: the log of the ratio of the axes, times the cosine and the sine of twice the
        long axis's angle from the direction of rows towards that of columns.
    time_exponent : float
        Correlation over a lag is exp(-(lag / persistence)^time_exponent). With 1 each part is a
        first-order autoregression; towards 2 it changes smoothly.
    scale_exponent : float
        A feature of the moving part lasts in proportion to its width to this power.
    swing_unit : float
        The standard deviation of the frames' averages.
    error_scale : float
        A factor on the error bars of unobserved cells, which a fit takes from its hold-out.
        It corrects the filter; a small stack that is kriged with the exact covariances has none.
    markov : bool
        Whether the parts are the Markov processes that the filter runs, as in every fitted model.
        Those have smoothness up to 3, which is that of what is new in each frame; a
        `time_exponent` over 1 gives a part a rate of change, and `scale_exponent` makes it
        diffuse. Otherwise the covariances above hold to the letter for a stack of up to 40 frames
        and 2,000 cells in all, and the Markov processes stand in for them on a larger one.
    """

    mean: float = 0.0
    noise_std: float = 0.0
    level: Part = Part()
    pattern: Part = Part()
    swing: Part = Part()
    local: Part = Part()
    moving: Part = Part()
    drift: tuple[float, float] = (0.0, 0.0)
    stretch: tuple[float, float] = (0.0, 0.0)
    time_exponent: float = 1.0
    scale_exponent: float = 0.0
    swing_unit: float = 1.0
    error_scale: float = 1.0
    markov: bool = False

    def __post_init__(self) -> None:
        checks.floats("mean and scale_exponent", (self.mean, self.scale_exponent))
        checks.positive("noise_std", self.noise_std, or_zero=True)
        checks.positive("swing_unit", self.swing_unit)
        checks.positive("error_scale", self.error_scale)
        for name in ("drift", "stretch"):
            if checks.floats(name, getattr(self, name)).shape != (2,):
                raise InputError(f"{name} must be two numbers, not {getattr(self, name)!r}")
        if checks.positive("time_exponent", self.time_exponent) > 2:
            raise InputError(f"time_exponent must be at most 2, not {self.time_exponent!r}")

    @property
    def parts(self) -> dict[str, Part]:
        """The five parts by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Part)}

    def metric(self) -> Floats:
        """The matrix that maps (row, column) offsets to a plane where the field is isotropic."""
        # `stretch` turns from the rows towards the columns, and `anisotropy` from the columns.
        angle, ratio = angle_and_ratio(-self.stretch[0], -self.stretch[1])
        return anisotropy(angle, ratio**-0.5)

    def spectra(self, lags: int) -> Floats:
        """Covariance by (still, swinging or drifting; time lag; width).

        The lags are 0 to `lags` - 1, and then an infinite one, where only what lasts is left.
        """
        return spectra_at(self, np.append(np.arange(lags), np.inf))

    def __str__(self) -> str:
        lines = [f"mean {self.mean:.4g}, noise std {self.noise_std:.3g}"]
        lines += [f"{name}: {part}" for name, part in self.parts.items() if part.std > 0]
        lines.append(
            f"drift {self.drift[0]:.2f} rows and {self.drift[1]:.2f} columns a frame, "
            f"anisotropy {np.exp(np.hypot(*self.stretch)):.2g}"
        )
        return "\n".join(lines)


def spectra_at(model: TrackingModel, lags: Floats) -> Floats:
    """`TrackingModel.spectra` at any time lags."""
    spectra = np.zeros((3, len(lags), len(WIDTHS)))
    for name, part in model.parts.items():
        kind = {"swing": SWINGING, "moving": DRIFTING}.get(name, STILL)
        if part.persistence == np.inf:
            spectra[kind] += part.variances()
            continue
        rates = np.full(len(WIDTHS), 1 / part.persistence)
        if kind == DRIFTING and part.length < np.inf:
            rates[:-1] *= (part.length / WIDTHS[:-1]) ** model.scale_exponent
        ages = np.outer(abs(lags), rates) ** model.time_exponent
        spectra[kind] += part.variances() * np.exp(-ages)
    return spectra
