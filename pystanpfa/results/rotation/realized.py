"""The basis in which the factors, as these taxa have them, are uncorrelated with variance 1."""

from collections.abc import Sequence
from itertools import groupby, islice

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood.branches import Branches
from ...likelihood.contrasts import contrast_weights, contrasts_by_node
from ...model.identification import principal_axes
from ...model.likelihood import Likelihood
from ...storage.record import Record, TipFactors
from .tip_draws import tip_draws

_NUMBERS_AT_ONCE = 50_000


def contrast_covariances(record: Record, tips: TipFactors, positions: Ints) -> Floats:
    """(draw, factor, factor) at these positions of each chain, with the chains end to end."""
    likelihood = Likelihood(record.data, record.model)
    drawn = tip_draws(record, likelihood, tips, positions)
    at_once = max(_NUMBERS_AT_ONCE // (record.data.n_taxa * record.model.n_factors), 1)
    found = []
    # Most draws have the very branches of the one before, and share its pass.
    for branches, alike in groupby(drawn, lambda pair: likelihood.branches(pair[0])):
        while factors := [each for _, each in islice(alike, at_once)]:
            found.append(contrast_covariance(branches, np.array(factors)))
    return np.concatenate(found)


def contrast_covariance(branches: Branches, factors: Floats) -> Floats:
    """The covariance of the independent contrasts of (..., tip, factor), by the first's process."""
    (*draws, n_tips, size) = factors.shape
    parent = branches.parent
    process = Branches.from_zero(parent, branches.variance, branches.pull)
    weights, count, _ = contrast_weights(parent, process.variance, process.pull, n_tips)
    columns = np.moveaxis(factors, -2, 0).reshape(n_tips, -1)
    states = np.ascontiguousarray(
        np.column_stack([columns - columns.mean(axis=0), np.ones(n_tips)])
    )
    every = contrasts_by_node(parent, weights, states, n_tips, states.shape[1])
    contrasts = every[:-1]
    ones = every[-1]
    # The root's value is unknown, so it is regressed out, unless a tip at the root has fixed it.
    if ones @ ones > 1e-12:
        contrasts = contrasts - np.outer(contrasts @ ones / (ones @ ones), ones)
        count = count - 1
    contrasts = contrasts.reshape(*draws, size, -1)
    return contrasts @ contrasts.swapaxes(-1, -2) / max(count, 1)


def realized(loadings: Floats, covariances: Floats, groups: Sequence[Sequence[int]]) -> Floats:
    """The basis (draw, factor, factor). A factor that is in no group is only rescaled."""
    basis = np.sqrt(np.einsum("dkk->dk", covariances))[..., None] * np.eye(loadings.shape[1])
    squares = loadings @ loadings.swapaxes(1, 2)
    for members in groups:
        first, second = np.ix_(members, members)
        root = np.linalg.cholesky(covariances[:, first, second]).swapaxes(1, 2)
        axes = principal_axes(root @ squares[:, first, second] @ root.swapaxes(1, 2))
        basis[:, first, second] = axes @ root
    return basis
