"""The exact likelihood of a complete table whose traits evolve on their own too, in O(N P² + P³).

One change of basis makes the noise white and the traits' evolutionary covariance diagonal. The
rotated traits are then independent, so one scalar pass serves them all.
"""

import math

import numpy as np

from ..base.arrays import Floats
from . import scalar_passes
from .compiled import kernel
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


def log_likelihood(
    edges: Edges, centered: Floats, loadings: Floats, own_sd: Floats, noise_sd: Floats
) -> float:
    """That of the cells less their intercepts, without the constant in 2 pi."""
    ratio, basis = diagonalized(loadings, own_sd, noise_sd)
    terms = scalar_passes.log_terms(edges, np.ones((1, len(ratio))), centered @ basis, ratio)
    return float(-len(centered) * np.log(noise_sd).sum() - terms[:2].sum() / 2)


@kernel
def log_likelihood_and_slopes(
    edges: Edges, centered: Floats, loadings: Floats, own_sd: Floats, noise_sd: Floats
) -> tuple[float, Floats, Floats]:
    """`log_likelihood` and its gradient.

    The gradient is by the evolutionary covariance (trait, trait) and by each noise's variance.
    """
    n_tips, n_traits = centered.shape
    ratio, basis = diagonalized(loadings, own_sd, noise_sd)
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
        total -= (log_det[j] + squares[j]) / 2 + n_tips * math.log(noise_sd[j])
        by_evolution[j, j] -= trace[j]
        by_noise[j, j] -= n_tips - ratio[j] * trace[j]
    by_evolution = np.dot(np.dot(basis, by_evolution), basis.T)
    by_noise = np.dot(basis, by_noise)
    by_variance = np.zeros(n_traits)
    for j in range(n_traits):
        for m in range(n_traits):
            by_evolution[j, m] /= 2
            by_variance[j] += by_noise[j, m] * basis[j, m] / 2
    return total, by_evolution, by_variance
