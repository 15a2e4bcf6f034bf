"""Individuals. Given their own factors, a taxon's come down to a mean with a known error."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.memo import once_for_each
from ..data import Data
from ..data.individuals import first_rows
from .compiled import kernel


class IndividualArrays(NamedTuple):
    """The individuals' values of the traits that vary within taxa, for the kernels.

    Attributes:
        first: Taxon i has the individuals `first[i]:first[i + 1]`.
        values, observed: As in `Observations`.
        errors: The variance of each value's known error.
    """

    first: Ints
    values: Floats
    observed: Floats
    errors: Floats


class IndividualValues(NamedTuple):
    """Those arrays, and which of the traits they hold."""

    arrays: IndividualArrays
    varies: Bools


@once_for_each
def individual_values(data: Data) -> IndividualValues:
    assert data.individuals
    varies = data.individuals.varies
    values = data.row_values[:, varies]
    arrays = IndividualArrays(
        first_rows(data.row_taxon),
        np.array(np.nan_to_num(values), order="C"),
        np.array(~np.isnan(values), dtype=float, order="C"),
        np.array(data.row_error_variance[:, varies], order="C"),
    )
    return IndividualValues(arrays, varies)


@kernel
def reduced(
    individuals: IndividualArrays, left: Floats, within_sd: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each taxon's weighted mean of `left`, and that mean's variance. Both are 0 if it has none.

    The third result is each trait's log density of the individuals' deviations from those means.
    """
    n_taxa = len(individuals.first) - 1
    n_traits = len(within_sd)
    means = np.zeros((n_taxa, n_traits))
    variances = np.zeros((n_taxa, n_traits))
    twice = np.zeros(n_traits)
    product = np.ones(n_traits)
    for taxon in range(n_taxa):
        for individual in range(individuals.first[taxon], individuals.first[taxon + 1]):
            for j in range(n_traits):
                if not individuals.observed[individual, j]:
                    continue
                variance = within_sd[j] * within_sd[j] + individuals.errors[individual, j]
                if not variances[taxon, j]:
                    means[taxon, j] = left[individual, j]
                    variances[taxon, j] = variance
                    continue
                spread = variances[taxon, j] + variance
                surprise = left[individual, j] - means[taxon, j]
                gain = variances[taxon, j] / spread
                means[taxon, j] += gain * surprise
                variances[taxon, j] = gain * variance
                twice[j] -= surprise * surprise / spread
                # One logarithm for many individuals: it costs more than all the rest.
                product[j] *= 2 * math.pi * spread
                if not 1e-100 < product[j] < 1e100:
                    twice[j] = twice[j] - math.log(product[j])
                    product[j] = 1.0
    for j in range(n_traits):
        twice[j] = (twice[j] - math.log(product[j])) / 2
    return means, variances, twice


def draw_scores(
    weights: Floats, left: Floats, loadings: Floats, rng: np.random.Generator
) -> Floats:
    """The individuals' factors, given what they must explain and each cell's precision."""
    size = len(loadings)
    noise = rng.standard_normal((len(left), len(loadings)))
    pairs = (loadings[:, None] * loadings).reshape(size * size, loadings.shape[1])
    precision = np.eye(size) + (weights @ pairs.T).reshape(len(left), size, size)
    pulled = (weights * left) @ loadings.T
    if size == 1:  # The usual case, for which LAPACK is many times slower.
        return (pulled + np.sqrt(precision[:, 0]) * noise) / precision[:, 0]
    pulled += (np.linalg.cholesky(precision) @ noise[..., None])[..., 0]
    return np.linalg.solve(precision, pulled[..., None])[..., 0].astype(np.float64, copy=False)
