"""Direct simulation from every prior, independent of the samplers."""

import numpy as np
import oracle
from scipy import stats

from pystanpfa.model import EarlyBurst, Independent, OrnsteinUhlenbeck, Pagel

OF_RATES = ("rate_clade_sd", "rate_branch_sd", "log_rates", "watched_log_rate", "mean_rate")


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
    drawn |= _mixed(rng, data, model, drawn) if model.mixed else {}
    drawn |= _shared_noise(rng, data, model, count) if model.shared_noise else {}
    return drawn | (_rates(rng, data, model.mixed, count) if model.has_rates else {})


def _shared_noise(rng, data, model, count):
    size = data.n_traits - 1 if model.noise_factors is None else model.noise_factors
    psi = stats.invwishart(size + 1, model.mixed.noise_wishart_scale * np.eye(size))
    root = np.linalg.cholesky(psi.rvs(count, rng).reshape(count, size, size))
    normal = rng.normal(size=(count, size, data.n_traits))
    return {"noise_loadings": root @ normal * _units(data)[1]}


def _rates(rng, data, mixed, count):
    """As they are sampled, before the mean rate is made 1."""
    tree = data.tree
    of_clades, of_branches = (
        stats.truncnorm(0, mixed.most_rate_sd / scale, scale=scale).rvs((count, 1), rng)
        for scale in (mixed.clade_rate_scale, mixed.branch_rate_scale)
    )
    origin = np.zeros(tree.n_nodes)
    motion = rng.multivariate_normal(origin, oracle.shared_paths(tree), count)
    log_rates = of_clades * motion + of_branches * rng.normal(size=motion.shape)
    return {
        "rate_clade_sd": of_clades[:, 0],
        "rate_branch_sd": of_branches[:, 0],
        "log_rates": log_rates * (tree.branch_lengths > 0),
        "watched_log_rate": np.zeros((count, min(tree.n_tips, 50))),
        "mean_rate": np.ones(count),
    }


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
