"""Individuals. Given their own factors, a taxon's come down to a mean with a known error."""

import math
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.memo import once_for_each
from ..data import Data
from ..data.individuals import first_rows
from .compiled import keep_loops_plain, kernel
from .lanes import WIDTH, binary_exponent, first_lanes, load_part, store_part, two_to, where_above
from .special import log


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
def precisions(individuals: IndividualArrays, within_sd: Floats) -> Floats:
    """(individual, trait): that of each value about its taxon's, and 0 where it is missing."""
    keep_loops_plain()
    _, _, observed, errors = individuals
    weights = np.empty(observed.shape)
    for each in range(len(weights)):
        for start in range(0, len(within_sd), WIDTH):
            sd = load_part(within_sd, 0, start)
            variance = sd * sd + load_part(errors, each, start)
            store_part(weights, each, start, load_part(observed, each, start) / variance)
    return weights


@kernel
def reduced(
    individuals: IndividualArrays, left: Floats, within_sd: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each taxon's weighted mean of `left`, and that mean's variance. Both are 0 if it has none.

    The third result describes each trait's deviations from those means, in three rows: the log
    determinant of 2 pi times their covariance, their squares in its metric, and their number.
    """
    keep_loops_plain()
    first = individuals.first
    weights = precisions(individuals, within_sd)
    means = np.empty((len(first) - 1, len(within_sd)))
    variances = np.empty(means.shape)
    terms = np.empty((3, len(within_sd)))
    for start in range(0, len(within_sd), WIDTH):
        squares = first_lanes(0)
        count = first_lanes(0)
        powers = first_lanes(0)
        product = first_lanes(WIDTH)
        for taxon in range(len(means)):
            weighed = first_lanes(0)
            summed = first_lanes(0)
            for each in range(first[taxon], first[taxon + 1]):
                weight = load_part(weights, each, start)
                weighed += weight
                summed += weight * load_part(left, each, start)
            variance = where_above(weighed, 0.0, 1.0 / weighed, 0.0)
            mean = variance * summed
            store_part(means, taxon, start, mean)
            store_part(variances, taxon, start, variance)
            count -= where_above(weighed, 0.0, 1.0, 0.0)
            product *= where_above(weighed, 0.0, variance, 1.0)
            for each in range(first[taxon], first[taxon + 1]):
                weight = load_part(weights, each, start)
                deviation = load_part(left, each, start) - mean
                squares += weight * deviation * deviation
                count += where_above(weight, 0.0, 1.0, 0.0)
                # One logarithm for all individuals: it costs more than all the rest.
                product *= where_above(weight, 0.0, weight, 1.0)
                power = binary_exponent(product)
                product *= two_to(0.0 - power)
                powers += power
        log_det = math.log(2 * math.pi) * count - log(product) - math.log(2) * powers
        store_part(terms, 0, start, log_det)
        store_part(terms, 1, start, squares)
        store_part(terms, 2, start, count)
    return means, variances, terms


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
