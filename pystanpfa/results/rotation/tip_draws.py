"""The tips' factors at any draw, although a fit keeps them at only a few hundred."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ...base.arrays import Floats, Ints
from ...base.streams import ResultStream
from ...data import Data
from ...likelihood.conditional import Conditional
from ...likelihood.conditioning import cells_without_shared_noise
from ...likelihood.draw import LOG_RATES
from ...likelihood.gaussian import Gaussian
from ...likelihood.observations import Observations
from ...likelihood.with_own_evolution import SampledConditional
from ...model import Draw
from ...model.likelihood import Likelihood
from ...model.terms.shared_noise.term import NOISE_LOADINGS
from ...storage.record import Record, TipFactors

# The sweeps that adapt a neighbouring draw's latent values to the parameters of this one.
_SWEEPS = 3


def tip_draws(
    record: Record, likelihood: Likelihood, tips: TipFactors, positions: Ints
) -> Iterator[tuple[Draw, Floats]]:
    """The draws at these positions of each chain, each with factors (taxon, factor) to match.

    Those in `tips` are used where there are any. The others are drawn exactly, unless they depend
    on latent values that were not kept. Those come from a short chain with the parameters fixed,
    which starts from the nearest draw that has them.
    """
    raw = record.draws
    rng = record.rng(ResultStream.ROTATION)
    kept = {position: i for i, position in enumerate(tips.positions.tolist())}
    whole = set(raw.latent_draws.tolist())
    for chain in range(raw.n_chains):
        for at in positions.tolist():
            if raw.has_latent and at not in whole:
                nearest = raw.latent_draws[np.abs(raw.latent_draws - at).argmin()]
                values = dict(raw.parameters_at(chain, at).values)
                yield _adapted(likelihood, raw.at(chain, nearest), values, rng)
            elif at in kept:
                yield raw.at(chain, at), tips.values[chain, kept[at]]
            elif (draw := raw.at(chain, at)).factors is not None:
                yield draw, draw.factors
            else:
                yield draw, likelihood.at(draw).draw(rng)[: record.data.n_taxa]


def _adapted(
    likelihood: Likelihood, near: Draw, values: dict[str, Floats], rng: np.random.Generator
) -> tuple[Draw, Floats]:
    # Branches and rates belong to their tree, and scores to their loadings.
    held = []
    if near.branches or LOG_RATES in near.values:
        held += ["tree", LOG_RATES]
    if near.within_scores is not None:
        held.append("within_loadings")
    if near.tip_scores is not None:
        held.append(NOISE_LOADINGS)
    values = values | {x: near.values[x] for x in held if x in near.values}
    draw = replace(near, values=values)
    if LOG_RATES in values:
        draw = _with_level_of(near, draw)
    if near.factors is not None:
        weighted = draw.loadings / (draw["own_sd"] ** 2 + 1 / draw.precision)
        carried = np.linalg.lstsq(weighted @ draw.loadings.T, weighted @ near.loadings.T)[0]
        draw = replace(draw, factors=near.factors @ carried.T)
    for _ in range(1 if near.liabilities is None and near.factors is None else _SWEEPS):
        if near.factors is None:
            factors, traits = likelihood.at(draw).draw_tips(rng)
        else:
            factors, traits = _interwoven(likelihood.gaussian(draw), rng)
            draw = replace(draw, factors=factors)
        if near.liabilities is not None:
            draw = replace(draw, liabilities=_liabilities(likelihood.data, draw, traits, rng))
    return replace(draw, values=values), factors


def _with_level_of(near: Draw, draw: Draw) -> Draw:
    """The data fix the rates times the traits' variances, so borrowed rates are made to suit."""
    theirs, ours = ((x.loadings**2).sum(axis=0) + x["own_sd"] ** 2 for x in (near, draw))
    log_rates = near[LOG_RATES] + np.log(theirs / ours).mean()
    return replace(draw, values={**draw.values, LOG_RATES: log_rates})


def _interwoven(gaussian: Gaussian, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The factors and the noiseless traits, after one sweep from the draw's sampled factors.

    Given the traits the factors move freely where the noise is small, and given the own evolution
    where that is small. So they are drawn in both ways.
    """
    sampled = gaussian.draw.factors
    assert sampled is not None and gaussian.own_sd is not None and gaussian.intercept is not None
    seen = cells_without_shared_noise(gaussian, sampled, rng)
    loadings = gaussian.loadings
    n_tips, size = sampled.shape
    on_tree = gaussian.branches.repeated(size)
    own = SampledConditional(seen, gaussian, sampled).own.draw(rng)[:n_tips]
    inherited = sampled @ loadings + own
    weighted = loadings / np.maximum(gaussian.own_sd**2, 1e-12)
    root = np.linalg.inv(np.linalg.cholesky(np.eye(size) + weighted @ loadings.T))
    unseen = Conditional(Observations(own[:, :1]), on_tree, np.zeros((size, 1)), np.ones(1))
    given_traits = (inherited @ weighted.T @ root.T + unseen.draw(rng)[:n_tips]) @ root
    rest = gaussian.intercept + (inherited - given_traits @ loadings)
    given_own = Conditional(seen.minus(rest), on_tree, loadings, gaussian.precision)
    factors, shared = given_own.draw_tips(rng)
    shared_noise = gaussian.cells.values - seen.values
    return factors, shared + rest + seen.offset + shared_noise


def _liabilities(data: Data, draw: Draw, traits: Floats, rng: np.random.Generator) -> Floats:
    """A draw of the liabilities given the noiseless traits, each within its level's cut points."""
    low, high = np.empty((2, *traits.shape))
    for j in np.flatnonzero(data.discrete).tolist():
        own = data.cutpoint_slices.get(j)
        edges = np.r_[-np.inf, 0.0 if own is None else draw.values["cutpoints"][own], np.inf]
        level = np.nan_to_num(data.values[:, j]).astype(np.int64)
        low[:, j] = edges[level]
        high[:, j] = edges[level + 1]
    cells = np.nonzero(data.liability_cells)
    mean = traits[cells]
    sd = draw.precision[cells[1]] ** -0.5
    a = (low[cells] - mean) / sd
    b = (high[cells] - mean) / sd
    # The distribution function keeps its digits in the lower tail, so the upper one is mirrored.
    side = np.where(a > 0, -1.0, 1.0)
    share = rng.uniform(1e-300, 1, len(mean))
    below = np.logaddexp(np.log(share) + log_ndtr(side * a), np.log1p(-share) + log_ndtr(side * b))
    return mean + sd * side * ndtri_exp(below)
