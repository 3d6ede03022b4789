"""What data add to a field's energy, and what to say when they are too few."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mrf import checks
from mrf.errors import InputError
from mrf.gaussian.domain import Domain
from mrf.linalg.entries import compact
from mrf.typing import Bools, Floats, Sparse


def measurement_terms(
    rows: Sparse, values: ArrayLike, noise_std: ArrayLike
) -> tuple[Sparse, Floats, tuple[Sparse, Floats] | None]:
    """The precision and information of the noisy data, and the exact ones as constraints."""
    count = rows.shape[0]
    data = np.atleast_1d(checks.floats("values", values, missing=True))
    noise = checks.floats("noise_std", noise_std, missing=True)
    if data.shape != (count,):
        raise InputError(f"{count} sites need values of shape ({count},), not {data.shape}")
    if noise.shape not in ((), (count,)):
        raise InputError(f"noise_std must be a number or of shape ({count},), not {noise.shape}")
    noise, known = np.broadcast_to(noise, count), ~np.isnan(data)
    if (wrong := np.flatnonzero(known & ~(noise >= 0))).size:
        raise InputError(
            f"noise_std must be zero or more, not {noise[wrong[0]]} (datum {wrong[0]})"
        )
    noisy, exact = np.flatnonzero(known & (noise > 0)), np.flatnonzero(known & (noise == 0))
    whitened = sparse.diags_array(1 / noise[noisy]) @ rows[noisy]
    precision = compact((whitened.T @ whitened).tocsr())
    if not np.isfinite(precision.data).all():
        raise InputError(f"noise_std {noise[noisy].min():g} is too small; use 0 for exact data")
    constraints = (rows[exact], data[exact]) if exact.size else None
    return precision, whitened.T @ (data[noisy] / noise[noisy]), constraints


def undetermined_message(free: Bools, domain: Domain) -> str:
    """Say how much of a field is undetermined, where, and the usual causes."""
    first = int(free.argmax())
    index = tuple(int(part) for part in np.unravel_index(first, domain.shape))
    where = domain.labels[first] if domain.labels else index
    return (
        f"{np.count_nonzero(free):,} of {free.size:,} nodes are undetermined, the first at "
        f"{where!r}. Each part that faults or a mask seal off needs a datum; a thin plate needs "
        "three that are not in line, or the slope across the line is undetermined. Add data or "
        "tension (and give data far stiffer than the prior noise_std=0), or pass partial=True to "
        "get NaN there"
    )
