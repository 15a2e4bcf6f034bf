"""The correlations as matrices, and an order in which alike traits lie together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.arrays import Bools, Floats
from ..model.terms.own_evolution.term import own_variance
from ..results.conditionals import thinned
from ..results.posterior import Posterior
from ..results.trait_variances import noise_parts
from . import estimates

# With more there is no room to mark a pair, so no intervals are needed.
MOST_MARKED_TRAITS = 60
_DRAWS_OF_MANY_TRAITS = 200
# The best of the orders that a clustering allows takes cubic time.
_MOST_TRAITS_FOR_BEST_ORDER = 300


class Matrix(NamedTuple):
    """Posterior means, NaN on the diagonal, and the pairs whose 95% interval excludes zero."""

    mean: Floats
    is_clear: Bools


def correlation_matrix(fit: Posterior, traits: Sequence[int], *, of_noise: bool = False) -> Matrix:
    """Those of the traits at these positions: in evolution, or in the noise."""
    if len(traits) <= MOST_MARKED_TRAITS:
        names = [fit.data.trait_names[j] for j in traits]
        table = fit.noise_correlations(names) if of_noise else fit.correlations(names)
        return _from_table(table, names)
    record = fit._record
    positions = thinned(record, np.arange(record.draws.n_draws), _DRAWS_OF_MANY_TRAITS)
    if of_noise:
        loadings, unshared = noise_parts(record, positions)
    else:
        loadings = record.flat("loadings", positions)
        unshared = own_variance(record, positions)
    with np.errstate(invalid="ignore"):  # A trait that loads on nothing has no correlations.
        unit = loadings / np.sqrt((loadings**2).sum(axis=1) + unshared)[:, None]
    # One product sums over the factors and the draws.
    stacked = unit[..., traits].reshape(-1, len(traits))
    mean = stacked.T @ stacked / len(unit)
    np.fill_diagonal(mean, np.nan)
    return Matrix(mean, np.zeros(mean.shape, dtype=bool))


def _from_table(table: pd.DataFrame, names: Sequence[str]) -> Matrix:
    half = estimates.as_matrices(table, ("trait", names), ("other", names))
    is_clear = (half["lower"] > 0) | (half["upper"] < 0)
    return Matrix(np.fmax(half["mean"], half["mean"].T), is_clear | is_clear.T)


def by_likeness(mean: Floats) -> list[int]:
    """The order of the leaves of an average-linkage clustering on 1 less the correlation."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    distances = 1 - np.nan_to_num(mean[np.triu_indices(len(mean), 1)]).clip(-1, 1)
    is_small = len(mean) <= _MOST_TRAITS_FOR_BEST_ORDER
    return list(leaves_list(linkage(distances, "average", optimal_ordering=is_small)))
