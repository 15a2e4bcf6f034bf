"""The fewest factors that leave no more correlation among all traits together than chance gives."""

import numpy as np

from ...base.arrays import Floats
from .chance import eigenvalue_by_chance, leading_axes
from .contrasts import even_rows, unit_columns

_LEAST_OWN_SHARE = 1e-3
_MOST_STEPS = 40
_SETTLED = 0.01


def broad_factors(rows: Floats, chance: float, most: int, n_rows: float | None = None) -> Floats:
    """The weights (factor, trait) that measure each, for the correlations rows' rows.

    Each number of factors is fitted by maximum likelihood. It suffices if the next eigenvalue, in
    units of what the factors leave, is one that independent rows could give.

    Args:
        n_rows: How many independent rows these are worth, if they are not such rows themselves.
    """
    n_traits = rows.shape[1]
    own = np.ones(n_traits)
    for count in range(most + 1):
        own = _own_shares(rows, own, count)
        values, axes = leading_axes(rows / np.sqrt(own), count + 1)
        if count == most or count == len(values):
            break
        limit = eigenvalue_by_chance((n_rows or len(rows)) - count, n_traits - count, chance)
        largest = values[count]
        if n_rows is None and count:
            largest = min(largest, _largest_in_even_rows(rows / np.sqrt(own), axes[:count]))
        if largest <= limit:
            break
    return axes[:count] / np.sqrt(own)


def _largest_in_even_rows(rows: Floats, axes: Floats) -> float:
    """Rows of one length leave residuals of uneven lengths, which would pass for a factor."""
    directions = unit_columns(axes.T)
    left = even_rows(rows - rows @ directions @ directions.T)
    return float(leading_axes(unit_columns(left), 1)[0][0])


def _own_shares(rows: Floats, own: Floats, count: int) -> Floats:
    """What this many factors leave of each trait's variance, from a first guess."""
    for _ in range(_MOST_STEPS if count else 0):
        values, axes = leading_axes(rows / np.sqrt(own), count)
        shared = own * (np.maximum(1 - 1 / np.maximum(values, 1e-300), 0) @ axes**2)
        before = own
        own = np.maximum(1 - shared, _LEAST_OWN_SHARE)
        if np.abs(np.log(own / before)).max() < _SETTLED:
            break
    return own
