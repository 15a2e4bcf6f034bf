"""The parts of the log posterior that only the tree's sampler can compute, and so records."""

from ..base.arrays import Floats, Ints
from ..errors import InputError
from ..model.terms.trees.prior import RATES_LOG_PRIOR
from ..storage.record import Record


def recorded_log_likelihood(record: Record, positions: Ints) -> dict[str, Floats]:
    """That of the sequences (chain, position), if the fit has any."""
    if not record.model.phylogeny:
        return {}
    return {"sequences": record.draws.values["sequence_log_likelihood"][:, positions]}


def recorded_log_prior(record: Record, positions: Ints) -> dict[str, Floats]:
    """That of a relaxed clock's rates (chain, position), if the fit holds it."""
    if RATES_LOG_PRIOR not in record.draws.stats:
        return {}
    return {"branch_rates": record.draws.stats[RATES_LOG_PRIOR][:, positions]}


def recorded_log_density(record: Record, positions: Ints) -> Floats | float:
    """The sum of both. It is refused where a part is missing."""
    phylogeny = record.model.phylogeny
    prior = recorded_log_prior(record, positions)
    if phylogeny and phylogeny.is_relaxed and not prior:
        raise InputError(
            "the log posterior needs the density of the branches' rates, which this older fit did "
            "not record. Fit again."
        )
    return sum((prior | recorded_log_likelihood(record, positions)).values())
