"""The factors' distribution on the tree, given one draw of the parameters at a time."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.streams import ResultStream
from ..likelihood.conditioning import AnyConditional, condition
from ..likelihood.gaussian import Gaussian
from ..model.likelihood import Likelihood
from ..storage.record import Record, TipFactors

USUAL_DRAWS = 400
# With so many taxa that these limits bind, the parameters hardly vary and few draws are enough.
FEWEST_DRAWS = 40
_MOST_TIP_FACTORS = 12_500_000


def spread_positions(record: Record, n_draws: int) -> Ints:
    """The positions in each chain of about `n_draws` draws in all that can be conditioned on."""
    raw = record.draws
    usable = raw.latent_draws if raw.has_latent else np.arange(raw.n_draws)
    return thinned(record, usable, n_draws)


def thinned(record: Record, positions: Ints, n_draws: int) -> Ints:
    """Evenly spread ones among these positions of each chain, for about `n_draws` in all."""
    return record.draws.thinned(positions, n_draws, record.model)


def affordable_positions(record: Record, numbers_per_draw: int, most_numbers: int) -> Ints:
    """The usual number of draws, or fewer where those would take too much memory."""
    affordable = most_numbers // max(numbers_per_draw, 1)
    return spread_positions(record, max(min(affordable, USUAL_DRAWS), FEWEST_DRAWS))


def gaussians(record: Record, positions: Ints) -> Iterator[Gaussian]:
    """The descriptions of the draws at `spread_positions`, chain by chain."""
    likelihood = Likelihood(record.data, record.model)
    return map(likelihood.gaussian, record.draws.each(positions))


def conditionals(record: Record, positions: Ints) -> Iterator[tuple[Gaussian, AnyConditional]]:
    """Each of those, with the factors and the traits given it."""
    return ((each, condition(each)) for each in gaussians(record, positions))


def draw_tip_factors(record: Record) -> TipFactors:
    """One joint draw of the tips' factors for each of a few hundred draws of the parameters."""
    shape = (record.data.n_taxa, record.model.n_factors)
    positions = affordable_positions(record, shape[0] * shape[1], _MOST_TIP_FACTORS)
    values: Floats = np.empty((record.draws.n_chains, len(positions), *shape))
    rng = record.rng(ResultStream.TIP_FACTORS)
    if record.draws.factors is not None:
        values[:] = record.draws.factors[:, np.searchsorted(record.draws.latent_draws, positions)]
    elif values.size:
        for into, (_, conditional) in zip(
            values.reshape(-1, *shape), conditionals(record, positions), strict=True
        ):
            into[:] = conditional.draw(rng)[: shape[0]]
    return TipFactors(positions, values)
