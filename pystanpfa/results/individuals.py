"""The individuals' missing cells."""

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..likelihood.conditioning import condition
from ..likelihood.gaussian import Gaussian
from ..model.terms.individuals.tables import individuals_of
from ..storage.record import Record
from .conditionals import affordable_positions, gaussians
from .estimates import of_lognormals, of_normals
from .latent import names_at

_MOST_NUMBERS = 10_000_000


def imputed_individuals_table(record: Record, prob: float) -> pd.DataFrame:
    """For the traits that vary within taxa."""
    data = record.data
    individuals = individuals_of(record)
    individual, trait = np.nonzero(np.isnan(individuals.measured) & individuals.varies)
    positions = affordable_positions(record, len(individual), _MOST_NUMBERS)
    moments = np.zeros((2, record.draws.n_chains * len(positions), len(individual)))
    if len(individual):
        for index, gaussian in enumerate(gaussians(record, positions)):
            moments[:, index] = _moments(gaussian, individual, trait)
    center, scale, logged = np.array([(x.center, x.scale, x.log) for x in data.traits])[trait].T
    estimates = {name: np.empty(len(individual)) for name in ("mean", "sd", "lower", "upper")}
    for summarise, these in ((of_normals, logged == 0), (of_lognormals, logged == 1)):
        mixtures = (moments[0] * scale + center)[:, these], (moments[1] * scale**2)[:, these]
        if these.any():
            for name, values in summarise(*mixtures, prob=prob).items():
                estimates[name][these] = values
    labels = {
        "line": individuals.lines[individual],
        "taxon": names_at(data.taxa, individuals.taxon[individual]),
        "trait": names_at(data.trait_names, trait),
    }
    return pd.DataFrame(labels | estimates).sort_values("line", kind="stable", ignore_index=True)


def _moments(gaussian: Gaussian, individual: Ints, trait: Ints) -> tuple[Floats, Floats]:
    assert gaussian.within is not None
    seen = gaussian.cells
    mean, variance = condition(gaussian).tip_moments()
    # The taxon's other individuals say what its noise is.
    noise = gaussian.noise_variance
    share = seen.observed * noise / seen.noise_variance(gaussian.precision)
    mean = mean + share * (seen.values + seen.offset - mean)
    variance = (1 - share) * ((1 - share) * variance + noise)
    own = gaussian.within_scores @ gaussian.within.loadings
    if gaussian.individual_mean is not None:
        own += gaussian.individual_mean
    cell = (gaussian.data.row_taxon[individual], trait)
    return mean[cell] + own[individual, trait], variance[cell] + gaussian.within.sd[trait] ** 2
