"""A start for many traits, in which each factor is put down to evolution or to noise.

Many traits fix a factor's scores so well that no chain moves it from the one to the other, and
they make the likelihoods of two short runs too noisy to compare. The scores themselves tell.
"""

import numpy as np

from ...base.arrays import Floats
from ...likelihood.branches import Branches
from ...likelihood.contrasts import contrast_products, contrast_weights
from ...model import Mode
from ...model.terms.shared_noise.term import NOISE_LOADINGS

# Twice the gain in log-likelihood from which scores count as noise, for each factor: the roughest
# combination of many Brownian ones is rough by chance.
_CLEAR_GAIN = 3.5
_SMALL = 0.05


def with_noise_sorted_out(start: Mode, factors: Floats, on_tree: Branches) -> Mode:
    """`start` has all its covariance in `loadings`, and these tips' factors go with them."""
    n_taxa, size = factors.shape
    centered = factors - factors.mean(axis=0)
    if np.linalg.matrix_rank(centered) < size:
        return start
    scores, root = np.linalg.qr(centered)
    weights, _, log_variance = contrast_weights(
        on_tree.parent, on_tree.variance, on_tree.pull, n_taxa
    )
    products = contrast_products(on_tree.parent, weights, scores.copy(), n_taxa, size)
    roughness, axes = np.linalg.eigh(products)
    gains = (n_taxa - 1) * (np.log(np.maximum(roughness, 1e-300)) + log_variance)
    noise = np.array(start[NOISE_LOADINGS])
    count = min(int((gains > _CLEAR_GAIN * size).sum()), len(noise))
    if not count:
        return start
    at_tips = axes.T @ root @ start.loadings / np.sqrt(n_taxa)
    loadings = np.sqrt(np.maximum(roughness, 1e-6))[:, None] * at_tips
    # The roughest come last.
    noise[:count] = at_tips[-count:]
    loadings[-count:] = _SMALL * start[NOISE_LOADINGS][:count]
    return start.with_values(loadings=loadings, noise_loadings=noise)
