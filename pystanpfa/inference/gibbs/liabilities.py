"""Discrete traits: their liabilities and cut points, given the factors."""

import math

import numpy as np

from ...arrays import Floats
from ...likelihood.compiled import kernel
from .state import Levels, Sums, Traits
from .univariate import truncated_normal


@kernel
def cell_means(levels: Levels, factors: Floats, loadings: Floats) -> Floats:
    """The factors times the loadings, for each discrete cell."""
    means = np.zeros(len(levels.rows))
    for d, j in enumerate(levels.columns):
        for cell in range(levels.first_cell[d], levels.first_cell[d + 1]):
            for k in range(len(loadings)):
                means[cell] += loadings[k, j] * factors[k, levels.rows[cell]]
    return means


@kernel
def draw_liabilities(
    traits: Traits, levels: Levels, expected: Floats, precision: Floats, rng: np.random.Generator
) -> None:
    """Move the cut points with the liabilities integrated out, then draw the liabilities.

    `expected` is each discrete cell's liability without its noise.
    """
    for d, j in enumerate(levels.columns):
        first, n_cells = levels.first_cell[d], levels.first_cell[d + 1] - levels.first_cell[d]
        first_cut = levels.first_cutpoint[d]
        n_cuts = levels.first_cutpoint[d + 1] - first_cut
        # From here on, in residual sds.
        unit = math.sqrt(precision[j])
        means, edges = np.zeros(n_cells), np.zeros(max(n_cuts, 1) + 2)
        edges[0], edges[-1] = -math.inf, math.inf
        for c in range(n_cuts):
            edges[c + 1] = unit * levels.cutpoints[first_cut + c]
        for cell in range(n_cells):
            means[cell] = unit * expected[first + cell]
        prior = levels.cutpoint_precision / precision[j]
        for c in range(1, n_cuts + 1):
            old = edges[c]
            step = math.exp(2 * rng.random() - 1) * 3 / math.sqrt(n_cells / n_cuts + prior)
            new = old + step * rng.standard_normal()
            if edges[c - 1] < new < edges[c + 1]:
                gain = prior * (old * old - new * new) / 2
                for cell in range(n_cells):
                    code, mean = levels.codes[first + cell], means[cell]
                    if code == c - 1 or code == c:
                        far = edges[c - 1 if code < c else c + 1] - mean
                        gain += math.log(mass(far, new - mean) / mass(far, old - mean))
                if gain > -rng.standard_exponential():
                    edges[c] = new
                    levels.cutpoints[first_cut + c - 1] = new / unit
        for cell in range(n_cells):
            code, mean = levels.codes[first + cell], means[cell]
            noise = truncated_normal(edges[code] - mean, edges[code + 1] - mean, rng)
            traits.values[levels.rows[first + cell], j] = (mean + noise) / unit
        _transform(traits, levels, d, 1.0, 0.0)


@kernel
def mass(one: float, other: float) -> float:
    """The standard normal's mass between two points, from the nearer tail."""
    side = math.sqrt(0.5) if one + other > 0 else -math.sqrt(0.5)
    return max(0.5 * abs(math.erfc(side * one) - math.erfc(side * other)), 1e-300)


@kernel
def _transform(traits: Traits, levels: Levels, d: int, scale: float, shift: float) -> None:
    """Map one trait's liabilities and cut points together, which leaves its levels as they are."""
    j, total = levels.columns[d], 0.0
    for cell in range(levels.first_cell[d], levels.first_cell[d + 1]):
        value = scale * traits.values[levels.rows[cell], j] + shift
        traits.values[levels.rows[cell], j] = value
        total += value * value
    traits.sum_squares[j] = total
    for c in range(levels.first_cutpoint[d], levels.first_cutpoint[d + 1]):
        levels.cutpoints[c] = scale * levels.cutpoints[c] + shift


@kernel
def shift_factors(
    traits: Traits,
    levels: Levels,
    states: Floats,
    factors: Floats,
    root_variance: float,
    loadings: Floats,
    precision: Floats,
    rng: np.random.Generator,
) -> None:
    """Shift each factor at every node, and the ordinal traits' liabilities and cut points with it.

    Ordinal traits say nothing about such a shift, but each of the three holds the others in place.
    """
    (size, n_tips), n_traits = factors.shape, len(precision)
    weight, residual = np.empty(n_traits), np.zeros(n_traits)
    for tip in range(n_tips):
        row = min(tip, len(traits.observed) - 1)
        for j in range(n_traits):
            residual[j] += precision[j] * traits.values[tip, j]
        for k in range(size):
            for j in range(n_traits):
                residual[j] -= (
                    precision[j] * traits.observed[row, j] * factors[k, tip] * loadings[k, j]
                )
    for j in range(n_traits):
        weight[j] = precision[j] * traits.counts[j]
    for d, j in enumerate(levels.columns):
        first, last = levels.first_cutpoint[d], levels.first_cutpoint[d + 1]
        if last > first:
            weight[j], residual[j] = (last - first) * levels.cutpoint_precision, 0.0
            for c in range(first, last):
                residual[j] -= levels.cutpoint_precision * levels.cutpoints[c]
    for k in range(size):
        state = states.shape[1] - size + k
        curvature, slope = 1 / root_variance, -states[-1, state] / root_variance
        for j in range(n_traits):
            curvature += weight[j] * loadings[k, j] * loadings[k, j]
            slope += residual[j] * loadings[k, j]
        shift = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
        for j in range(n_traits):
            residual[j] -= weight[j] * loadings[k, j] * shift
        for node in range(len(states)):
            states[node, state] += shift
        for tip in range(n_tips):
            factors[k, tip] += shift
        for d, j in enumerate(levels.columns):
            if levels.first_cutpoint[d + 1] > levels.first_cutpoint[d]:
                _transform(traits, levels, d, 1.0, shift * loadings[k, j])


@kernel
def rescale_liabilities(
    traits: Traits,
    levels: Levels,
    sums: Sums,
    residual: Floats,
    loadings: Floats,
    precision: Floats,
    rng: np.random.Generator,
) -> None:
    """Scale each trait's liabilities, cut points and independent loadings together."""
    for d, j in enumerate(levels.columns):
        count, squares = traits.counts[j], precision[j] * max(residual[j], 0.0)
        for k in range(len(loadings)):
            count += traits.free[k, j]
            squares += traits.loadings_precision * loadings[k, j] * loadings[k, j]
        for c in range(levels.first_cutpoint[d], levels.first_cutpoint[d + 1]):
            count += 1
            squares += levels.cutpoint_precision * levels.cutpoints[c] * levels.cutpoints[c]
        if squares > 0:
            scale = math.sqrt(2 * rng.standard_gamma(count / 2) / squares)
            _transform(traits, levels, d, scale, 0.0)
            for k in range(len(loadings)):
                loadings[k, j] *= scale
                sums.cross[k, j] *= scale
