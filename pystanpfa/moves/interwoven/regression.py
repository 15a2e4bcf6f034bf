"""Given the factors, each trait is a regression on the tree, with its own evolution as error."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood import scalar_passes
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.lanes import WIDTH, load_part, store_part
from ...likelihood.scalar_passes import Edges
from ..kernels.state import Sums
from .state import Cells, State, TraitPriors


@kernel
def residuals(cells: Cells, state: State) -> Floats:
    """What the means and the factors leave. The passes ignore what missing cells hold."""
    left = np.empty(cells.values.shape)
    for tip in range(len(left)):
        for j in range(len(state.own_sd)):
            left[tip, j] = cells.values[tip, j] - state.means[tip, j] - state.shared[tip, j]
    return left


@kernel
def ratios(state: State) -> Floats:
    """Each trait's variance of own evolution, over that of its noise."""
    ratio = np.empty(len(state.own_sd))
    for j in range(len(ratio)):
        ratio[j] = (state.own_sd[j] / state.noise_sd[j]) ** 2
    return ratio


@kernel
def with_errors(weights: Floats, errors: Floats, noise_sd: Floats) -> Floats:
    """`Cells.weights`, lowered by known errors of these variances."""
    keep_loops_plain()
    shares = np.empty(errors.shape)
    for tip in range(len(shares)):
        for start in range(0, len(noise_sd), WIDTH):
            sd = load_part(noise_sd, 0, start)
            weight = load_part(weights, min(tip, len(weights) - 1), start)
            share = weight * sd * sd / (sd * sd + weight * load_part(errors, tip, start))
            store_part(shares, tip, start, share)
    return shares


@helper
def pairs_of(matrix: Floats) -> Floats:
    """The products of each two lines, in the order of a lower triangle."""
    keep_loops_plain()
    size, length = matrix.shape
    pairs = np.empty((size * (size + 1) // 2, length))
    slot = 0
    for k in range(size):
        for m in range(k + 1):
            for start in range(0, length, WIDTH):
                store_part(
                    pairs, slot, start, load_part(matrix, k, start) * load_part(matrix, m, start)
                )
            slot += 1
    return pairs


@kernel
def side_by_side(left: Floats, right: Floats) -> Floats:
    both = np.empty((len(left), left.shape[1] + right.shape[1]))
    for tip in range(len(left)):
        for k in range(left.shape[1]):
            both[tip, k] = left[tip, k]
        for k in range(right.shape[1]):
            both[tip, left.shape[1] + k] = right[tip, k]
    return both


@kernel
def sums_given_factors(
    edges: Edges, values: Floats, weights: Floats, design: Floats, priors: TraitPriors, state: State
) -> tuple[Sums, Floats]:
    """The sums that the loadings are drawn from, and the table for `draw_coefficients`."""
    predictors = side_by_side(state.factors, design)
    table = scalar_passes.regression_sums(edges, weights, values, predictors, ratios(state))
    for slot in range(len(table)):
        for j in range(table.shape[1]):
            table[slot, j] /= state.noise_sd[j] * state.noise_sd[j]
    size = len(state.loadings)
    return integrate(table, size, priors.coefficient_mean, priors.coefficient_precision), table


@kernel
def integrate(table: Floats, size: int, prior_mean: Floats, prior_precision: Floats) -> Sums:
    """Integrate the coefficients out of regressions on `size` factors and then on covariates.

    `table` has each trait's weighted cross-products of those predictors and then of its values,
    laid out as by `regression_sums`. Each covariate's row of it is left as its distribution given
    the predictors before it.
    """
    last = size + len(prior_mean)
    n_traits = table.shape[1]
    values = last * (last + 1) // 2
    for c in range(last - 1, size - 1, -1):
        offset = c * (c + 1) // 2
        for j in range(n_traits):
            table[offset + c, j] += prior_precision[c - size, j]
            table[values + c, j] += prior_precision[c - size, j] * prior_mean[c - size, j]
        for k in range(c):
            for j in range(n_traits):
                table[values + k, j] -= (
                    table[offset + k, j] * table[values + c, j] / table[offset + c, j]
                )
            for m in range(k + 1):
                slot = k * (k + 1) // 2 + m
                for j in range(n_traits):
                    table[slot, j] -= (
                        table[offset + k, j] * table[offset + m, j] / table[offset + c, j]
                    )
    return Sums(table[values : values + size], table[: size * (size + 1) // 2])


@kernel
def draw_coefficients(
    table: Floats, loadings: Floats, coefficients: Floats, rng: np.random.Generator
) -> None:
    """Given the table that `integrate` left, and loadings in the basis of its factors."""
    size = len(loadings)
    last = len(loadings) + len(coefficients)
    for c in range(size, last):
        offset = c * (c + 1) // 2
        for j in range(table.shape[1]):
            total = table[last * (last + 1) // 2 + c, j]
            total += math.sqrt(table[offset + c, j]) * rng.standard_normal()
            for k in range(c):
                earlier = loadings[k, j] if k < size else coefficients[k - size, j]
                total -= table[offset + k, j] * earlier
            coefficients[c - size, j] = total / table[offset + c, j]


@kernel
def draw_own(
    edges: Edges, cells: Cells, weights: Floats, state: State, rng: np.random.Generator
) -> None:
    """Each trait's own evolution at the tips."""
    left = residuals(cells, state)
    scalar_passes.draw(edges, weights, left, ratios(state), state.noise_sd, state.own, rng)
