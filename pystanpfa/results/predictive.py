"""What ArviZ needs to check a fit: replicated data, and each taxon's density given the others."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ..base.arrays import Bools, Floats, Ints
from ..base.streams import ResultStream
from ..data.individuals import taxon_means
from ..errors import InputError
from ..likelihood.conditional import TipStates
from ..likelihood.gaussian import Gaussian
from ..likelihood.taxon_messages import IntegratedIndividuals
from ..storage.record import Record
from .conditionals import USUAL_DRAWS, conditionals, spread_positions
from .latent import cutpoint_draws

_MOST_CELLS = 40_000_000
_N_PARTICLES = 128
_MOST_WORK_ON_INDIVIDUALS = 1e9


def checking_positions(record: Record, n_draws: int | None) -> Ints:
    """The draws to use: this many, or all of them unless the data are large."""
    if n_draws is None:
        n_draws = max(_MOST_CELLS // record.data.measured.size, USUAL_DRAWS)
    return spread_positions(record, n_draws)


def replicates(record: Record, positions: Ints) -> Floats:
    """(draw, taxon, trait): a draw of what each taxon inherits, plus new noise.

    Like `Data.values`, they are standardised, discrete traits are levels, and missing cells NaN.
    """
    data = record.data
    rng = record.rng(ResultStream.REPLICATES)
    cuts = cutpoints_by_trait(record, positions)
    cells = np.empty((record.draws.n_chains * len(positions), *data.measured.shape))
    for draw, (gaussian, conditional) in enumerate(conditionals(record, positions)):
        noise = rng.standard_normal(data.measured.shape) * np.sqrt(gaussian.noise_variance)
        cells[draw] = conditional.draw_tips(rng)[1] + noise + new_errors(gaussian, rng)
        for j, points in cuts.items():
            cells[draw, :, j] = np.searchsorted(points[draw], cells[draw, :, j])
    cells[:, ~data.observed] = np.nan
    return cells


def new_errors(gaussian: Gaussian, rng: np.random.Generator) -> Floats | float:
    """How new measurements, or the means of new individuals, would differ from their taxa."""
    data = gaussian.data
    if not data.individuals and data.errors is None:
        return 0.0
    errors = np.sqrt(data.error_variance) * rng.standard_normal(data.values.shape)
    if not data.individuals:
        return errors
    means = taxon_means(new_individuals(gaussian, rng) + 0 * data.row_values, data.row_taxon)
    return errors + np.nan_to_num(means) * data.individuals.varies


def new_individuals(gaussian: Gaussian, rng: np.random.Generator) -> Floats:
    """(individual, trait): how new individuals would differ from their taxa."""
    assert gaussian.within is not None
    loadings = gaussian.within.loadings
    sd = np.sqrt(gaussian.within.sd**2 + gaussian.data.row_error_variance)
    drawn = rng.standard_normal((len(sd), len(loadings))) @ loadings
    drawn += sd * rng.standard_normal(sd.shape)
    return drawn if gaussian.individual_mean is None else drawn + gaussian.individual_mean


def pointwise_log_likelihood(record: Record, positions: Ints) -> Floats:
    """(draw, taxon): the log density of each taxon's observed cells, given all the other taxa.

    A taxon's discrete cells count by the probability of their levels, not by their liabilities.
    """
    data = record.data
    cuts = cutpoints_by_trait(record, positions)
    uniforms = _particles(len(cuts)) if cuts else np.empty((0, 0))
    densities = np.empty((record.draws.n_chains * len(positions), data.n_taxa))
    for draw, (gaussian, conditional) in enumerate(conditionals(record, positions)):
        tips = conditional.tip_states()
        seen = gaussian.cells
        values = seen.values + seen.offset - tips.offset
        if cuts:
            tips, _ = _without(data.liability_cells, tips, values)
        of_others, densities[draw] = _without(data.observed & ~data.discrete, tips, values)
        if data.individuals:
            tips, densities[draw] = _given_individuals(gaussian, of_others)
        if cuts:
            bounds = {j: _bounds(data.values[:, j], points[draw]) for j, points in cuts.items()}
            densities[draw] += _log_chance(bounds, tips, uniforms)
    return densities


def _given_individuals(gaussian: Gaussian, tips: TipStates) -> tuple[TipStates, Floats]:
    """From each tip given the others: the tip given its individuals too, and their log density.

    The tip's own individuals' factors are integrated out, since they would give their values away.
    """
    data = gaussian.data
    seen = gaussian.cells
    traits = np.eye(gaussian.data.n_traits)
    if data.n_taxa * data.n_traits**3 > _MOST_WORK_ON_INDIVIDUALS:
        raise InputError(
            "with individuals, the taxa's log-likelihoods take a time that grows with the cube of "
            "the number of traits, and these are too many. Compare models with select instead."
        )
    assert gaussian.intercept is not None
    means = gaussian.intercept + seen.offset + np.zeros(seen.values.shape)
    mean = tips.mean @ tips.loadings + tips.offset - means
    own = np.maximum(1 / tips.precision - seen.noise_variance(gaussian.precision), 0)
    covariance = tips.loadings.T @ tips.covariance @ tips.loadings + own[..., None] * traits
    messages = IntegratedIndividuals(gaussian).on_inherited(~data.discrete)
    q, h, density = messages.shifted(mean).widened(covariance)
    mean += (covariance @ h[..., None])[..., 0]
    precision = np.tile(gaussian.precision, (data.n_taxa, 1))
    return TipStates(
        mean, covariance - covariance @ q @ covariance, traits, means, precision
    ), density


def cutpoints_by_trait(record: Record, positions: Ints) -> dict[int, Floats]:
    """(draw, cut point) for each discrete trait, by its column."""
    discrete = np.flatnonzero(record.data.discrete).tolist()
    return {j: cutpoint_draws(record, positions, j) for j in discrete}


def _without(cells: Bools, tips: TipStates, values: Floats) -> tuple[TipStates, Floats]:
    """Divide each tip's distribution by the message of some of its own cells.

    Returns the distribution given all else, and the log density of those cells.
    """
    mean = tips.mean
    covariance = tips.covariance
    loadings = tips.loadings
    weight = cells * tips.precision
    residual = np.where(cells, values - mean @ loadings, 0.0)
    q = np.tensordot(weight, loadings[:, None] * loadings, (1, 2))
    gradient = (weight * residual) @ loadings.T
    kept = np.eye(len(loadings)) - covariance @ q
    wider = np.linalg.solve(kept, covariance).astype(np.float64, copy=False)
    shift = np.einsum("ikl,il->ik", wider, gradient)
    twice = (cells * np.log(tips.precision / (2 * np.pi)) - weight * residual**2).sum(axis=1)
    twice += np.linalg.slogdet(kept)[1] - (gradient * shift).sum(axis=1)
    return replace(tips, mean=mean - shift, covariance=wider), twice / 2


def _bounds(levels: Floats, cuts: Floats) -> tuple[Ints, Floats, Floats]:
    """The taxa that have a level, and the interval of the liability that it means."""
    seen_taxa = np.flatnonzero(~np.isnan(levels))
    edges = np.r_[-np.inf, cuts, np.inf]
    level = levels[seen_taxa].astype(np.int64)
    return seen_taxa, edges[level], edges[level + 1]


def _particles(n_discrete: int) -> Floats:
    """(trait, particle): evenly spread uniforms. One trait needs no simulation."""
    from scipy.stats import qmc

    count = _N_PARTICLES if n_discrete > 1 else 1
    return qmc.Sobol(n_discrete, scramble=False).random(count).T + 0.5 / count


def _log_chance(
    bounds: dict[int, tuple[Ints, Floats, Floats]], tips: TipStates, uniforms: Floats
) -> Floats:
    """The log probability that each taxon's liabilities are all within their bounds.

    This is the GHK simulator: take one trait's probability, draw its liability, and condition.
    """
    means = np.repeat(tips.mean[:, None], uniforms.shape[1], axis=1)
    covariance = tips.covariance.copy()
    loadings = tips.loadings
    log_weight = np.zeros(means.shape[:2])
    for uniform, (j, (seen_taxa, lower, upper)) in zip(uniforms, bounds.items(), strict=True):
        cross = covariance[seen_taxa] @ loadings[:, j]
        sd = np.sqrt(cross @ loadings[:, j] + 1 / tips.precision[seen_taxa, j])[:, None]
        center = means[seen_taxa] @ loadings[:, j] + tips.offset[seen_taxa, j, None]
        low = (lower[:, None] - center) / sd
        high = (upper[:, None] - center) / sd
        # Mirror intervals that lie mostly above zero, where the distribution function is coarse.
        mirror = low > -high
        log_low = log_ndtr(np.where(mirror, -high, low))
        log_high = log_ndtr(np.where(mirror, -low, high))
        log_mass = log_high + np.log(-np.expm1(log_low - log_high))
        log_weight[seen_taxa] += log_mass
        share = np.log(np.where(mirror, 1 - uniform, uniform))
        z = np.where(mirror, -1, 1) * ndtri_exp(np.logaddexp(log_low, share + log_mass))
        gain = cross / sd
        means[seen_taxa] += z[:, :, None] * gain[:, None]
        covariance[seen_taxa] -= gain[:, :, None] * gain[:, None]
    return logsumexp(log_weight, axis=1) - np.log(uniforms.shape[1])
