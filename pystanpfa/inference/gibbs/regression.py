"""Given the factors, each trait is a linear regression. Inner loops run over the traits."""

import math

import numpy as np

from ...arrays import Floats
from ...likelihood.compiled import kernel
from .state import Sums, Traits


@kernel
def tip_factors(states: Floats, n_tips: int, size: int) -> Floats:
    """Factors by tips. Where the states include optima, these are added."""
    factors = np.zeros((size, n_tips))
    for state in range(states.shape[1]):
        k = state % size
        for tip in range(n_tips):
            factors[k, tip] += states[tip, state]
    return factors


@kernel
def factor_sums(traits: Traits, factors: Floats) -> Sums:
    size, n_tips = factors.shape
    products = np.zeros((size * (size + 1) // 2, len(traits.observed)))
    slot = 0
    for k in range(size):
        for m in range(k + 1):
            if len(traits.observed) == 1:
                total = 0.0
                for tip in range(n_tips):
                    total += factors[k, tip] * factors[m, tip]
                products[slot, 0] = total
            else:
                for tip in range(n_tips):
                    products[slot, tip] = factors[k, tip] * factors[m, tip]
            slot += 1
    return Sums(np.dot(factors, traits.values), np.dot(products, traits.observed))


@kernel
def draw_loadings(
    sums: Sums,
    precision: Floats,
    free: Floats,
    prior: Floats,
    out: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw each column under a normal prior whose precision matrix is `prior`."""
    size, n_traits = out.shape
    root = np.empty((size, size, n_traits))  # Cholesky factors, with the diagonal inverted
    for k in range(size):
        for m in range(k + 1):
            slot, shared = k * (k + 1) // 2 + m, prior[k, m]
            for j in range(n_traits):
                root[k, m, j] = (
                    precision[j] * sums.second[slot, j] * free[k, j] * free[m, j] + shared
                )
            for n in range(m):
                for j in range(n_traits):
                    root[k, m, j] -= root[k, n, j] * root[m, n, j]
            if m < k:
                for j in range(n_traits):
                    root[k, m, j] *= root[m, m, j]
        for j in range(n_traits):
            root[k, k, j] = 1 / math.sqrt(root[k, k, j])
            out[k, j] = precision[j] * sums.cross[k, j] * free[k, j]
        for m in range(k):
            for j in range(n_traits):
                out[k, j] -= root[k, m, j] * out[m, j]
        for j in range(n_traits):
            out[k, j] *= root[k, k, j]
    for k in range(size - 1, -1, -1):
        for j in range(n_traits):
            out[k, j] += rng.standard_normal()
        for m in range(k + 1, size):
            for j in range(n_traits):
                out[k, j] -= root[m, k, j] * out[m, j]
        for j in range(n_traits):
            out[k, j] *= root[k, k, j] * free[k, j]


@kernel
def residual_squares(sums: Sums, sum_squares: Floats, loadings: Floats) -> Floats:
    size, n_traits = loadings.shape
    total = np.empty(n_traits)
    for j in range(n_traits):
        total[j] = sum_squares[j]
    slot = 0
    for k in range(size):
        for j in range(n_traits):
            total[j] -= 2 * loadings[k, j] * sums.cross[k, j]
        for m in range(k + 1):
            times = 1.0 if m == k else 2.0
            for j in range(n_traits):
                total[j] += times * loadings[k, j] * loadings[m, j] * sums.second[slot, j]
            slot += 1
    return total


@kernel
def draw_precisions(
    traits: Traits, residual: Floats, precision: Floats, rng: np.random.Generator
) -> None:
    for j in range(len(precision)):
        if traits.estimated[j]:
            rate = traits.rate + max(residual[j], 0.0) / 2
            precision[j] = rng.standard_gamma(traits.shape + traits.counts[j] / 2) / rate
