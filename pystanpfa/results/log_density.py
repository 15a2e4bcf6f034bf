"""The whole log-likelihood and the log posterior of a fit's draws."""

import numpy as np

from ..base.arrays import Floats, Ints
from ..inference.draws import RawDraws
from ..model.likelihood import Likelihood, integrated_cost
from ..storage.record import Record
from .conditionals import thinned
from .log_rate_prior import log_rate_prior
from .sequence_density import recorded_log_density

# The nanoseconds that `lp` may take when no one has asked for it.
_UNASKED_TIME = 1e10


def whole_log_likelihood(record: Record, positions: Ints) -> Floats:
    """(chain, position), with all that evolves integrated out. Liabilities count as data.

    It is given the branches' rates, where those vary.
    """
    raw = record.draws
    likelihood = Likelihood(record.data, record.model)
    found = np.empty((raw.n_chains, len(positions)))
    for chain, index in np.ndindex(found.shape):
        position = int(positions[index])
        if _needs_latent(raw) or raw.branches:
            draw = raw.at(chain, position)
        else:
            draw = raw.parameters_at(chain, position)
        found[chain, index] = likelihood.integrated(draw)
    return found


def log_posterior(record: Record, positions: Ints, at_any_cost: bool) -> Floats:
    """(chain, position): the log prior plus the log-likelihood.

    It is NaN at draws that did not keep their liabilities or rates and, unless `at_any_cost`, at as
    many as it takes to be quick.
    """
    data = record.data
    model = record.model
    raw = record.draws
    usable = np.intersect1d(positions, raw.latent_draws) if _needs_latent(raw) else positions
    if not at_any_cost:
        passes = data.n_taxa * (model.n_factors + 2) ** 2 * (30 + data.n_traits)
        cost = 1e5 + (integrated_cost(data, model) or passes)
        usable = thinned(record, usable, int(_UNASKED_TIME / cost) + 1)
    prior = model.log_prior(data, {name: x[:, usable] for name, x in raw.values.items()})
    prior |= log_rate_prior(record, usable)
    recorded = recorded_log_density(record, positions)
    found = np.full((raw.n_chains, len(positions)), np.nan)
    found[:, np.isin(positions, usable)] = sum(prior.values()) + whole_log_likelihood(
        record, usable
    )
    return found + recorded


def _needs_latent(raw: RawDraws) -> bool:
    return bool(raw.liabilities.size) or raw.log_rates is not None
