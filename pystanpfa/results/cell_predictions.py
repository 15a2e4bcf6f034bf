"""Each observed cell's distribution given all the other cells, which is what LOO-PIT needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from ..base.arrays import Floats, Ints
from ..base.streams import ResultStream
from ..data import Data
from ..errors import unknown_name
from ..likelihood.conditioning import AnyConditional
from ..likelihood.gaussian import Gaussian
from ..likelihood.observations import Observations
from ..storage.record import Record
from .conditionals import conditionals
from .predictive import cutpoints_by_trait


@dataclass(frozen=True, eq=False)
class Cells:
    """The observed cells, trait by trait. A trait that varies within taxa has one per individual.

    Attributes:
        taxon, trait: Each cell's indices.
        place: Its row in a table that has the taxa and, below them, any individuals.
        values: Standardised, or the number of its level.
    """

    taxon: Ints
    trait: Ints
    place: Ints
    values: Floats

    @classmethod
    def of(cls, data: Data, traits: Sequence[str] | None = None) -> "Cells":
        """All the cells, or those of the named traits."""
        table = np.array(data.values)
        taxon = np.arange(data.n_taxa)
        if data.individuals:
            varies = data.individuals.varies
            table = np.vstack([table, np.where(varies, data.row_values, np.nan)])
            table[: data.n_taxa, varies] = np.nan
            taxon = np.append(taxon, data.row_taxon)
        for name in traits or ():
            if name not in data.trait_names:
                raise unknown_name("trait", name, data.trait_names)
        wanted = [traits is None or name in traits for name in data.trait_names]
        trait, place = np.nonzero((~np.isnan(table) & wanted).T)
        return cls(taxon[place], trait, place, table[place, trait])

    def labels(self, data: Data) -> list[str]:
        """Each cell as "taxon: trait", or as "taxon #2: trait" for a second individual."""
        number = np.arange(len(data.row_taxon)) - np.searchsorted(data.row_taxon, data.row_taxon)
        which = [""] * data.n_taxa + [f" #{n + 1}" for n in number.tolist()]
        return [
            f"{data.taxa[i]}{which[place]}: {data.trait_names[j]}"
            for i, j, place in zip(self.taxon, self.trait, self.place, strict=True)
        ]


def predict_cells(record: Record, positions: Ints, cells: Cells) -> tuple[Floats, Floats]:
    """(draw, cell): each cell's log density given all the others, and a draw from that density."""
    rng = record.rng(ResultStream.REPLICATES, 1)
    cuts = cutpoints_by_trait(record, positions)
    shape = record.draws.n_chains * len(positions), len(cells.values)
    densities = np.empty(shape)
    replicates = np.empty(shape)
    for draw, (gaussian, conditional) in enumerate(conditionals(record, positions)):
        seen = gaussian.cells
        error, variance = _left_out(conditional, seen)
        if gaussian.within is not None:
            error, variance = _with_individuals(gaussian, error, variance)
        error = error[cells.place, cells.trait]
        sd = np.sqrt(variance[cells.place, cells.trait])
        densities[draw] = -0.5 * (error / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd)
        change = sd * rng.standard_normal(len(sd)) - error
        replicates[draw] = cells.values + change
        for j, points in cuts.items():
            here = cells.trait == j
            liability = (seen.values + seen.offset)[cells.place[here], j]
            edges = np.r_[-np.inf, points[draw], np.inf]
            level = cells.values[here].astype(np.int64)
            low, high = (
                (edges[x] - liability + error[here]) / sd[here] for x in (level, level + 1)
            )
            densities[draw, here] = _log_between(low, high)
            replicates[draw, here] = np.searchsorted(points[draw], liability + change[here])
    return densities, replicates


def _left_out(conditional: AnyConditional, seen: Observations) -> tuple[Floats, Floats]:
    """(taxon, trait): the error and the variance of each cell's prediction from all the others."""
    tips = conditional.tip_states()
    error = seen.values + seen.offset - tips.offset - tips.mean @ tips.loadings
    spread = np.einsum("kj,ikj->ij", tips.loadings, tips.covariance @ tips.loadings)
    # Given all the data, a cell has drawn its own prediction towards itself by 1 - kept.
    kept = np.maximum(1 - seen.observed * tips.precision * spread, 1e-15)
    return error / kept, 1 / (tips.precision * kept)


def _with_individuals(gaussian: Gaussian, error: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Those two tables, with the same for each individual's cells below them.

    The individuals' factors are taken as given, like a parameter.
    """
    data = gaussian.data
    taxon = data.row_taxon
    seen = gaussian.cells  # It has the means of the individuals.
    assert gaussian.within is not None and seen.errors is not None
    varies = gaussian.individuals.varies
    left = gaussian.left_by_scores
    noise = (gaussian.within.sd**2 + data.row_error_variance)[:, varies]
    mean, of_mean, missed, total = (
        x[taxon][:, varies] for x in (seen.values, seen.errors, error, variance)
    )
    below = np.ones((2, len(taxon), data.n_traits))
    with np.errstate(divide="ignore", invalid="ignore"):  # Missing cells are never read.
        # The taxon's value as predicted by the other taxa and traits, and by its other individuals.
        prior = 1 / (total - of_mean)
        precision = prior + np.maximum(1 / of_mean - 1 / noise, 0)
        center = (prior * (mean - missed) + mean / of_mean - left / noise) / precision
        below[:, :, varies] = left - center, 1 / precision + noise
    return np.vstack([error, below[0]]), np.vstack([variance, below[1]])


def _log_between(low: Floats, high: Floats) -> Floats:
    """The log probability of a standard normal between these bounds."""
    # Mirror intervals that lie mostly above zero, where the distribution function is coarse.
    mirror = low > -high
    log_low, log_high = (log_ndtr(np.where(mirror, -a, b)) for a, b in ((high, low), (low, high)))
    return log_high + np.log(-np.expm1(log_low - log_high))
