"""Eight doubles that a kernel holds in one register, or in as few as the processor allows.

numba vectorises only loops whose every step touches consecutive memory, which sparse kernels lack.
A value of lanes has `+`, `-`, `*`, `/` and `abs`; a number on the right stands for eight copies.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [row])


def _is_table(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


def _load(_typing: Any, array: Any, row: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_LANES(array, row), build) if _is_table(array) else None


def _store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.void(array, row, _LANES), build) if _is_table(array) else None


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _operation(emit: Callable[..., Any], kinds: tuple[Any, ...], result: Any = _LANES) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

    return result(*kinds), build


def _call(name: str, result: Any = _VECTOR) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return emit


def _any_above(builder: Any, first: Any, second: Any) -> Any:
    flags = builder.bitcast(builder.fcmp_unordered(">", first, second), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", flags, flags.type(0))


def _total(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        partner = ir.VectorType(ir.IntType(32), LANES)([lane ^ step for lane in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, partner))
    return builder.extract_element(value, ir.IntType(32)(0))


#: `load(array, row)` and `store(array, row, value)`, for a contiguous array of eight columns.
load, store = intrinsic(_load), intrinsic(_store)
#: Eight copies of a number.
repeated = intrinsic(lambda _, a: _operation(lambda _, value: value, (a,)))
#: a * b + c.
fused = intrinsic(lambda _, a, b, c: _operation(_call("llvm.fmuladd.v8f64"), (a, b, c)))
square_root = intrinsic(lambda _, a: _operation(_call("llvm.sqrt.v8f64"), (a,)))
total = intrinsic(lambda _, a: _operation(_total, (a,), types.float64))
#: Whether a > b, or either is NaN, in some lane.
any_above = intrinsic(lambda _, a, b: _operation(_any_above, (a, b), types.boolean))


def _define(symbol: Any, instruction: str) -> None:
    apply = intrinsic(lambda _, a, b: _operation(getattr(ir.IRBuilder, instruction), (a, b)))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_magnitude = intrinsic(lambda _, a: _operation(_call("llvm.fabs.v8f64"), (a,)))
overload(abs)(lambda a: (lambda a: _magnitude(a)) if a == _LANES else None)
