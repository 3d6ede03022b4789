"""SciPy's BLAS and LAPACK, callable from cached kernels.

Each routine has its Fortran name and argument order. Matrices are column-major and start at the
first element of the array passed; options are the constants below. The routines are bound by
name, as a kernel that holds an address cannot be cached.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from mrf.runtime.kernels import kernel, subkernel
from mrf.typing import Floats

PLAIN, TRANSPOSED, LEFT, RIGHT, LOWER = (np.uint8(ord(letter)) for letter in "NTLRL")


def _bind(library: str, routine: str, arguments: int) -> Any:
    symbol = f"gibbsfield_{routine}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", routine)
    binding.add_symbol(symbol, address)
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * arguments))


_dgemm, _dsymm = _bind("blas", "dgemm", 13), _bind("blas", "dsymm", 12)
_dsyrk, _dtrsm = _bind("blas", "dsyrk", 10), _bind("blas", "dtrsm", 11)
_dpotrf, _dpotri = _bind("lapack", "dpotrf", 5), _bind("lapack", "dpotri", 5)


def _reference(_typing: Any, value: Any) -> Any:
    """Fortran takes every scalar by reference, and whole numbers in 32 bits."""
    stored = types.int32 if isinstance(value, types.Integer) and value.bitwidth > 8 else value

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, context.cast(builder, *arguments, value, stored))
        return builder.bitcast(slot, cgutils.voidptr_t)

    return types.voidptr(value), build


_ref = intrinsic(_reference)

# fmt: off


@kernel
def gemm(
    op_a: Any, op_b: Any, m: int, n: int, k: int, alpha: float,
    a: Floats, lda: int, b: Floats, ldb: int, beta: float, c: Floats, ldc: int,
) -> None:
    """C = alpha op(A) op(B) + beta C, with C m by n."""
    _dgemm(
        _ref(op_a), _ref(op_b), _ref(m), _ref(n), _ref(k), _ref(alpha),
        a.ctypes, _ref(lda), b.ctypes, _ref(ldb), _ref(beta), c.ctypes, _ref(ldc),
    )


@subkernel
def symm(
    side: Any, part: Any, m: int, n: int, alpha: float,
    a: Floats, lda: int, b: Floats, ldb: int, beta: float, c: Floats, ldc: int,
) -> None:
    """C = alpha A B + beta C (or B A), with one triangle of the symmetric A given."""
    _dsymm(
        _ref(side), _ref(part), _ref(m), _ref(n), _ref(alpha),
        a.ctypes, _ref(lda), b.ctypes, _ref(ldb), _ref(beta), c.ctypes, _ref(ldc),
    )


@subkernel
def syrk(
    part: Any, op: Any, n: int, k: int, alpha: float,
    a: Floats, lda: int, beta: float, c: Floats, ldc: int,
) -> None:
    """One triangle of C = alpha op(A) op(A)' + beta C, with C n by n."""
    _dsyrk(
        _ref(part), _ref(op), _ref(n), _ref(k), _ref(alpha),
        a.ctypes, _ref(lda), _ref(beta), c.ctypes, _ref(ldc),
    )


@kernel
def trsm(
    side: Any, part: Any, op: Any, m: int, n: int, a: Floats, lda: int, b: Floats, ldb: int
) -> None:
    """B = op(A)^-1 B (or B op(A)^-1), with A triangular and B m by n."""
    _dtrsm(
        _ref(side), _ref(part), _ref(op), _ref(PLAIN), _ref(m), _ref(n), _ref(1.0),
        a.ctypes, _ref(lda), b.ctypes, _ref(ldb),
    )


# fmt: on


@kernel
def potrf(part: Any, n: int, a: Floats, lda: int) -> bool:
    """Replace one triangle of A by its Cholesky factor; False if A is not positive definite."""
    status = np.zeros(1, np.int32)
    _dpotrf(_ref(part), _ref(n), a.ctypes, _ref(lda), status.ctypes)
    return bool(status[0] == 0)


@kernel
def potri(part: Any, n: int, a: Floats, lda: int) -> None:
    """Replace a Cholesky factor by the same triangle of the factored matrix's inverse."""
    _dpotri(_ref(part), _ref(n), a.ctypes, _ref(lda), _ref(0))
