"""Eight numbers as one value, so that a kernel works on eight traits or nodes at once.

Numba does not vectorise the passes by itself: it cannot tell that their arrays do not overlap. A
value of this type supports + - * / with others and with floats, and exists only inside kernels.
The NumPy here says what each function does, and runs when Numba is switched off. A kernel gets its
namesake in `instructions`, or in `plain_lanes` where those do not compile, so a new function needs
all three, and a line in `trial`. Matrices are in C order, and a vector counts as a matrix of one
row.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ..base.arrays import Floats, Ints
from .compiled import IS_SWITCHED_OFF, kernel, replaced_in_kernels
from .lane_constants import GOLDEN, KEY_SPREAD, MIXING, WIDTH

Lanes: TypeAlias = Any
Rows: TypeAlias = Any  # A row's number for each lane.


class _Value(np.ndarray):
    """The lanes in NumPy. As for a float, += makes a new value."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc,override]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc,override]
        return self - other

    def __imul__(self, other: Any) -> Any:  # type: ignore[misc,override]
        return self * other


def _giving_lanes(function: Callable[..., Any]) -> Any:
    if IS_SWITCHED_OFF:
        return lambda *arguments: np.asarray(function(*arguments)).view(_Value)
    return replaced_in_kernels(function)


@replaced_in_kernels
def prefetch(matrix: Floats, row: int, column: int) -> None:
    """Start to bring a cell into the cache. A place outside the matrix does no harm."""


@replaced_in_kernels
def prefer_huge_pages(matrix: Floats) -> None:
    """Ask Linux for huge pages for a new array of 4 MB or more, as NumPy does and Numba does not.

    A large array is mapped anew each time that it is made, at the cost of a fault for each page.
    """


@kernel
def aligned(n_rows: int, n_columns: int) -> Floats:
    """An empty matrix that starts on a line of the cache, so that no load straddles two."""
    room = np.empty(n_rows * n_columns + WIDTH)
    prefer_huge_pages(room)
    start = (64 - np.int64(room.ctypes.data) % 64) // 8
    return room[start : start + n_rows * n_columns].reshape((n_rows, n_columns))


def aligned_zeros(n_rows: int, n_columns: int) -> Floats:
    matrix = aligned(n_rows, n_columns)
    matrix.fill(0.0)
    return matrix


@_giving_lanes
def load(matrix: Floats, row: int, start: int) -> Lanes:
    """The row must reach that far."""
    return matrix[row, start : start + WIDTH].copy()


@replaced_in_kernels
def store(matrix: Floats, row: int, start: int, value: Lanes) -> None:
    matrix[row, start : start + WIDTH] = value


@_giving_lanes
def load_row(matrix: Floats, row: int) -> Lanes:
    """`load`, from a matrix that has exactly a column for each lane."""
    return matrix[row].copy()


@replaced_in_kernels
def store_row(matrix: Floats, row: int, value: Lanes) -> None:
    matrix[row] = value


@_giving_lanes
def load_part(matrix: Floats, row: int, start: int) -> Lanes:
    """`load`, with zeros beyond the row's end."""
    return np.append(np.atleast_2d(matrix)[row, start : start + WIDTH], np.zeros(WIDTH))[:WIDTH]


@replaced_in_kernels
def store_part(matrix: Floats, row: int, start: int, value: Lanes) -> None:
    """`store`, as far as the row goes."""
    kept = (value * np.ones(WIDTH))[: matrix.shape[-1] - start]
    np.atleast_2d(matrix)[row, start : start + WIDTH] = kept


@replaced_in_kernels
def consecutive(start: int, end: int) -> Rows:
    """If there are fewer than lanes, the last is repeated."""
    return np.minimum(start + np.arange(WIDTH), end - 1)


@replaced_in_kernels
def picked(numbers: Ints, rows: Rows) -> Rows:
    return numbers[rows]


@_giving_lanes
def gather(matrix: Floats, rows: Rows, column: int) -> Lanes:
    return matrix[rows, column]


@replaced_in_kernels
def scatter(matrix: Floats, rows: Rows, column: int, value: Lanes) -> None:
    """A row that is repeated gets its first lane."""
    matrix[rows[::-1], column] = (value * np.ones(WIDTH))[::-1]


@_giving_lanes
def first_lanes(count: int) -> Lanes:
    """1 in this many lanes, and 0 in the rest."""
    return (np.arange(WIDTH) < count).astype(float)


@replaced_in_kernels
def total(value: Lanes) -> float:
    return float(value.sum())


@_giving_lanes
def where_above(left: Lanes, right: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(left > right, then, otherwise)


@_giving_lanes
def maximum(left: Lanes, right: Lanes) -> Lanes:
    return np.where(left > right, left, right)


@replaced_in_kernels
def any_above(left: Lanes, right: Lanes) -> bool:
    return bool(np.any(left > right))


@_giving_lanes
def square_root(value: Lanes) -> Lanes:
    return np.sqrt(value)


@_giving_lanes
def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    """The constant comes first."""
    return np.polynomial.polynomial.polyval(x, coefficients)


@_giving_lanes
def binary_exponent(value: Lanes) -> Lanes:
    """log2 of a positive number, rounded down."""
    return np.frexp(value)[1] - 1.0


@_giving_lanes
def nearest_whole(value: Lanes) -> Lanes:
    return np.rint(value)


@_giving_lanes
def two_to(whole: Lanes) -> Lanes:
    """For whole numbers from -1022 to 1023."""
    return np.exp2(whole)


@_giving_lanes
def uniform(key: int, index: int) -> Lanes:
    """The draws from `index` on of the stream that `key` names. They are never 0 or 1.

    This is SplitMix64 (Steele, Lea and Flood 2014), whose draws need no state but their number.
    """
    counts = np.arange(index, index + WIDTH, dtype=np.uint64)
    bits = counts * np.uint64(GOLDEN) + np.uint64(key * KEY_SPREAD % 2**64)
    for shift, multiplier in MIXING:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52
