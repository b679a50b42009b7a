"""A numba type for K float32 values in one vector register, with arithmetic.

LLVM does not vectorise loops as short as K by itself. The order of every sum is fixed here, so results do not depend
on the processor's vector width.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import extending, types

_numba: Any = extending  # its decorators carry no annotations
_FLOAT = ir.FloatType()
_INT = ir.IntType(32)

Width = tuple[int, ...]
"""A tuple that stands for its length. That is part of its numba type, so kernels are compiled and cached for each."""


class Lanes(types.Type):
    """The numba type of `count` float32 values in one vector."""

    def __init__(self, count: int) -> None:
        self.count = count
        cast(Any, super()).__init__(name=f"Lanes({count})")


def _model(manager: Any, kind: Lanes) -> Any:
    return _numba.models.PrimitiveModel(manager, kind, ir.VectorType(_FLOAT, kind.count))


_numba.register_model(Lanes)(_model)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], _numba.intrinsic(definition))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, count: int) -> Any:
    if isinstance(kind, Lanes):
        return value
    blank = ir.Constant(ir.VectorType(_FLOAT, count), None)
    first = builder.insert_element(blank, context.cast(builder, value, kind, types.float32), _INT(0))
    return _shuffle(builder, first, blank, [0] * count)


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(
        builder.gep(data, [builder.mul(row, row.type(count))]), ir.VectorType(_FLOAT, count).as_pointer()
    )


def _is_table(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.layout == "C"


@_intrinsic
def load(_: Any, table: Any, row: Any, width: Any) -> Any:
    """A row of a contiguous float32 table with K columns. Bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, width.count), align=4)

    return (Lanes(width.count)(table, row, width), emit) if _is_table(table) else None


@_intrinsic
def store(_: Any, table: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, value.count), align=4)

    return (types.void(table, row, value), emit) if _is_table(table) else None


@_intrinsic
def spread(_: Any, value: Any, width: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(context, builder, args[0], value, width.count)

    return Lanes(width.count)(value, width), emit


@_intrinsic
def unit(_: Any, lane: Any, width: Any) -> Any:
    """1 in one lane and 0 in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_FLOAT, width.count)
        numbers = ir.Constant(vector, [float(number) for number in range(width.count)])
        chosen = builder.fcmp_ordered("==", numbers, _broadcast(context, builder, args[0], lane, width.count))
        return builder.uitofp(chosen, vector)

    return Lanes(width.count)(lane, width), emit


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = 1 << (value.count - 1).bit_length()
        zeros = ir.Constant(args[0].type, None)
        rest = _shuffle(builder, args[0], zeros, [min(lane, value.count) for lane in range(size)])
        while size := size // 2:
            low, high = (_shuffle(builder, rest, rest, list(range(at, at + size))) for at in (0, size))
            rest = builder.fadd(low, high)
        return builder.extract_element(rest, _INT(0))

    return types.float32(value), emit


def _lanewise(operation: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """An operation on lanes and either lanes or a number."""

    def define(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return operation(builder, args[0], _broadcast(context, builder, args[1], right, left.count))

        return left(left, right), emit

    return _intrinsic(define)


larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _operator(symbol: Any, instruction: str) -> None:
    def resolve(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        right = _broadcast(context, builder, args[1], signature.args[1], signature.args[0].count)
        return getattr(builder, instruction)(args[0], right)

    _numba.type_callable(symbol)(resolve)
    for other in (Lanes, types.Number):
        _numba.lower_builtin(symbol, Lanes, other)(emit)


_operator(operator.add, "fadd")
_operator(operator.sub, "fsub")
_operator(operator.mul, "fmul")
_operator(operator.truediv, "fdiv")
