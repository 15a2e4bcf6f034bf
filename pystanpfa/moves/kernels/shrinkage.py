"""The loadings under the shrinkage prior. Between moves their rows are orthogonal."""

import math

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood.compiled import kernel
from ...likelihood.products import product, row_products
from . import matrices
from .regression import draw_loadings
from .state import ShrinkageState, Sums
from .univariate import angle, stretch, truncated_normal

_BLOCKS = 8


@kernel
def row_norms(loadings: Floats) -> Floats:
    norms = np.empty(len(loadings))
    for k in range(len(loadings)):
        total = 0.0
        for j in range(loadings.shape[1]):
            total += loadings[k, j] * loadings[k, j]
        norms[k] = math.sqrt(total)
    return norms


@kernel
def _scale_precisions(prior: ShrinkageState) -> Floats:
    tau, running = np.empty(len(prior.multipliers)), 1.0
    for k in range(len(tau)):
        running *= prior.multipliers[k]
        tau[k] = running
    return tau


@kernel
def _room(scales: Floats, first: int, last: int, spacing: float) -> tuple[float, float]:
    """The least and the most by which the spacing lets scales first to last be multiplied."""
    least = scales[last + 1] / (spacing * scales[last]) if last + 1 < len(scales) else 0.0
    return least, spacing * scales[first - 1] / scales[first] if first else math.inf


@kernel
def draw_scales(
    prior: ShrinkageState, sums: Sums, loadings: Floats, precision: Floats, rng: np.random.Generator
) -> None:
    """Draw each scale given the factors and the directions, then the multipliers."""
    size, n_traits = loadings.shape
    scales, tau = row_norms(loadings), _scale_precisions(prior)
    for k in range(size):
        curvature, slope = tau[k] * scales[k] * scales[k], 0.0
        for j in range(n_traits):
            slope += precision[j] * loadings[k, j] * sums.cross[k, j]
        for m in range(size):
            slot, total = max(k, m) * (max(k, m) + 1) // 2 + min(k, m), 0.0
            for j in range(n_traits):
                total += precision[j] * loadings[k, j] * loadings[m, j] * sums.second[slot, j]
            if m == k:
                curvature += total
            else:
                slope -= total
        mean, sd = slope / curvature, 1 / math.sqrt(curvature)
        least, most = _room(scales, k, k, prior.spacing)
        by = mean + sd * truncated_normal((least - mean) / sd, (most - mean) / sd, rng)
        if least < by < most:
            scales[k] *= by
            matrices.scale_row(loadings, k, by)
    for free in range(len(prior.shapes)):
        k = size - len(prior.shapes) + free
        tau, rate = _scale_precisions(prior), prior.rates[free]
        for m in range(k, size):
            rate += tau[m] / prior.multipliers[k] * scales[m] * scales[m] / 2
        prior.multipliers[k] = rng.standard_gamma(prior.shapes[free] + (size - k) / 2) / rate


@kernel
def log_weight(gram: Floats, omega: Floats, tau: Floats, spacing: float, n_traits: int) -> float:
    """The prior of a free matrix, times omega's density given it, over the normal that omega gives.

    `tau` is in the order of descending scales.
    """
    size = len(gram)
    squares, axes = matrices.eigen(gram)
    turned = row_products(product(axes, omega), axes)
    total = 0.0
    for k in range(size):
        if not squares[k] > 0 or (k and squares[k] >= spacing * spacing * squares[k - 1]):
            return -math.inf
        total -= (tau[k] * squares[k] + (n_traits - size) * math.log(squares[k])) / 2
        for m in range(k):
            total -= math.log(squares[m] - squares[k])
        mean = tau[k] + (n_traits + size - 1 - 2 * k) / squares[k]
        total -= (n_traits + size) * (math.log(mean) + turned[k, k] / mean) / 2
        total += turned[k, k] * squares[k] / 2
    return total


@kernel
def draw_omega(
    prior: ShrinkageState, loadings: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    """A Wishart matrix, given which the loadings' columns are nearly normal with that precision.

    Also returns the scales' precisions in the order of descending scales, and each row's rank.
    """
    size, n_traits = loadings.shape
    scales, tau = row_norms(loadings), _scale_precisions(prior)
    rank, ranked_tau, bartlett = np.zeros(size, np.int64), np.empty(size), np.zeros((size, size))
    for k in range(size):
        for m in range(size):
            rank[k] += scales[m] > scales[k]
        ranked_tau[rank[k]] = tau[k]
        mean = tau[k] + (n_traits + size - 1 - 2 * rank[k]) / (scales[k] * scales[k])
        for m in range(k):
            bartlett[k, m] = rng.standard_normal()
        bartlett[k, k] = math.sqrt(2 * rng.standard_gamma((n_traits + size - k) / 2))
        matrices.scale_row(bartlett, k, math.sqrt(mean / (n_traits + size)))
    return row_products(bartlett, bartlett), ranked_tau, rank


@kernel
def draw_directions(
    prior: ShrinkageState,
    sums: Sums,
    free: Floats,
    loadings: Floats,
    precision: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Move all the loadings given the factors, and return the rotation that makes them orthogonal.

    Seen as a prior on a free matrix, shrinkage is nearly a Wishart mixture of normal priors. So a
    Wishart matrix omega is drawn, and the columns are proposed from their normal conditional given
    it. Each block of traits is then accepted or rejected by a Metropolis step, which corrects for
    the difference between the mixture and the true prior.
    """
    size, n_traits = loadings.shape
    omega, ranked_tau, rank = draw_omega(prior, loadings, rng)
    proposal = np.zeros((size, n_traits))
    draw_loadings(sums, precision, free, omega, proposal, 0.0, rng)

    gram = row_products(loadings, loadings)
    weight = log_weight(gram, omega, ranked_tau, prior.spacing, n_traits)
    n_blocks = min(_BLOCKS, n_traits)
    for block in range(n_blocks):
        first, last = block * n_traits // n_blocks, (block + 1) * n_traits // n_blocks
        tried = np.empty((size, size))
        for k in range(size):
            for m in range(k + 1):
                total = gram[k, m]
                for j in range(first, last):
                    total += proposal[k, j] * proposal[m, j] - loadings[k, j] * loadings[m, j]
                tried[k, m] = tried[m, k] = total
        tried_weight = log_weight(tried, omega, ranked_tau, prior.spacing, n_traits)
        if tried_weight - weight > -rng.standard_exponential():
            gram, weight = tried, tried_weight
            for k in range(size):
                for j in range(first, last):
                    loadings[k, j] = proposal[k, j]

    _, axes = matrices.eigen(gram)
    rotation = np.empty((size, size))
    for k in range(size):
        for m in range(size):
            rotation[k, m] = axes[rank[k], m]
    return rotation


@kernel
def change_basis(
    prior: ShrinkageState,
    loadings: Floats,
    contrasts: Floats,
    n_contrasts: int,
    rng: np.random.Generator,
) -> None:
    """Move the scales and turn the directions within their span, with F L held fixed."""
    size = len(loadings)
    scales, tau = row_norms(loadings), _scale_precisions(prior)
    for k in range(size):
        for m in range(k):
            ratio = scales[m] / scales[k]
            cos2 = (ratio * ratio - 1) * contrasts[m, m] + (1 / ratio**2 - 1) * contrasts[k, k]
            turn = angle(0.0, 0.0, cos2 / 4, (1 / ratio - ratio) * contrasts[k, m] / 2, rng)
            cos, sin = math.cos(turn), math.sin(turn)
            matrices.mix_rows(loadings, k, m, cos, sin / ratio, -sin * ratio, cos)
            matrices.mix_both(contrasts, k, m, cos, sin * ratio, -sin / ratio, cos)
    # Runs of scales move together too, since the spacing may press them against each other.
    for first in range(size):
        for last in range(first, size):
            grow = shrink = 0.0
            for k in range(first, last + 1):
                grow += tau[k] * scales[k] * scales[k]
                shrink += contrasts[k, k]
            least, most = _room(scales, first, last, prior.spacing)
            by = stretch((last - first + 1.0) * (1 - n_contrasts), grow, shrink, least, most, rng)
            for k in range(first, last + 1):
                scales[k] *= by
                matrices.scale_row(loadings, k, by)
                matrices.scale_both(contrasts, k, 1 / by)
    if prior.spacing == math.inf:
        for k in range(1, size):
            gain = (tau[k] - tau[k - 1]) * (scales[k] ** 2 - scales[k - 1] ** 2) / 2
            if gain > -rng.standard_exponential():
                scales[k], scales[k - 1] = scales[k - 1], scales[k]
                matrices.mix_rows(loadings, k, k - 1, 0.0, 1.0, 1.0, 0.0)
