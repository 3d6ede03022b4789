"""The Gaussian field that a guide image defines."""

import numpy as np
from numpy.typing import ArrayLike

from mrf import checks
from mrf.domain.differences import gram, grid_links
from mrf.domain.domain import Domain
from mrf.errors import InputError
from mrf.gaussian.field import GaussianField
from mrf.geodesic.metric import Metric
from mrf.geodesic.regions import Regions

_WEAKEST_LINK = 1e-4  # keeps a patch without samples determined; set by trial


def guide_field(
    metric: Metric,
    regions: Regions | ArrayLike | None = None,
    *,
    weight: float = 1,
    contrast: float = 2 / 255,
    across: float = 0.1,
) -> GaussianField:
    """A membrane that is slack across the guide's edges, and across the regions' borders.

    The energy is ``weight / 2 * sum w (x_p - x_q) ** 2`` over neighbouring pixels, with
    ``w = exp(-|u(p) - u(q)| / contrast) + 1e-4``. Observe it for a mean, error bars and draws.

    Parameters
    ----------
    metric : Metric
        Its mask and hard edges carry over.
    regions : Regions or array of labels, optional
    weight : float
        One over the variance of a step where the guide is flat.
    contrast : float
        As a share of the guide's range.
    across : float
        The factor on w between two regions.

    Returns
    -------
    GaussianField

    Raises
    ------
    InputError
        If the regions are on another grid.
    """
    contrast, across = checks.positive("contrast", contrast), checks.positive("across", across)
    links = [
        np.where(np.isinf(steps), 0, np.exp(-steps / contrast) + _WEAKEST_LINK)
        for steps in metric.contrasts
    ]
    if regions is not None:
        labels = regions.labels if isinstance(regions, Regions) else np.asarray(regions)
        if labels.shape != metric.shape:
            raise InputError(f"regions has shape {labels.shape}, but the guide {metric.shape}")
        for axis, link in enumerate(links):
            link[np.diff(labels, axis=axis) != 0] *= across
    weights = checks.positive("weight", weight) * np.append(*links)
    return GaussianField(gram(grid_links(Domain(metric.shape)), weights), shape=metric.domain)
