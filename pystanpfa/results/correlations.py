"""The correlations between traits: in evolution, in the noise, and within taxa."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..errors import InputError, unknown_name
from ..model.terms.own_evolution.term import own_variance
from ..storage.record import Record
from .conditionals import thinned
from .estimates import BLOCK, joined, of_draws
from .latent import names_at
from .trait_variances import noise_parts

_MOST_NUMBERS = 20_000_000
_FEWEST_DRAWS = 400

# For positions in each chain, the L (draw, factor, trait) and v (draw, trait) of L'L + diag(v).
_Covariance = Callable[[Ints], tuple[Floats, Floats]]


def evolutionary_table(record: Record, traits: Sequence[str] | None, prob: float) -> pd.DataFrame:
    """All the factors count, whether or not they are in effect."""

    def covariance(positions: Ints) -> tuple[Floats, Floats]:
        return record.flat("loadings", positions), own_variance(record, positions)

    return _table(record, traits, covariance, prob)


def noise_table(record: Record, traits: Sequence[str] | None, prob: float) -> pd.DataFrame:
    if not record.model.shared_noise and not record.form.n_tip_factors:
        raise InputError(
            "this fit takes each trait's noise to be independent, so the noise has no "
            'correlations. Fit the full model (model="full", or --model full), or add shared '
            "noise to the mixed one (shared_noise=True, or --shared-noise)."
        )
    return _table(record, traits, lambda positions: noise_parts(record, positions), prob)


def within_table(record: Record, traits: Sequence[str], prob: float) -> pd.DataFrame:
    def covariance(positions: Ints) -> tuple[Floats, Floats]:
        return record.flat("within_loadings", positions), record.flat("within_sd", positions) ** 2

    return _table(record, traits, covariance, prob)


def _table(
    record: Record, traits: Sequence[str] | None, covariance: _Covariance, prob: float
) -> pd.DataFrame:
    all_names = record.data.trait_names
    names = list(all_names if traits is None else dict.fromkeys(traits))
    column = {name: j for j, name in enumerate(all_names)}
    for name in names:
        if name not in column:
            raise unknown_name("trait", name, all_names)
    first, second = np.triu_indices(len(names), 1)
    n_draws = max(_MOST_NUMBERS // max(len(first), 1), _FEWEST_DRAWS)
    positions = thinned(record, np.arange(record.draws.n_draws), n_draws)
    chosen = [column[name] for name in names]
    loadings, unshared = (part[..., chosen] for part in covariance(positions))
    variance = (loadings**2).sum(axis=1) + unshared
    with np.errstate(invalid="ignore"):  # A trait that loads on nothing has no correlations.
        unit = np.ascontiguousarray((loadings / np.sqrt(variance)[:, None]).T)
    blocks = []
    step = max(BLOCK // len(loadings), 1)
    for start in range(0, max(len(first), 1), step):
        pairs = slice(start, start + step)
        cosines = np.einsum("pkd,pkd->pd", unit[first[pairs]], unit[second[pairs]])
        blocks.append(of_draws(cosines.clip(-1, 1).T, signs=True, prob=prob))
    labels = {"trait": names_at(names, first), "other": names_at(names, second)}
    return pd.DataFrame(labels | joined(blocks))
