"""Make potentials over real nodes callable from a cached kernel, by their address.

A function is compiled where numba can do so. Otherwise the address is that of a callback into
Python, so that both cases run through the one kernel.
"""

import ctypes
import math
import threading
import types
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from mrf.errors import SlowPathWarning
from mrf.markov.clique_terms import FunctionTerm
from mrf.typing import Floats

MAX_COMPILED = 32  # each takes a good part of a second to compile
_REMEMBERED = 256  # those of eight such fields
_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.float64(_DOUBLES, numba.types.CPointer(numba.int32), _DOUBLES)
_CALLBACK: Any = ctypes.CFUNCTYPE(
    ctypes.c_double,
    *(ctypes.POINTER(t) for t in (ctypes.c_double, ctypes.c_int32, ctypes.c_double)),
)
_compiled: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()
_compiling = threading.Lock()


def _call_potential(_context: Any, address: Any, state: Any, members: Any, parameters: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.DoubleType(), [pointer] * 3).as_pointer()
        pointers = [builder.inttoptr(argument, pointer) for argument in arguments[1:]]
        return builder.call(builder.inttoptr(arguments[0], kind), pointers)

    return numba.float64(*[numba.int64] * 4), generate


#: In a kernel: call the function at an address, with the addresses of its three arrays.
call_potential: Any = intrinsic(_call_potential)


def _unpacking(function: Any, discrete: Sequence[bool], whole: Sequence[bool]) -> Any:
    """`function` as one of the state, a clique's (node, stride) pairs and its parameters."""
    values = [f"state[members[{2 * place}]]" for place in range(len(discrete))]
    values += [f"parameters[{place}]" for place in range(len(whole))]
    flags = (*discrete, *whole)
    typed = (f"int({value})" if flag else value for value, flag in zip(values, flags, strict=True))
    source = f"lambda state, members, parameters: float(function({', '.join(typed)}))"
    return eval(source, {"function": function})


def _numeric_defaults(term: FunctionTerm) -> tuple[Any, ...]:
    """The default arguments in use, if all are numbers: `lambda x, y=y: ...` compiles once."""
    function = term.function
    if not isinstance(function, types.FunctionType):
        return ()
    unused = function.__code__.co_argcount - len(term.discrete) - term.parameters.shape[1]
    defaults = (function.__defaults__ or ())[-unused:] if unused > 0 else ()
    numbers = (int, float, np.integer, np.floating)
    return defaults if all(isinstance(value, numbers) for value in defaults) else ()


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hash(value.tobytes())
    if isinstance(value, tuple):
        return tuple(map(_fingerprint, value))
    return repr(value) if np.isscalar(value) else id(value)


def _global_names(code: types.CodeType) -> list[str]:
    inner = (part for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for part in inner for name in _global_names(part))]


def _frozen_values(function: Any, with_defaults: bool) -> tuple[Any, ...]:
    """All that numba would freeze into the function's machine code."""
    if not isinstance(function, types.FunctionType):
        return (function,)
    return (
        tuple(cell.cell_contents for cell in function.__closure__ or ()),
        tuple(map(function.__globals__.get, _global_names(function.__code__))),
        function.__defaults__ if with_defaults else None,
        tuple((function.__kwdefaults__ or {}).values()),
    )


def _compile(function: Any, discrete: Sequence[bool], whole: Sequence[bool]) -> Any:
    """The compiled function, or the first line of why there is none."""
    try:
        if isinstance(function, types.FunctionType):
            function = numba.njit(function, boundscheck=True, error_model="numpy")
        unpacking = numba.njit(_unpacking(function, discrete, whole))

        def guarded(state: Any, members: Any, parameters: Any) -> Any:
            try:
                return unpacking(state, members, parameters)
            except Exception:  # compiled code would otherwise print it and return 0
                return math.nan

        return numba.cfunc(_SIGNATURE)(guarded)
    except Exception as error:  # numba fails in many ways, and Python is the answer to each
        lines = (line for line in str(error).splitlines() if not line.startswith("Failed in"))
        return next((line for line in lines if line.strip()), type(error).__name__)


class Callables:
    """The addresses and parameters of some terms' functions, kept alive for the kernels."""

    def __init__(self, terms: Sequence[FunctionTerm]) -> None:
        self.addresses: list[int] = []
        self.parameters: list[Floats] = []
        self.errors: list[BaseException] = []
        self.in_python = False
        self._alive: list[Any] = []
        jobs = [self._job(term) for term in terms]
        too_many = len({key for key, _, _ in jobs}) > MAX_COMPILED
        complaints = set()
        for term, (key, whole, frozen) in zip(terms, jobs, strict=True):
            if too_many:
                result = f"there are over {MAX_COMPILED} functions; use one with parameters="
            else:
                result = _remembered(key, frozen, term, whole)
            if isinstance(result, str):
                complaints.add(f"the potential {term.label} runs in Python, slowly: {result}")
                result = _CALLBACK(self._guarded(_unpacking(term.function, term.discrete, whole)))
                self.addresses.append(int(ctypes.cast(result, ctypes.c_void_p).value or 0))
                self.in_python = True
            else:
                self.addresses.append(result.address)
            self._alive.append(result)
        for complaint in sorted(complaints):
            warnings.warn(complaint, SlowPathWarning, stacklevel=2)

    def _job(self, term: FunctionTerm) -> tuple[Hashable, tuple[bool, ...], Any]:
        defaults = _numeric_defaults(term)
        columns = np.tile(np.array(defaults, float), (len(term.cliques), 1))
        self.parameters.append(np.hstack([term.parameters, columns]))
        whole = (False,) * term.parameters.shape[1]
        whole += tuple(isinstance(value, int | np.integer) for value in defaults)
        frozen = _frozen_values(term.function, with_defaults=not defaults)
        code = getattr(term.function, "__code__", None)
        return (code, _fingerprint(frozen), term.discrete, whole), whole, frozen

    def _guarded(self, function: Callable[..., float]) -> Callable[..., float]:
        errors = self.errors

        def guarded(*arrays: Any) -> float:
            try:
                return function(*arrays)
            except OverflowError:
                return math.inf
            except BaseException as error:  # nothing may be raised through the kernel
                if not errors or isinstance(error, KeyboardInterrupt):
                    errors[:] = [error]
                return math.nan

        return guarded


def _remembered(key: Hashable, frozen: Any, term: FunctionTerm, whole: Sequence[bool]) -> Any:
    with _compiling:
        if key not in _compiled:
            # The frozen values are kept, so that no other object can take their ids.
            _compiled[key] = _compile(term.function, term.discrete, whole), frozen
            if len(_compiled) > _REMEMBERED:
                _compiled.popitem(last=False)
        return _compiled[key][0]
