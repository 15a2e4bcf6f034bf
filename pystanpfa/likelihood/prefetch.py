"""Asking for memory ahead of its use. On a large tree, a node's parent is seldom in the cache."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

NODES_AHEAD = 8


def prefetch_row(array: Any, row: Any) -> None:
    """In a kernel, start loading both ends of array[row]. A row out of range does no harm.

    Uncompiled, as under NUMBA_DISABLE_JIT, it does nothing.
    """


@overload(prefetch_row, inline="always", strict=False)
def _compiled_prefetch_row(array: Any, row: Any) -> Any:
    return lambda array, row: _prefetch(array, row)  # type: ignore[call-arg]


@intrinsic
def _prefetch(typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix = context.make_array(array)(context, builder, arguments[0])
        stride = cgutils.unpack_tuple(builder, matrix.strides)[0]
        start = builder.mul(context.cast(builder, arguments[1], row, types.intp), stride)
        end = builder.add(start, builder.sub(stride, stride.type(1)))
        pointer, number = cgutils.voidptr_t, cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in (start, end):
            address = cgutils.pointer_add(builder, matrix.data, offset, pointer)
            # To be read, kept in every cache level, and data rather than code.
            builder.call(prefetch, [address, number(0), number(3), number(1)])

    return types.void(array, row), generate
