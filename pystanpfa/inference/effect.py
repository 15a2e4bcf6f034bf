"""Which factors are in effect. It is decided before any aligning, which flatters noise."""

import numpy as np

from ..base.arrays import Floats
from ..data import Data
from ..model import Model
from ..model.identification import Identification
from .counting.in_draws import is_counted, n_in_effect
from .diagnostics import hpd
from .draws import RawDraws
from .switching import Pairs, mixing_groups

# The mean over the sd of |x|, for a normal x whose 95% interval just reaches zero.
CLEAR_SDS = 2.06
# At this agreement between draws, a factor's typical loading is two sds from zero.
WELL_IDENTIFIED = 0.8
_MOST_DRAWS = 400
_MOST_VECTORS = 800
_FEWEST_DRAWS = 16
_TRAITS_AT_ONCE = 8


def in_effect(data: Data, model: Model, draws: RawDraws, switching: Pairs) -> tuple[int, ...]:
    """Their numbers, from 1."""
    if not is_counted(model):
        return _clear_or_mixing(data, model, draws, switching)
    # Factors that rotate freely are sorted by their scales already.
    loadings = draws.values["loadings"]
    order = np.argsort(-np.einsum("cdkj,cdkj->k", loadings, loadings), kind="stable")
    return tuple(sorted(int(k) + 1 for k in order[: n_in_effect(data, model, draws)]))


def _clear_or_mixing(
    data: Data, model: Model, draws: RawDraws, switching: Pairs
) -> tuple[int, ...]:
    """The factors with a clear loading, and those that lack one only because they mix."""
    loadings = draws.values["loadings"]
    found = {k + 1 for k in range(loadings.shape[2]) if has_a_clear_loading(loadings[:, :, k])}
    free = Identification(data, model).groups
    for group in mixing_groups(switching):
        if not found.issuperset(group):
            factors = next(
                [k for k in factors if k < group[-1]] for factors in free if group[0] - 1 in factors
            )
            count = _n_determined(_some_draws(data, model, draws, factors))
            found |= {k + 1 for k in factors[:count]}
    return tuple(sorted(found))


def has_a_clear_loading(factor: Floats) -> bool:
    """Whether one of (chain, draw, trait) has a 95% interval that excludes zero."""
    count = factor.shape[0] * factor.shape[1]
    # An interval that excludes zero holds over 95% of the draws, so most traits need no sorting.
    positive = sum((chain > 0).sum(axis=0, dtype=np.int32) for chain in factor)
    one_sided = np.maximum(positive, count - positive)
    likely = np.argsort(-one_sided)[: (one_sided >= int(0.95 * count)).sum()]
    blocks = (likely[at : at + _TRAITS_AT_ONCE] for at in range(0, len(likely), _TRAITS_AT_ONCE))
    return any(_any_clear(factor[:, :, block].reshape(count, -1)) for block in blocks)


def _any_clear(draws: Floats) -> bool:
    lower, upper = hpd(draws)
    sd = draws.std(axis=0, ddof=min(len(draws) - 1, 1))
    # To fix a factor's sign, one of its loadings is made positive in every draw, even if it is
    # only noise. That loading counts if its interval would have excluded zero without this.
    only_folded = (draws > 0).all(axis=0) & (draws.mean(axis=0) < CLEAR_SDS * sd)
    return bool((((lower > 0) | (upper < 0)) & ~only_folded).any())


def _some_draws(data: Data, model: Model, draws: RawDraws, factors: list[int]) -> Floats:
    """(draw, factor, trait) for the traits that are free, each in sds of what the factors leave."""
    count = _MOST_DRAWS if data.n_traits <= _MOST_VECTORS else _MOST_VECTORS // len(factors)
    positions = draws.thinned(np.arange(draws.n_draws), max(count, _FEWEST_DRAWS), model)
    left = 1 / draws.values["precision"][:, positions]
    if "own_sd" in draws.values:
        left += draws.values["own_sd"][:, positions] ** 2
    loadings = np.concatenate(draws.values["loadings"][:, positions][:, :, factors])
    return (loadings / np.sqrt(left.mean(axis=(0, 1))))[:, :, model.free_loadings(data)[factors[0]]]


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
