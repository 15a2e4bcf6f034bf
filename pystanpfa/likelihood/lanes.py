"""Eight numbers as one value, so that a kernel works on eight traits or nodes at once.

Numba does not vectorise the passes by itself: it cannot tell that their arrays do not overlap. A
value of this type supports + - * / with others and with floats, and exists only inside kernels.
Each function here is written twice: in NumPy, which says what it does and runs when Numba is
switched off, and as the instructions that a kernel gets in its place. Matrices are in C order,
and a vector counts as a matrix of one row.
"""

from typing import Any, TypeAlias

import numpy as np
from numba import types

from ..base.arrays import Floats, Ints
from . import instructions as emit
from .compiled import kernel
from .instructions import LANES, WIDTH, compiled_as

Lanes: TypeAlias = Any
Rows: TypeAlias = Any  # A row's number for each lane.

_ROWS = types.UniTuple(types.intp, WIDTH)


@kernel
def aligned(n_rows: int, n_columns: int) -> Floats:
    """An empty matrix that starts on a line of the cache, so that no load straddles two."""
    room = np.empty(n_rows * n_columns + WIDTH)
    start = (64 - np.int64(room.ctypes.data) % 64) // 8
    return room[start : start + n_rows * n_columns].reshape((n_rows, n_columns))


def aligned_zeros(n_rows: int, n_columns: int) -> Floats:
    matrix = aligned(n_rows, n_columns)
    matrix.fill(0.0)
    return matrix


@compiled_as(LANES, emit.load)
def load(matrix: Floats, row: int, start: int) -> Lanes:
    """The row must reach that far."""
    return matrix[row, start : start + WIDTH].copy()


@compiled_as(types.void, emit.store)
def store(matrix: Floats, row: int, start: int, value: Lanes) -> None:
    matrix[row, start : start + WIDTH] = value


@compiled_as(LANES, emit.load_row)
def load_row(matrix: Floats, row: int) -> Lanes:
    """`load`, from a matrix that has exactly a column for each lane."""
    return matrix[row].copy()


@compiled_as(types.void, emit.store_row)
def store_row(matrix: Floats, row: int, value: Lanes) -> None:
    matrix[row] = value


@compiled_as(LANES, emit.load_part)
def load_part(matrix: Floats, row: int, start: int) -> Lanes:
    """`load`, with zeros beyond the row's end."""
    return np.append(np.atleast_2d(matrix)[row, start : start + WIDTH], np.zeros(WIDTH))[:WIDTH]


@compiled_as(types.void, emit.store_part)
def store_part(matrix: Floats, row: int, start: int, value: Lanes) -> None:
    """`store`, as far as the row goes."""
    kept = (value * np.ones(WIDTH))[: matrix.shape[-1] - start]
    np.atleast_2d(matrix)[row, start : start + WIDTH] = kept


@compiled_as(_ROWS, emit.consecutive)
def consecutive(start: int, end: int) -> Rows:
    """If there are fewer than lanes, the last is repeated."""
    return np.minimum(start + np.arange(WIDTH), end - 1)


@compiled_as(_ROWS, emit.picked)
def picked(numbers: Ints, rows: Rows) -> Rows:
    return numbers[rows]


@compiled_as(LANES, emit.gather)
def gather(matrix: Floats, rows: Rows, column: int) -> Lanes:
    return matrix[rows, column]


@compiled_as(types.void, emit.scatter)
def scatter(matrix: Floats, rows: Rows, column: int, value: Lanes) -> None:
    """A row that is repeated gets its first lane."""
    matrix[rows[::-1], column] = (value * np.ones(WIDTH))[::-1]


@compiled_as(LANES, emit.first_lanes)
def first_lanes(count: int) -> Lanes:
    """1 in this many lanes, and 0 in the rest."""
    return (np.arange(WIDTH) < count).astype(float)


@compiled_as(types.float64, emit.total)
def total(value: Lanes) -> float:
    return float(value.sum())


@compiled_as(LANES, emit.where_above)
def where_above(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(left > right, then, otherwise)


@compiled_as(LANES, lambda builder, a, b: emit.where_above(builder, a, b, a, b))
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return np.where(left > right, left, right)


@compiled_as(types.boolean, emit.any_above)
def any_above(left: Lanes, right: Lanes) -> bool:
    return bool(np.any(left > right))


@compiled_as(LANES, emit.square_root)
def square_root(value: Lanes) -> Lanes:
    return np.sqrt(value)


@compiled_as(LANES, emit.polynomial)
def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """The constant comes first."""
    return np.polynomial.polynomial.polyval(x, coefficients)


@compiled_as(LANES, emit.binary_exponent)
def binary_exponent(value: Lanes) -> Lanes:
    """log2 of a positive number, rounded down."""
    return np.frexp(value)[1] - 1.0


@compiled_as(LANES, emit.nearest_whole)
def nearest_whole(value: Lanes) -> Lanes:
    return np.rint(value)


@compiled_as(LANES, emit.two_to)
def two_to(whole: Lanes) -> Lanes:
    """For whole numbers from -1022 to 1023."""
    return np.exp2(whole)


@compiled_as(LANES, emit.uniform)
def uniform(key: int, index: int) -> Lanes:
    """The draws from `index` on of the stream that `key` names. They are never 0 or 1.

    This is SplitMix64 (Steele, Lea and Flood 2014), whose draws need no state but their number.
    """
    counts = np.arange(index, index + WIDTH, dtype=np.uint64)
    bits = counts * np.uint64(emit.GOLDEN) + np.uint64(key * emit.KEY_SPREAD % 2**64)
    for shift, multiplier in emit.MIXING:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
