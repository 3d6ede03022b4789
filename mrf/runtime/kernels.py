"""The decorators that compile every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mrf.runtime.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that loops vectorise; inf and NaN keep their meaning.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
        # numba looks only at the kernel's own file, but compiles its callees into it. The version
        # is compared first, so an index that names a class which has moved is never unpickled.
        digest = source_digest(function.__module__, function.__code__.co_filename)
        index = compiled._cache._cache_file
        index._version, index._source_stamp = (index._version, digest), digest
    except (RuntimeError, OSError, AttributeError):  # no cache that can be written and trusted
        compiled = numba.njit(**options)(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with numba: cached, without the GIL, in strict IEEE arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let the compiler reorder and fuse floating-point sums."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def inner_kernel(function: Function) -> Function:
    """Compile a hot loop's helper that allocates nothing: inlined, with no reference counts."""
    return _compile(function, _nrt=False, forceinline=True)
