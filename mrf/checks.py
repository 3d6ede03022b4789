"""Argument checks, whose errors quote the name and the offending value."""

import copy
import operator
import warnings
from collections.abc import Collection
from typing import Any, TypeVar, cast

import numpy as np
from scipy import sparse

from mrf.errors import InputError, InputWarning
from mrf.typing import Bools, Floats, Ints, MatrixLike, Shape, Sparse

Exposed = TypeVar("Exposed")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as a whole number of at least `minimum`."""
    try:
        whole = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if whole < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {whole}")
    return whole


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if not np.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        bound = "zero or more" if or_zero else "above zero"
        raise InputError(f"{name} must be finite and {bound}, not {value!r}")
    return number


def choice(name: str, value: str, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def reals(name: str, value: Any) -> Floats:
    """Return a float64 copy, which may be infinite. None and masked entries become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
    elif array.ndim > 1 and isinstance(value, list | tuple):  # NumPy drops the masks of its rows
        for row, given in zip(array, value, strict=True):
            if type(given) is np.ma.MaskedArray:
                row[np.ma.getmaskarray(given)] = np.nan
    return array


def floats(name: str, value: Any, *, missing: bool = False) -> Floats:
    """Return a finite float64 copy. With `missing`, NaN, None and masked entries become NaN."""
    array = reals(name, value)
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        where = tuple(int(index) for index in np.argwhere(bad)[0])
        place = f" at index {where}" if where else ""
        raise InputError(f"{name} must be finite, but is {array[where]}{place}")
    return array


def matrix(name: str, value: MatrixLike) -> Sparse:
    """Return a finite float64 `csr_array` copy with sorted indices and no duplicates."""
    if not sparse.issparse(value):
        value = floats(name, value)
    if value.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {value.shape}")
    if value.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if sparse.issparse(value) and value.format == "csr":  # SciPy's own copy builds three matrices
        parts = value.data, value.indices, value.indptr
        result = sparse.csr_array(parts, value.shape, dtype=np.float64, copy=True)
    else:
        result = sparse.csr_array(value, dtype=np.float64, copy=True)
    result.sum_duplicates()
    if not np.isfinite(result.data).all():
        raise InputError(f"{name} must be finite, but holds NaN or inf")
    return result


def grid_shape(value: Any, name: str = "shape") -> Shape:
    """Return the shape of a grid of 1 to 3 dimensions; a single number means a profile."""
    sides = tuple(value) if np.iterable(value) else (value,)
    if not 1 <= len(sides) <= 3:
        raise InputError(f"{name} must have 1 to 3 dimensions, not {value!r}")
    return tuple(count(f"each side of {name}", side) for side in sides)


def mask(value: Any, shape: Shape) -> Bools | None:
    """Return a mask as booleans, or None if all is inside. Zero, NaN and masked are outside."""
    if value is None:
        return None
    levels = np.asarray(value)
    if levels.dtype != np.bool_ or np.ma.isMaskedArray(value):
        levels = np.nan_to_num(floats("mask", value, missing=True))
    if levels.shape != shape:
        raise InputError(f"mask must have shape {shape}, not {levels.shape}")
    inside: Bools = levels != 0
    if not inside.any():
        raise InputError("mask is False everywhere, so the field has no nodes")
    if levels.dtype != np.bool_ and np.ptp(levels[inside]):
        message = "mask has several values besides 0, and all of them are taken to be inside"
        warnings.warn(message, InputWarning, stacklevel=3)
    return None if inside.all() else inside


def spacing(value: Any, ndim: int) -> Floats:
    """Return the distance between nodes along each of `ndim` axes."""
    steps = floats("spacing", value)
    if steps.shape not in ((), (ndim,)) or (steps <= 0).any():
        raise InputError(f"spacing must be one or {ndim} numbers above zero, not {value!r}")
    return np.full(ndim, steps)


def noise(name: str, value: Any, known: Bools | int) -> Floats:
    """Return a standard deviation for each datum. One that is not `known` may have any."""
    needed = np.ones(known, np.bool_) if isinstance(known, int) else known
    stds = floats(name, value, missing=True)
    if stds.shape not in ((), needed.shape):
        raise InputError(f"{name} must be a number or of shape {needed.shape}, not {stds.shape}")
    stds = np.full(needed.shape, stds)
    if (wrong := np.flatnonzero(needed & ~(stds >= 0))).size:
        raise InputError(f"{name} must be zero or more, not {stds[wrong[0]]} (datum {wrong[0]})")
    return stds


def periodic(value: Any, ndim: int) -> tuple[bool, ...]:
    """Return whether each of `ndim` axes wraps around."""
    flags = np.asarray(value)
    if flags.shape not in ((), (ndim,)) or not np.isin(flags, (0, 1)).all():
        raise InputError(f"periodic must be True or False, or {ndim} of those, not {value!r}")
    return tuple(np.full(ndim, flags, np.bool_).tolist())


def indices(name: str, value: Any, size: int) -> Ints:
    """Positions among `size` entries, given as such, as a mask, or as None for none."""
    given = np.atleast_1d(() if value is None else value)
    if given.dtype == bool and given.shape == (size,):
        return np.flatnonzero(given)
    if given.ndim > 1 or given.dtype == bool or not np.isin(given, np.arange(size)).all():
        raise InputError(f"{name} must be indices from 0 to {size - 1}, not {value!r}")
    return np.unique(given.astype(np.intp))


def read_only(value: Exposed) -> Exposed:
    """Return a view of an array or a `csr_array` that cannot change it; None stays None."""
    view: Any = copy.copy(value) if sparse.issparse(value) else value
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
    elif value is not None:
        view.sum_duplicates()  # SciPy would otherwise try to, in place
        view.data, view.indices, view.indptr = map(
            read_only, (view.data, view.indices, view.indptr)
        )
    return cast(Exposed, view)
