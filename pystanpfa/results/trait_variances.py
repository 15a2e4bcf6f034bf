"""Each trait's variances in many draws at once, whatever terms the model has."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Floats, Ints
from ..likelihood.draw import LOG_RATES, Draw
from ..likelihood.gaussian import Gaussian
from ..model.likelihood import Likelihood
from ..model.terms.own_evolution.term import own_variance
from ..model.terms.shared_noise.term import NOISE_LOADINGS
from ..storage.record import Record


def noise_parts(record: Record, positions: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
    """The noise's loadings (draw, score, trait), and the variance (draw, trait) of the rest of it.

    Where that differs between taxa, it is their average.
    """
    if record.model.terms and record.form.has_uneven_noise:
        none = np.empty((0, record.data.n_traits))
        loadings = []
        variances = []
        for each in _further(record, positions):
            loadings.append(none if each.tip_loadings is None else each.tip_loadings)
            variances.append(np.atleast_2d(each.noise_variance).mean(axis=0))
        return np.array(loadings), np.array(variances)
    variance = 1 / record.flat("precision", positions)
    if record.model.shared_noise:
        return record.flat(NOISE_LOADINGS, positions), variance
    return np.empty((len(variance), 0, record.data.n_traits)), variance


def noise_variance(record: Record, positions: Ints | slice = slice(None)) -> Floats:
    """(draw, trait): that of all that a taxon does not inherit, on average over the taxa."""
    loadings, independent = noise_parts(record, positions)
    return np.einsum("dkj,dkj->dj", loadings, loadings) + independent


def signal(record: Record) -> Floats:
    """(draw, trait): the share of evolution in its sum with the noise, on the average branch."""
    model = record.model
    # Rates that vary are stored with a mean of 1, which only a user's term can change.
    is_multiplied = bool(model.terms) and record.form.has_branch_multiplier
    positions = record.draws.latent_draws if is_multiplied and model.has_rates else slice(None)
    loadings = record.flat("loadings", positions)
    rate = np.einsum("dkj,dkj->dj", loadings, loadings) + own_variance(record, positions)
    if is_multiplied:
        means = [
            np.average(each.branch_multiplier, weights=each.tree.branch_lengths)
            for each in _further(record, positions)
            if each.branch_multiplier is not None
        ]
        rate *= np.array(means)[:, None]
    return rate / (rate + noise_variance(record, positions))


def mean_variance(record: Record, positions: Ints) -> Floats:
    """(draw, trait): the variance over the tips of their means, such as the covariates' effects."""
    data = record.data
    if not record.form.has_mean:
        return np.zeros((record.draws.n_chains * len(positions), data.n_traits))
    design = data.design.of_taxa * ~data.design.varies
    if not record.model.terms:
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
    """The noise and the further terms' parts, chain by chain.

    A draw that kept no rates of branches is given constant ones.
    """
    raw = record.draws
    likelihood = Likelihood(record.data, record.model)
    whole = set(raw.latent_draws.tolist())
    for chain in range(raw.n_chains):
        for position in np.arange(raw.n_draws)[positions].tolist():
            draw = raw.parameters_at(chain, position)
            if raw.log_rates is not None and position in whole:
                draw = raw.at(chain, position)
            elif raw.log_rates is not None:
                draw = Draw({**draw.values, LOG_RATES: np.zeros(raw.log_rates.shape[2])})
            described = likelihood.further(draw)
            described.precision = draw.precision
            yield described
