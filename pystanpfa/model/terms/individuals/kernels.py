"""The compiled loops over the individuals. The `lanes` hold eight traits at a time.

`between` (taxon, trait) is the variance of the noise that the individuals of a taxon share.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood.compiled import helper, keep_loops_plain, kernel
from ....likelihood.individuals import IndividualArrays, precisions, reduced
from ....likelihood.lanes import (
    WIDTH,
    aligned,
    binary_exponent,
    first_lanes,
    load_part,
    load_row,
    store_part,
    store_row,
    two_to,
    where_above,
)
from ....likelihood.products import row_products
from ....likelihood.special import log
from ....moves.interwoven.regression import pairs_of
from ....moves.interwoven.state import TraitPriors
from ....moves.interwoven.trait_sds import log_floor, log_half_t, log_noise_prior
from ....moves.kernels import matrices
from ....moves.kernels.regression import draw_loadings
from ....moves.kernels.state import Sums

_N_PROPOSALS = 4


class SdPrior(NamedTuple):
    """The prior of the noise within taxa, in the chain's units."""

    scale: Floats
    floor: Floats
    degrees: float


@kernel
def left_by(
    individuals: IndividualArrays, of_taxa: Floats, predictors: Floats, coefficients: Floats
) -> Floats:
    """The individuals' values less their taxon's and these predictors (predictor, individual)."""
    keep_loops_plain()
    first, values, _, _ = individuals
    left = np.empty(values.shape)
    for taxon in range(len(first) - 1):
        for start in range(0, values.shape[1], WIDTH):
            of_taxon = load_part(of_taxa, taxon, start)
            for each in range(first[taxon], first[taxon + 1]):
                rest = load_part(values, each, start) - of_taxon
                for k in range(len(predictors)):
                    rest -= predictors[k, np.uint64(each)] * load_part(coefficients, k, start)
                store_part(left, each, start, rest)
    return left


@kernel
def cross_products(
    individuals: IndividualArrays,
    predictors: Floats,
    left: Floats,
    within_sd: Floats,
    between: Floats,
) -> Floats:
    """The table for `regression.integrate`, with each taxon's own noise integrated out."""
    keep_loops_plain()
    first = individuals.first
    weights = precisions(individuals, within_sd)
    size = len(predictors)
    n_slots = size * (size + 3) // 2
    table = np.empty((n_slots, len(within_sd)))
    # The table's entries, and then one taxon's weighted sums of each predictor and of its values.
    room = aligned(n_slots + size + 1, WIDTH)
    for start in range(0, len(within_sd), WIDTH):
        for slot in range(n_slots):
            store_row(room, slot, 0.0)
        for taxon in range(len(first) - 1):
            for k in range(size + 1):
                store_row(room, n_slots + k, 0.0)
            weighed = 1.0 / load_part(between, taxon, start)
            for each in range(np.uint64(first[taxon]), np.uint64(first[taxon + 1])):
                weight = load_part(weights, each, start)
                weighed += weight
                slot = 0
                for k in range(size + 1):
                    part = (
                        weight * predictors[k, each]
                        if k < size
                        else weight * load_part(left, each, start)
                    )
                    store_row(room, n_slots + k, load_row(room, n_slots + k) + part)
                    for m in range(min(k + 1, size)):
                        store_row(room, slot, load_row(room, slot) + part * predictors[m, each])
                        slot += 1
            slot = 0
            for k in range(size + 1):
                mean = load_row(room, n_slots + k) / weighed
                for m in range(min(k + 1, size)):
                    store_row(room, slot, load_row(room, slot) - mean * load_row(room, n_slots + m))
                    slot += 1
        for slot in range(n_slots):
            store_part(table, slot, start, load_row(room, slot))
    return table


@kernel
def draw_scores(
    individuals: IndividualArrays,
    left: Floats,
    loadings: Floats,
    within_sd: Floats,
    scores: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill `scores` (factor, individual), given what they must explain. That is overwritten."""
    keep_loops_plain()
    weights = precisions(individuals, within_sd)
    for each in range(len(left)):
        for start in range(0, len(within_sd), WIDTH):
            store_part(
                left, each, start, load_part(left, each, start) * load_part(weights, each, start)
            )
    sums = Sums(row_products(loadings, left), row_products(pairs_of(loadings), weights))
    ones = np.empty(scores.shape)
    ones.fill(1.0)
    draw_loadings(sums, ones[0], ones, matrices.scaled_identity(len(scores), 1.0), scores, 0.0, rng)


@helper
def _log_density_of_means(
    means: Floats, variances: Floats, stretch: Floats, multiplier: Floats, noise_sd: Floats
) -> Floats:
    """For each trait, if the means' variances are `stretch` times these plus the taxa's noise."""
    keep_loops_plain()
    density = np.empty(len(noise_sd))
    for start in range(0, len(noise_sd), WIDTH):
        noise = load_part(noise_sd, 0, start)
        by = load_part(stretch, 0, start)
        squares = first_lanes(0)
        powers = first_lanes(0)
        product = first_lanes(WIDTH)
        for taxon in range(len(means)):
            variance = load_part(variances, taxon, start)
            spread = by * variance + load_part(multiplier, taxon, start) * noise * noise
            spread = where_above(variance, 0.0, spread, 1.0)
            mean = load_part(means, taxon, start)
            squares += mean * mean / spread
            product *= spread
            power = binary_exponent(product)
            product *= two_to(0.0 - power)
            powers += power
        store_part(density, 0, start, -0.5 * (squares + log(product) + math.log(2) * powers))
    return density


@kernel
def draw_sds(
    individuals: IndividualArrays,
    has_errors: bool,
    left: Floats,
    sd_prior: SdPrior,
    priors: TraitPriors,
    traits: Ints,
    within_sd: Floats,
    noise_sd: Floats,
    multiplier: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Move the sds of the noise within and between taxa. Returns the last means and variances.

    Where taxa have one individual, only the sum of the two variances is known. So the last proposal
    keeps that sum. Without known errors, a change of sd only stretches what `reduced` gave.
    """
    keep_loops_plain()
    n_traits = len(traits)
    current = np.empty(n_traits)
    within = np.empty(n_traits)
    between = np.empty(n_traits)
    first_sd = np.empty(n_traits)
    stretch = np.empty(n_traits)
    gain = np.zeros(n_traits)
    for j in range(n_traits):
        within[j] = first_sd[j] = within_sd[j]
        between[j] = noise_sd[j]
    scale = 2.4 / math.sqrt(2 * (len(left) - len(individuals.first)) + 6)
    means, variances, terms = reduced(individuals, left, within_sd)
    for proposal in range(_N_PROPOSALS + 1):
        for j in range(n_traits):
            stretch[j] = 1.0 if has_errors else (within[j] / first_sd[j]) ** 2
        if has_errors and proposal:
            means, variances, terms = reduced(individuals, left, within)
        density = _log_density_of_means(means, variances, stretch, multiplier, between)
        for j in range(n_traits):
            density[j] -= (terms[0, j] + terms[1, j] / stretch[j]) / 2
            density[j] -= terms[2, j] * math.log(stretch[j]) / 2
            density[j] += log_half_t(within[j], sd_prior.scale[j], sd_prior.degrees)
            density[j] += log_noise_prior(priors, traits[j], between[j])
            density[j] += log_floor(within[j], sd_prior.floor[j])
            if not proposal or density[j] - current[j] + gain[j] > -rng.standard_exponential():
                within_sd[j] = within[j]
                noise_sd[j] = between[j]
                current[j] = density[j]
            step = scale * (1 + 0.33 * rng.standard_normal()) * (1 if rng.random() < 0.5 else -1)
            if proposal + 1 < _N_PROPOSALS:
                within[j] = within_sd[j] * math.exp(step)
                between[j] = noise_sd[j]
                gain[j] = step
            else:
                within[j] = abs(math.cos(step) * within_sd[j] + math.sin(step) * noise_sd[j])
                between[j] = abs(math.cos(step) * noise_sd[j] - math.sin(step) * within_sd[j])
                gain[j] = 0.0
    if has_errors:
        return reduced(individuals, left, within_sd)[:2]
    for taxon in range(len(means)):
        for j in range(n_traits):
            variances[taxon, j] *= (within_sd[j] / first_sd[j]) ** 2
    return means, variances
