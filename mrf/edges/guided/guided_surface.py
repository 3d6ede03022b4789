"""The default guided interpolation: its choice of settings, its regions and its error bars."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.domain.cuts import Lines
from mrf.domain.differences import gram, grid_links
from mrf.domain.domain import Domain
from mrf.edges.guided.calibration import (
    FEWEST_TO_CHECK,
    FINEST,
    error_bars,
    moved_gaps,
    typical_size,
)
from mrf.edges.guided.colours import enhanced
from mrf.edges.guided.walk import EndMoments, RandomWalk, Samples
from mrf.gaussian.field import GaussianField
from mrf.geodesic.metric import Metric
from mrf.geodesic.neighbourhoods import nearest_samples
from mrf.geodesic.planes import ransac_planes
from mrf.geodesic.regions import Regions, merge_regions
from mrf.geodesic.samples import checked_sites, checked_values
from mrf.linalg import Analysis
from mrf.runtime.progress import progress
from mrf.typing import Floats, Ints

# Settings are tried in these orders for as long as the error at left-out samples falls clearly.
# They step by factors of 4, over ranges that were set by trial.
_DATA_WEIGHTS = (100, 0.4, 0.1, 0.025, 0.006)  # the first treats the samples as exact
_CONTRASTS = (0.4, 1.6, 6.4, np.inf)  # that slacken a link, in mean contrasts of the guide
_CLEAR_GAIN = 0.98  # set by trial

_WEAKEST_LINK = 1e-7  # keeps a patch without samples determined; set by trial
_SAMPLES_FOR_A_SLOPE = 12  # set by trial


@dataclass(frozen=True, repr=False)
class GuidedSurface:
    """What `interpolate` returns. Pixels that no sample reaches are NaN, and in region -1.

    Attributes
    ----------
    mean, std : (rows, columns) arrays
        `std` is scaled so that 1.96 of it covers 95% of the errors at samples that were left out.
    regions : (rows, columns) array
        The labels of `merge_regions`.
    errors : GaussianField
        The guided membrane with mean 0, scaled pixel by pixel to have `std`. Add its draws to
        `mean`.
    noise_std : float
        0 if the samples were best taken as exact.
    left_out_error : float
        The mean absolute error at the samples, each left out in turn.
    """

    mean: Floats
    std: Floats
    regions: Ints
    errors: GaussianField
    noise_std: float
    left_out_error: float

    def __repr__(self) -> str:
        return (
            f"GuidedSurface({self.mean.shape}, {self.regions.max() + 1:,} regions, noise "
            f"{self.noise_std:.3g}, mean error at left-out samples {self.left_out_error:.3g})"
        )


def interpolate(
    guide: ArrayLike,
    sites: ArrayLike,
    values: ArrayLike,
    *,
    noise_std: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    faults: Lines | None = None,
) -> GuidedSurface:
    """Interpolate samples along a guide image, in any units and with nothing to set.

    A membrane has links of weight ``(1 + (contrast / c) ** 2) ** -2`` on the guide, with hue
    raised against shade. Its value at a pixel is a weighted mean of the samples. That is moved
    towards the likelier side of a jump, and along the slope of the pixel's planar region. The
    stiffness, c and the error bars are set by predicting each sample from the others.

    Parameters
    ----------
    guide : (rows, columns) or (rows, columns, channels) array
    sites : (n, 2) array
        Positions on the guide, as (row, column).
    values : (n,) array
    noise_std : float or (n,) array, optional
        Measured if it is not given. 0 keeps the samples exactly.
    mask, faults : optional
        As for `Metric`.

    Returns
    -------
    GuidedSurface

    Raises
    ------
    InputError
        If a site lies outside the guide or the mask, or the arrays do not match.
    """
    metric = Metric(enhanced(guide), mask=mask, faults=faults)
    positions, site_pixels = checked_sites(sites, metric.mask)
    data = checked_values(values, positions)
    level, unit = np.median(data), float(np.ptp(data)) or 1.0
    weights, noise = _sample_weights(noise_std, len(data), unit)
    samples = Samples(positions, site_pixels, (data - level) / unit, weights)

    contrasts = np.append(*metric.contrasts)
    is_open = np.isfinite(contrasts)
    usual = contrasts[is_open].sum() / max(is_open.sum(), 1) or 1.0
    steps = grid_links(Domain(metric.shape))
    analysis = Analysis(gram(steps, 1.0), metric.shape)

    def walk_with(data_weight: float, contrast: float, chosen: Samples = samples) -> RandomWalk:
        links = np.zeros(len(contrasts))
        links[is_open] = (1 + (contrasts[is_open] / (contrast * usual)) ** 2) ** -2 + _WEAKEST_LINK
        return RandomWalk(gram(steps, links), chosen, data_weight, analysis)

    walk, contrast = _best_walk(walk_with, exact=noise == 0)
    exact = walk.data_weight == _DATA_WEIGHTS[0]
    if noise is None:
        noise = 0.0 if exact else typical_size(walk.errors * np.sqrt(1 - walk.leverages))

    metric.epsilon = 0.2 * usual
    regions = _regions(metric, samples, max(typical_size(walk.errors), FINEST))
    trusted = np.bincount(regions.sample_labels) >= _SAMPLES_FOR_A_SLOPE
    slopes = (regions.coefficients[:, :2] * trusted[:, None])[regions.labels.ravel()]
    climbs = walk.left_out.climb(positions[walk.has_others], slopes[site_pixels[walk.has_others]])
    gain = min((0, 0.5, 1), key=lambda share: np.abs(walk.errors - share * climbs).sum())

    def surface_of(ends: EndMoments) -> Floats:
        pixels = np.indices(metric.shape, np.float64).reshape(2, -1).T
        return np.asarray(np.add(ends.estimate, gain * ends.climb(pixels, slopes)))

    mean, errors = surface_of(walk.ends), walk.errors - gain * climbs
    check = errors, walk.left_out.variance
    if (hidden := moved_gaps(metric.mask, site_pixels)).sum() >= FEWEST_TO_CHECK:
        trial = walk_with(walk.data_weight, contrast, samples.only(~hidden))
        tried = samples.only(hidden & trial.reached[site_pixels])
        check = (
            tried.values - surface_of(trial.ends)[tried.pixels],
            trial.ends.variance[tried.pixels],
        )
    std = error_bars(walk.ends.variance, *check, noise)
    mean = level + unit * mean
    if exact:
        total = np.bincount(site_pixels, weights)
        mean[site_pixels] = np.bincount(site_pixels, weights / total[site_pixels] * data)[
            site_pixels
        ]
        std[site_pixels] = max(noise, FINEST**2)

    inside = walk.reached & metric.mask.ravel()
    scale = sparse.diags_array(inside * np.sqrt(walk.variances) / (unit * std))
    field = GaussianField(
        scale @ walk.precision @ scale, shape=metric.domain, mask=inside.reshape(metric.shape)
    )
    mean, std = (
        np.where(inside, part, np.nan).reshape(metric.shape) for part in (mean, unit * std)
    )
    left_out = unit * float(np.abs(errors).mean()) if len(errors) else np.nan
    return GuidedSurface(mean, std, regions.labels, field, unit * noise, left_out)


def _sample_weights(
    noise_std: ArrayLike | None, count: int, unit: float
) -> tuple[Floats, float | None]:
    """The samples' weights relative to a typical one's, and that one's noise if it is known."""
    if noise_std is None:
        return np.ones(count), None
    noise = checks.noise("noise_std", noise_std, count) / unit
    floored = np.maximum(noise, FINEST)
    return (np.median(floored) / floored) ** 2, float(np.median(noise))


def _best_walk(
    walk_with: Callable[[float, float], RandomWalk], exact: bool
) -> tuple[RandomWalk, float]:
    """The walk, and its contrast, that predicts left-out samples best."""
    with progress("Following the guide") as advance:
        best, contrast = walk_with(_DATA_WEIGHTS[0], _CONTRASTS[0]), _CONTRASTS[0]
        if len(best.errors) < FEWEST_TO_CHECK:
            return best, contrast
        for other in _CONTRASTS[1:]:
            advance(1)
            if (walk := walk_with(best.data_weight, other)).loss >= _CLEAR_GAIN * best.loss:
                break
            best, contrast = walk, other
        for data_weight in () if exact else _DATA_WEIGHTS[1:]:
            advance(1)
            walk = walk_with(data_weight, contrast)
            if walk.loss >= best.loss:
                break
            best = walk
    return best, contrast


def _regions(metric: Metric, samples: Samples, scatter: float) -> Regions:
    near = nearest_samples(metric, samples.sites, 12)
    planes = ransac_planes(near, samples.values, 3 * scatter, trials=30, rng=0)
    return merge_regions(planes, metric, scatter**2)
