"""The basis in which the factors, as these taxa have them, are uncorrelated with variance 1."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Floats, Ints
from ...likelihood.branches import Branches
from ...likelihood.contrasts import contrast_products, contrast_weights
from ...likelihood.inputs import Likelihood
from ...model.identification import principal_axes
from ...storage.record import Record, TipFactors
from .tip_draws import tip_draws


def contrast_covariances(record: Record, tips: TipFactors, positions: Ints) -> Floats:
    """(draw, factor, factor) at these positions of each chain, with the chains end to end."""
    likelihood = Likelihood(record.data, record.model)
    drawn = tip_draws(record, likelihood, tips, positions)
    return np.array([contrast_covariance(likelihood.branches(x), factors) for x, factors in drawn])


def contrast_covariance(branches: Branches, factors: Floats) -> Floats:
    """The covariance of the tips' independent contrasts, under the first factor's process."""
    (n_tips, size), parent = factors.shape, branches.parent
    process = Branches.from_zero(parent, branches.variance, branches.pull)
    weights, count, _ = contrast_weights(parent, process.variance, process.pull, n_tips)
    states = np.ascontiguousarray(
        np.column_stack([factors - factors.mean(axis=0), np.ones(n_tips)])
    )
    products = contrast_products(parent, weights, states, n_tips, size + 1)
    squares, with_ones, of_ones = products[:size, :size], products[size, :size], products[-1, -1]
    # The root's value is unknown, so it is regressed out, unless a tip at the root has fixed it.
    if of_ones > 1e-12:
        squares, count = squares - np.outer(with_ones, with_ones) / of_ones, count - 1
    return squares / max(count, 1)


def realized(loadings: Floats, covariances: Floats, groups: Sequence[Sequence[int]]) -> Floats:
    """The basis (draw, factor, factor). A factor that is in no group is only rescaled."""
    basis = np.sqrt(np.einsum("dkk->dk", covariances))[..., None] * np.eye(loadings.shape[1])
    squares = loadings @ loadings.swapaxes(1, 2)
    for rows in groups:
        first, second = np.ix_(rows, rows)
        root = np.linalg.cholesky(covariances[:, first, second]).swapaxes(1, 2)
        axes = principal_axes(root @ squares[:, first, second] @ root.swapaxes(1, 2))
        basis[:, first, second] = axes @ root
    return basis
