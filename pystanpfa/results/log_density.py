"""The log prior and the whole log-likelihood of a fit's draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from ..base.arrays import Floats, Ints
from ..data import Data
from ..errors import InputError
from ..model import Draw, Mixed, Model
from ..model.identification import Identification
from ..model.likelihood import Likelihood, integrated_cost
from ..model.mixed import trait_units
from ..model.phylogeny_prior import phylogeny_log_prior
from ..storage.record import Record
from .conditionals import thinned
from .sequence_density import recorded_log_density

# The nanoseconds that `lp` may take when no one has asked for it.
_UNASKED_TIME = 1e10
_MOST_UNORDERED = 12
_QUADRATURE_POINTS = 400


def log_prior(data: Data, model: Model, values: Mapping[str, Any]) -> dict[str, Floats]:
    """Each parameter's log prior density in draws (chain, draw, ...), up to a constant.

    It is the density of the parameter itself, with no Jacobian, but of the sd for a half-Student-t
    prior of the noise. What the draws do not hold, such as Psi, is integrated out.
    """
    terms, precision = {}, values["precision"][..., ~data.discrete]
    if model.n_factors:
        terms = _loadings(data, model, values)
    if gamma := model.precision_prior:
        terms["precision"] = stats.gamma.logpdf(precision, gamma.shape, scale=1 / gamma.rate)
    elif model.mixed:
        unit = trait_units(data)[1][~data.discrete]
        terms["precision"] = _noise(model.mixed, precision**-0.5 / unit)
    if data.n_cutpoints:
        terms["cutpoints"] = stats.norm.logpdf(values["cutpoints"], 0, model.cutpoint_sd)
    if name := model.process.parameter:
        terms[name] = model.process.prior().logpdf(values[name])
    if model.mixed:
        terms |= _mixed(data, model.mixed, values)
    if model.phylogeny:
        terms |= phylogeny_log_prior(model.phylogeny, data, values)
    return {name: x.sum(axis=tuple(range(2, x.ndim))) for name, x in terms.items() if x.size}


def whole_log_likelihood(record: Record, positions: Ints) -> Floats:
    """(chain, position), with all that evolves integrated out. Liabilities count as data."""
    raw, likelihood = record.draws, Likelihood(record.data, record.model)
    found = np.empty((raw.n_chains, len(positions)))
    for chain, index in np.ndindex(found.shape):
        position = int(positions[index])
        if raw.liabilities.size or raw.branches:
            draw = raw.at(chain, position)
        else:
            draw = Draw({name: draws[chain, position] for name, draws in raw.values.items()})
        found[chain, index] = likelihood.integrated(draw)
    return found


def log_posterior(record: Record, positions: Ints, at_any_cost: bool) -> Floats:
    """(chain, position): the log prior plus the log-likelihood.

    It is NaN at draws that kept no liabilities and, unless `at_any_cost`, at as many as it takes to
    be quick.
    """
    data, model, raw = record.data, record.model, record.draws
    usable = np.intersect1d(positions, raw.latent_draws) if raw.liabilities.size else positions
    if not at_any_cost:
        passes = data.n_taxa * (model.n_factors + 2) ** 2 * (30 + data.n_traits)
        cost = 1e5 + (integrated_cost(data, model) or passes)
        usable = thinned(record, usable, int(_UNASKED_TIME / cost) + 1)
    prior = log_prior(data, model, {name: x[:, usable] for name, x in raw.values.items()})
    recorded = recorded_log_density(record, positions)
    found = np.full((raw.n_chains, len(positions)), np.nan)
    found[:, np.isin(positions, usable)] = sum(prior.values()) + whole_log_likelihood(
        record, usable
    )
    return found + recorded


def _loadings(data: Data, model: Model, values: Mapping[str, Any]) -> dict[str, Floats]:
    prior, loadings, free = model.prior, values["loadings"], model.free_loadings(data)
    if prior.shrinks:
        return _shrinkage(data, model, values)
    if not prior.is_learned:
        return {
            "loadings": stats.norm.logpdf(loadings[..., free], 0, prior.loadings_precision**-0.5)
        }
    assert model.mixed
    alone = model.n_factors - prior.n_rotating(model.n_factors)
    if any(rows[0] < alone for rows in Identification(data, model).groups):
        raise InputError(
            "the log prior is not known, because factors with the same row of the mask each had "
            "their own scale and were then rotated together. Give the loadings' prior an sd, or "
            "leave out log_prior=True."
        )
    rows = loadings / trait_units(data)[1]
    total = _learned_covariance(model.mixed, rows[..., alone:, :][..., free[-1]])
    for k in range(alone):
        total += _learned_sd(model.mixed, rows[..., k, free[k]])
    return {"loadings": total}


def _shrinkage(data: Data, model: Model, values: Mapping[str, Any]) -> dict[str, Floats]:
    given = model.prior.multipliers(model.n_factors, data)
    assert given
    scales = np.linalg.svd(values["loadings"], compute_uv=False)
    if len(given.shapes) and "multipliers" not in values:
        raise InputError(
            "the log prior needs the shrinkage prior's multipliers, which this older file does not "
            "hold. Fit again, or leave out log_prior=True."
        )
    free = values.get("multipliers", scales[..., :0])
    every = free if given.first is None else np.insert(free, 0, given.first, axis=-1)
    sds = every.cumprod(axis=-1) ** -0.5
    if model.prior.spacing is None:
        density = _in_any_order(stats.halfnorm.logpdf(scales[..., None], 0, sds[..., None, :]))
    else:
        density = stats.halfnorm.logpdf(scales, 0, sds)
    of_free = stats.gamma.logpdf(free, given.shapes, scale=1 / given.rates)
    return {"loadings": density, "multipliers": of_free}


def _in_any_order(logs: Floats) -> Floats:
    """Sorting lost which scale had which prior, so sum (..., scale, prior) over all pairings."""
    size = logs.shape[-1]
    if size > _MOST_UNORDERED:
        raise InputError(
            f"the log prior of more than {_MOST_UNORDERED} unordered scales takes too long. Keep "
            "them in order with a spacing, or leave out log_prior=True."
        )
    # sums[used] pairs the first scales with the set of priors whose bits are in `used`.
    sums = [np.zeros(logs.shape[:-2])]
    for used in range(1, 2**size):
        priors = [k for k in range(size) if used >> k & 1]
        terms = [sums[used ^ 1 << k] + logs[..., len(priors) - 1, k] for k in priors]
        sums.append(np.logaddexp.reduce(terms))
    return sums[-1]


def _learned_covariance(mixed: Mixed, rows: Floats) -> Floats:
    """Normal(0, Psi) columns, with the inverse-Wishart Psi integrated out."""
    size, n_columns = rows.shape[-2:]
    squares = rows @ rows.swapaxes(-1, -2) + mixed.wishart_scale * np.eye(size)
    return -0.5 * (size + 1 + n_columns) * np.linalg.slogdet(squares)[1]


def _learned_sd(mixed: Mixed, row: Floats) -> Floats:
    """Normal entries, with their half-Student-t sd integrated out on a grid of its log."""
    n = row.shape[-1]
    steps = np.linspace(-8 / np.sqrt(2 * n), 12 / np.sqrt(2 * n) + 30 / n, _QUADRATURE_POINTS)
    log_sd = 0.5 * np.log((row**2).mean(axis=-1, keepdims=True)) + steps
    of_sd = stats.t.logpdf(np.exp(log_sd), mixed.degrees, 0, mixed.row_scale)
    return logsumexp(of_sd + (1 - n) * log_sd - 0.5 * n * np.exp(-2 * steps), axis=-1)


def _noise(mixed: Mixed, sd: Floats) -> Floats:
    return stats.t.logpdf(sd, mixed.degrees, 0, mixed.noise_scale) - mixed.noise_floor / sd**2


def _mixed(data: Data, mixed: Mixed, values: Mapping[str, Any]) -> dict[str, Floats]:
    (mean, sd), unit = mixed.intercept_prior(data), trait_units(data)[1]
    terms = {
        "intercept": stats.norm.logpdf(values["intercept"][..., sd > 0], mean[sd > 0], sd[sd > 0]),
        "own_sd": stats.t.logpdf(values["own_sd"] / unit, mixed.degrees, 0, mixed.own_scale),
    }
    if data.covariates:
        free = (values["coefficients"] / unit)[..., mixed.free_coefficients(data)]
        terms["coefficients"] = stats.norm.logpdf(free, 0, mixed.coefficient_sd)
    if data.individuals:
        varies = data.individuals.varies
        terms["within_sd"] = _noise(mixed, (values["within_sd"] / unit)[..., varies])
        if mixed.n_within_factors(data):
            rows = (values["within_loadings"] / unit)[..., varies]
            terms["within_loadings"] = _learned_covariance(mixed, rows)
    return terms
