"""Gibbs steps on a table that is rotated by the tree's `Spectrum`, and so needs no pass.

The own evolution is integrated out of every step, and the factors are drawn exactly. The few
missing cells are drawn one at a time. The factors are kept as scores: each line's over its sd.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood import spectrum
from ...likelihood.compiled import borrowed, helper, keep_loops_plain, kernel
from ...likelihood.lanes import WIDTH, first_lanes, load_part, store_part, total
from ...likelihood.products import product, row_products
from ...likelihood.spectrum import Rotated
from ..kernels import matrices
from ..kernels.regression import draw_loadings
from ..kernels.state import Sums
from . import ratio_moves
from .factors import draw_shifts
from .regression import pairs_of
from .smooth_prior import SmoothPrior, change_learned_basis, draw_column_precision
from .spectral_traits import draw_traits
from .state import Parameters, TraitPriors
from .trajectory import ACCEPTANCE, LENGTH, Dynamics, accept, propose

# With more lines than this, BLAS multiplies faster.
_MOST_FOR_OWN_PRODUCT = 14
# Factors and loadings hold each other back, and overrelaxing them undoes part of that. More than
# this gained nothing on real data, where the sds are then the slowest.
_FACTORS_OVERRELAXATION = 0.8
_LOADINGS_OVERRELAXATION = 0.5


class SpectralTable(NamedTuple):
    """The data and the latent values of one chain.

    Attributes:
        values: (rotated line, trait), with the missing cells filled in.
        predictors: (predictor, rotated line): the factors, and then `Cells.design`.
        scores: The same, over each line's sd. Between sweeps, the first is 0 unless the factors'
            scores go with the present parameters.
        first_missing, missing_taxa: Trait j lacks `missing_taxa[first[j]:first[j + 1]]`.
        counts: For each trait, the number of lines.
        n_proposals, n_marginal: How often a sweep tries to move each trait's sds given its
            loadings, and with them integrated out.
        weights, left: Working space, in the shape of `values`.
    """

    variances: Floats
    vectors: Floats
    values: Floats
    predictors: Floats
    scores: Floats
    first_missing: Ints
    missing_taxa: Ints
    counts: Floats
    n_proposals: int
    n_marginal: int
    weights: Floats
    left: Floats


@kernel
def take_means(table: SpectralTable, coefficients: Floats, first: int) -> None:
    """Put in `left` the values less the predictors from `first` on, times these coefficients."""
    keep_loops_plain()
    n_lines, n_traits = table.values.shape
    predictors = table.predictors
    for line in range(n_lines):
        for start in range(0, n_traits, WIDTH):
            left = load_part(table.values, line, start)
            for c in range(len(coefficients)):
                by = predictors[np.uint64(first + c), np.uint64(line)]
                left -= by * load_part(coefficients, c, start)
            store_part(table.left, line, start, left)


@kernel
def draw_factors(table: SpectralTable, parameters: Parameters, rng: np.random.Generator) -> None:
    _move_factors(table, parameters, 0.0, rng)


@kernel
def _move_factors(
    table: SpectralTable, parameters: Parameters, overrelaxation: float, rng: np.random.Generator
) -> None:
    keep_loops_plain()
    loadings, coefficients, own_sd, noise_sd = parameters
    size, n_traits = loadings.shape
    n_lines = len(table.values)
    for line in range(n_lines):
        for start in range(0, n_traits, WIDTH):
            own = load_part(own_sd, 0, start)
            noise = load_part(noise_sd, 0, start)
            weight = 1.0 / (table.variances[np.uint64(line)] * own * own + noise * noise)
            store_part(table.weights, line, start, weight)
            store_part(table.left, line, start, weight * load_part(table.values, line, start))
    # One product gives what the means take from each line's message, as well as its precision.
    n_pairs = size * (size + 1) // 2
    by_trait = np.empty((n_pairs + size * len(coefficients), n_traits))
    matrices.assign(by_trait, pairs_of(loadings))
    for k in range(size):
        for c in range(len(coefficients)):
            for start in range(0, n_traits, WIDTH):
                both = load_part(loadings, k, start) * load_part(coefficients, c, start)
                store_part(by_trait, n_pairs + k * len(coefficients) + c, start, both)
    is_deep = len(by_trait) > _MOST_FOR_OWN_PRODUCT
    second = np.dot(by_trait, table.weights.T) if is_deep else row_products(by_trait, table.weights)
    cross = row_products(loadings, table.left)
    sds = np.empty(n_lines)
    free = np.empty((size, n_lines))
    for line in range(n_lines):
        sds[line] = math.sqrt(table.variances[line])
        for k in range(size):
            for c in range(len(coefficients)):
                of_mean = second[n_pairs + k * len(coefficients) + c, line]
                cross[k, line] -= table.predictors[size + c, line] * of_mean
            cross[k, line] /= sds[line]
            free[k, line] = 1.0
    prior = matrices.scaled_identity(size, 1.0)
    sums = Sums(cross, second)
    draw_loadings(sums, table.variances, free, prior, table.scores[:size], overrelaxation, rng)
    for k in range(size):
        for line in range(n_lines):
            table.predictors[k, line] = sds[line] * table.scores[k, line]


@helper
def _fill_in(table: SpectralTable, parameters: Parameters, rng: np.random.Generator) -> None:
    """Draw each missing cell given all others and the factors. `left` must have the residuals."""
    keep_loops_plain()
    n_lines, n_traits = table.values.shape
    weights = np.empty(n_lines)
    left = np.empty(n_lines)
    for j in range(n_traits):
        if table.first_missing[j] == table.first_missing[j + 1]:
            continue
        for line in range(n_lines):
            left[line] = table.left[line, j]
        own = parameters.own_sd[j] ** 2
        noise = parameters.noise_sd[j] ** 2
        for start in range(0, n_lines, WIDTH):
            store_part(
                weights, 0, start, 1.0 / (load_part(table.variances, 0, start) * own + noise)
            )
        for cell in range(table.first_missing[j], table.first_missing[j + 1]):
            taxon = table.missing_taxa[cell]
            curvatures = first_lanes(0)
            slopes = first_lanes(0)
            for start in range(0, n_lines, WIDTH):
                along = load_part(table.vectors, taxon, start)
                weighted = along * load_part(weights, 0, start)
                curvatures += weighted * along
                slopes += weighted * load_part(left, 0, start)
            curvature = total(curvatures)
            change = (math.sqrt(curvature) * rng.standard_normal() - total(slopes)) / curvature
            for start in range(0, n_lines, WIDTH):
                moved = load_part(left, 0, start) + change * load_part(table.vectors, taxon, start)
                store_part(left, 0, start, moved)
        for line in range(n_lines):
            table.values[line, j] += left[line] - table.left[line, j]


@kernel
def gibbs_sweep(
    table: SpectralTable,
    priors: TraitPriors,
    prior: SmoothPrior,
    nested: Floats,
    parameters: Parameters,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
    overrelaxes: bool = False,
) -> None:
    """The factors, regressions, sds and missing cells, and the factors' origin and basis.

    If it `overrelaxes`, the next such sweep reads its factors, so nothing else may move the
    parameters in between.
    """
    keep_loops_plain()
    loadings, coefficients, own_sd, noise_sd = parameters
    size = len(loadings)
    n_lines = len(table.values)
    has_factors = overrelaxes and table.scores[0, 0] != 0
    _move_factors(table, parameters, _FACTORS_OVERRELAXATION if has_factors else 0.0, rng)
    precision = draw_column_precision(prior, loadings, rng)
    both = draw_traits(
        table.variances,
        table.values,
        table.predictors,
        priors,
        precision,
        parameters,
        table.n_marginal,
        steps[1],
        adaptation,
        rng,
        _LOADINGS_OVERRELAXATION if overrelaxes else 0.0,
    )
    matrices.assign(loadings, both[:size])
    matrices.assign(coefficients, both[size:])
    take_means(table, both, 0)
    walk = ratio_moves.started(own_sd, noise_sd, table.counts, steps[0], n_lines)
    for proposal in range(table.n_proposals + 1):
        terms = spectrum.log_terms(table.variances, table.left, walk.tried)
        ratio_moves.judge_and_propose(walk, terms, priors, proposal == 0, adaptation, rng)
    ratio_moves.draw_sizes(walk, priors, own_sd, noise_sd, rng)
    _fill_in(table, parameters, rng)
    products = row_products(table.scores, table.scores)
    mean = priors.coefficient_mean
    precision = priors.coefficient_precision
    shifts = draw_shifts(products, len(coefficients), loadings, coefficients, mean, precision, rng)
    contrasts = np.empty((size, size))
    for k in range(size):
        for m in range(size):
            contrasts[k, m] = products[k, m]
    change_learned_basis(prior, nested, loadings, contrasts, n_lines, rng)
    if overrelaxes:
        _follow(table.scores, shifts, both[:size], loadings)
    elif size:
        table.scores[0, 0] = 0.0


@helper
def _follow(scores: Floats, shifts: Floats, before: Floats, loadings: Floats) -> None:
    """Shift the factors, and undo in them the change of basis that led to these loadings."""
    keep_loops_plain()
    size = len(loadings)
    for k in range(size):
        for c in range(len(shifts)):
            matrices.mix_rows(scores, k, size + c, 1.0, shifts[c, k], 0.0, 1.0)
    root = matrices.inverse_root(row_products(loadings, loadings))
    white = product(row_products(product(root, loadings), before), scores[:size])
    for k in range(size):
        for line in range(scores.shape[1]):
            summed = 0.0
            for m in range(k, size):
                summed += root[m, k] * white[m, line]
            scores[k, line] = summed


@kernel
def less_means(table: SpectralTable, parameters: Parameters) -> Rotated:
    keep_loops_plain()
    take_means(table, parameters.coefficients, len(parameters.loadings))
    n_lines, n_traits = table.values.shape
    centered = np.empty((n_traits, n_lines))
    for j in range(n_traits):
        for line in range(n_lines):
            centered[j, line] = table.left[line, j]
    return Rotated(table.variances, centered)


@kernel
def sweeps(
    table: SpectralTable,
    priors: TraitPriors,
    prior: SmoothPrior,
    nested: Floats,
    parameters: Parameters,
    steps: Floats,
    n_adapted: int,
    dynamics: Dynamics | None,
    thin: int,
    out: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill `out` (draw, line, trait) with the lines of the parameters, `thin` sweeps apart.

    `n_adapted` counts the sweeps of the warm-up so far, and is -1 after it.
    """
    keep_loops_plain()
    table = borrowed(table)
    priors = borrowed(priors)
    prior = borrowed(prior)
    parameters = borrowed(parameters)
    rng = borrowed(rng)
    adapt = n_adapted >= 0
    aim = ACCEPTANCE if adapt else 0.0
    # The warm-up is plain, so that the thinning which it chooses errs on the safe side.
    overrelaxes = dynamics is None and not adapt
    loadings, coefficients, own_sd, noise_sd = parameters
    for sweep in range(len(out) * thin):
        adaptation = 1 / math.sqrt(n_adapted + sweep + 9) if adapt else 0.0
        gibbs_sweep(table, priors, prior, nested, parameters, steps, adaptation, rng, overrelaxes)
        if dynamics is not None:
            rotated = less_means(table, parameters)
            gain, moved = propose(
                rotated, borrowed(dynamics), priors, prior, parameters, LENGTH, aim, rng
            )
            if gain > -rng.standard_exponential():
                accept(parameters, moved)
        if sweep % thin == thin - 1:
            draw = out[sweep // thin]
            matrices.assign(draw, loadings)
            matrices.assign(draw[len(loadings) :], coefficients)
            for j in range(len(own_sd)):
                draw[len(draw) - 2, j] = own_sd[j]
                draw[len(draw) - 1, j] = noise_sd[j]
