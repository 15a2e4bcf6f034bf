"""`lanes` as a tuple of eight floats, for where `instructions` does not compile.

This uses only what Numba documents. Each function does what its namesake in `lanes` does. No
product is fused with a sum, so results can differ from the instructions' in the last digit.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from .lane_constants import GOLDEN, KEY_SPREAD, MIXING, SHIFTER, WIDTH

FUNCTIONS: dict[str, Any] = {}
KERNEL_OPTIONS: dict[str, Any] = {}
HELPER_OPTIONS: dict[str, Any] = {}
INLINED_OPTIONS = {"forceinline": True}

# As in kernels, a division by zero is no error.
_OPTIONS: Any = INLINED_OPTIONS | {"error_model": "numpy"}
_GOLDEN = np.uint64(GOLDEN)
_KEY_SPREAD = np.uint64(KEY_SPREAD)
_MIXING = tuple((np.uint64(shift), np.uint64(multiplier)) for shift, multiplier in MIXING)


class Eight(NamedTuple):
    """A class of its own, since + joins plain tuples end to end."""

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float
    g: float
    h: float


def _is_eight(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Eight


def _part(function: Callable[..., Any]) -> Any:
    return register_jitable(**_OPTIONS)(function)


def _offered(function: Callable[..., Any]) -> Any:
    FUNCTIONS[function.__name__] = _part(function)
    return FUNCTIONS[function.__name__]


def _spread(value: Any) -> Any:
    """Lanes as they are, and a float in every lane."""


@overload(_spread, jit_options=_OPTIONS, strict=False)
def _spread_by_type(value: Any) -> Any:
    if _is_eight(value):
        return lambda value: value
    return lambda value: Eight(value, value, value, value, value, value, value, value)


# The lanes are written out, since a loop cannot build a tuple.
# fmt: off
def _define(operation: Any, on_floats: Any) -> None:
    def in_each_lane(left: Any, right: Any) -> Eight:
        x = _spread(left)
        y = _spread(right)
        return Eight(
            on_floats(x.a, y.a), on_floats(x.b, y.b), on_floats(x.c, y.c), on_floats(x.d, y.d),
            on_floats(x.e, y.e), on_floats(x.f, y.f), on_floats(x.g, y.g), on_floats(x.h, y.h),
        )

    @overload(operation, jit_options=_OPTIONS, strict=False)
    def by_type(left: Any, right: Any) -> Any:
        others = [kind for kind in (left, right) if not _is_eight(kind)]
        return in_each_lane if others in ([], [types.float64]) else None


def _in_each_lane(one: Callable[[float], float]) -> Any:
    """Offer a function of one float as a function of lanes."""
    on_float = _part(one)

    def function(value: Any) -> Eight:
        x = _spread(value)
        return Eight(
            on_float(x.a), on_float(x.b), on_float(x.c), on_float(x.d),
            on_float(x.e), on_float(x.f), on_float(x.g), on_float(x.h),
        )

    function.__name__ = function.__qualname__ = one.__name__
    return _offered(function)


for _name in ("add", "sub", "mul", "truediv"):
    _define(getattr(operator, _name), getattr(operator, _name))
    _define(getattr(operator, f"i{_name}"), getattr(operator, _name))


@_offered
def load(matrix: Any, row: int, start: int) -> Eight:
    flat = matrix.flat
    at = np.int64(row) * matrix.shape[-1] + np.int64(start)
    return Eight(
        flat[at], flat[at + 1], flat[at + 2], flat[at + 3],
        flat[at + 4], flat[at + 5], flat[at + 6], flat[at + 7],
    )


@_offered
def load_part(matrix: Any, row: int, start: int) -> Eight:
    left = matrix.shape[-1] - np.int64(start)
    if left >= WIDTH:
        return load(matrix, row, start)
    return _load_few(matrix, np.int64(row) * matrix.shape[-1] + np.int64(start), left)


@register_jitable
def _load_few(matrix: Any, at: int, count: int) -> Eight:
    flat = matrix.flat
    return Eight(
        flat[at] if count > 0 else 0.0, flat[at + 1] if count > 1 else 0.0,
        flat[at + 2] if count > 2 else 0.0, flat[at + 3] if count > 3 else 0.0,
        flat[at + 4] if count > 4 else 0.0, flat[at + 5] if count > 5 else 0.0,
        flat[at + 6] if count > 6 else 0.0, 0.0,
    )


@_offered
def consecutive(start: int, end: int) -> Any:
    at = np.int64(start)
    last = np.int64(end) - 1
    return (
        min(at, last), min(at + 1, last), min(at + 2, last), min(at + 3, last),
        min(at + 4, last), min(at + 5, last), min(at + 6, last), min(at + 7, last),
    )


@_offered
def picked(numbers: Any, rows: Any) -> Any:
    flat = numbers.flat
    return (
        flat[rows[0]], flat[rows[1]], flat[rows[2]], flat[rows[3]],
        flat[rows[4]], flat[rows[5]], flat[rows[6]], flat[rows[7]],
    )


@_offered
def gather(matrix: Any, rows: Any, column: int) -> Eight:
    flat = matrix.flat
    step = matrix.shape[-1]
    at = np.int64(column)
    return Eight(
        flat[at + step * rows[0]], flat[at + step * rows[1]], flat[at + step * rows[2]],
        flat[at + step * rows[3]], flat[at + step * rows[4]], flat[at + step * rows[5]],
        flat[at + step * rows[6]], flat[at + step * rows[7]],
    )


@_offered
def first_lanes(count: int) -> Eight:
    return where_above(float(count), Eight(0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0), 1.0, 0.0)


@_offered
def where_above(left: Any, right: Any, then: Any, otherwise: Any) -> Eight:
    x = _spread(left)
    y = _spread(right)
    yes = _spread(then)
    no = _spread(otherwise)
    return Eight(
        _either(x.a > y.a, yes.a, no.a), _either(x.b > y.b, yes.b, no.b),
        _either(x.c > y.c, yes.c, no.c), _either(x.d > y.d, yes.d, no.d),
        _either(x.e > y.e, yes.e, no.e), _either(x.f > y.f, yes.f, no.f),
        _either(x.g > y.g, yes.g, no.g), _either(x.h > y.h, yes.h, no.h),
    )


@_offered
def uniform(key: int, index: int) -> Eight:
    at = np.uint64(key) * _KEY_SPREAD + np.uint64(index) * _GOLDEN
    return Eight(
        _draw(at, 0), _draw(at, 1), _draw(at, 2), _draw(at, 3),
        _draw(at, 4), _draw(at, 5), _draw(at, 6), _draw(at, 7),
    )
# fmt: on


@_part
def _either(condition: bool, then: float, otherwise: float) -> float:
    return then if condition else otherwise


@_part
def _draw(first: Any, lane: int) -> float:
    bits = first + np.uint64(lane) * _GOLDEN
    for shift, multiplier in _MIXING:
        bits = (bits ^ (bits >> shift)) * multiplier
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@_offered
def store(matrix: Any, row: int, start: int, value: Any) -> None:
    flat = matrix.flat
    at = np.int64(row) * matrix.shape[-1] + np.int64(start)
    lanes = _spread(value)
    flat[at] = lanes.a
    flat[at + 1] = lanes.b
    flat[at + 2] = lanes.c
    flat[at + 3] = lanes.d
    flat[at + 4] = lanes.e
    flat[at + 5] = lanes.f
    flat[at + 6] = lanes.g
    flat[at + 7] = lanes.h


@_offered
def load_row(matrix: Any, row: int) -> Eight:
    return load(matrix, 0, np.int64(row) * WIDTH)


@_offered
def store_row(matrix: Any, row: int, value: Any) -> None:
    store(matrix, 0, np.int64(row) * WIDTH, value)


@_offered
def store_part(matrix: Any, row: int, start: int, value: Any) -> None:
    left = matrix.shape[-1] - np.int64(start)
    if left >= WIDTH:
        store(matrix, row, start, value)
    else:
        at = np.int64(row) * matrix.shape[-1] + np.int64(start)
        _store_few(matrix, at, left, _spread(value))


@register_jitable
def _store_few(matrix: Any, at: int, count: int, lanes: Eight) -> None:
    for lane in range(count):
        matrix.flat[at + lane] = lanes[lane]


@_offered
def scatter(matrix: Any, rows: Any, column: int, value: Any) -> None:
    lanes = _spread(value)
    for lane in range(WIDTH - 1, -1, -1):
        matrix.flat[rows[lane] * matrix.shape[-1] + np.int64(column)] = lanes[lane]


@_offered
def total(value: Any) -> float:
    """In the order of the instructions."""
    x = _spread(value)
    return ((x.a + x.e) + (x.c + x.g)) + ((x.b + x.f) + (x.d + x.h))


@_offered
def maximum(left: Any, right: Any) -> Eight:
    return where_above(left, right, left, right)


@_offered
def any_above(left: Any, right: Any) -> bool:
    x = _spread(left)
    y = _spread(right)
    in_first_half = (x.a > y.a) | (x.b > y.b) | (x.c > y.c) | (x.d > y.d)
    return in_first_half | (x.e > y.e) | (x.f > y.f) | (x.g > y.g) | (x.h > y.h)


@_offered
def polynomial(x: Any, coefficients: Any) -> Eight:
    value = _spread(coefficients[-1])
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return value


@_in_each_lane
def square_root(value: float) -> float:
    return math.sqrt(value)


@_in_each_lane
def binary_exponent(value: float) -> float:
    return (np.float64(value).view(np.uint64) >> np.uint64(52)) - 1023.0


@_in_each_lane
def nearest_whole(value: float) -> float:
    return (value + SHIFTER) - SHIFTER


@_in_each_lane
def two_to(whole: float) -> float:
    biased = np.float64(whole + (SHIFTER + 1023)).view(np.uint64)
    return np.uint64(biased << np.uint64(52)).view(np.float64)


# Numba documents no way to give these three hints.
@_offered
def prefetch(matrix: Any, row: int, column: int) -> None:
    pass


@_offered
def prefer_huge_pages(matrix: Any) -> None:
    pass


@_offered
def keep_loops_plain() -> None:
    pass


@_offered
def borrowed(value: Any) -> Any:
    return value
