"""The LLVM instructions behind `lanes`. LLVM splits them on processors with narrower vectors.

Each function takes a builder and then the arguments of its namesake in `lanes`.
"""

import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

IS_SWITCHED_OFF: bool = vars(numba.config)["DISABLE_JIT"]
WIDTH = 8
GOLDEN, KEY_SPREAD = 0x9E3779B97F4A7C15, 0xD1342543DE82EF95
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(_INDEX, WIDTH)
# Added to this, a whole number lies in the last bits of the sum.
_SHIFTER = 1.5 * 2.0**52
_SHIFTER_BITS, _ONE_BITS = 0x4338 << 48, 0x3FF << 52


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


class _Value(np.ndarray):
    """The lanes in NumPy. As for a float, += makes a new value."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc,override]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc,override]
        return self - other

    def __imul__(self, other: Any) -> Any:  # type: ignore[misc,override]
        return self * other


def compiled_as(result: Any, build: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """In kernels, replace a function by the instructions that `build` writes.

    It gets integers as indices, floats as vectors, tuples as lists, and arrays as structures.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        value = build(builder, *(_converted(context, builder, *pair) for pair in pairs))
        if isinstance(value, list):
            return context.make_tuple(builder, result, value)
        return context.get_dummy_value() if result == types.void else value

    def decorate(plain: Callable[..., Any]) -> Any:
        if IS_SWITCHED_OFF:
            return (lambda *x: np.asarray(plain(*x)).view(_Value)) if result == LANES else plain

        def typed(_: Any, *kinds: Any) -> Any:
            # Only `picked` reads integers.
            wanted = "C", types.int64 if build is picked else types.float64
            if any(isinstance(x, types.Array) and (x.layout, x.dtype) != wanted for x in kinds):
                return None
            return result(*map(types.unliteral, kinds)), generate

        names = ["_", *inspect.signature(plain).parameters]
        parameters = [inspect.Parameter(x, inspect.Parameter.POSITIONAL_OR_KEYWORD) for x in names]
        vars(typed)["__signature__"] = inspect.Signature(parameters)
        typed.__name__, typed.__wrapped__ = plain.__name__, plain  # type: ignore[attr-defined]
        return intrinsic(typed)

    return decorate


def _converted(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value)
    if isinstance(kind, types.UniTuple):
        items = cgutils.unpack_tuple(builder, value)
        return [_converted(context, builder, item, kind.dtype) for item in items]
    if isinstance(kind, types.Integer):
        return context.cast(builder, value, kind, types.int64)
    return value if kind == LANES else _repeated(builder, value)


def _repeated(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, WIDTH)(None))


def _floats(value: float) -> Any:
    return _VECTOR([value] * WIDTH)


def _bits(value: int) -> Any:
    return _BITS([value] * WIDTH)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _arithmetic(builder: Any, name: str, left: Any, right: Any) -> Any:
    """A product that is added at once is fused here, so that LLVM has no choice in the rounding."""
    for one, other in ((right, left), (left, right)) if name in ("fadd", "fsub") else ():
        if getattr(one, "opname", "") == "fmul":
            a, b = one.operands
            if name == "fsub":
                a, other = (builder.fneg(a), other) if one is right else (a, builder.fneg(other))
            return _call(builder, f"llvm.fmuladd.v{WIDTH}f64", _VECTOR, a, b, other)
    return getattr(builder, name)(left, right)


def _define(operation: Any, name: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return _arithmetic(builder, name, *(_converted(context, builder, *x) for x in pairs))

    allowed = [(LANES, LANES), (LANES, types.float64), (types.float64, LANES)]
    type_callable(operation)(lambda _: lambda a, b: LANES if (a, b) in allowed else None)
    for kinds in allowed:
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _n_columns(builder: Any, matrix: Any) -> Any:
    return builder.extract_value(matrix.shape, matrix.shape.type.count - 1)


def _address(builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    first = builder.gep(matrix.data, [builder.mul(row, _n_columns(builder, matrix))])
    return builder.gep(first, [column])


def _vector_address(builder: Any, matrix: Any, row: Any, start: Any) -> Any:
    return builder.bitcast(_address(builder, matrix, row, start), _VECTOR.as_pointer())


def load(builder: Any, *place: Any) -> Any:
    return builder.load(_vector_address(builder, *place), align=8, typ=_VECTOR)


def store(builder: Any, matrix: Any, row: Any, start: Any, value: Any) -> None:
    builder.store(value, _vector_address(builder, matrix, row, start), align=8)


def load_row(builder: Any, matrix: Any, row: Any) -> Any:
    return builder.load(_row_address(builder, matrix, row), align=8, typ=_VECTOR)


def store_row(builder: Any, matrix: Any, row: Any, value: Any) -> None:
    builder.store(value, _row_address(builder, matrix, row), align=8)


def _row_address(builder: Any, matrix: Any, row: Any) -> Any:
    return builder.gep(builder.bitcast(matrix.data, _VECTOR.as_pointer()), [row])


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _BITS(list(range(WIDTH))), _repeated(builder, count))


def _whole_or_part(builder: Any, matrix: Any, start: Any) -> tuple[Any, Any]:
    """Masks are slow on some processors, so they are used only at a row's end."""
    left = builder.sub(_n_columns(builder, matrix), start)
    return builder.if_else(builder.icmp_signed(">=", left, _INDEX(WIDTH)), likely=True), left


def load_part(builder: Any, matrix: Any, row: Any, start: Any) -> Any:
    loaded = cgutils.alloca_once(builder, _VECTOR)
    branches, left = _whole_or_part(builder, matrix, start)
    with branches as (whole, part):
        with whole:
            builder.store(load(builder, matrix, row, start), loaded)
        with part:
            where = _vector_address(builder, matrix, row, start), _LANE(8), _first(builder, left)
            name = f"llvm.masked.load.v{WIDTH}f64.p0"
            builder.store(_call(builder, name, _VECTOR, *where, _floats(0.0)), loaded)
    return builder.load(loaded)


def store_part(builder: Any, matrix: Any, row: Any, start: Any, value: Any) -> None:
    branches, left = _whole_or_part(builder, matrix, start)
    with branches as (whole, part):
        with whole:
            store(builder, matrix, row, start, value)
        with part:
            where = _vector_address(builder, matrix, row, start), _LANE(8), _first(builder, left)
            _call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), value, *where)


def consecutive(builder: Any, start: Any, end: Any) -> list[Any]:
    last = builder.sub(end, _INDEX(1))
    rows = (builder.add(start, _INDEX(lane)) for lane in range(WIDTH))
    return [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]


def picked(builder: Any, numbers: Any, rows: Sequence[Any]) -> list[Any]:
    return [builder.load(builder.gep(numbers.data, [row])) for row in rows]


def gather(builder: Any, matrix: Any, rows: Sequence[Any], column: Any) -> Any:
    value = _VECTOR(None)
    for lane, row in enumerate(rows):
        entry = builder.load(_address(builder, matrix, row, column))
        value = builder.insert_element(value, entry, _LANE(lane))
    return value


def scatter(builder: Any, matrix: Any, rows: Sequence[Any], column: Any, value: Any) -> None:
    for lane in reversed(range(WIDTH)):
        entry = builder.extract_element(value, _LANE(lane))
        builder.store(entry, _address(builder, matrix, rows[lane], column))


def first_lanes(builder: Any, count: Any) -> Any:
    return builder.select(_first(builder, count), _floats(1.0), _floats(0.0))


def total(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        order = ir.VectorType(_LANE, WIDTH)([(lane + step) % WIDTH for lane in range(WIDTH)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, _LANE(0))


def where_above(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


def any_above(builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def square_root(builder: Any, value: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{WIDTH}f64", _VECTOR, value)


def polynomial(builder: Any, x: Any, coefficients: list[Any]) -> Any:
    """In pairs (Estrin's scheme), so that few steps wait for each other."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        joined = [_arithmetic(builder, "fadd", a, builder.fmul(b, x)) for a, b in pairs]
        coefficients, x = joined + coefficients[2 * len(joined) :], builder.fmul(x, x)
    return coefficients[0]


def binary_exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _BITS), _bits(52))
    shifted = builder.bitcast(builder.or_(biased, _bits(_SHIFTER_BITS)), _VECTOR)
    return builder.fsub(shifted, _floats(_SHIFTER + 1023))


def nearest_whole(builder: Any, value: Any) -> Any:
    return builder.fsub(builder.fadd(value, _floats(_SHIFTER)), _floats(_SHIFTER))


def two_to(builder: Any, whole: Any) -> Any:
    biased = builder.bitcast(builder.fadd(whole, _floats(_SHIFTER + 1023)), _BITS)
    return builder.bitcast(builder.shl(biased, _bits(52)), _VECTOR)


def uniform(builder: Any, key: Any, index: Any) -> Any:
    first = builder.add(builder.mul(key, _INDEX(KEY_SPREAD)), builder.mul(index, _INDEX(GOLDEN)))
    steps = _BITS([lane * GOLDEN % 2**64 for lane in range(WIDTH)])
    bits = builder.add(_repeated(builder, first), steps)
    for shift, multiplier in MIXING:
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, _bits(shift))), _bits(multiplier))
    from_one = builder.or_(builder.lshr(bits, _bits(12)), _bits(_ONE_BITS))
    return builder.fsub(builder.bitcast(from_one, _VECTOR), _floats(1 - 2.0**-53))
