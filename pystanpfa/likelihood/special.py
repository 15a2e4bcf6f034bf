"""The logarithm, the exponential and the normal distribution, in `lanes` and without branches.

Each is a polynomial, which is fitted on import. They are right to about twelve digits.
"""

import math
from collections.abc import Callable

from numpy.polynomial import Chebyshev, chebyshev
from scipy.special import erfcx, ndtri_exp

from ..base.arrays import Floats
from .compiled import inlined
from .lanes import (
    Lanes,
    binary_exponent,
    maximum,
    nearest_whole,
    polynomial,
    square_root,
    two_to,
    where_above,
)

# `at_depth` reaches down to a chance of 1e-34, and the normal's tail to one of 1e-290.
_DEEPEST_ROOT, FARTHEST = 12.5, 36.4
_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


def _fitted(
    function: Callable[[Floats], Floats], low: float, high: float, shift: float, degree: int
) -> tuple[float, float, tuple[float, ...]]:
    """a, b and a polynomial in a / (x + shift) + b, which runs from -1 to 1 as x falls."""
    ends = 1 / (high + shift), 1 / (low + shift)
    series = Chebyshev.interpolate(lambda t: function(1 / t - shift), degree, ends)
    offset, scale = series.mapparms()
    return float(scale), float(offset), tuple(chebyshev.cheb2poly(series.coef).tolist())


_ATANH = tuple(2 / (2 * n + 1) for n in range(9))
_EXP = tuple(1 / math.factorial(n) for n in range(12))
# What the quantile lacks of r = sqrt(-2 log p), and the tail over exp(-x² / 2).
_QUANTILE_SHIFT, _TAIL_SHIFT = 3.0, 5.0
_QUANTILE = _fitted(
    lambda r: r + ndtri_exp(-r * r / 2), math.sqrt(2 * _LOG_2), _DEEPEST_ROOT, _QUANTILE_SHIFT, 18
)
_TAIL = _fitted(lambda x: erfcx(x / _ROOT_2) / 2, 0, FARTHEST, _TAIL_SHIFT, 17)
_QUANTILE_SCALE, _QUANTILE_OFFSET, _QUANTILE_TERMS = _QUANTILE
_TAIL_SCALE, _TAIL_OFFSET, _TAIL_TERMS = _TAIL


@inlined
def log(x: Lanes) -> Lanes:
    """For numbers from 1e-300 to 1e300."""
    exponent = binary_exponent(x * _ROOT_2)
    near_one = x * two_to(0.0 - exponent)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return exponent * _LOG_2 + ratio * polynomial(ratio * ratio, _ATANH)


@inlined
def exp(x: Lanes) -> Lanes:
    """For numbers from -708 to 708."""
    exponent = nearest_whole(x * (1 / _LOG_2))
    return two_to(exponent) * polynomial(x - exponent * _LOG_2, _EXP)


@inlined
def _size(x: Lanes) -> Lanes:
    size = maximum(x, 0.0 - x)
    return where_above(size, FARTHEST, FARTHEST, size)


@inlined
def bell(x: Lanes) -> Lanes:
    """exp(-x² / 2), with x taken no farther from 0 than `FARTHEST`."""
    return exp(-0.5 * _size(x) * _size(x))


@inlined
def tail_over_bell(x: Lanes) -> Lanes:
    """The chance that a standard normal lies beyond x, on the side away from 0, over `bell`."""
    return polynomial(_TAIL_SCALE / (_size(x) + _TAIL_SHIFT) + _TAIL_OFFSET, _TAIL_TERMS)


@inlined
def normal_depth(below: Lanes, above: Lanes) -> Lanes:
    """For the point with these chances on its two sides: ±sqrt(-2 log p), for the smaller one."""
    depth = square_root(-2.0 * log(where_above(below, above, above, below)))
    return where_above(below, above, depth, 0.0 - depth)


@inlined
def at_depth(depth: Lanes) -> Lanes:
    """That point: a quantile of the standard normal."""
    size = maximum(depth, 0.0 - depth)
    mapped = _QUANTILE_SCALE / (size + _QUANTILE_SHIFT) + _QUANTILE_OFFSET
    size -= polynomial(mapped, _QUANTILE_TERMS)
    return where_above(depth, 0.0, size, 0.0 - size)
