"""The compiled loops over the individuals.

In both, `multiplier` (taxon, trait) is the variance of each taxon's noise over its trait's.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood.compiled import kernel
from ....likelihood.individuals import IndividualArrays, reduced
from ....moves.interwoven.state import TraitPriors
from ....moves.interwoven.trait_sds import log_floor, log_half_t, log_noise_prior

_N_PROPOSALS = 4


class SdPrior(NamedTuple):
    """The prior of the noise within taxa, in the chain's units."""

    scale: Floats
    floor: Floats
    degrees: float


@kernel
def cross_products(
    individuals: IndividualArrays,
    predictors: Floats,
    left: Floats,
    within_sd: Floats,
    noise_sd: Floats,
    multiplier: Floats,
) -> Floats:
    """The table for `regression.integrate`, where the individuals of a taxon share its noise."""
    size = predictors.shape[1] + 1
    n_traits = len(within_sd)
    table = np.zeros((size * (size + 1) // 2, n_traits))
    sums = np.empty((size + 1, n_traits))
    columns = np.empty((size, n_traits))
    weight = np.empty(n_traits)
    for taxon in range(len(individuals.first) - 1):
        for j in range(n_traits):
            for k in range(size):
                sums[k, j] = 0.0
            sums[size, j] = 1 / (multiplier[taxon, j] * noise_sd[j] * noise_sd[j])
        for each in range(individuals.first[taxon], individuals.first[taxon + 1]):
            for j in range(n_traits):
                weight[j] = individuals.observed[each, j] / (
                    within_sd[j] ** 2 + individuals.errors[each, j]
                )
                sums[size, j] += weight[j]
            for k in range(size):
                for j in range(n_traits):
                    columns[k, j] = predictors[each, k] if k < size - 1 else left[each, j]
                    sums[k, j] += weight[j] * columns[k, j]
                for m in range(k + 1):
                    for j in range(n_traits):
                        table[k * (k + 1) // 2 + m, j] += weight[j] * columns[k, j] * columns[m, j]
        for k in range(size):
            for m in range(k + 1):
                for j in range(n_traits):
                    table[k * (k + 1) // 2 + m, j] -= sums[k, j] * sums[m, j] / sums[size, j]
    return table


@kernel
def draw_sds(
    individuals: IndividualArrays,
    left: Floats,
    sd_prior: SdPrior,
    priors: TraitPriors,
    traits: Ints,
    within_sd: Floats,
    noise_sd: Floats,
    multiplier: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Move the sds of the noise within and between taxa. Returns `reduced` at the new ones.

    Where taxa have one individual, only the sum of the two variances is known. So the last proposal
    keeps that sum.
    """
    n_traits = len(traits)
    current = np.empty(len(traits))
    scale = 2.4 / math.sqrt(2 * (len(left) - len(individuals.first)) + 6)
    for proposal in range(_N_PROPOSALS + 1):
        within = within_sd.copy()
        between = noise_sd.copy()
        gain = np.zeros(n_traits)
        for j in range(n_traits):
            if not proposal:  # The first round only finds the present density.
                break
            step = scale * (1 + 0.33 * rng.standard_normal()) * (1 if rng.random() < 0.5 else -1)
            if proposal < _N_PROPOSALS:
                within[j] = within[j] * math.exp(step)
                gain[j] = step
            else:
                cos = math.cos(step)
                sin = math.sin(step)
                within[j] = abs(cos * within_sd[j] + sin * noise_sd[j])
                between[j] = abs(cos * noise_sd[j] - sin * within_sd[j])
        means, variances, density = reduced(individuals, left, within)
        product = np.ones(n_traits)  # One logarithm for many taxa.
        for taxon in range(len(means)):
            for j in range(n_traits):
                if variances[taxon, j]:
                    spread = variances[taxon, j] + multiplier[taxon, j] * between[j] * between[j]
                    density[j] -= means[taxon, j] ** 2 / spread / 2
                    product[j] *= spread
                    if not 1e-100 < product[j] < 1e100:
                        density[j] = density[j] - math.log(product[j]) / 2
                        product[j] = 1.0
        for j in range(n_traits):
            density[j] += log_half_t(within[j], sd_prior.scale[j], sd_prior.degrees)
            density[j] += log_noise_prior(priors, traits[j], between[j])
            density[j] += log_floor(within[j], sd_prior.floor[j]) - math.log(product[j]) / 2
            if not proposal or density[j] - current[j] + gain[j] > -rng.standard_exponential():
                within_sd[j] = within[j]
                noise_sd[j] = between[j]
                current[j] = density[j]
    means, variances, _ = reduced(individuals, left, within_sd)
    return means, variances
