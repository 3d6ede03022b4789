"""The ensemble transform of Bishop and others (2001), local as in Hunt and others (2007).

Anomalies are held as N - 1 rows whose Gram matrix is the covariance. Data are white.
"""

from typing import NamedTuple

import numpy as np

from mrf.typing import Floats, Ints, Sparse

_VALUES_AT_ONCE = 2**21  # 16 MB
# These three gave the least errors on Lorenz-96 with 7 and 24 members, over several seeds.
_CONFIDENCE = 2  # innovations a member that the inflation's prior is worth; Bocquet's xN
_SAMPLING = 0.6  # the share of variance that an analysis loses to sampling, times the members
_FULL_SIGNAL = 0.3  # degrees of freedom for signal; less data do less harm, and get less cure
_MOST_LOG = 3.0  # of the factor on a variance


class Analysis(NamedTuple):
    """The gain times each row of residuals, the new anomalies, and the sites' mean inflation."""

    shifts: Floats
    anomalies: Floats
    log_inflation: float


def _log_inflation(gains: Floats, misfits: Floats, members: int, usual: float) -> Floats:
    """Each site's likeliest log factor on the variances, from a prior about the `usual` one.

    As in the finite-size filter (Bocquet, 2011), the prior is wide where the members are few.
    """
    found, weight = np.zeros(len(gains)), _CONFIDENCE * members
    usual = max(usual, _SAMPLING / members)
    for _ in range(4):
        ratios = np.exp(found)[:, None] * gains
        shares = ratios / (1 + ratios)
        seen, expected = (shares * misfits**2 / (1 + ratios)).sum(axis=1), shares.sum(axis=1)
        found = usual * np.minimum(expected / _FULL_SIGNAL, 1)
        found = np.minimum(found + np.log((weight + seen) / (weight + expected)), _MOST_LOG)
    return found


def _transforms(
    images: Floats, residuals: Floats, log_inflation: float, adapts: bool
) -> tuple[Floats, Floats, Floats]:
    """For a stack of local problems: weights of the anomalies, their transform, and inflation."""
    left, sizes, right = np.linalg.svd(images, full_matrices=False)
    misfits, rank = residuals @ right.mT, images.shape[1]
    logs = np.full(len(images), log_inflation)
    if adapts:
        logs = _log_inflation(sizes**2, misfits[:, 0], rank + 1, log_inflation)
    factors = np.exp(np.maximum(logs, 0) if adapts else logs)[:, None]
    ratios = 1 + factors * sizes**2
    weights = (misfits * (factors * sizes / ratios)[:, None]) @ left.mT
    transform = np.eye(rank) + (left * (ratios**-0.5 - 1)[:, None]) @ left.mT
    return weights, transform * np.sqrt(factors)[..., None], logs


def analysed(
    anomalies: Floats,
    images: Floats,
    residuals: Floats,
    log_inflation: float,
    adapts: bool,
    local: tuple[Sparse, Ints] | None = None,
) -> Analysis:
    """Update by data of which the anomalies have these `images`.

    The first row of `residuals` is the real one.
    `local` gives each site's weights of the data, and each state's site.
    """
    if local is None:
        weights, transform, logs = _transforms(images[None], residuals[None], log_inflation, adapts)
        return Analysis(weights[0] @ anomalies, transform[0] @ anomalies, logs[0])
    (taper, site_of), rank = local, len(anomalies)
    counts, shift, after = (
        np.diff(taper.indptr),
        np.zeros((len(residuals), site_of.size)),
        anomalies.copy(),
    )
    # Sites go by their number of data, so that little of each stack is padding.
    sites = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    place = np.full(counts.size, counts.size)
    place[sites] = np.arange(sites.size)
    order = np.argsort(place[site_of], kind="stable")
    places, start, total = place[site_of[order]], 0, 0.0
    while start < sites.size:
        most = counts[sites[start]]
        some = sites[start : start + max(1, _VALUES_AT_ONCE // (rank * max(most, rank)))]
        is_held = np.arange(most) < counts[some, None]
        entries = np.where(is_held, taper.indptr[some, None] + np.arange(most), 0)
        data, roots = taper.indices[entries], np.sqrt(taper.data[entries]) * is_held
        seen, misses = (np.moveaxis(rows[:, data] * roots, 0, 1) for rows in (images, residuals))
        weights, transform, logs = _transforms(seen, misses, log_inflation, adapts)
        part = slice(*np.searchsorted(places, [start, start + some.size]))
        states, which = order[part], places[part] - start
        shift[:, states] = np.einsum("sjk,ks->js", weights[which], anomalies[:, states])
        after[:, states] = np.einsum("sjk,ks->js", transform[which], anomalies[:, states])
        total += logs.sum()
        start += some.size
    return Analysis(shift, after, total / max(sites.size, 1))
