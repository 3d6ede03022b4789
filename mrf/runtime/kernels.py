"""The decorators that compile every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that loops vectorise; inf and NaN keep their meaning.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache: compile in every process
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile with numba: cached, without the GIL, in strict IEEE arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let the compiler reorder and fuse floating-point sums."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def inner_kernel(function: Function) -> Function:
    """Compile a hot loop's helper that allocates nothing: inlined, with no reference counts."""
    return _compile(function, _nrt=False, forceinline=True)
