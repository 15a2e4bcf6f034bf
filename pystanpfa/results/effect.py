"""Which factors are in effect. It is decided before any aligning, which flatters noise."""

import numpy as np

from ..base.arrays import Floats
from ..inference.switching import mixing_groups
from ..inference.verdict import CLEAR_SDS
from ..model.identification import Identification
from ..model.terms.own_evolution.term import own_variance
from ..storage.record import Record, end_to_end
from .conditionals import USUAL_DRAWS, thinned
from .estimates import of_draws

# At this agreement between draws, a factor's typical loading is two sds from zero.
WELL_IDENTIFIED = 0.8
_MOST_VECTORS = 800
_FEWEST_DRAWS = 16
_TRAITS_AT_ONCE = 8


def factors_in_effect(record: Record) -> tuple[int, ...]:
    """The factors with a clear loading, and those that lack one only because they mix."""
    loadings = record.reported["loadings"]
    found = {k + 1 for k in range(loadings.shape[2]) if _has_a_clear_loading(loadings[:, :, k])}
    free = Identification(record.data, record.model).groups
    for group in mixing_groups(record.switching):
        if not found.issuperset(group):
            factors = next(
                [k for k in factors if k < group[-1]] for factors in free if group[0] - 1 in factors
            )
            found |= {k + 1 for k in factors[: _n_determined(_some_draws(record, factors))]}
    return tuple(sorted(found))


def _has_a_clear_loading(factor: Floats) -> bool:
    """Whether one of (chain, draw, trait) has a 95% interval that excludes zero."""
    count = factor.shape[0] * factor.shape[1]
    # An interval that excludes zero holds over 95% of the draws, so most traits need no sorting.
    positive = sum((chain > 0).sum(axis=0, dtype=np.int32) for chain in factor)
    one_sided = np.maximum(positive, count - positive)
    likely = np.argsort(-one_sided)[: (one_sided >= int(0.95 * count)).sum()]
    blocks = (likely[at : at + _TRAITS_AT_ONCE] for at in range(0, len(likely), _TRAITS_AT_ONCE))
    return any(_any_clear(end_to_end(factor[:, :, block])) for block in blocks)


def _any_clear(draws: Floats) -> bool:
    found = of_draws(draws, signs=True)
    # To fix a factor's sign, one of its loadings is made positive in every draw, even if it is
    # only noise. That loading counts if its interval would have excluded zero without this.
    only_folded = (found["p_positive"] == 1) & (found["mean"] < CLEAR_SDS * found["sd"])
    return bool((((found["lower"] > 0) | (found["upper"] < 0)) & ~only_folded).any())


def _some_draws(record: Record, factors: list[int]) -> Floats:
    """(draw, factor, trait) for the traits that are free, each in sds of what the factors leave."""
    data = record.data
    count = USUAL_DRAWS if data.n_traits <= _MOST_VECTORS else _MOST_VECTORS // len(factors)
    positions = thinned(record, np.arange(record.draws.n_draws), max(count, _FEWEST_DRAWS))
    left = 1 / record.flat("precision", positions) + own_variance(record, positions)
    loadings = record.flat("loadings", positions)[:, factors] / np.sqrt(left.mean(axis=0))
    return loadings[:, :, record.model.free_loadings(data)[factors[0]]]


def _n_determined(loadings: Floats) -> int:
    """How many directions among the traits lie, in every draw, close to the span of its factors.

    No rotation changes that span. The eigenvalues of its mean projection are the mean squared
    cosines between it and fixed directions, which by chance alone are factors over traits.
    """
    count, size, n_traits = loadings.shape
    if size >= n_traits or count < _FEWEST_DRAWS:
        return 0
    axes = np.linalg.qr(loadings.swapaxes(1, 2))[0].swapaxes(1, 2).reshape(-1, n_traits)
    squares = np.linalg.eigvalsh(axes.T @ axes if n_traits < len(axes) else axes @ axes.T) / count
    chance = size / n_traits + 1 / count
    return min(int((squares - chance > WELL_IDENTIFIED * abs(1 - chance)).sum()), size)
