"""The decorators that compile every kernel.

A subkernel is called only by kernels. It gets no wrapper for Python, which would take as long to
compile as its body.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from mrf.runtime.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused so that loops vectorise; inf and NaN keep their meaning.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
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


def cache_folder() -> str | None:
    """Where compiled kernels are kept; None if nowhere can be written."""
    probe: Any = _compile(lambda: None)
    if (folder := getattr(probe._cache, "cache_path", None)) is None:
        return None
    path = Path(folder)
    return str(path.parents[2] if path.name == "__pycache__" else path.parent)


def kernel(function: Function) -> Function:
    """Compile with numba: cached, without the GIL, in strict IEEE arithmetic."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let the compiler reorder and fuse floating-point sums."""
    return _compile(function, fastmath=_VECTOR_FLAGS)


def bare_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing: with no reference counts, and inlined if called."""
    return _compile(function, _nrt=False, forceinline=True)


def _part(function: Function, **options: Any) -> Function:
    return cast(Function, register_jitable(error_model="numpy", **options)(function))


def subkernel(function: Function) -> Function:
    """Like `kernel`, for other kernels alone."""
    return _part(function)


def vector_subkernel(function: Function) -> Function:
    """Like `vector_kernel`, for other kernels alone."""
    return _part(function, fastmath=_VECTOR_FLAGS)


def bare_subkernel(function: Function) -> Function:
    """Like `bare_kernel`, for other kernels alone."""
    return _part(function, _nrt=False, forceinline=True)
