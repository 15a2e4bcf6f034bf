"""Slice sampling (Neal 2003), which needs nothing but a density and so suits any parameter."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Bools, Floats

_MOST_WIDTHS = 12
_NARROWEST = 1e-12
# Beyond this, a position's value rounds to its bound or overflows.
_FARTHEST = 300.0
# A slice is about this many times as wide as the mean jump within it.
_WIDTH_OVER_JUMP = 3.0


class Slices:
    """Moves the free elements of one array in turn, each on a scale that has no bounds.

    Args:
        lower, upper: The bounds of each element, which may be infinite.
    """

    def __init__(self, free: Bools, lower: Floats, upper: Floats, rng: np.random.Generator) -> None:
        self._free = np.flatnonzero(free).tolist()
        self._lower = np.ravel(lower).tolist()
        self._upper = np.ravel(upper).tolist()
        self._rng = rng
        self._widths = np.ones(free.size)
        self._n_adapted = 0

    def move(self, values: Floats, log_density: Callable[[], float], adapt: bool) -> None:
        """Change `values` in place. `log_density` reads them."""
        self._n_adapted += adapt
        current = log_density()
        for index in self._free:
            current, jump = self._move_one(values.reshape(-1), index, current, log_density)
            if adapt:
                wanted = max(_WIDTH_OVER_JUMP * jump, _NARROWEST)
                self._widths[index] += (wanted - self._widths[index]) / (self._n_adapted + 2)

    def _move_one(
        self, flat: Floats, index: int, current: float, log_density: Callable[[], float]
    ) -> tuple[float, float]:
        """Returns the log density at the new value, and how far the position moved."""
        lower = self._lower[index]
        upper = self._upper[index]
        before = float(flat[index])
        start = _position(before, lower, upper)
        density = current

        def is_in_slice(position: float) -> bool:
            nonlocal density
            value, log_jacobian = _value(position, lower, upper)
            if not lower < value < upper:
                return False
            flat[index] = value
            density = log_density()
            return density + log_jacobian > level  # False for NaN too.

        level = current + _value(start, lower, upper)[1] - self._rng.standard_exponential()
        left, right = self._stepped_out(start, self._widths[index], is_in_slice)
        while right - left > _NARROWEST * (1 + abs(start)):
            tried = self._rng.uniform(left, right)
            if is_in_slice(tried):
                return density, abs(tried - start)
            if tried < start:
                left = tried
            else:
                right = tried
        flat[index] = before
        return current, 0.0

    def _stepped_out(
        self, start: float, width: float, is_in_slice: Callable[[float], bool]
    ) -> tuple[float, float]:
        left = start - width * self._rng.random()
        right = left + width
        # The limit on the steps is split at random, which keeps the move reversible.
        to_left = int(self._rng.integers(_MOST_WIDTHS))
        for _ in range(to_left):
            if not is_in_slice(left):
                break
            left -= width
        for _ in range(_MOST_WIDTHS - 1 - to_left):
            if not is_in_slice(right):
                break
            right += width
        return left, right


def log_jacobian(values: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """That of the map from the unbounded scale, summed over the elements. Stan has that map."""
    each = np.broadcast(values, lower, upper)
    return sum(_value(_position(*element), *element[1:])[1] for element in each)


def _position(value: float, lower: float, upper: float) -> float:
    if math.isinf(lower) and math.isinf(upper):
        return value
    above = 0.0 if math.isinf(lower) else math.log(value - lower)
    below = 0.0 if math.isinf(upper) else math.log(upper - value)
    return above - below


def _value(position: float, lower: float, upper: float) -> tuple[float, float]:
    """The value at a position, and the log of its derivative. NaN if it is too far out."""
    if math.isinf(lower) and math.isinf(upper):
        return position, 0.0
    if abs(position) > _FARTHEST:
        return math.nan, math.nan
    if math.isinf(upper):
        return lower + math.exp(position), position
    if math.isinf(lower):
        return upper - math.exp(-position), -position
    odds = math.exp(position)
    return lower + (upper - lower) * odds / (1 + odds), position - 2 * math.log1p(odds)
