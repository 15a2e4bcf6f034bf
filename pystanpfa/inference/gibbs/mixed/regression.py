"""Given the factors, each trait is a regression on the tree, with its own evolution as error."""

import math

import numpy as np

from ....arrays import Floats
from ....likelihood import scalar_passes
from ....likelihood.compiled import kernel
from ....likelihood.scalar_passes import Edges
from ..state import Sums
from .state import Cells, State, TraitPriors


@kernel
def residuals(cells: Cells, state: State) -> Floats:
    """What the intercepts and the factors leave. The passes ignore what missing cells hold."""
    left = np.empty(cells.values.shape)
    for tip in range(len(left)):
        for j in range(len(state.intercept)):
            left[tip, j] = cells.values[tip, j] - state.intercept[j] - state.shared[tip, j]
    return left


@kernel
def ratios(state: State) -> Floats:
    """Each trait's variance of own evolution, over that of its noise."""
    ratio = np.empty(len(state.own_sd))
    for j in range(len(ratio)):
        ratio[j] = (state.own_sd[j] / state.noise_sd[j]) ** 2
    return ratio


@kernel
def with_ones(factors: Floats) -> Floats:
    predictors = np.ones((len(factors), factors.shape[1] + 1))
    for tip in range(len(factors)):
        for k in range(factors.shape[1]):
            predictors[tip, k] = factors[tip, k]
    return predictors


@kernel
def sums_given_factors(
    edges: Edges, cells: Cells, priors: TraitPriors, state: State
) -> tuple[Sums, Floats]:
    """The sums that the loadings are drawn from, with the intercepts integrated out.

    The second result has the intercepts' distribution given the loadings: a row of slopes on the
    loadings of each factor, and then rows for the mean and for the sd.
    """
    size, n_traits = state.loadings.shape
    predictors, n_slots = with_ones(state.factors), size * (size + 1) // 2
    products = scalar_passes.regression_sums(
        edges, cells.observed, cells.values, predictors, ratios(state)
    )
    with_one, with_trait = products[n_slots:], products[n_slots + size + 1 :]
    sums = Sums(np.empty((size, n_traits)), np.empty((n_slots, n_traits)))
    intercepts = np.empty((size + 2, n_traits))
    for j in range(n_traits):
        precision, prior = 1 / state.noise_sd[j] ** 2, priors.intercept_precision[j]
        information = precision * with_one[size, j] + prior
        mean = (precision * with_trait[size, j] + prior * priors.intercept_mean[j]) / information
        intercepts[size, j], intercepts[size + 1, j] = mean, 1 / math.sqrt(information)
        for k in range(size):
            slope = intercepts[k, j] = -precision * with_one[k, j] / information
            sums.cross[k, j] = precision * (with_trait[k, j] - with_one[k, j] * mean)
            for m in range(k + 1):
                slot = k * (k + 1) // 2 + m
                sums.second[slot, j] = precision * (products[slot, j] + slope * with_one[m, j])
    return sums, intercepts


@kernel
def draw_intercepts(
    intercepts: Floats, loadings: Floats, state: State, rng: np.random.Generator
) -> None:
    """Given new loadings in the basis of the state's factors, which `shared` is brought up to."""
    size, n_traits = loadings.shape
    for j in range(n_traits):
        state.intercept[j] = intercepts[size, j] + intercepts[size + 1, j] * rng.standard_normal()
        for k in range(size):
            state.intercept[j] += intercepts[k, j] * loadings[k, j]
    if size:
        np.dot(state.factors, loadings, state.shared)


@kernel
def draw_own(edges: Edges, cells: Cells, state: State, rng: np.random.Generator) -> None:
    """Each trait's own evolution at the tips."""
    left, ratio = residuals(cells, state), ratios(state)
    scalar_passes.draw(edges, cells.observed, left, ratio, state.noise_sd, state.own, rng)
