"""Prepare a guide so that its contrasts say more about the surface."""

import numpy as np
from numpy.typing import ArrayLike

from mrf.geodesic.metric import scaled_guide
from mrf.typing import Floats

_MEDIAN_SHARE = 0.6  # set by trial; the median alone would wipe out thin objects
_WHITENING = 0.75  # set by trial; 1 would raise a nearly grey image's noise to its edges


def enhanced(guide: ArrayLike) -> Floats:
    """The guide with its fine texture damped, and changes of hue raised against those of shade.

    Shading and texture mostly move all channels together, and another object seldom does.
    """
    from scipy import ndimage

    image = scaled_guide(guide)
    gaps = np.isnan(image).any(axis=2)
    if gaps.all():
        return image
    if gaps.any():
        image = image[tuple(ndimage.distance_transform_edt(gaps, None, False, True))]
    image += _MEDIAN_SHARE * (ndimage.median_filter(image, (3, 3, 1), mode="nearest") - image)
    changes = np.vstack([np.diff(image, axis=axis).reshape(-1, image.shape[2]) for axis in (0, 1)])
    powers, directions = np.linalg.eigh(changes.T @ changes)
    if powers[-1] > 0:
        gains = (powers / powers[-1] + 1e-3) ** (-_WHITENING / 2)
        image = image @ (directions * gains @ directions.T)
    image[gaps] = np.nan
    return image
