"""The exact likelihood of a complete table whose traits evolve on their own too, in O(N P² + P³).

One change of basis makes the noise white and the traits' evolutionary covariance diagonal. The
rotated traits are then independent, so one scalar pass serves them all.
"""

import math

import numpy as np

from ..base.arrays import Floats
from . import scalar_passes
from .compiled import keep_loops_plain, kernel
from .scalar_passes import Edges


@kernel
def diagonalized(loadings: Floats, own_sd: Floats, noise_sd: Floats) -> tuple[Floats, Floats]:
    """Each rotated trait's ratio of evolution to noise, and the basis (trait, rotated trait)."""
    size, n_traits = loadings.shape
    whitened = np.zeros((n_traits, n_traits))
    for j in range(n_traits):
        whitened[j, j] = own_sd[j] * own_sd[j]
        for m in range(n_traits):
            for k in range(size):
                whitened[j, m] += loadings[k, j] * loadings[k, m]
            whitened[j, m] /= noise_sd[j] * noise_sd[m]
    ratio, axes = np.linalg.eigh(whitened)
    basis = np.empty((n_traits, n_traits))
    for j in range(n_traits):
        ratio[j] = max(ratio[j], 0.0)
        for m in range(n_traits):
            basis[j, m] = axes[j, m] / noise_sd[j]
    return ratio, basis


@kernel
def diagonalized_with_shared_noise(
    loadings: Floats, own_sd: Floats, tip_loadings: Floats, noise_sd: Floats
) -> tuple[Floats, Floats, float]:
    """The same where traits share noise, and then the log determinant of the noise's covariance."""
    keep_loops_plain()
    n_traits = len(own_sd)
    # Givens rotations add each score to the noise's Cholesky factor, so nothing cancels.
    root = np.zeros((n_traits, n_traits))
    added = np.empty(n_traits)
    for j in range(n_traits):
        root[j, j] = noise_sd[j]
    for k in range(len(tip_loadings)):
        for j in range(n_traits):
            added[j] = tip_loadings[k, j]
        for j in range(n_traits):
            inverse = 1 / math.sqrt(root[j, j] * root[j, j] + added[j] * added[j])
            cos = root[j, j] * inverse
            sin = added[j] * inverse
            for m in range(j, n_traits):
                before = root[j, m]
                root[j, m] = cos * before + sin * added[m]
                added[m] = cos * added[m] - sin * before
    whitening = np.zeros((n_traits, n_traits))
    log_det = 0.0
    for j in range(n_traits - 1, -1, -1):
        log_det += 2 * math.log(root[j, j])
        whitening[j, j] = 1 / root[j, j]
        for m in range(j + 1, n_traits):
            share = root[j, m] * whitening[j, j]
            for n in range(m, n_traits):
                whitening[j, n] -= share * whitening[m, n]
    white = np.zeros((len(loadings) + n_traits, n_traits))
    for j in range(n_traits):
        for m in range(j, n_traits):
            white[len(loadings) + j, m] = own_sd[j] * whitening[j, m]
            for k in range(len(loadings)):
                white[k, m] += loadings[k, j] * whitening[j, m]
    ratio, axes = np.linalg.eigh(np.dot(white.T, white))
    for j in range(n_traits):
        ratio[j] = max(ratio[j], 0.0)
    return ratio, np.dot(whitening, axes), log_det


def log_likelihood(
    edges: Edges,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    noise_sd: Floats,
    tip_loadings: Floats | None = None,
) -> float:
    """That of the cells less their intercepts, without the constant in 2 pi."""
    if tip_loadings is None:
        ratio, basis = diagonalized(loadings, own_sd, noise_sd)
        log_det = 2 * np.log(noise_sd).sum()
    else:
        parameters = loadings, own_sd, tip_loadings, noise_sd
        ratio, basis, log_det = diagonalized_with_shared_noise(*parameters)
    terms = scalar_passes.log_terms(edges, np.ones((1, len(ratio))), centered @ basis, ratio)
    return -float(len(centered) * log_det + terms[:2].sum()) / 2


@kernel
def log_likelihood_and_slopes(
    edges: Edges, centered: Floats, loadings: Floats, own_sd: Floats, noise_sd: Floats
) -> tuple[float, Floats, Floats]:
    """`log_likelihood` and its gradient.

    The gradient is by the evolutionary covariance (trait, trait) and by each noise's variance.
    """
    ratio, basis = diagonalized(loadings, own_sd, noise_sd)
    total, by_evolution, by_noise = _in_basis(edges, centered, ratio, basis)
    by_variance = np.empty(len(ratio))
    for j in range(len(ratio)):
        total -= len(centered) * math.log(noise_sd[j])
        by_variance[j] = by_noise[j, j]
    return total, by_evolution, by_variance


@kernel
def with_shared_noise(
    edges: Edges,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    tip_loadings: Floats,
    noise_sd: Floats,
) -> tuple[float, Floats, Floats]:
    """The same, with the gradient by the noise's whole covariance."""
    ratio, basis, log_det = diagonalized_with_shared_noise(loadings, own_sd, tip_loadings, noise_sd)
    total, by_evolution, by_noise = _in_basis(edges, centered, ratio, basis)
    return total - len(centered) * log_det / 2, by_evolution, by_noise


@kernel
def factor_steps(
    edges: Edges,
    centered: Floats,
    loadings: Floats,
    own_sd: Floats,
    tip_loadings: Floats,
    noise_sd: Floats,
) -> Floats:
    """(node, factor): the conditional mean of the factors' standardised step along each branch.

    Further columns have that of the tips' scores.
    """
    keep_loops_plain()
    n_tips, n_traits = centered.shape
    ratio, basis, _ = diagonalized_with_shared_noise(loadings, own_sd, tip_loadings, noise_sd)
    rotated = np.dot(centered, basis)
    mean, slopes, _ = scalar_passes.moments(edges, np.ones((1, n_traits)), rotated, ratio, False)
    for tip in range(n_tips):
        for j in range(n_traits):
            rotated[tip, j] -= mean[tip, j]
    of_factors = np.dot(slopes, np.dot(loadings, basis).T)
    of_scores = np.dot(rotated, np.dot(tip_loadings, basis).T)
    size = len(loadings)
    steps = np.zeros((len(slopes), size + len(tip_loadings)))
    for node in range(len(steps)):
        for k in range(steps.shape[1] if node < n_tips else size):
            steps[node, k] = of_factors[node, k] if k < size else of_scores[node, k - size]
    return steps


@kernel
def _in_basis(
    edges: Edges, centered: Floats, ratio: Floats, basis: Floats
) -> tuple[float, Floats, Floats]:
    """The rotated traits' log-likelihood, and the gradient by both covariances of the traits."""
    n_tips, n_traits = centered.shape
    rotated = np.dot(centered, basis)
    mean, slope, terms = scalar_passes.moments(edges, np.ones((1, n_traits)), rotated, ratio, False)
    log_det = terms[0]
    squares = terms[1]
    trace = terms[2]
    for tip in range(n_tips):
        for j in range(n_traits):
            rotated[tip, j] -= mean[tip, j]
    by_evolution = np.dot(slope.T, slope)
    by_noise = np.dot(rotated.T, rotated)
    total = 0.0
    for j in range(n_traits):
        total -= (log_det[j] + squares[j]) / 2
        by_evolution[j, j] -= trace[j]
        by_noise[j, j] -= n_tips - ratio[j] * trace[j]
        for m in range(n_traits):
            by_evolution[j, m] /= 2
            by_noise[j, m] /= 2
    by_evolution = np.dot(np.dot(basis, by_evolution), basis.T)
    return total, by_evolution, np.dot(np.dot(basis, by_noise), basis.T)
