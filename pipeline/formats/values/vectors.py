"""For kernels that read text many bytes at a time. LLVM picks the instructions, so any processor will do.

Each takes a contiguous array of bytes and a position in it. Bytes past the array's end are read as NULs.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

VECTOR_BYTES = 16
"""What SSE2 and NEON both have. Names and values are mostly shorter."""
WORD_BYTES = 8

_numba: Any = extending  # it carries no annotations
_codegen: Any = cgutils
_VECTOR = ir.VectorType(ir.IntType(8), VECTOR_BYTES)
_WORD = ir.IntType(8 * WORD_BYTES)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., int]:
    return cast(Callable[..., int], _numba.intrinsic(definition))


def _is_bytes(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.uint8 and kind.layout == "C"


def _load(context: Any, builder: Any, data_kind: Any, data: Any, at: Any, kind: Any) -> Any:
    array = context.make_array(data_kind)(context, builder, data)
    start = builder.gep(array.data, [at])
    left = builder.sub(array.nitems, at)
    spare = _codegen.alloca_once(builder, kind)
    padded = builder.bitcast(spare, start.type)
    is_short = builder.icmp_signed("<", left, left.type(context.get_abi_sizeof(kind)))
    with builder.if_then(is_short, likely=False):
        builder.store(ir.Constant(kind, None), spare)
        size = builder.select(builder.icmp_signed("<", left, left.type(0)), left.type(0), left)
        _codegen.raw_memcpy(builder, padded, start, size, 1)
    return builder.load(builder.bitcast(builder.select(is_short, padded, start), kind.as_pointer()), align=1)


def _first(builder: Any, flags: Any) -> Any:
    """The first lane that is set, or VECTOR_BYTES."""
    bits = builder.zext(builder.bitcast(flags, ir.IntType(VECTOR_BYTES)), _WORD)
    return builder.cttz(builder.or_(bits, _WORD(1 << VECTOR_BYTES)), ir.IntType(1)(1))


def _every(byte: int) -> Any:
    return ir.Constant(_VECTOR, [byte] * VECTOR_BYTES)


@_intrinsic
def word(_: Any, data: Any, at: Any, size: Any) -> Any:
    """The first `size` bytes, or WORD_BYTES if that is fewer, as a number. `size` is positive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = builder.select(builder.icmp_signed("<", args[2], _WORD(WORD_BYTES)), args[2], _WORD(WORD_BYTES))
        unwanted_bits = builder.mul(builder.sub(_WORD(WORD_BYTES), count), _WORD(8))
        return builder.shl(_load(context, builder, data, args[0], args[1], _WORD), unwanted_bits)

    return (types.uint64(data, types.int64, types.int64), emit) if _is_bytes(data) else None


@_intrinsic
def agreeing(_: Any, data: Any, at: Any, other: Any) -> Any:
    """How many bytes in a row are the same from two positions on, up to VECTOR_BYTES."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (_load(context, builder, data, args[0], each, _VECTOR) for each in args[1:])
        return _first(builder, builder.icmp_unsigned("!=", first, second))

    return (types.int64(data, types.int64, types.int64), emit) if _is_bytes(data) else None


@_intrinsic
def unescaped(_: Any, data: Any, at: Any) -> Any:
    """How many bytes come before a quote, a backslash or a control character, up to VECTOR_BYTES."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _load(context, builder, data, args[0], args[1], _VECTOR)
        flags = builder.icmp_unsigned("<", vector, _every(ord(" ")))
        for byte in b'"\\':
            flags = builder.or_(flags, builder.icmp_unsigned("==", vector, _every(byte)))
        return _first(builder, flags)

    return (types.int64(data, types.int64), emit) if _is_bytes(data) else None
