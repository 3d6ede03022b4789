"""All that is measured of one profile, surface or volume."""

import math
import warnings
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.errors import ConvergenceWarning, InputError
from mrf.metrology import moments
from mrf.metrology.periodogram import Periodogram
from mrf.metrology.power_law import PowerLaw, cutoff_of, power_law
from mrf.metrology.steps import find_steps, staircase
from mrf.runtime.memory import require_memory
from mrf.runtime.threads import serial_blas
from mrf.typing import Floats

_LEAST_SIDE, _LEAST_PAIRS = 12, 30
_STILL_FLAT = 4.0  # times the level of a roll-off: beyond the scatter of a few long waves
_ROUNDING = 1e-13
_TILTED = 20.0  # times the variance of the next two degrees, for an exponent of 0; set by trial


@dataclass(frozen=True, repr=False, eq=False)
class Measurement:
    """The statistics of a surface. Lengths are in the units of its spacing.

    Attributes
    ----------
    hurst, hurst_error
        The Hurst exponent and its standard error. They mean little unless `power_law` is true.
    band
        The shortest and longest wavelengths over which the exponent was fitted.
    rolloff, cutoff
        The wavelengths beyond which the spectrum is flat, and below which it ends; or None.
    angle, ratio
        The direction of the grain, in degrees anticlockwise from the rows' own, and how many times
        longer features are along it. Wavelengths are those across it.
    rms_height, rms_slope, rms_curvature
        Of the height about its mean, the gradient, and the mean curvature (the Laplacian over the
        number of axes). Derivatives are by the spectrum.
    skewness, kurtosis
        Of the heights. A Gaussian's kurtosis is 3.
    periodic, tilt, steps, voids
        Whether the edges were taken to meet; the slope of the plane removed; the number of links
        across steps; and the share of nodes without a height.
    frequencies, power
        The spectrum by rings, in cycles a unit of length. Over all axes it sums to the variance.
    fitted
        (frequencies, power) of the fitted curve.
    lags, structure
        For each axis, a row of distances and of the mean squared differences at them.
    heights
        The surface less any steps and tilt, of which the moments are taken.
    notes
        In words, what was found and done about it.
    """

    hurst: float
    hurst_error: float
    power_law: bool
    band: tuple[float, float]
    rolloff: float | None
    cutoff: float | None
    angle: float
    ratio: float
    rms_height: float
    rms_slope: float
    rms_curvature: float
    skewness: float
    kurtosis: float
    periodic: bool
    tilt: float
    steps: int
    voids: float
    spacing: Floats
    frequencies: Floats
    power: Floats
    fitted: tuple[Floats, Floats]
    lags: Floats
    structure: Floats
    heights: Floats
    notes: tuple[str, ...]

    @property
    def hurst_interval(self) -> tuple[float, float]:
        """The 95% interval of the exponent."""
        return self.hurst - 1.96 * self.hurst_error, self.hurst + 1.96 * self.hurst_error

    @property
    def dimension(self) -> float:
        """The fractal dimension."""
        return self.heights.ndim + 1 - float(np.clip(self.hurst, 0, 1))

    def to_dict(self) -> dict[str, Any]:
        """All but the heights, as JSON can hold it. What is unknown is None."""

        def plain(value: Any) -> Any:
            if isinstance(value, tuple | np.ndarray):
                return [plain(part) for part in value]
            if isinstance(value, float):
                return float(value) if math.isfinite(value) else None
            return value

        names = [field.name for field in fields(self) if field.name != "heights"]
        return {"version": 1} | {
            name: plain(getattr(self, name)) for name in ("hurst_interval", "dimension", *names)
        }

    def __repr__(self) -> str:
        rows = {"Hurst exponent": "none: there is no power law"}
        if self.power_law:
            rows = {
                "Hurst exponent": "{:.2f}, from {:.2f} to {:.2f} at 95%".format(
                    self.hurst, *self.hurst_interval
                ),
                "fractal dimension": f"{self.dimension:.2f}",
                "over wavelengths": "{:.3g} to {:.3g}".format(*self.band),
            }
        rows["roll-off"] = f"{self.rolloff:.3g}" if self.rolloff else "none seen"
        rows["cut-off"] = f"{self.cutoff:.3g}" if self.cutoff else "none seen"
        if self.heights.ndim > 1:
            rows["anisotropy"] = (
                f"{self.ratio:.2f} to 1, along {round(self.angle) % 180} degrees"
                if self.ratio > 1
                else "none seen"
            )
        rows |= {
            f"rms {name}": f"{getattr(self, 'rms_' + name):.4g}"
            for name in ("height", "slope", "curvature")
        }
        rows |= {"skewness": f"{self.skewness:.2f}", "kurtosis": f"{self.kurtosis:.2f}"}
        return "\n".join([*(f"{name:<19}{text}" for name, text in rows.items()), *self.notes])


def _trimmed(surface: ArrayLike, spacing: ArrayLike) -> tuple[Floats, Floats, float]:
    """Without a margin of voids or axes of one node; and the share of voids."""
    heights = checks.floats("surface", surface, missing=True)
    cells = checks.spacing(spacing, len(checks.grid_shape(heights.shape, "the surface's shape")))
    require_memory(160 * heights.size, f"measuring {heights.size:,} heights", "measure a part")
    known = np.isfinite(heights)
    if not known.any():
        raise InputError("the surface is void everywhere")
    heights = heights[*(slice(axis.min(), axis.max() + 1) for axis in np.nonzero(known))]
    heights, cells = heights.squeeze(), cells[np.array(heights.shape) > 1]
    if min(heights.shape, default=0) < _LEAST_SIDE:
        raise InputError(
            f"a measurement needs {_LEAST_SIDE} nodes a side, not shape {heights.shape}"
        )
    return heights, cells, float(1 - known.mean())


def _spectral(waves: Periodogram, cells: Floats, periodic: bool) -> tuple[PowerLaw, dict[str, Any]]:
    ndim, cell, angle, ratio = len(cells), float(cells.max()), 0.0, 1.0
    metric, error = waves.grain(0.25 / cell)
    sizes, directions = np.linalg.eigh(metric)
    if math.log(sizes[-1]) / 2 > max(3.5 * error, 0.05):
        ratio = math.sqrt(sizes[-1])
        angle = math.degrees(math.atan2(-directions[-2, -1], directions[-1, -1])) % 180
    rings = waves.rings(metric if ratio > 1 else None)
    finest = max(axis[1] for axis in waves.axes)
    blur = 0.0 if periodic else 2 * finest * ratio
    cutoff = cutoff_of(rings, ndim, blur)
    highest = math.inf if cutoff is None else 0.93 * cutoff - blur / 2
    law = power_law(
        rings, ndim, cell, 0.0 + (rings.frequencies[0] if periodic else 1.4 * blur), highest
    )
    nothing = (math.nan, math.nan), None, "there are too few waves to fit", (np.empty(0),) * 2
    law = law or PowerLaw(math.nan, math.nan, *nothing)
    shown, rolloff = rings.power > 0, law.rolloff if law.hurst > -0.25 else None
    if rolloff and (longer := rings.frequencies < law.line[0][0]).any():
        # Where the power goes on rising beyond the fitted band, the spectrum only bends.
        beyond = np.average(rings.power[longer], weights=rings.counts[longer])
        rolloff = rolloff if beyond < _STILL_FLAT * law.line[1][0] else None
    return law, {
        "hurst": law.hurst,
        "hurst_error": law.error,
        "power_law": not law.fault,
        "band": (1 / law.band[1], 1 / law.band[0]),
        "rolloff": rolloff and 1 / rolloff,
        "cutoff": cutoff and 1 / cutoff,
        "angle": angle,
        "ratio": ratio,
        "frequencies": rings.frequencies[shown],
        "power": rings.power[shown] / ratio,
        "fitted": (law.line[0], law.line[1] / ratio),
    }


@serial_blas()
def measured(
    surface: ArrayLike,
    spacing: ArrayLike = 1.0,
    periodic: bool | None = None,
    level: bool | None = None,
) -> Measurement:
    """`measure`, without its warning."""
    heights, cells, voids = _trimmed(surface, spacing)
    differences = [np.diff(heights, axis=axis) for axis in range(heights.ndim)]
    if (
        min(np.isfinite(along).sum() for along in differences)
        < _LEAST_PAIRS * (heights.ndim > 1) + 8
    ):
        raise InputError(
            "too few neighbouring nodes both have heights; fill the voids, or use a coarser grid"
        )
    if max(np.nanstd(along) for along in differences) <= _ROUNDING * np.nanmax(abs(heights)):
        raise InputError("the surface is a plane, so it has no roughness")
    notes = [f"Voids are left out: {voids:.1%} of the nodes."] * (voids > 0)
    if periodic is None:
        periodic = not level and moments.looks_periodic(heights)
    marks = find_steps(differences)
    if steps := sum(int(part.sum()) for part in marks) * (level is not False):
        heights = heights - staircase(differences, marks, heights.shape)
        differences = [
            np.where(cut, np.nan, along) for cut, along in zip(marks, differences, strict=True)
        ]
        notes.append(f"Steps are levelled: they part {steps:,} pairs of neighbours.")
    is_series = periodic and not steps and bool(np.isfinite(heights).all())
    waves = (
        Periodogram.of_periodic(heights, cells)
        if is_series
        else Periodogram.of_differences(differences, cells)
    )
    law, spectral = _spectral(waves, cells, is_series)

    rise, excess = moments.plane_of(heights)
    # A fractal has a tilt of its own, which grows without bound as its exponent nears 1.
    own = 1.0 if law.rolloff or not law.hurst > 0 else 1 / max(1 - law.hurst, 0.05)
    if level is None:
        level = not periodic and excess > _TILTED * own * (5 if heights.ndim == 1 else 1)
    tilt = float(np.linalg.norm(rise / cells)) * level
    if level:
        heights = heights - reduce(
            np.add.outer, map(np.multiply, rise, map(np.arange, heights.shape))
        )
        differences = [along - step for along, step in zip(differences, rise, strict=True)]
        notes.append(f"A plane of slope {tilt:.3g} is removed.")
    if is_series and not level:
        slope, curvature = moments.periodic_derivatives(heights, cells)
        notes.append("The surface is taken to be periodic.")
    else:
        slope, curvature = (
            moments.open_slope(differences, cells),
            moments.open_curvature(differences, cells),
        )
    if law.rolloff and not (spectral["rolloff"] or law.fault):
        notes.append("The spectrum bends: longer waves follow another law.")
    if law.fault:
        notes.append(f"There is no power law: {law.fault}.")
    known, (lags, structure) = heights[np.isfinite(heights)], moments.structure_function(heights)
    skewness, kurtosis = moments.shape_moments(known)
    return Measurement(
        **spectral, rms_height=float(known.std()), rms_slope=slope, rms_curvature=curvature,
        skewness=skewness, kurtosis=kurtosis, periodic=bool(periodic), tilt=tilt, steps=steps,
        voids=voids, spacing=cells, lags=np.outer(cells, lags), structure=structure,
        heights=heights, notes=tuple(notes),
    )  # fmt: skip


def measure(
    surface: ArrayLike,
    *,
    spacing: ArrayLike = 1.0,
    periodic: bool | None = None,
    level: bool | None = None,
) -> Measurement:
    """Measure the spectrum, Hurst exponent, grain and moments of a profile, surface or volume.

    Parameters
    ----------
    surface
        NaN and masked entries are voids.
    spacing
        The size of a cell: one number, or one for each axis.
    periodic : bool, optional
        By default, whether the surface runs on smoothly across its edges.
    level : bool, optional
        True removes steps and the best plane, and False neither. By default steps are removed, and
        the plane if it is far steeper than the roughness explains.

    Returns
    -------
    Measurement
        It prints as a table. If there is no power law, a `ConvergenceWarning` says why.

    Raises
    ------
    InputError
        If the surface is under 12 nodes a side, nearly all void, or a plane.
    """
    found = measured(surface, spacing, periodic, level)
    if not found.power_law:
        warnings.warn(
            found.notes[-1].removesuffix(".").replace("There", "there"),
            ConvergenceWarning,
            stacklevel=2,
        )
    return found
