"""Means, sds and intervals: of draws, and of equal mixtures of normals."""

import math
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from ..base.arrays import Floats
from ..errors import InputError
from ..inference.diagnostics import hpd
from ..likelihood.mixtures import share_and_height

Columns: TypeAlias = dict[str, Floats]

# The probability that an interval holds, unless a table is asked for another.
PROB = 0.95
# Numbers worked on at once: few enough for the cache, whatever the size of the fit.
BLOCK = 250_000
# A last Newton step of this many sds leaves an error of about its square.
_LAST_STEP = 0.03
_MOST_STEPS = 60


def checked_prob(prob: object) -> float:
    """A user's `prob`. Call it before any costly work."""
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise InputError(
            f"prob (--prob) is {prob!r}, but it is the probability that an interval holds. Give a "
            "number between 0 and 1, such as 0.9."
        )
    return float(prob)


def tail_of(prob: float) -> float:
    """What an equal-tailed interval leaves out on each side."""
    return round((1 - prob) / 2, 15) or (1 - prob) / 2


def of_draws(draws: Floats, *, signs: bool = False, prob: float = PROB) -> Columns:
    """Summarise (draw, ...) as flat columns, with highest-density intervals."""
    flat = draws.reshape(len(draws), math.prod(draws.shape[1:]))
    width = max(BLOCK // len(flat), 1)
    parts = []
    for start in range(0, max(flat.shape[1], 1), width):
        block = np.ascontiguousarray(flat[:, start : start + width].T, dtype=np.float64)
        lower, upper = hpd(block, 1, prob) if len(block) else (np.empty(0), np.empty(0))
        sd = block.std(axis=1, ddof=min(len(flat) - 1, 1))
        part = {"mean": block.mean(axis=1), "sd": sd, "lower": lower, "upper": upper}
        if signs:
            has_sign = (np.abs(block) > 0).any(axis=1)
            part["p_positive"] = np.where(has_sign, (block > 0).mean(axis=1), np.nan)
        parts.append(part)
    return joined(parts)


def joined(parts: list[Columns]) -> Columns:
    """Columns end to end."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def of_normals(
    mean: Floats, variance: Floats, *, median: bool = False, prob: float = PROB
) -> Columns:
    """Summarise mixtures, each a column of (draw, quantity), with equal-tailed intervals."""
    center = mean.mean(axis=0)
    offset = mean - center
    spread = np.sqrt((variance + offset**2).mean(axis=0))
    unit = np.where(spread > 0, spread, 1.0)
    offset /= unit
    sd = np.maximum(np.sqrt(variance) / unit, 1e-12)
    return {
        "mean": center,
        "sd": spread,
        "lower": center + spread * _quantile(offset, sd, tail_of(prob)),
        "upper": center - spread * _quantile(-offset, sd, tail_of(prob)),
    } | ({"median": center + spread * _quantile(offset, sd, 0.5)} if median else {})


def of_lognormals(
    mean: Floats, variance: Floats, *, median: bool = False, prob: float = PROB
) -> Columns:
    """The same for the exponentials of those mixtures."""
    logged = of_normals(mean, variance, median=median, prob=prob)
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.exp(mean + variance / 2)
        sd = np.sqrt((means**2 * np.expm1(variance)).mean(axis=0) + means.var(axis=0))
        return {
            "mean": means.mean(axis=0),
            "sd": np.where(np.isnan(sd), np.inf, sd),
        } | {name: np.exp(x) for name, x in logged.items() if name not in ("mean", "sd")}


def _quantile(mean: Floats, sd: Floats, share: float) -> Floats:
    """The point below which this share lies, of mixtures that have mean 0 and sd 1.

    Newton's method on the probit of the distribution function, which is nearly a straight line,
    so one step is usually enough. Bisection takes over between the humps of a switching label.
    """
    target = ndtri(share)
    own = mean + target * sd
    low = own.min(axis=0)
    high = own.max(axis=0)
    quantile = np.clip(target, low, high)
    left = np.arange(len(quantile))
    for _ in range(_MOST_STEPS):
        x = quantile[left]
        below, height = share_and_height(x, np.ascontiguousarray(mean), np.ascontiguousarray(sd))
        with np.errstate(all="ignore"):
            probit = ndtri(np.minimum(below, 1.0))
            slope = height * np.exp(0.5 * probit**2)
            newton = x + (target - probit) / slope
        low = np.where(probit < target, x, low)
        high = np.where(probit > target, x, high)
        inside = (newton >= low) & (newton <= high)
        quantile[left] = np.where(inside, newton, (low + high) / 2)
        close = inside & (np.maximum(abs(newton - x), abs(target - probit)) < _LAST_STEP)
        again = ~close & (high - low > 1e-6)
        if not again.any():
            break
        left = left[again]
        low = low[again]
        high = high[again]
        mean = mean[:, again]
        sd = sd[:, again]
    return quantile
