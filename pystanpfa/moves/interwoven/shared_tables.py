"""The likelihoods that a trajectory follows where traits share noise.

Its loadings then hold the first `n_evolving` factors of evolution, and below them those of noise.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood import complete
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.products import product
from ...likelihood.scalar_passes import Edges
from . import sparse, surrogate
from .sparse import Pattern
from .surrogate import Quadratic
from .tables import KERNELS, value_and_slopes


class SharedComplete(NamedTuple):
    edges: Edges
    centered: Floats
    n_evolving: int

    def by_both(self, *parameters: Floats) -> tuple[Floats, Floats]:
        return complete.with_shared_noise(self.edges, self.centered, *parameters)[1:]


class SharedSparse(NamedTuple):
    edges: Edges
    pattern: Pattern
    centered: Floats
    n_evolving: int

    def by_both(self, *parameters: Floats) -> tuple[Floats, Floats]:
        return sparse.with_shared_noise(self.edges, self.pattern, self.centered, *parameters)[1:]


SharedTable = SharedComplete | SharedSparse


class SharedQuadratic(NamedTuple):
    """The noise's coordinates are the lower triangle of its covariance."""

    quadratic: Quadratic
    n_evolving: int

    @classmethod
    def fitted(
        cls, table: SharedTable, evolution: Floats, noise: Floats, order: Ints
    ) -> "SharedQuadratic":
        entries = noise[np.tril_indices(len(order))]
        fitted = Quadratic.fitted(partial(_slopes, table), evolution, entries, order)
        return cls(fitted, table.n_evolving)

    def following(self, table: SharedTable) -> "SharedQuadratic":
        return self._replace(quadratic=self.quadratic.following(partial(_slopes, table)))


def _slopes(table: SharedTable, root: Floats, entries: Floats) -> tuple[Floats, Floats]:
    """As `surrogate.Slopes`."""
    size = len(root)
    lower = np.tri(size, dtype=bool)
    covariance = np.zeros((size, size))
    covariance[lower] = entries
    variances, axes = np.linalg.eigh(covariance)
    unshared = variances[0] / 2
    shared = np.ascontiguousarray((axes * np.sqrt(variances - unshared)).T)
    sds = np.full(size, np.sqrt(unshared))
    by_evolution, by_noise = table.by_both(root, np.zeros(size), shared, sds)
    return by_evolution, (by_noise + by_noise.T - np.diag(by_noise.diagonal()))[lower]


class Guided(NamedTuple):
    """A quadratic, which the exact table corrects at one call in `period`, by that many times.

    A trajectory then takes its small steps on the quadratic alone, and yet follows the exact
    likelihood (Sexton and Weingarten 1992). It must begin and end at such a call.
    """

    quadratic: SharedQuadratic
    exact: Any
    period: int
    n_calls: Ints


@helper
def _by_lines(loadings: Floats, n_evolving: int, by_evolution: Floats, by_noise: Floats) -> Floats:
    keep_loops_plain()
    size, n_traits = loadings.shape
    of_evolution = product(loadings[:n_evolving], by_evolution)
    of_noise = product(loadings[n_evolving:], by_noise)
    slopes = np.empty((size + 2, n_traits))
    for j in range(n_traits):
        for k in range(size):
            slopes[k, j] = 2 * (
                of_evolution[k, j] if k < n_evolving else of_noise[k - n_evolving, j]
            )
        slopes[size, j] = by_evolution[j, j]
        slopes[size + 1, j] = by_noise[j, j]
    return slopes


@kernel
def _of_complete(table: SharedComplete, loadings: Floats, own: Floats, noise: Floats) -> Any:
    edges, centered, size = table
    found = complete.with_shared_noise(
        edges, centered, loadings[:size], own, loadings[size:], noise
    )
    return found[0], _by_lines(loadings, size, found[1], found[2])


@kernel
def _of_sparse(table: SharedSparse, loadings: Floats, own: Floats, noise: Floats) -> Any:
    edges, pattern, centered, size = table
    found = sparse.with_shared_noise(
        edges, pattern, centered, loadings[:size], own, loadings[size:], noise
    )
    return found[0], _by_lines(loadings, size, found[1], found[2])


@kernel
def _of_quadratic(table: SharedQuadratic, loadings: Floats, own: Floats, noise: Floats) -> Any:
    keep_loops_plain()
    quadratic, size = table
    n_traits = len(own)
    entries = np.empty(n_traits * (n_traits + 1) // 2)
    for j in range(n_traits):
        for m in range(j + 1):
            entry = noise[j] * noise[j] if m == j else 0.0
            for k in range(size, len(loadings)):
                entry += loadings[k, j] * loadings[k, m]
            entries[j * (j + 1) // 2 + m] = entry
    total, by_evolution, slope = surrogate.at_noise(quadratic, loadings[:size], own, entries)
    by_noise = np.empty((n_traits, n_traits))
    for j in range(n_traits):
        for m in range(j + 1):
            by_noise[j, m] = by_noise[m, j] = slope[j * (j + 1) // 2 + m] / (1 if m == j else 2)
    return total, _by_lines(loadings, size, by_evolution, by_noise)


@kernel
def _of_guided(table: Guided, loadings: Floats, own: Floats, noise: Floats) -> Any:
    keep_loops_plain()
    total, slopes = _of_quadratic(table.quadratic, loadings, own, noise)
    if table.n_calls[0] % table.period == 0:
        total, exact = value_and_slopes(table.exact, loadings, own, noise)
        for k in range(len(slopes)):
            for j in range(len(own)):
                slopes[k, j] += table.period * (exact[k, j] - slopes[k, j])
    table.n_calls[0] += 1
    return total, slopes


KERNELS.update(
    {
        SharedComplete: _of_complete,
        SharedSparse: _of_sparse,
        SharedQuadratic: _of_quadratic,
        Guided: _of_guided,
    }
)
