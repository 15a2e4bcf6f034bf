"""The LLVM instructions behind `lanes`. LLVM splits them on processors with narrower vectors.

Each function takes a builder and then the arguments of its namesake in `lanes`. This leans on
the insides of Numba and llvmlite, so only `fallback` and its `trial` import it.
"""

import inspect
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .lane_constants import GOLDEN, KEY_SPREAD, MIXING, SHIFTER, WIDTH

Build: TypeAlias = Callable[..., Any]

FUNCTIONS: dict[str, Any] = {}
# Options that Numba does not document. They shorten compiling, and spare counting references.
KERNEL_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True}
HELPER_OPTIONS = KERNEL_OPTIONS | {"no_cpython_wrapper": True}
INLINED_OPTIONS: dict[str, Any] = HELPER_OPTIONS | {"forceinline": True, "_nrt": False}

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(_INDEX, WIDTH)
_SHIFTER_BITS, _ONE_BITS = 0x4338 << 48, 0x3FF << 52
_HUGE_PAGE = 2**21
_MADV_HUGEPAGE = 14


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


LANES = _LanesType()
_ROWS = types.UniTuple(types.intp, WIDTH)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _offered(result: Any) -> Callable[[Build], Build]:
    """Enter in `FUNCTIONS` a function that kernels can call, and that this one writes.

    It gets integers as indices, floats as vectors, tuples as lists, and arrays as structures.
    """

    def decorate(build: Build) -> Build:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            value = build(builder, *(_converted(context, builder, *pair) for pair in pairs))
            if isinstance(value, list):
                return context.make_tuple(builder, result, value)
            return context.get_dummy_value() if result == types.void else value

        def typed(_: Any, *kinds: Any) -> Any:
            # Only `picked` reads integers.
            wanted = "C", types.int64 if build is picked else types.float64
            if any(isinstance(x, types.Array) and (x.layout, x.dtype) != wanted for x in kinds):
                return None
            return result(*map(types.unliteral, kinds)), generate

        # Numba's typing context stands where the builder does.
        vars(typed)["__signature__"] = inspect.signature(build)
        typed.__name__ = build.__name__
        typed.__wrapped__ = build  # type: ignore[attr-defined]
        FUNCTIONS[build.__name__] = intrinsic(typed)
        return build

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


@_offered(LANES)
def load(builder: Any, matrix: Any, row: Any, start: Any) -> Any:
    return builder.load(_vector_address(builder, matrix, row, start), align=8, typ=_VECTOR)


@_offered(types.void)
def store(builder: Any, matrix: Any, row: Any, start: Any, value: Any) -> None:
    builder.store(value, _vector_address(builder, matrix, row, start), align=8)


@_offered(LANES)
def load_row(builder: Any, matrix: Any, row: Any) -> Any:
    return builder.load(_row_address(builder, matrix, row), align=8, typ=_VECTOR)


@_offered(types.void)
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


@_offered(LANES)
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


@_offered(types.void)
def store_part(builder: Any, matrix: Any, row: Any, start: Any, value: Any) -> None:
    branches, left = _whole_or_part(builder, matrix, start)
    with branches as (whole, part):
        with whole:
            store(builder, matrix, row, start, value)
        with part:
            where = _vector_address(builder, matrix, row, start), _LANE(8), _first(builder, left)
            _call(builder, f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), value, *where)


@_offered(_ROWS)
def consecutive(builder: Any, start: Any, end: Any) -> list[Any]:
    last = builder.sub(end, _INDEX(1))
    rows = (builder.add(start, _INDEX(lane)) for lane in range(WIDTH))
    return [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]


@_offered(_ROWS)
def picked(builder: Any, numbers: Any, rows: Sequence[Any]) -> list[Any]:
    return [builder.load(builder.gep(numbers.data, [row])) for row in rows]


@_offered(LANES)
def gather(builder: Any, matrix: Any, rows: Sequence[Any], column: Any) -> Any:
    value = _VECTOR(None)
    for lane, row in enumerate(rows):
        entry = builder.load(_address(builder, matrix, row, column))
        value = builder.insert_element(value, entry, _LANE(lane))
    return value


@_offered(types.void)
def scatter(builder: Any, matrix: Any, rows: Sequence[Any], column: Any, value: Any) -> None:
    for lane in reversed(range(WIDTH)):
        entry = builder.extract_element(value, _LANE(lane))
        builder.store(entry, _address(builder, matrix, rows[lane], column))


@_offered(LANES)
def first_lanes(builder: Any, count: Any) -> Any:
    return builder.select(_first(builder, count), _floats(1.0), _floats(0.0))


@_offered(types.float64)
def total(builder: Any, value: Any) -> Any:
    for step in (4, 2, 1):
        order = ir.VectorType(_LANE, WIDTH)([(lane + step) % WIDTH for lane in range(WIDTH)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, _LANE(0))


@_offered(LANES)
def where_above(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)


@_offered(LANES)
def maximum(builder: Any, left: Any, right: Any) -> Any:
    return where_above(builder, left, right, left, right)


@_offered(types.boolean)
def any_above(builder: Any, left: Any, right: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", left, right), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_offered(LANES)
def square_root(builder: Any, value: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{WIDTH}f64", _VECTOR, value)


@_offered(LANES)
def polynomial(builder: Any, x: Any, coefficients: list[Any]) -> Any:
    """In pairs (Estrin's scheme), so that few steps wait for each other."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        joined = [_arithmetic(builder, "fadd", a, builder.fmul(b, x)) for a, b in pairs]
        coefficients, x = joined + coefficients[2 * len(joined) :], builder.fmul(x, x)
    return coefficients[0]


@_offered(LANES)
def binary_exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _BITS), _bits(52))
    shifted = builder.bitcast(builder.or_(biased, _bits(_SHIFTER_BITS)), _VECTOR)
    return builder.fsub(shifted, _floats(SHIFTER + 1023))


@_offered(LANES)
def nearest_whole(builder: Any, value: Any) -> Any:
    return builder.fsub(builder.fadd(value, _floats(SHIFTER)), _floats(SHIFTER))


@_offered(LANES)
def two_to(builder: Any, whole: Any) -> Any:
    biased = builder.bitcast(builder.fadd(whole, _floats(SHIFTER + 1023)), _BITS)
    return builder.bitcast(builder.shl(biased, _bits(52)), _VECTOR)


@_offered(LANES)
def uniform(builder: Any, key: Any, index: Any) -> Any:
    first = builder.add(builder.mul(key, _INDEX(KEY_SPREAD)), builder.mul(index, _INDEX(GOLDEN)))
    steps = _BITS([lane * GOLDEN % 2**64 for lane in range(WIDTH)])
    bits = builder.add(_repeated(builder, first), steps)
    for shift, multiplier in MIXING:
        bits = builder.mul(builder.xor(bits, builder.lshr(bits, _bits(shift))), _bits(multiplier))
    from_one = builder.or_(builder.lshr(bits, _bits(12)), _bits(_ONE_BITS))
    return builder.fsub(builder.bitcast(from_one, _VECTOR), _floats(1 - 2.0**-53))


@_offered(types.void)
def prefetch(builder: Any, matrix: Any, row: Any, column: Any) -> None:
    address = builder.bitcast(_address(builder, matrix, row, column), cgutils.voidptr_t)
    # For reading, into every level of the cache, as data.
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _LANE(0), _LANE(3), _LANE(1))


@_offered(types.void)
def prefer_huge_pages(builder: Any, matrix: Any) -> None:
    if sys.platform != "linux":
        return
    n_bytes = builder.mul(matrix.nitems, matrix.itemsize)
    with builder.if_then(builder.icmp_signed(">=", n_bytes, _INDEX(2 * _HUGE_PAGE)), likely=False):
        start = builder.ptrtoint(matrix.data, _INDEX)
        # Only whole huge pages gain, and the advice must start on a page.
        skipped = builder.and_(builder.neg(start), _INDEX(_HUGE_PAGE - 1))
        first = builder.inttoptr(builder.add(start, skipped), cgutils.voidptr_t)
        length = builder.sub(n_bytes, skipped)
        _call(builder, "madvise", _LANE, first, length, _LANE(_MADV_HUGEPAGE))


@_offered(types.void)
def keep_loops_plain(builder: Any) -> None:
    for attribute in ("optsize", "noinline"):
        builder.function.attributes.add(attribute)


def _uncounted(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, types.MemInfoPointer):
        return value.type(None)
    model = context.data_model_manager[kind]
    for i in range(model.field_count if isinstance(model, models.StructModel) else 0):
        part = _uncounted(context, builder, builder.extract_value(value, i), model.get_type(i))
        value = builder.insert_value(value, part, i)
    return value


def _borrowed(_: Any, kind: Any) -> Any:
    return kind(kind), lambda context, builder, _, given: _uncounted(
        context, builder, given[0], kind
    )


FUNCTIONS["borrowed"] = intrinsic(_borrowed)
