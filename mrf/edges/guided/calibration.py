"""Error bars that are scaled on samples which the fit did not see."""

import numpy as np

from mrf.typing import Bools, Floats, Ints

FEWEST_TO_CHECK = 20  # a 95% quantile needs as many
FINEST = 1e-4  # of the values' range; set by trial

_NORMAL_MEDIAN = 0.6745  # of the size of a standard normal number
# Quantiles of the variance, set by trial; errors at edges need their own.
_BANDS = (0.25, 0.5, 0.7, 0.85, 0.95)
_CHECKS_FOR_BANDS = 1000  # leaves 50 in the narrowest band


def typical_size(errors: Floats) -> float:
    """A standard deviation that the errors at edges do not sway."""
    return float(np.median(np.abs(errors))) / _NORMAL_MEDIAN if len(errors) else 0.0


def moved_gaps(inside: Bools, site_pixels: Ints) -> Bools:
    """Samples to hide so as to mimic large gaps, of which leaving one out says little.

    They are those under a copy of the gaps that is moved across the grid. Where the samples are
    sparse, leaving one out is the better likeness, and none is hidden.
    """
    gaps = inside.copy()
    gaps.flat[site_pixels] = False
    copies = (
        np.roll(gaps, np.array(gaps.shape) * shift // 7, (0, 1)) for shift in ((2, 3), (4, 1))
    )
    hidden = np.zeros(len(site_pixels), bool)
    for copy in copies:
        if (more := hidden | copy.ravel()[site_pixels]).mean() < 0.5:
            hidden = more
    return hidden


def error_bars(variance: Floats, errors: Floats, at_errors: Floats, noise: float) -> Floats:
    """Turn variances into deviations that cover 95% of the errors of a check, band by band.

    `at_errors` are the variances where the errors were made. The errors hold the noise of the
    samples, and the result does not.
    """
    if len(errors) < FEWEST_TO_CHECK:  # little but the range of the values is known
        return np.sqrt(variance + noise**2 + 0.1**2)
    floor = max(typical_size(errors), FINEST) ** 2
    order = np.argsort(at_errors)
    spread = at_errors[order] + floor
    needed = ((errors[order] / 1.96) ** 2 - noise**2) / spread
    cuts = [int(share * len(errors)) for share in _BANDS if len(errors) >= _CHECKS_FOR_BANDS]
    centres = [np.median(band) for band in np.split(np.log(spread), cuts)]
    factors = [max(np.quantile(band, 0.95), 0.01) for band in np.split(needed, cuts)]
    factor = np.interp(np.log(variance + floor), centres, factors)
    return np.asarray(np.sqrt(factor * (variance + floor)))
