"""The errors or the innovations of a recorded run, checked and divided by their error bars."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrf.errors import InputError
from mrf.typing import Bools, Floats, Ints

LEAST_FRAMES = 20  # set by trial: with fewer, the memory of the errors cannot be estimated
_ROUNDED = 1e-3  # of a correlation, as a log may keep four digits


@dataclass(frozen=True)
class Record:
    """A series of vectors that a right filter makes standard normal. NaN marks what is absent."""

    frames: Ints  # where each row stood in the log
    standardised: Floats  # each entry over its own standard deviation
    whitened: Floats | None  # by the whole covariance, if that was logged
    names: list[str]
    has_scale: bool = True  # without any covariance, the standard deviations are the sample's

    @property
    def squares(self) -> Floats:
        """NEES or NIS over the number of entries, by frame."""
        return np.asarray(np.nanmean(self.best**2, axis=1))

    @property
    def best(self) -> Floats:
        return self.standardised if self.whitened is None else self.whitened


def _numbers(name: str, value: Any) -> Floats:
    """As floats, with NaN for what is masked. Infinities stay, as a diverged filter logs them."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        return np.asarray(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def series(name: str, value: Any) -> Floats:
    """A series of vectors as (frames, size); numbers and column vectors will do."""
    array = _numbers(name, value)
    array = (
        array[:, None] if array.ndim == 1 else array[..., 0] if array.shape[2:] == (1,) else array
    )
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} must have shape (frames, size), not {np.shape(value)}")
    return array


def _covariances(name: str, value: Any, frames: int, size: int) -> tuple[Floats, bool]:
    """As (frames, size, size), and whether more than the variances is known."""
    array = _numbers(name, value)
    if array.shape == (size, size) == (frames, size):
        raise InputError(f"{name} may be one matrix or the variances by frame; give a 3-D array")
    if array.shape in ((frames, size, size), (size, size)):
        return np.broadcast_to(array, (frames, size, size)), True
    if array.shape in ((frames, size), (size,), ()) or (size == 1 and array.shape == (frames,)):
        variances = np.broadcast_to(array.reshape(-1, 1) if size == 1 else array, (frames, size))
        return np.where(np.eye(size, dtype=bool), variances[..., None], 0), size == 1
    raise InputError(
        f"{name} must have shape {(frames, size, size)}, or {(frames, size)} for variances, "
        f"not {array.shape}"
    )


def _first(bad: Any, frames: Ints, what: str) -> str | None:
    count = int(bad.sum())
    more = f" and {count - 1:,} more" * (count > 1)
    return f"{what} at frame {frames[bad.argmax()]}{more}" if count else None


def record(what: str, values: Floats, present: Bools, covariances: Any, names: Any) -> Record | str:
    """The record of the entries that are `present`, or what is wrong with the filter's numbers."""
    (length, size), label = (
        values.shape,
        "covariances" if what == "error" else "innovation_covariances",
    )
    names = [str(name) for name in (range(size) if names is None else names)]
    if len(names) != size:
        raise InputError(f"{size} names are needed for the {what}s, not {len(names)}")
    frames, kept = np.flatnonzero(present.any(axis=1)), np.flatnonzero(present.any(axis=0))
    if len(frames) < LEAST_FRAMES:
        raise InputError(
            f"the log has an {what} at {len(frames)} frames, and needs at least {LEAST_FRAMES}"
        )
    present, names = present[frames][:, kept], [names[at] for at in kept]
    values = np.where(present, values[frames][:, kept], 0)
    if fault := _first(~np.isfinite(values).all(axis=1), frames, f"an {what} is NaN or inf"):
        return fault
    if covariances is None:
        spread = np.sqrt((values**2).sum(axis=0) / present.sum(axis=0))
        if not spread.all():
            raise InputError(f"innovation {names[spread.argmin()]} is zero at every frame")
        return Record(frames, np.where(present, values / spread, np.nan), None, names, False)
    matrices, is_full = _covariances(label, covariances, length, size)
    matrices = matrices[np.ix_(frames, kept, kept)]
    matrices = np.where(present[:, None] & present[..., None], matrices, np.eye(len(kept)))
    variances = np.einsum("tii->ti", matrices)
    usable = np.isfinite(matrices).all(axis=(1, 2)) & (variances > 0).all(axis=1)
    if fault := _first(~usable, frames, f"one of the {label} is NaN, inf or not positive"):
        return fault
    stds = np.sqrt(variances)
    standardised, correlations = values / stds, matrices / stds[:, None] / stds[..., None]
    skew = abs(correlations - correlations.mT).max(axis=(1, 2)) > 10 * _ROUNDED
    least = np.linalg.eigvalsh(correlations)[:, 0]
    if fault := _first(
        skew | (least < -_ROUNDED), frames, f"one of the {label} is unsymmetric or indefinite"
    ):
        return fault
    whitened = None
    if is_full and least.min() > _least_resolved(matrices):
        # Cholesky's factor whitens the entries that are present by themselves.
        whitened = np.linalg.solve(np.linalg.cholesky(correlations), standardised[..., None])
        whitened = np.where(present, whitened[..., 0], np.nan)
    return Record(frames, np.where(present, standardised, np.nan), whitened, names)


def _least_resolved(matrices: Floats) -> float:
    """The smallest eigenvalue of a correlation that the logged digits give to about 1%."""
    sample = matrices[:: max(1, len(matrices) // 20)].ravel()[:2000]
    for digits in range(3, 10):
        if all(float(f"{entry:.{digits}g}") == entry for entry in sample.tolist()):
            return min(0.01, 100 * 10.0**-digits)
    return 1e-5 if np.array_equal(sample, sample.astype(np.float32)) else 1e-12
