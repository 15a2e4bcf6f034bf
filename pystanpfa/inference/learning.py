"""How many factors to give a fit whose number is learned, where traits are many.

The count is raised while the table's contrasts have correlation left over. It needs no sampling,
so it does not depend on the seed. It may be too high, since surplus factors only cost time.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..data import Data
from ..model import Model
from ..model import factor_counts as counts
from .counting.broad import broad_factors
from .counting.contrasts import Contrasts, table_contrasts
from .counting.pairs import separate_pairs
from .execution import single_threaded_blas

_CHANCE = 0.05
# Beyond the edge of a Wigner matrix's eigenvalues. Chance passes it in under 5% of cases.
_NOISY_MARGIN = 1.5


def with_learned_factors(data: Data, model: Model) -> Model:
    """The model with enough factors, and enough of noise unless those were given.

    Its own `n_factors` does not matter. Of a sample of trees, only the first is used.
    """
    if not model.learns_factors:
        return model
    if counts.allows_any_covariance(data):
        return replace(model, n_factors=counts.first_factors(data))
    most = counts.most_factors(data)
    with single_threaded_blas():
        contrasts = table_contrasts(data.with_covariates(model.use_covariates), data.tree)
        weights = broad_factors(contrasts.values, _CHANCE, most - counts.SPARE_FACTORS)
        needed = max(len(weights), len(list(separate_pairs(contrasts, _CHANCE))))
    size = int(np.clip(needed + counts.SPARE_FACTORS, counts.FIRST_FACTORS, most))
    model = replace(model, n_factors=size)
    if not model.shared_noise or model.noise_factors is not None:
        return model
    of_noise = min(_n_noisy(contrasts, weights) + 1, counts.MOST_NOISE_FACTORS)
    if of_noise <= counts.FIRST_NOISE_FACTORS:
        return model
    return replace(model, noise_factors=of_noise)


def _n_noisy(contrasts: Contrasts, weights: Floats) -> int:
    """In how many directions these factors vary most in the contrasts that are mostly noise."""
    # Where little is inherited, the contrasts hardly differ in their share of noise.
    if not len(weights) or contrasts.noisiness.mean() > 0.5:
        return len(weights)
    scores = np.linalg.qr(contrasts.values @ weights.T)[0]
    ranks = contrasts.noisiness.argsort(kind="stable").argsort()
    tilt = (ranks - ranks.mean()) / max(ranks.std(), 1.0)
    trends = np.linalg.eigvalsh(np.sqrt(len(tilt)) * (scores.T * tilt) @ scores)
    return int((trends > 2 * np.sqrt(len(weights)) + _NOISY_MARGIN).sum())
