"""Direct simulation from every prior, independent of the samplers."""

import numpy as np
from scipy import stats

from pystanpfa.model import EarlyBurst, Independent, OrnsteinUhlenbeck, Pagel


def draw(rng, data, model, count):
    """`count` draws of every parameter. "value" is the process's."""
    gamma = model.precision_gamma
    precision = rng.gamma(gamma.shape, 1 / gamma.rate, (count, data.n_traits))
    precision[:, data.discrete] = model.liability_precision
    cutpoints = rng.normal(0, model.cutpoint_sd, (count, data.n_cutpoints))
    for where in data.cutpoint_slices.values():
        cutpoints[:, where].sort(axis=1)
    drawn = {
        "loadings": _loadings(rng, data, model, count),
        "precision": precision,
        "cutpoints": cutpoints,
        "value": _process_value(rng, model, count),
        "tree": rng.integers(len(data.trees), size=count),
    }
    return drawn | (_mixed(rng, data, model, drawn) if model.mixed else {})


def _mixed(rng, data, model, drawn):
    mixed, shape, (center, unit) = model.mixed, drawn["precision"].shape, _units(data)
    if model.precision_prior is None:
        noise = unit * _noise_sd(rng, mixed, shape)
        drawn["precision"][:, ~data.discrete] = noise[:, ~data.discrete] ** -2
    sds = {"continuous": mixed.intercept_sd, "binary": mixed.threshold_sd, "ordinal": 0}
    return _of_rows(rng, data, mixed, shape[0]) | {
        "intercept": rng.normal(center, unit * [sds[trait.kind] for trait in data.traits], shape),
        "own_sd": unit * mixed.own_scale * np.abs(rng.standard_t(mixed.degrees, shape)),
    }


def _noise_sd(rng, mixed, shape):
    tried = mixed.noise_scale * np.abs(rng.standard_t(mixed.degrees, 100 * np.prod(shape) + 99))
    kept = tried[rng.random(len(tried)) < np.exp(-mixed.noise_floor / tried**2)]
    return kept[: np.prod(shape)].reshape(shape)


def _of_rows(rng, data, mixed, count):
    drawn, unit, varies = {}, _units(data)[1], np.ones(data.n_traits, bool)
    if data.individuals:
        varies, size = data.individuals.varies, mixed.within_factors
        loadings = rng.normal(size=(count, size, data.n_traits))
        if size:
            psi = stats.invwishart(size + 1, mixed.wishart_scale * np.eye(size)).rvs(count, rng)
            loadings = np.linalg.cholesky(np.reshape(psi, (count, size, size))) @ loadings
        drawn["within_loadings"] = loadings * unit * varies
        drawn["within_sd"] = _noise_sd(rng, mixed, (count, data.n_traits)) * unit * varies
    if data.covariates:
        free = ~data.design.varies[:, None] | varies
        drawn["coefficients"] = rng.normal(
            0, mixed.coefficient_sd * unit * free, (count, *free.shape)
        )
    return drawn


def _units(data):
    follows = ~data.discrete & (data.standardize != "each")
    center, sd = np.nanmean(data.values, axis=0), np.nanstd(data.values, axis=0)
    return np.where(follows, center, 0), np.where(follows, sd, 1)


def _learned_root(rng, model, count):
    """A square root of the covariance of a column of loadings."""
    mixed, size = model.mixed, model.n_factors
    rotating = {"orthogonal": size, "hybrid": size - 1}.get(model.prior.constraint, 0)
    root = mixed.row_scale * rng.standard_t(mixed.degrees, (count, size, 1)) * np.eye(size)
    if rotating:
        psi = stats.invwishart(rotating + 1, mixed.wishart_scale * np.eye(rotating))
        block = psi.rvs(count, random_state=rng).reshape(count, rotating, rotating)
        root[:, -rotating:, -rotating:] = np.linalg.cholesky(block)
    return root


def _loadings(rng, data, model, count):
    prior, size = model.prior, model.n_factors
    normal = rng.normal(size=(count, size, data.n_traits))
    if not size:
        return normal
    if prior.is_learned:
        return (
            _learned_root(rng, model, count) @ normal * _units(data)[1] * model.free_loadings(data)
        )
    if isinstance(prior, Independent):
        return prior.sd * normal * model.free_loadings(data)
    given, scales = prior.multipliers(size, data), np.empty((0, size))
    while len(scales) < count:
        multipliers = rng.gamma(given.shapes, 1 / given.rates, (count, len(given.shapes)))
        if given.first is not None:
            multipliers = np.hstack([np.full((count, 1), given.first), multipliers])
        tried = np.abs(rng.normal(size=(count, size))) / np.sqrt(multipliers.cumprod(axis=1))
        spaced = (tried[:, 1:] < (prior.spacing or np.inf) * tried[:, :-1]).all(axis=1)
        scales = np.vstack([scales, tried[spaced]])
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    return scales[:count, :, None] * (left @ right)


def _process_value(rng, model, count):
    process = model.process
    if isinstance(process, OrnsteinUhlenbeck):
        shape = (count, model.n_factors) if process.per_factor else count
        return rng.lognormal(np.log(process.median_half_life), process.log_sd, shape)
    if isinstance(process, EarlyBurst):
        return rng.exponential(process.mean_decay, count)
    if isinstance(process, Pagel):
        return rng.beta(process.a, process.b, count)
    return np.full(count, np.nan)
