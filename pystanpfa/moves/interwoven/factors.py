"""Draws of the factors: linear in traits given part of the own evolution, or exact."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood import complete, passes, scalar_passes
from ...likelihood.compiled import kernel
from ...likelihood.contrasts import contrast_products
from ...likelihood.lanes import prefer_huge_pages
from ...likelihood.normals import standard_normals
from ...likelihood.products import product, row_products
from ...likelihood.scalar_passes import Edges
from ..kernels import matrices
from ..kernels.state import Evolution
from . import sparse
from .regression import side_by_side
from .sparse import Pattern
from .state import State, TraitPriors


@kernel
def draw_partly_centred(
    edges: Edges,
    values: Floats,
    cell_weights: Floats,
    state: State,
    n_evolving: int,
    depth: float,
    rng: np.random.Generator,
) -> None:
    """Draw the factors, and the own evolution with them, with a mixture of the two held fixed.

    Holding a trait's own evolution fixed pins the factors if its noise is small, and holding its
    whole inherited value fixed pins them if its own sd is small. So each trait holds its own
    evolution plus a share of what the factors give it. The share is the one that leaves the factors
    as free as the data do, for differences between taxa that took the time `depth` to evolve.

    Factors after the first `n_evolving` have a flat prior here.
    """
    loadings, _, own_sd, noise_sd, factors, shared, held, means = state
    (size, n_traits) = loadings.shape
    n_tips = len(factors)
    n_nodes = len(edges.parent)
    share = np.empty(n_traits)
    precision = np.empty(n_traits)
    weighted = np.empty((size, n_traits))
    unheld = np.empty((size, n_traits))
    information = matrices.scaled_identity(size, 1.0)
    for k in range(n_evolving, size):
        information[k, k] = 0.0
    for j in range(n_traits):
        weight = 1 / (own_sd[j] ** 2 + noise_sd[j] ** 2 / depth)
        share[j] = weight * own_sd[j] ** 2
        precision[j] = 1 / noise_sd[j] ** 2
        for k in range(size):
            weighted[k, j] = weight * loadings[k, j]
            unheld[k, j] = (1 - share[j]) * loadings[k, j]
            for m in range(size):
                information[k, m] += share[j] * weighted[k, j] * loadings[m, j]
    for tip in range(n_tips):
        for j in range(n_traits):
            held[tip, j] += share[j] * shared[tip, j]
    # Given what is held, the factors are (mean + a standard process) times `root`.
    root = matrices.inverse_root(information)
    mean = np.dot(held, product(root, weighted).T)
    unheld = product(root, unheld)
    left = np.dot(mean, unheld, shared)
    for tip in range(n_tips):
        row = min(tip, len(cell_weights) - 1)
        for j in range(n_traits):
            explained = means[tip, j] + held[tip, j] + left[tip, j]
            left[tip, j] = (values[tip, j] - explained) * cell_weights[row, j]
    variance = np.empty((n_nodes, size))
    pull = np.empty((n_nodes, size))
    prefer_huge_pages(variance)
    prefer_huge_pages(pull)
    for node in range(n_nodes):
        for k in range(size):
            variance[node, k] = edges.variance[node]
            pull[node, k] = edges.pull[node]
    tip_q, tip_h = passes.tip_messages(left, cell_weights, unheld, precision)
    steps = passes.steps_for(edges.parent, n_tips, size)
    passes.upward(edges.parent, variance, pull, tip_q, tip_h, steps)
    drawn = passes.downward_draw(edges.parent, steps, standard_normals(n_nodes, size, rng))
    for tip in range(n_tips):
        for k in range(size):
            mean[tip, k] += drawn[tip, k]
    np.dot(np.dot(mean, root, factors), loadings, shared)
    for tip in range(n_tips):
        for j in range(n_traits):
            held[tip, j] -= share[j] * shared[tip, j]


@kernel
def filled_in(values: Floats, shares: Floats, state: State, rng: np.random.Generator) -> Floats:
    """The table less its means, with a draw in place of each cell that is missing or inexact.

    `shares` is each cell's precision over its trait's, and is at most 1.
    """
    n_tips, n_traits = values.shape
    is_complete = len(shares) == 1
    centered = (
        np.empty((n_tips, n_traits)) if is_complete else standard_normals(n_tips, n_traits, rng)
    )
    for tip in range(n_tips):
        for j in range(n_traits):
            share = shares[min(tip, len(shares) - 1), j]
            value = share * (values[tip, j] - state.means[tip, j])
            if share < 1:
                value += (1 - share) * (state.shared[tip, j] + state.own[tip, j])
                value += math.sqrt(1 - share) * state.noise_sd[j] * centered[tip, j]
            centered[tip, j] = value
    return centered


@kernel
def draw_exactly(
    edges: Edges,
    pattern: Pattern | None,
    centered: Floats,
    state: State,
    tip_loadings: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw the factors given the table less its means. The own evolution goes stale.

    A draw from the prior is corrected by how far the table that it implies is from the real one.
    Without a `pattern`, the table is complete. Returns the scores (tip, score) of any shared noise.
    """
    loadings, _, own_sd, noise_sd, factors, shared, _, _ = state
    (size, n_traits) = loadings.shape
    n_tips = len(centered)
    prior = standard_normals(len(edges.parent), size + n_traits, rng)
    scores = standard_normals(n_tips, len(tip_loadings), rng)
    # A tip's last step of own evolution joins its noise, so that one draw serves both.
    last = np.empty((n_tips, n_traits))
    for tip in range(n_tips):
        for j in range(n_traits):
            last[tip, j] = prior[tip, size + j]
            prior[tip, size + j] = 0.0
    scalar_passes.accumulate(edges, prior)
    for tip in range(n_tips):
        for j in range(n_traits):
            sd = math.sqrt(own_sd[j] ** 2 * edges.variance[tip] + noise_sd[j] ** 2)
            implied = own_sd[j] * prior[tip, size + j] + sd * last[tip, j]
            for k in range(size):
                implied += prior[tip, k] * loadings[k, j]
            for k in range(len(tip_loadings)):
                implied += scores[tip, k] * tip_loadings[k, j]
            shared[tip, j] = centered[tip, j] - implied
    if pattern is None:
        steps = complete.factor_steps(edges, shared, loadings, own_sd, tip_loadings, noise_sd)
    else:
        steps = sparse.factor_steps(
            edges, pattern, shared, loadings, own_sd, tip_loadings, noise_sd
        )
    for tip in range(n_tips):
        for k in range(len(tip_loadings)):
            scores[tip, k] += steps[tip, size + k]
    correction = scalar_passes.accumulate(edges, steps)
    for tip in range(n_tips):
        for k in range(size):
            factors[tip, k] = prior[tip, k] + correction[tip, k]
    np.dot(factors, loadings, shared)
    return scores


@kernel
def contrasts_of(evolution: Evolution, tips: Floats) -> Floats:
    """The cross-product of the independent contrasts of (tip, column), the root's included."""
    weights = evolution.contrast_weights
    return contrast_products(evolution.parent, weights, tips, len(tips), tips.shape[1])


@kernel
def shift_origin(
    evolution: Evolution,
    design: Floats,
    priors: TraitPriors,
    state: State,
    rng: np.random.Generator,
) -> Floats:
    """Move the factors against the intercepts and the covariates. Returns their new contrasts."""
    products = contrasts_of(evolution, side_by_side(state.factors, design))
    # Tips with no distance between them must keep equal factors, and one at the root keeps 0.
    count = design.shape[1] if evolution.n_contrasts == len(design) else 1
    count = count if evolution.contrast_weights[-1, 1] else 0
    prior = priors.coefficient_mean, priors.coefficient_precision
    shifts = draw_shifts(products, count, state.loadings, state.coefficients, *prior, rng)
    moved = product(design, product(shifts, state.loadings))
    for tip in range(len(moved)):
        for j in range(moved.shape[1]):
            state.shared[tip, j] += moved[tip, j]
            state.means[tip, j] -= moved[tip, j]
    size = len(state.loadings)
    return np.ascontiguousarray(products[:size, :size])


@kernel
def draw_shifts(
    products: Floats,
    count: int,
    loadings: Floats,
    coefficients: Floats,
    prior_mean: Floats,
    prior_precision: Floats,
    rng: np.random.Generator,
) -> Floats:
    """How much of each predictor to add to each factor. The coefficients give up as much.

    `products` has the cross-products of the factors and then the predictors, in the metric of the
    factors' prior, and is kept up to date. Only the first `count` predictors take part.
    """
    (size, n_traits) = loadings.shape
    shifts = np.zeros((len(coefficients), len(loadings)))
    if not count:
        return shifts
    for k in range(size):
        curvature = np.empty((count, count))
        slope = np.empty((1, count))
        for c in range(count):
            slope[0, c] = -products[size + c, k]
            for d in range(count):
                curvature[c, d] = products[size + c, size + d]
            for j in range(n_traits):
                weight = prior_precision[c, j] * loadings[k, j]
                curvature[c, c] += weight * loadings[k, j]
                slope[0, c] += weight * (coefficients[c, j] - prior_mean[c, j])
        root = matrices.inverse_root(curvature)
        white = row_products(slope, root)
        for c in range(count):
            white[0, c] += rng.standard_normal()
        drawn = product(white, root)
        for c in range(count):
            shifts[c, k] = drawn[0, c]
            matrices.mix_both(products, k, size + c, 1.0, drawn[0, c], 0.0, 1.0)
            for j in range(n_traits):
                coefficients[c, j] -= drawn[0, c] * loadings[k, j]
    return shifts
