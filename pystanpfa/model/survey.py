"""A first look at the table, which ignores the tree. The terms take their starts from it."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats
from ..likelihood.observations import Observations


@dataclass(frozen=True, eq=False)
class Survey:
    """Each trait's mean and variance, and the table less those means. Levels count as scores."""

    center: Floats
    variance: Floats
    centered: Observations
    rng: np.random.Generator

    @classmethod
    def of(cls, seen: Observations, rng: np.random.Generator) -> "Survey":
        center = seen.values.sum(axis=0) / np.maximum(seen.counts, 1)
        return cls(center, trait_variances(seen), seen.minus(center), rng)


def trait_variances(seen: Observations) -> Floats:
    """Each trait's variance over its observed cells; 1 where that says nothing."""
    counts = np.maximum(seen.counts, 1)
    variance = seen.sum_squares / counts - (seen.values.sum(axis=0) / counts) ** 2
    return np.where(variance > 1e-12 * seen.sum_squares / counts, variance, 1.0)


def random_loadings(variance: Floats, n_factors: int, rng: np.random.Generator) -> Floats:
    """Loadings in a random direction, of the size of the traits."""
    return rng.normal(size=(n_factors, len(variance))) * np.sqrt(variance / max(n_factors, 1))


def principal_loadings(seen: Observations, rough: Floats, variance: Floats) -> Floats:
    """`rough`, turned towards the traits' principal components by subspace iteration."""
    scaled = seen.values / np.sqrt(variance)
    basis = rough.T / np.sqrt(variance)[:, None]
    for _ in range(4):
        basis, _ = np.linalg.qr(scaled.T @ (scaled @ basis))
    sizes = np.sqrt(((scaled @ basis) ** 2).mean(axis=0))
    return sizes[:, None] * basis.T * np.sqrt(variance) + 0.05 * rough
