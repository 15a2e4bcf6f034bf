"""What varies within taxa: repeatabilities, and the individuals' missing cells."""

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..data.individuals import Individuals
from ..errors import InputError
from ..model.likelihood import Likelihood
from ..storage.record import Record
from .conditionals import affordable_positions
from .estimates import of_draws, of_lognormals, of_normals
from .latent import names_at
from .shares import TipVariation

_MOST_NUMBERS = 10_000_000


def individuals_of(record: Record) -> Individuals:
    """The fit's individuals. A fit without any is refused."""
    if not record.data.individuals:
        raise InputError("this fit has one row for each taxon. Load with individuals=True.")
    return record.data.individuals


def within_variance(record: Record, positions: Ints) -> Floats:
    """(draw, trait): the variance among a taxon's individuals that the covariates leave."""
    shared = (record.flat("within_loadings", positions) ** 2).sum(axis=1)
    return shared + record.flat("within_sd", positions) ** 2


def repeatability_table(record: Record, spread: TipVariation) -> pd.DataFrame:
    """The share that lies between taxa, of the variance that the covariates leave."""
    varies, between = individuals_of(record).varies, spread.unexplained()
    shares = between / (between + within_variance(record, spread.positions))
    names = names_at(record.data.trait_names, np.flatnonzero(varies))
    return pd.DataFrame({"trait": names} | of_draws(shares[:, varies]))


def imputed_rows_table(record: Record) -> pd.DataFrame:
    """The individuals' missing cells, for the traits that vary within taxa."""
    data, rows = record.data, individuals_of(record)
    row, trait = np.nonzero(np.isnan(rows.measured) & rows.varies)
    cell, likelihood = (rows.taxon[row], trait), Likelihood(data, record.model)
    positions = affordable_positions(record, len(row), _MOST_NUMBERS)
    moments = np.zeros((2, record.draws.n_chains * len(positions), len(row)))
    deviations = data.design.values - data.design.of_taxa[rows.taxon]
    for index, draw in enumerate(record.draws.each(positions) if len(row) else ()):
        seen, (mean, variance) = likelihood.cells(draw), likelihood.at(draw).tip_moments()
        # The taxon's other individuals say what its noise is.
        share = seen.weights(draw.precision)
        mean = mean + share * (seen.values + seen.offset - mean)
        variance = (1 - share) * ((1 - share) * variance + 1 / draw.precision)
        own = likelihood.within_scores(draw) @ draw.values["within_loadings"]
        own += deviations @ draw.values["coefficients"] if data.covariates else 0
        moments[0, index] = mean[cell] + own[row, trait]
        moments[1, index] = variance[cell] + draw.values["within_sd"][trait] ** 2
    center, scale, logged = np.array([(x.center, x.scale, x.log) for x in data.traits])[trait].T
    estimates = {name: np.empty(len(row)) for name in ("mean", "sd", "lower", "upper")}
    for summarise, these in ((of_normals, logged == 0), (of_lognormals, logged == 1)):
        mixtures = (moments[0] * scale + center)[:, these], (moments[1] * scale**2)[:, these]
        for name, values in summarise(*mixtures).items() if these.any() else ():
            estimates[name][these] = values
    labels = {
        "line": rows.lines[row],
        "taxon": names_at(data.taxa, cell[0]),
        "trait": names_at(data.trait_names, trait),
    }
    return pd.DataFrame(labels | estimates).sort_values("line", kind="stable", ignore_index=True)
