"""The posterior of a small stack under a `TrackingModel`'s covariances, taken to the letter."""

import numpy as np
from scipy import linalg

from filters.tracking.tracking_model import DRIFTING, SWINGING, WIDTHS, TrackingModel, spectra_at
from mrf.typing import Floats

MOST_FRAMES, MOST_CELLS = 40, 2000  # the dense algebra then takes under a second


def _covariance(
    model: TrackingModel, shape: tuple[int, ...], times: Floats, swings: Floats
) -> Floats:
    frames, rows, columns = np.indices(shape).reshape(3, -1)
    lags, which = np.unique(times[:, None] - times, return_inverse=True)
    offsets = np.moveaxis(np.mgrid[1 - shape[1] : shape[1], 1 - shape[2] : shape[2]], 0, -1)
    entries = (
        which.reshape(shape[0], -1)[frames[:, None], frames],
        rows[:, None] - rows + shape[1] - 1,
        columns[:, None] - columns + shape[2] - 1,
    )
    total = np.zeros((len(frames),) * 2)
    for kind, spectra in enumerate(spectra_at(model, lags)):
        moved = offsets - lags[:, None, None, None] * np.array(model.drift) * (kind == DRIFTING)
        squares = np.square(moved @ model.metric().T).sum(axis=-1)
        table = np.einsum("lw,lrcw->lrc", spectra, np.exp(-0.5 * squares[..., None] / WIDTHS**2))
        total += table[entries] * (
            np.outer(swings[frames], swings[frames]) if kind == SWINGING else 1
        )
    return total


def kriged(
    model: TrackingModel,
    values: Floats,
    noises: Floats,
    times: Floats,
    swings: Floats,
    smooth: bool,
) -> tuple[Floats, Floats]:
    """The means and standard deviations, from values with these variances of noise."""
    prior, seen = _covariance(model, values.shape, times, swings), np.flatnonzero(~np.isnan(values))
    root = linalg.cholesky(prior[np.ix_(seen, seen)] + np.diag(noises.flat[seen]), lower=True)
    gains = linalg.solve_triangular(root, prior[seen], lower=True)
    if not smooth:  # the data are in the order of time, so each row is that of an innovation
        gains *= seen[:, None] // values[0].size <= np.arange(values.size) // values[0].size
    mean = linalg.solve_triangular(root, values.flat[seen] - model.mean, lower=True) @ gains
    variance = np.maximum(prior.diagonal() - np.square(gains).sum(axis=0), 0)
    return (model.mean + mean).reshape(values.shape), np.sqrt(variance).reshape(values.shape)
