"""Argument checks, whose errors quote the name and the offending value."""

import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from mrf.errors import InputError
from mrf.typing import Floats, MatrixLike, Shape, Sparse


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


def floats(name: str, value: Any, *, missing: bool = False) -> Floats:
    """Return a finite float64 copy. With `missing`, NaN, None and masked entries become NaN."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if np.ma.isMaskedArray(value):
        array[np.ma.getmaskarray(value)] = np.nan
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
