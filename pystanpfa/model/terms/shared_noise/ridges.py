"""With one factor fewer than traits, many loadings and sds make up the same covariance.

The data cannot tell them apart, so a move among them needs only the priors. With many taxa those
ridges are too thin and curved for a trajectory to follow.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats
from ....likelihood.compiled import borrowed, helper, inlined, keep_loops_plain, kernel

_STEPS = (0.1, 1.5)


class RidgePrior(NamedTuple):
    """The loadings have the density det(floor I + L L')^(-degrees / 2).

    Each sd has the prior that `TraitPriors` describes for the noise.
    """

    floor: float
    degrees: float
    sd_scale: Floats
    sd_rate: Floats
    sd_power: float
    sd_degrees: float


@kernel
def slide(
    covariance: Floats, variances: Floats, prior: RidgePrior, rng: np.random.Generator
) -> None:
    """Move the traits' unshared `variances`, such that what they leave of it stays singular.

    One trait at a time takes whatever variance that needs, while each of the others moves.
    """
    keep_loops_plain()
    rng = borrowed(rng)
    size = len(variances)
    room = np.empty((size, size))
    tried = np.empty(size)
    for last in range(size):
        for j in range(size):
            tried[j] = variances[j]
        present = _log_density(covariance, tried, last, prior, room)
        if not math.isfinite(present):
            continue
        for j in range(size):
            if j == last:
                continue
            step = _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** rng.random()
            change = 2 * step * rng.standard_normal()
            tried[j] = variances[j] * math.exp(change)
            found = _log_density(covariance, tried, last, prior, room)
            gain = found - present + _log_sd_prior(prior, j, tried[j]) + change
            if gain - _log_sd_prior(prior, j, variances[j]) > -rng.standard_exponential():
                present = found
                variances[last] = tried[last]
                variances[j] = tried[j]
            tried[j] = variances[j]


@inlined
def _log_sd_prior(prior: RidgePrior, j: int, variance: float) -> float:
    """As a density of the variance."""
    spread = 1 + variance / (prior.sd_degrees * prior.sd_scale[j] ** 2)
    total = (prior.sd_power - 1) * math.log(variance) - (prior.sd_degrees + 1) * math.log(spread)
    return total / 2 - prior.sd_rate[j] / variance


@helper
def with_taker(
    covariance: Floats, variances: Floats, last: int, prior: RidgePrior, room: Floats
) -> float:
    """`_log_density`, where that trait was chosen by its share of the null vector's variance."""
    keep_loops_plain()
    total = _log_density(covariance, variances, last, prior, room)
    if not total > -math.inf:
        return total
    size = len(variances)
    # The null vector, by back-substitution, takes the place of the unused first row.
    whole = variances[last]
    for k in range(size - 2, -1, -1):
        entry = room[size - 1, k]
        for i in range(k + 1, size - 1):
            entry += room[i, k] * room[0, i]
        entry /= -room[k, k]
        room[0, k] = entry
        whole += entry * entry * variances[(k + last + 1) % size]
    return total + math.log(variances[last] / whole)


@helper
def _log_density(
    covariance: Floats, variances: Floats, last: int, prior: RidgePrior, room: Floats
) -> float:
    """Set the `last` variance. Returns its log prior and the loadings', with their Jacobian."""
    variances[last] = 0.0
    floored = _eliminate(covariance, variances, prior.floor, last, room)
    left_when_floored = room[-1, -1]
    of_others = _eliminate(covariance, variances, 0.0, last, room)
    variances[last] = room[-1, -1]
    if not (of_others > 0 and variances[last] > 0):
        return -math.inf
    floored *= left_when_floored - variances[last]
    total = -math.log(of_others) - prior.degrees / 2 * math.log(floored)
    return total + _log_sd_prior(prior, last, variances[last])


@helper
def _eliminate(
    covariance: Floats, variances: Floats, added: float, last: int, room: Floats
) -> float:
    """For the covariance less the variances, plus `added`: the determinant without `last`.

    What the other traits leave of that one goes in the last cell of `room`. 0 if they cannot.
    """
    keep_loops_plain()
    size = len(variances)
    for i in range(size):
        j = (i + last + 1) % size
        for k in range(i + 1):
            m = k + last + 1
            room[i, k] = covariance[j, m - size if m >= size else m]
        room[i, i] += added - variances[j]
    determinant = 1.0
    for k in range(size - 1):
        if not room[k, k] > 0:
            return 0.0
        determinant *= room[k, k]
        for i in range(k + 1, size):
            share = room[i, k] / room[k, k]
            for m in range(k + 1, i + 1):
                room[i, m] -= share * room[m, k]
    return determinant
