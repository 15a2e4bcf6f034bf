"""What chance alone gives to the correlations of independent traits."""

import numpy as np
from scipy.special import gammaincc, gammainccinv, ndtr

from ...base.arrays import Floats

# A shifted gamma distribution with the first three moments of Tracy and Widom's (Chiani 2014).
_SHAPE = 46.446
_SCALE = 0.186054
_SHIFT = 9.84801


def eigenvalue_by_chance(n_rows: float, n_traits: int, chance: float) -> float:
    """What the largest eigenvalue of the correlations exceeds with at most this chance."""
    center, scale = _edge(n_rows, n_traits)
    return float(center + scale * (gammainccinv(_SHAPE, chance) * _SCALE - _SHIFT))


def chance_of_eigenvalue(value: float, n_rows: float, n_traits: int) -> float:
    center, scale = _edge(n_rows, n_traits)
    return float(gammaincc(_SHAPE, max((value - center) / scale + _SHIFT, 0) / _SCALE))


def chance_of_pair(score: float, n_traits: int) -> float:
    """At most, that any pair of traits has a standard normal score so far from 0."""
    return min(float(n_traits * (n_traits - 1) * ndtr(-abs(score))), 1.0)


def leading_axes(rows: Floats, count: int) -> tuple[Floats, Floats]:
    """The largest eigenvalues of rows' rows, and their vectors (axis, column) of that square."""
    is_tall = len(rows) > rows.shape[1]
    values, vectors = np.linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T)
    values = np.maximum(values[::-1][:count], 0)
    vectors = vectors[:, ::-1][:, :count].T
    return values, np.sqrt(values)[:, None] * vectors if is_tall else vectors @ rows


def _edge(n_rows: float, n_traits: int) -> tuple[float, float]:
    """Johnstone's centre and scale, which are for covariances. Correlations spread less."""
    rows = np.sqrt(max(n_rows, 1) - 0.5)
    traits = np.sqrt(max(n_traits, 1) - 0.5)
    scale = (rows + traits) * (1 / rows + 1 / traits) ** (1 / 3)
    return (rows + traits) ** 2 / max(n_rows, 1), scale / max(n_rows, 1)
