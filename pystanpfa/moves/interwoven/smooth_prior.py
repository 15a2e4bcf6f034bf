"""The kernels for loadings whose columns are normal, with a fixed or a learned covariance."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import kernel
from ...likelihood.products import product, row_products
from ..kernels import matrices


class SmoothPrior(NamedTuple):
    """A prior of the loadings that has a gradient.

    Where `blocks` is all 0, the columns are normal with the precision `matrix`. Otherwise it has 1
    for each pair of factors that share a learned covariance, and the density is the product over
    those blocks of det(matrix + L L')^(-degrees / 2).
    """

    matrix: Floats
    blocks: Floats
    degrees: Floats


@kernel
def log_prior_and_pull(prior: SmoothPrior, loadings: Floats) -> tuple[float, Floats]:
    """The log density, and the matrix M for which its gradient is -M L."""
    size = len(loadings)
    gram = row_products(loadings, loadings)
    total = 0.0
    if not prior.blocks[0, 0]:
        for k in range(size):
            for m in range(size):
                total -= prior.matrix[k, m] * gram[k, m] / 2
        return total, prior.matrix
    root = _block_root(prior, gram)
    pull = np.zeros((size, size))
    for k in range(size):
        total += prior.degrees[k] * math.log(root[k, k])
        for m in range(size):
            for n in range(size):
                pull[m, n] += prior.degrees[k] * root[k, m] * root[k, n]
    return total, pull


@kernel
def _block_root(prior: SmoothPrior, gram: Floats) -> Floats:
    for k in range(len(gram)):
        for m in range(len(gram)):
            gram[k, m] = prior.matrix[k, m] + prior.blocks[k, m] * gram[k, m]
    return matrices.inverse_root(gram)


@kernel
def draw_column_precision(prior: SmoothPrior, loadings: Floats, rng: np.random.Generator) -> Floats:
    """A Wishart matrix for each block, by Bartlett's decomposition."""
    size = len(loadings)
    root = _block_root(prior, row_products(loadings, loadings))
    factor = np.zeros((size, size))
    for k in range(size):
        for m in range(k + 1):
            if prior.blocks[k, m]:
                earlier = 0.0
                for n in range(k):
                    earlier += prior.blocks[k, n]
                drawn = rng.standard_normal()
                if m == k:
                    drawn = math.sqrt(2 * rng.standard_gamma((prior.degrees[k] - earlier) / 2))
                for n in range(size):
                    factor[n, m] += root[k, n] * drawn
    return row_products(factor, factor)


@kernel
def change_learned_basis(
    prior: SmoothPrior,
    nested: Floats,
    loadings: Floats,
    contrasts: Floats,
    n_contrasts: int,
    rng: np.random.Generator,
) -> None:
    """`basis.change_basis`, with the learned covariance of each block changing along with it."""
    size = len(loadings)
    precision = draw_column_precision(prior, loadings, rng)
    gram = row_products(loadings, loadings)
    change = matrices.scaled_identity(size, 1.0)
    for k in range(size):
        for m in range(size):
            if m == k or nested[k, m]:
                continue
            if prior.blocks[k, m]:
                curvature = contrasts[k, k] + prior.matrix[k, k] * precision[k, k]
                slope = contrasts[k, m] + prior.matrix[k, k] * precision[k, m]
            else:
                curvature = contrasts[k, k] + precision[k, k] * gram[m, m]
                slope = contrasts[k, m]
                for n in range(size):
                    slope -= precision[k, n] * gram[n, m]
            added = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
            matrices.mix_rows(change, k, m, 1.0, added, 0.0, 1.0)
            matrices.mix_both(gram, k, m, 1.0, added, 0.0, 1.0)
            matrices.mix_both(contrasts, k, m, 1.0, 0.0, -added, 1.0)
            if prior.blocks[k, m]:
                matrices.mix_both(precision, k, m, 1.0, 0.0, -added, 1.0)
        count = n_contrasts + prior.degrees[k] - nested[k, k]
        squares = contrasts[k, k] + prior.matrix[k, k] * precision[k, k]
        by = math.sqrt(squares / (2 * rng.standard_gamma(count / 2)))
        matrices.scale_row(change, k, by)
        matrices.scale_both(gram, k, by)
        matrices.scale_both(contrasts, k, 1 / by)
        matrices.scale_both(precision, k, 1 / by)
    matrices.assign(loadings, product(change, loadings))
