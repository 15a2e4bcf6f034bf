"""Eight numbers as one value, so that a kernel works on eight traits with each instruction.

Numba does not vectorise the passes by itself: it cannot tell that their arrays do not overlap. A
value of this type supports + - * / with others and with floats, and exists only inside kernels.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..arrays import Floats

WIDTH = 8

Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned_zeros(n_rows: int, n_columns: int) -> Floats:
    """A matrix that starts on a line of the processor's cache, so that no load straddles two."""
    room = np.zeros(n_rows * n_columns + WIDTH)
    start = -room.ctypes.data // room.itemsize % WIDTH
    return room[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _instruction(result: Any, build: Callable[..., Any]) -> Any:
    """A function of two values or floats, from one that builds its instruction for two vectors."""

    @intrinsic
    def typed(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, *(_as_vector(builder, x) for x in arguments))

        return result(*(x if x == _LANES else types.float64 for x in (left, right))), generate

    return typed


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _overload(operators: tuple[Any, ...], name: str) -> None:
    apply = _instruction(_LANES, lambda builder, *x: getattr(builder, name)(*x, flags=["contract"]))
    for each in operators:
        overload(each)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_overload((operator.add, operator.iadd), "fadd")
_overload((operator.sub, operator.isub), "fsub")
_overload((operator.mul, operator.imul), "fmul")
_overload((operator.truediv,), "fdiv")


def _any_above(builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _scaled_root(builder: Any, left: Any, right: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
    return builder.fmul(left, builder.call(root, [right]))


maximum = _instruction(
    _LANES, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)
any_above = _instruction(types.boolean, _any_above)
times_root = _instruction(_LANES, _scaled_root)  # times_root(a, b) is a * sqrt(b)


def _access(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Load from, or store to, `array[row, start:start + WIDTH]` of a C-ordered matrix.

    In a matrix with fewer columns than that, the last column stands for those that are lacking.
    """
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, start, *stored = arguments[1:]
    stored = [_as_vector(builder, value) for value in stored]
    n_columns = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.add(builder.mul(row, n_columns), start)])
    loaded = cgutils.alloca_once(builder, _VECTOR)
    is_wide = builder.icmp_signed(">=", n_columns, n_columns.type(WIDTH))
    with builder.if_else(is_wide, likely=True) as (wide, narrow):
        with wide:
            pointer = builder.bitcast(first, _VECTOR.as_pointer())
            if stored:
                builder.store(stored[0], pointer, align=8)
            else:
                builder.store(builder.load(pointer, align=8, typ=_VECTOR), loaded)
        with narrow:
            last, gathered = builder.sub(n_columns, n_columns.type(1)), _VECTOR(None)
            for lane in map(last.type, reversed(range(WIDTH))):
                column = builder.select(builder.icmp_signed("<", lane, last), lane, last)
                pointer = builder.gep(first, [column])
                if stored:
                    builder.store(builder.extract_element(stored[0], lane), pointer)
                else:
                    gathered = builder.insert_element(gathered, builder.load(pointer), lane)
            builder.store(gathered, loaded)
    return context.get_dummy_value() if stored else builder.load(loaded)


def _is_matrix(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 2, "C")


def _load(_: Any, array: Any, row: Any, start: Any) -> Any:
    return (_LANES(array, types.intp, types.intp), _access) if _is_matrix(array) else None


def _store(_: Any, array: Any, row: Any, start: Any, value: Any) -> Any:
    signature = types.void(array, types.intp, types.intp, value)
    return (signature, _access) if _is_matrix(array) else None


load: Any = intrinsic(_load)  # load(array, row, start)
store: Any = intrinsic(_store)  # store(array, row, start, value)
