"""Draws from the one-dimensional conditionals that the moves meet.

Those that every first fit needs use only uniform draws, since Numba is slow to compile the others.
"""

import math

import numpy as np

from ...likelihood.compiled import helper, kernel


@kernel
def truncated_normal(lower: float, upper: float, rng: np.random.Generator) -> float:
    """A standard normal between two bounds, by rejection from a proposal that suits them."""
    sign = 1.0
    if upper < -lower:
        sign, lower, upper = -1.0, -upper, -lower
    if not lower < upper:
        return sign * lower
    nearest = max(lower, 0.0)
    while True:
        if (upper - lower) * (1 + nearest) < 1.5:
            x = lower + (upper - lower) * rng.random()
            accept = 2 * rng.standard_exponential() > (x - nearest) * (x + nearest)
        elif lower < 0.3:
            x = rng.standard_normal()
            x = abs(x) if lower >= 0 else x
            accept = lower < x < upper
        else:
            rate = (lower + math.sqrt(lower * lower + 4)) / 2
            x = lower + rng.standard_exponential() / rate
            accept = x < upper and 2 * rng.standard_exponential() > (x - rate) * (x - rate)
        if accept:
            return sign * x


@helper
def stretch(
    power: float, grow: float, shrink: float, least: float, most: float, rng: np.random.Generator
) -> float:
    """One slice-sampling step from a = 1, within bounds, for the density on log a

    a^power exp(-(grow a^2 + shrink / a^2) / 2).

    The square of a is generalised inverse Gaussian.
    """
    level = -0.5 * (grow + shrink) + _log_uniform(rng)
    # The curvature at the mode is the same from any starting point, as the step must be.
    width = 3 / math.sqrt(1 + 2 * math.sqrt(power * power + 4 * grow * shrink))
    left = -width * rng.random()
    right = left + width
    while _stretch_density(left, power, grow, shrink, least, most) > level:
        left -= width
    while _stretch_density(right, power, grow, shrink, least, most) > level:
        right += width
    while right - left > 1e-14:
        u = left + (right - left) * rng.random()
        if _stretch_density(u, power, grow, shrink, least, most) > level:
            return math.exp(u)
        left, right = (u, right) if u < 0 else (left, u)
    return 1.0


@helper
def mirrored_stretch(power: float, grow: float, shrink: float, rng: np.random.Generator) -> float:
    """A Metropolis step for that density, to as far beyond its mode as log a = 0 lies before it."""
    root = math.sqrt(power * power + 4 * grow * shrink)
    by = (power + root) / (2 * grow) if power > 0 else 2 * shrink / (root - power)
    gain = _stretch_density(math.log(by), power, grow, shrink, 0.0, math.inf) + (grow + shrink) / 2
    return by if gain > _log_uniform(rng) else 1.0


@helper
def small_gamma(shape: float, rng: np.random.Generator) -> float:
    """For a shape below 1: an exponential times a Beta(shape, 1 - shape), by Jöhnk's method."""
    while True:
        part, rest = (
            math.exp(_log_uniform(rng) / shape),
            math.exp(_log_uniform(rng) / (1 - shape)),
        )
        if 0 < part + rest <= 1:
            return -_log_uniform(rng) * part / (part + rest)


@helper
def _log_uniform(rng: np.random.Generator) -> float:
    return math.log(1 - rng.random())


@helper
def _stretch_density(
    u: float, power: float, grow: float, shrink: float, least: float, most: float
) -> float:
    a = math.exp(u)
    if not least < a < most:
        return -math.inf
    return power * u - 0.5 * (grow * a * a + shrink / (a * a))


@helper
def angle(cos1: float, sin1: float, cos2: float, sin2: float, rng: np.random.Generator) -> float:
    """One slice-sampling step from x = 0, on the circle, for the log density

    cos1 cos(x) + sin1 sin(x) + cos2 cos(2 x) + sin2 sin(2 x).
    """
    level = cos1 + cos2 + _log_uniform(rng)
    left = -2 * math.pi * rng.random()
    right = left + 2 * math.pi
    while right - left > 1e-14:
        x = left + (right - left) * rng.random()
        c, s = math.cos(x), math.sin(x)
        if cos1 * c + sin1 * s + cos2 * (c * c - s * s) + sin2 * 2 * s * c > level:
            return x
        left, right = (x, right) if x < 0 else (left, x)
    return 0.0
