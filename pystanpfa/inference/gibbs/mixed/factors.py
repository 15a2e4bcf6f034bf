"""Draws of the factors: linear in traits given part of the own evolution, or exact."""

import math

import numpy as np

from ....arrays import Floats
from ....likelihood import complete, passes, scalar_passes
from ....likelihood.compiled import kernel
from ....likelihood.contrasts import contrast_products
from ....likelihood.normals import standard_normals
from ....likelihood.scalar_passes import Edges
from .. import matrices
from ..state import Evolution
from . import sparse
from .regression import with_ones
from .sparse import Pattern
from .state import Cells, State, TraitPriors


@kernel
def draw_partly_centred(
    edges: Edges, cells: Cells, state: State, depth: float, rng: np.random.Generator
) -> None:
    """Draw the factors, and the own evolution with them, with a mixture of the two held fixed.

    Holding a trait's own evolution fixed pins the factors if its noise is small, and holding its
    whole inherited value fixed pins them if its own sd is small. So each trait holds its own
    evolution plus a share of what the factors give it. The share is the one that leaves the factors
    as free as the data do, for differences between taxa that took the time `depth` to evolve.
    """
    loadings, intercept, own_sd, noise_sd, factors, shared, held = state
    (size, n_traits), n_tips, n_nodes = loadings.shape, len(factors), len(edges.parent)
    share, precision = np.empty(n_traits), np.empty(n_traits)
    weighted, unheld = np.empty((size, n_traits)), np.empty((size, n_traits))
    information = matrices.scaled_identity(size, 1.0)
    for j in range(n_traits):
        weight = 1 / (own_sd[j] ** 2 + noise_sd[j] ** 2 / depth)
        share[j], precision[j] = weight * own_sd[j] ** 2, 1 / noise_sd[j] ** 2
        for k in range(size):
            weighted[k, j], unheld[k, j] = weight * loadings[k, j], (1 - share[j]) * loadings[k, j]
            for m in range(size):
                information[k, m] += share[j] * weighted[k, j] * loadings[m, j]
    for tip in range(n_tips):
        for j in range(n_traits):
            held[tip, j] += share[j] * shared[tip, j]
    # Given what is held, the factors are (mean + a standard process) times `root`.
    root = matrices.inverse_root(information)
    mean, unheld = np.dot(held, matrices.product(root, weighted).T), matrices.product(root, unheld)
    left = np.dot(mean, unheld, shared)
    for tip in range(n_tips):
        row = min(tip, len(cells.observed) - 1)
        for j in range(n_traits):
            explained = intercept[j] + held[tip, j] + left[tip, j]
            left[tip, j] = (cells.values[tip, j] - explained) * cells.observed[row, j]
    variance, pull = np.empty((n_nodes, size)), np.empty((n_nodes, size))
    for node in range(n_nodes):
        for k in range(size):
            variance[node, k], pull[node, k] = edges.variance[node], edges.pull[node]
    tip_q, tip_h = passes.tip_messages(left, cells.observed, unheld, precision)
    steps = np.empty((n_nodes, size, size + 2))
    passes.upward(edges.parent, variance, pull, tip_q, tip_h, steps)
    drawn = passes.downward_draw(edges.parent, steps, rng)
    for tip in range(n_tips):
        for k in range(size):
            mean[tip, k] += drawn[tip, k]
    np.dot(np.dot(mean, root, factors), loadings, shared)
    for tip in range(n_tips):
        for j in range(n_traits):
            held[tip, j] -= share[j] * shared[tip, j]


@kernel
def filled_in(cells: Cells, state: State, rng: np.random.Generator) -> Floats:
    """The table less its intercepts, with a draw in place of each missing cell."""
    n_tips, n_traits = cells.values.shape
    is_complete = len(cells.observed) == 1
    centered = (
        np.empty((n_tips, n_traits)) if is_complete else standard_normals(n_tips, n_traits, rng)
    )
    for tip in range(len(centered)):
        for j in range(centered.shape[1]):
            if cells.observed[min(tip, len(cells.observed) - 1), j]:
                centered[tip, j] = cells.values[tip, j] - state.intercept[j]
            else:
                noise = state.noise_sd[j] * centered[tip, j]
                centered[tip, j] = state.shared[tip, j] + state.own[tip, j] + noise
    return centered


@kernel
def draw_exactly(
    edges: Edges, pattern: Pattern | None, centered: Floats, state: State, rng: np.random.Generator
) -> None:
    """Draw the factors given the table less its intercepts. The own evolution goes stale.

    A draw from the prior is corrected by how far the table that it implies is from the real one.
    Without a `pattern`, the table is complete.
    """
    loadings, _, own_sd, noise_sd, factors, shared, _ = state
    (size, n_traits), n_tips = loadings.shape, len(centered)
    prior = standard_normals(len(edges.parent), size + n_traits, rng)
    # A tip's last step of own evolution joins its noise, so that one draw serves both.
    last = np.empty((n_tips, n_traits))
    for tip in range(n_tips):
        for j in range(n_traits):
            last[tip, j], prior[tip, size + j] = prior[tip, size + j], 0.0
    scalar_passes.accumulate(edges, prior)
    for tip in range(n_tips):
        for j in range(n_traits):
            sd = math.sqrt(own_sd[j] ** 2 * edges.variance[tip] + noise_sd[j] ** 2)
            implied = own_sd[j] * prior[tip, size + j] + sd * last[tip, j]
            for k in range(size):
                implied += prior[tip, k] * loadings[k, j]
            shared[tip, j] = centered[tip, j] - implied
    if pattern is None:
        ratio, basis = complete.diagonalized(loadings, own_sd, noise_sd)
        rotated, everywhere = np.dot(shared, basis), np.ones((1, n_traits))
        slopes = scalar_passes.moments(edges, everywhere, rotated, ratio, False)[1]
        steps = np.dot(slopes, np.dot(loadings, basis).T)
    else:
        steps = sparse.factor_steps(edges, pattern, shared, loadings, own_sd, noise_sd)
    correction = scalar_passes.accumulate(edges, steps)
    for tip in range(n_tips):
        for k in range(size):
            factors[tip, k] = prior[tip, k] + correction[tip, k]
    np.dot(factors, loadings, shared)


@kernel
def contrasts_of(evolution: Evolution, tips: Floats) -> Floats:
    """The cross-product of the independent contrasts of (tip, column), the root's included."""
    weights = evolution.contrast_weights
    return contrast_products(evolution.parent, weights, tips, len(tips), tips.shape[1])


@kernel
def shift_origin(
    evolution: Evolution, priors: TraitPriors, state: State, rng: np.random.Generator
) -> Floats:
    """Shift each factor at every tip, against the intercepts. Returns their new contrasts."""
    loadings, intercept, (size, n_traits) = state.loadings, state.intercept, state.loadings.shape
    products, moved = contrasts_of(evolution, with_ones(state.factors)), np.zeros(n_traits)
    # A tip that lies at the root itself holds the factors at 0 there.
    for k in range(size if evolution.contrast_weights[-1, 1] else 0):
        curvature, slope = products[size, size], -products[size, k]
        for j in range(n_traits):
            weight = priors.intercept_precision[j] * loadings[k, j]
            curvature += weight * loadings[k, j]
            slope += weight * (intercept[j] - priors.intercept_mean[j])
        shift = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
        matrices.mix_both(products, k, size, 1.0, shift, 0.0, 1.0)
        for j in range(n_traits):
            intercept[j] -= shift * loadings[k, j]
            moved[j] += shift * loadings[k, j]
    for tip in range(len(state.shared)):
        for j in range(n_traits):
            state.shared[tip, j] += moved[j]
    contrasts = np.empty((size, size))
    for k in range(size):
        for m in range(size):
            contrasts[k, m] = products[k, m]
    return contrasts
