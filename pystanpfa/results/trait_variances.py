"""Each trait's variances in many draws at once, whatever terms the model has."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Floats, Ints
from ..likelihood.gaussian import Gaussian
from ..model.likelihood import Likelihood
from ..storage.record import Record


def noise_variance(record: Record, positions: Ints | slice = slice(None)) -> Floats:
    """(draw, trait): that of all that a taxon does not inherit, on average over the taxa."""
    if not record.form.has_uneven_noise:
        return 1 / record.flat("precision", positions)
    return np.array([each.typical_noise_variance for each in _further(record, positions)])


def branch_rate(record: Record) -> Floats | float:
    """(draw, 1): the mean multiplier of the branches' variances, weighted by their lengths."""
    if not record.form.has_branch_multiplier:
        return 1.0
    means = [
        np.average(each.branch_multiplier, weights=each.tree.branch_lengths)
        for each in _further(record, slice(None))
        if each.branch_multiplier is not None
    ]
    return np.array(means)[:, None]


def mean_variance(record: Record, positions: Ints) -> Floats:
    """(draw, trait): the variance over the tips of their means, such as the covariates' effects."""
    data = record.data
    if not record.form.has_mean:
        return np.zeros((record.draws.n_chains * len(positions), data.n_traits))
    design = data.design.of_taxa * ~data.design.varies
    if not record.model.further_terms:
        effects = record.flat("coefficients", positions)
        covariance = np.atleast_2d(np.cov(design, rowvar=False))
        return (effects * (covariance @ effects)).sum(axis=1)
    variances = []
    for each in _further(record, positions):
        if data.covariates:
            each.add_mean(design @ each.draw["coefficients"])
        assert each.tip_mean is not None
        variances.append(each.tip_mean.var(axis=0, ddof=1))
    return np.array(variances)


def _further(record: Record, positions: Ints | slice) -> Iterator[Gaussian]:
    """The noise and the further terms' parts, which need no latent value. Chain by chain."""
    likelihood = Likelihood(record.data, record.model)
    for chain in range(record.draws.n_chains):
        for position in np.arange(record.draws.n_draws)[positions].tolist():
            draw = record.draws.parameters_at(chain, position)
            described = likelihood.further(draw)
            described.precision = draw.precision
            yield described
