"""Factors that show in a single pair of traits. A search for broad factors is weak against them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ...base.arrays import Floats
from .chance import chance_of_pair
from .contrasts import Contrasts

# With more traits the search costs too much, and one pair is no longer worth a factor.
MOST_TRAITS = 100
# Earlier factors are removed only roughly, so a pair must keep this share of its correlation.
_LEAST_KEPT = 0.7
# Weaker correlations make no factor, however many taxa show them.
_LEAST_CORRELATION = 0.1
# Removing a factor adds error, so it is done only if other traits load on it at this level.
_OTHERS_LOAD = 0.02


class Pair(NamedTuple):
    first: int
    second: int
    sign: float


def separate_pairs(contrasts: Contrasts, chance: float) -> Iterator[Pair]:
    """Correlated pairs, each of which needs a factor beyond those of the pairs before it.

    This is Gaussian elimination on the correlations with pivots off the diagonal, so no trait's
    own variance enters. With k factors it ends after k steps, and goes on with at most `chance`.
    """
    size = contrasts.values.shape[1]
    if size > MOST_TRAITS:
        return
    raw = contrasts.values.T @ contrasts.values
    sds = np.sqrt(np.maximum(contrasts.variances(), 1e-300))
    # What is left of the traits, as combinations of them, in the rows and in the columns.
    rows = np.eye(size)
    columns = np.eye(size)
    is_open = ~np.eye(size, dtype=bool)
    for n_left in range(size, 1, -2):
        left = rows @ raw @ columns.T
        lengths = [np.einsum("ij,ij->i", each @ raw, each) for each in (rows, columns)]
        correlations = np.abs(left) / np.sqrt(np.maximum(np.outer(*lengths), 1e-20))
        counts = (left * raw > _LEAST_KEPT * raw**2) & (correlations > _LEAST_CORRELATION)
        scores = np.where(is_open & counts, correlations / sds, 0.0)
        scores = np.minimum(scores, scores.T)
        first, second = map(int, np.unravel_index(scores.argmax(), scores.shape))
        if chance_of_pair(scores[first, second], n_left) >= chance:
            return
        pair = Pair(first, second, float(np.sign(raw[first, second])))
        yield pair
        is_open[[first, second]] = False
        is_open[:, [first, second]] = False
        others = is_open.any(axis=1)
        if others.any() and _others_load(raw[others], sds[others], pair, raw[first, second]):
            rows = rows - np.outer(left[:, second] / left[first, second], rows[first])
            columns = columns - np.outer(left[first] / left[first, second], columns[second])


def _others_load(correlations: Floats, sds: Floats, pair: Pair, within: float) -> bool:
    """Whether these traits (other, trait) are correlated with the pair's sum."""
    first, second, sign = pair
    sums = correlations[:, first] + sign * correlations[:, second]
    variances = (sds[:, first] ** 2 + sds[:, second] ** 2) * (1 + abs(within))
    return bool(chdtrc(len(sums), (sums**2 / variances).sum()) < _OTHERS_LOAD)
