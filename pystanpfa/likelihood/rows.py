"""Individuals. Given their own factors, a taxon's rows come down to a mean with a known error."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints
from ..data import Data
from ..data.individuals import first_rows
from .compiled import kernel


class Rows(NamedTuple):
    """The individuals' values of the traits that vary within taxa.

    Attributes:
        first: Taxon i has the rows `first[i]:first[i + 1]`.
        values, observed: As in `Observations`.
        errors: The variance of each value's known error.
    """

    first: Ints
    values: Floats
    observed: Floats
    errors: Floats

    @classmethod
    def of(cls, data: Data) -> "Rows":
        assert data.individuals
        varies = data.individuals.varies
        values, errors = data.row_values[:, varies], data.row_error_variance[:, varies]
        matrices = np.nan_to_num(values), 1.0 * ~np.isnan(values), errors
        return cls(first_rows(data.row_taxon), *(np.array(x, order="C") for x in matrices))


@kernel
def reduced(rows: Rows, left: Floats, within_sd: Floats) -> tuple[Floats, Floats, Floats]:
    """Each taxon's weighted mean of `left`, and that mean's variance. Both are 0 if it has none.

    The third result is each trait's log density of the rows' deviations from those means.
    """
    n_taxa, n_traits = len(rows.first) - 1, len(within_sd)
    means, variances = np.zeros((n_taxa, n_traits)), np.zeros((n_taxa, n_traits))
    twice, product = np.zeros(n_traits), np.ones(n_traits)
    for taxon in range(n_taxa):
        for row in range(rows.first[taxon], rows.first[taxon + 1]):
            for j in range(n_traits):
                if not rows.observed[row, j]:
                    continue
                variance = within_sd[j] * within_sd[j] + rows.errors[row, j]
                if not variances[taxon, j]:
                    means[taxon, j], variances[taxon, j] = left[row, j], variance
                    continue
                spread, surprise = variances[taxon, j] + variance, left[row, j] - means[taxon, j]
                gain = variances[taxon, j] / spread
                means[taxon, j] += gain * surprise
                variances[taxon, j] = gain * variance
                twice[j] -= surprise * surprise / spread
                # One logarithm for many rows: it costs more than all the rest.
                product[j] *= 2 * math.pi * spread
                if not 1e-100 < product[j] < 1e100:
                    twice[j], product[j] = twice[j] - math.log(product[j]), 1.0
    for j in range(n_traits):
        twice[j] = (twice[j] - math.log(product[j])) / 2
    return means, variances, twice


def draw_scores(
    weights: Floats, left: Floats, loadings: Floats, rng: np.random.Generator
) -> Floats:
    """The individuals' factors, given what they must explain and each cell's precision."""
    size, noise = len(loadings), rng.standard_normal((len(left), len(loadings)))
    pairs = (loadings[:, None] * loadings).reshape(size * size, loadings.shape[1])
    precision = np.eye(size) + (weights @ pairs.T).reshape(len(left), size, size)
    pulled = (weights * left) @ loadings.T
    if size == 1:  # The usual case, for which LAPACK is many times slower.
        return (pulled + np.sqrt(precision[:, 0]) * noise) / precision[:, 0]
    pulled += (np.linalg.cholesky(precision) @ noise[..., None])[..., 0]
    return np.linalg.solve(precision, pulled[..., None])[..., 0].astype(np.float64, copy=False)
