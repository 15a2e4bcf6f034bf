"""What ArviZ needs to check a fit: replicated data, and each taxon's density given the others."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ..base.arrays import Bools, Floats, Ints
from ..base.streams import ResultStream
from ..data import Data
from ..data.individuals import taxon_means
from ..errors import InputError
from ..likelihood.conditional import TipStates
from ..model import Draw
from ..model.likelihood import Likelihood
from ..storage.record import Record
from .conditionals import USUAL_DRAWS, conditionals, spread_positions
from .latent import cutpoint_draws

_MOST_CELLS = 40_000_000
_N_PARTICLES = 128
_MOST_ROW_WORK = 1e9


def checking_positions(record: Record, n_draws: int | None) -> Ints:
    """The draws to use: this many, or all of them unless the data are large."""
    if n_draws is None:
        n_draws = max(_MOST_CELLS // record.data.measured.size, USUAL_DRAWS)
    return spread_positions(record, n_draws)


def replicates(record: Record, positions: Ints) -> Floats:
    """(draw, taxon, trait): a draw of what each taxon inherits, plus new noise.

    Like `Data.values`, they are standardised, discrete traits are levels, and missing cells NaN.
    """
    data, rng = record.data, record.rng(ResultStream.REPLICATES)
    cuts = cutpoints_by_trait(record, positions)
    cells = np.empty((record.draws.n_chains * len(positions), *data.measured.shape))
    for draw, (at, conditional) in enumerate(conditionals(record, positions)):
        noise = rng.standard_normal(data.measured.shape) / np.sqrt(at.precision)
        cells[draw] = conditional.draw_tips(rng)[1] + noise + new_errors(data, at, rng)
        for j, points in cuts.items():
            cells[draw, :, j] = np.searchsorted(points[draw], cells[draw, :, j])
    cells[:, ~data.observed] = np.nan
    return cells


def new_errors(data: Data, draw: Draw, rng: np.random.Generator) -> Floats | float:
    """How new measurements, or the means of new individuals, would differ from their taxa."""
    if not data.individuals and data.errors is None:
        return 0.0
    errors = np.sqrt(data.error_variance) * rng.standard_normal(data.values.shape)
    if not data.individuals:
        return errors
    means = taxon_means(new_rows(data, draw, rng) + 0 * data.row_values, data.row_taxon)
    return errors + np.nan_to_num(means) * data.individuals.varies


def new_rows(data: Data, draw: Draw, rng: np.random.Generator) -> Floats:
    """(row, trait): how new individuals would differ from their taxa."""
    loadings, taxon = draw.values["within_loadings"], data.row_taxon
    sd = np.sqrt(draw.values["within_sd"] ** 2 + data.row_error_variance)
    rows = rng.standard_normal((len(taxon), len(loadings))) @ loadings
    rows += sd * rng.standard_normal(sd.shape)
    if data.covariates:
        rows += (data.design.values - data.design.of_taxa[taxon]) @ draw.values["coefficients"]
    return rows


def pointwise_log_likelihood(record: Record, positions: Ints) -> Floats:
    """(draw, taxon): the log density of each taxon's observed cells, given all the other taxa.

    A taxon's discrete cells count by the probability of their levels, not by their liabilities.
    """
    data = record.data
    cuts = cutpoints_by_trait(record, positions)
    uniforms = _particles(len(cuts)) if cuts else np.empty((0, 0))
    densities = np.empty((record.draws.n_chains * len(positions), data.n_taxa))
    likelihood = Likelihood(data, record.model)
    for draw, (at, conditional) in enumerate(conditionals(record, positions, likelihood)):
        tips, seen = conditional.tip_states(), likelihood.cells(at)
        values = seen.values + seen.offset - tips.offset
        if cuts:
            tips, _ = _without(data.liability_cells, tips, values)
        of_others, densities[draw] = _without(data.observed & ~data.discrete, tips, values)
        if data.individuals:
            tips, densities[draw] = _given_rows(likelihood, at, of_others)
        if cuts:
            bounds = {j: _bounds(data.values[:, j], points[draw]) for j, points in cuts.items()}
            densities[draw] += _log_chance(bounds, tips, uniforms)
    return densities


def _given_rows(likelihood: Likelihood, draw: Draw, tips: TipStates) -> tuple[TipStates, Floats]:
    """From each tip given the others: the tip given its own rows too, and their log density.

    The tip's own individuals' factors are integrated out, since they would give its rows away.
    """
    data, seen, traits = likelihood.data, likelihood.cells(draw), np.eye(likelihood.data.n_traits)
    if data.n_taxa * data.n_traits**3 > _MOST_ROW_WORK:
        raise InputError(
            "with individuals, the taxa's log-likelihoods take a time that grows with the cube of "
            "the number of traits, and these are too many. Compare models with select instead."
        )
    means = draw.values["intercept"] + seen.offset + np.zeros(seen.values.shape)
    mean = tips.mean @ tips.loadings + tips.offset - means
    own = np.maximum(1 / tips.precision - seen.noise_variance(draw.precision), 0)
    covariance = tips.loadings.T @ tips.covariance @ tips.loadings + own[..., None] * traits
    messages = likelihood.integrated_rows(draw).on_inherited(~data.discrete)
    q, h, density = messages.shifted(mean).widened(covariance)
    mean += (covariance @ h[..., None])[..., 0]
    precision = np.tile(draw.precision, (data.n_taxa, 1))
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
    mean, covariance, loadings = tips.mean, tips.covariance, tips.loadings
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
    rows = np.flatnonzero(~np.isnan(levels))
    edges, level = np.r_[-np.inf, cuts, np.inf], levels[rows].astype(np.int64)
    return rows, edges[level], edges[level + 1]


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
    covariance, loadings = tips.covariance.copy(), tips.loadings
    log_weight = np.zeros(means.shape[:2])
    for uniform, (j, (rows, lower, upper)) in zip(uniforms, bounds.items(), strict=True):
        cross = covariance[rows] @ loadings[:, j]
        sd = np.sqrt(cross @ loadings[:, j] + 1 / tips.precision[rows, j])[:, None]
        center = means[rows] @ loadings[:, j] + tips.offset[rows, j, None]
        low, high = (lower[:, None] - center) / sd, (upper[:, None] - center) / sd
        # Mirror intervals that lie mostly above zero, where the distribution function is coarse.
        mirror = low > -high
        log_low = log_ndtr(np.where(mirror, -high, low))
        log_high = log_ndtr(np.where(mirror, -low, high))
        log_mass = log_high + np.log(-np.expm1(log_low - log_high))
        log_weight[rows] += log_mass
        share = np.log(np.where(mirror, 1 - uniform, uniform))
        z = np.where(mirror, -1, 1) * ndtri_exp(np.logaddexp(log_low, share + log_mass))
        gain = cross / sd
        means[rows] += z[:, :, None] * gain[:, None]
        covariance[rows] -= gain[:, :, None] * gain[:, None]
    return logsumexp(log_weight, axis=1) - np.log(uniforms.shape[1])
