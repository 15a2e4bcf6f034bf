"""How many factors a fit shows, whatever their rotation. It is the larger of two counts.

Broad factors are counted in the draws of the evolutionary correlations. But the loadings' prior
pulls a correlation that only two traits have far towards zero, so such pairs are looked for in the
data, and the draws only say whether they are inherited.
"""

import numpy as np

from ...base.arrays import Floats, Ints
from ...data import Data
from ...model import Model
from ..draws import RawDraws
from .broad import broad_factors
from .chance import eigenvalue_by_chance, leading_axes
from .contrasts import table_contrasts
from .covariances import some_traits, tip_covariances
from .pairs import MOST_TRAITS, Pair, separate_pairs

# The chance that either count, taken alone, is too high.
FALSE_FACTOR = 0.05
_MOST_DRAWS = 400
_MOST_VECTORS = 400
# With more traits, the draws tell each one's own variance well, and it need not be fitted anew.
_MOST_TRAITS_TO_REFIT = 40
# So that correlations below about 0.1 make no factor, however many taxa show them.
_MOST_ROWS = 1000
# Successive draws are worth less than independent ones.
_DRAWS_FOR_ONE = 3


def is_counted(model: Model) -> bool:
    """Whether its factors in effect are counted here, and not told by their loadings' intervals."""
    return model.has_part_of_full


def n_in_effect(data: Data, model: Model, draws: RawDraws) -> int:
    if not model.n_factors or data.n_traits < 2:
        return 0
    positions = draws.thinned(np.arange(draws.n_draws), _MOST_DRAWS, model)
    count = _n_broad(data, model, draws, positions)
    if count < model.n_factors and data.n_traits <= MOST_TRAITS:
        pairs = _pairs(data, draws)
        count = max(count, sum(_is_inherited(x, data, model, draws, positions) for x in pairs))
    return min(count, model.n_factors)


def _n_broad(data: Data, model: Model, draws: RawDraws, positions: Ints) -> int:
    some = tip_covariances(data, model, draws, positions, some_traits(data)).evolution
    n_rows = _worth_in_rows(some)
    if data.n_traits > _MOST_TRAITS_TO_REFIT:
        n_rows = min(n_rows, data.observed.sum() / data.n_traits - 1)
        return _n_above_chance(data, model, draws, n_rows)
    every = tip_covariances(data, model, draws, positions, np.arange(data.n_traits))
    values, vectors = np.linalg.eigh(_correlations(every.evolution).mean(axis=0))
    rows = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    most = min(model.n_factors, data.n_traits - 1)
    return len(broad_factors(rows, FALSE_FACTOR, most, n_rows))


def _correlations(covariances: Floats) -> Floats:
    sds = np.sqrt(np.einsum("djj->dj", covariances))
    return covariances / sds[:, :, None] / sds[:, None, :]


def _worth_in_rows(covariances: Floats) -> float:
    """The number of independent taxa that would give correlations as exact as these draws do."""
    first, second = np.triu_indices(covariances.shape[1], 1)
    scores = np.arctanh(np.clip(_correlations(covariances)[:, first, second], -0.9999, 0.9999))
    if len(scores) <= _DRAWS_FOR_ONE:
        return 1.0
    variance = scores.var(axis=0, ddof=1).mean() * (1 + _DRAWS_FOR_ONE / len(scores))
    return float(1 / max(variance, 1 / _MOST_ROWS))


def _n_above_chance(data: Data, model: Model, draws: RawDraws, n_rows: float) -> int:
    """Of the eigenvalues of the mean covariance, in units of each trait's own evolution."""
    size = model.n_factors
    positions = draws.thinned(np.arange(draws.n_draws), max(_MOST_VECTORS // size, 16), model)
    loadings = draws.values["loadings"][:, positions].reshape(-1, data.n_traits)
    own = (draws.values["own_sd"][:, positions] ** 2).mean(axis=(0, 1))
    values = 1 + leading_axes(loadings / np.sqrt(own * len(loadings) / size), size)[0]
    for count, value in enumerate(values):
        if value <= eigenvalue_by_chance(n_rows - count, data.n_traits - count, FALSE_FACTOR):
            return count
    return size


def _pairs(data: Data, draws: RawDraws) -> list[Pair]:
    """On the tree of the first whole draw, with the branches' mean log rates if they vary."""
    trees = draws.values.get("tree", np.zeros((draws.n_chains, draws.n_draws), dtype=int))
    if draws.log_rates is None:
        # Where the tree is inferred, the draws' indices are not those of these data's trees.
        return list(separate_pairs(table_contrasts(data, data.tree), FALSE_FACTOR))
    kept = trees[:, draws.latent_draws]
    tree = data.trees[kept[0, 0]]
    rates = np.exp(draws.log_rates[kept == kept[0, 0]].mean(axis=0))[: tree.n_nodes]
    return list(separate_pairs(table_contrasts(data, tree, rates), FALSE_FACTOR))


def _is_inherited(pair: Pair, data: Data, model: Model, draws: RawDraws, positions: Ints) -> bool:
    """Whether, in most draws, evolution gives the two more of their covariance than noise does."""
    parts = tip_covariances(data, model, draws, positions, np.array([pair.first, pair.second]))
    evolution = pair.sign * parts.evolution[:, 0, 1]
    noise = pair.sign * parts.noise[:, 0, 1]
    return bool((evolution > np.maximum(noise, 0)).mean() > 0.5)
