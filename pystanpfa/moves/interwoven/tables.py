"""The likelihoods that a trajectory can follow. In each, all evolution is integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ...base.arrays import Floats
from ...likelihood import complete, spectrum
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.products import product
from ...likelihood.scalar_passes import Edges
from ...likelihood.spectrum import Rotated
from . import sparse, surrogate
from .sparse import Pattern
from .surrogate import Quadratic


class Complete(NamedTuple):
    """Every cell, less its mean, on a tree."""

    edges: Edges
    centered: Floats

    def log_likelihood(self, *parameters: Floats) -> float:
        return complete.log_likelihood(*self, *parameters)

    def by_covariances(self, root: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return complete.log_likelihood_and_slopes(*self, root, 0 * noise, np.sqrt(noise))[1:]


class Sparse(NamedTuple):
    """The same, of which only the cells in `pattern` count."""

    edges: Edges
    pattern: Pattern
    centered: Floats

    def log_likelihood(self, loadings: Floats, own: Floats, noise: Floats) -> float:
        return sparse.log_likelihood(*self, loadings, own, loadings[:0], noise)

    def by_covariances(self, root: Floats, noise: Floats) -> tuple[Floats, Floats]:
        return sparse.log_likelihood_and_slopes(*self, root, 0 * noise, np.sqrt(noise))[1:]


OnTree = Complete | Sparse
Table = tuple[Any, ...]  # One of the kinds in `KERNELS`.


@helper
def _by_loadings(loadings: Floats, by_evolution: Floats, by_noise: Floats) -> Floats:
    keep_loops_plain()
    size, n_traits = loadings.shape
    halves = product(loadings, by_evolution)
    slopes = np.empty((size + 2, n_traits))
    for j in range(n_traits):
        for k in range(size):
            slopes[k, j] = 2 * halves[k, j]
        slopes[size, j] = by_evolution[j, j]
        slopes[size + 1, j] = by_noise[j]
    return slopes


@kernel
def _of_complete(table: Complete, loadings: Floats, own: Floats, noise: Floats) -> Any:
    found = complete.log_likelihood_and_slopes(table.edges, table.centered, loadings, own, noise)
    return found[0], _by_loadings(loadings, found[1], found[2])


@kernel
def _of_sparse(table: Sparse, loadings: Floats, own: Floats, noise: Floats) -> Any:
    edges, pattern, centered = table
    found = sparse.log_likelihood_and_slopes(edges, pattern, centered, loadings, own, noise)
    return found[0], _by_loadings(loadings, found[1], found[2])


@kernel
def _of_quadratic(table: Quadratic, loadings: Floats, own: Floats, noise: Floats) -> Any:
    found = surrogate.log_likelihood_and_slopes(table, loadings, own, noise)
    return found[0], _by_loadings(loadings, found[1], found[2])


# `shared_tables.py` adds its own.
KERNELS: dict[type, Callable[..., tuple[float, Floats]]] = {
    Complete: _of_complete,
    Sparse: _of_sparse,
    Rotated: spectrum.log_likelihood_and_slopes,
    Quadratic: _of_quadratic,
}


def value_and_slopes(
    table: Table, loadings: Floats, own: Floats, noise: Floats
) -> tuple[float, Floats]:
    """The log-likelihood at these loadings and sds, up to a constant, and its gradient.

    That has a line for each factor, one for the own variances and one for those of the noise.
    """
    return KERNELS[type(table)](table, loadings, own, noise)


@overload(value_and_slopes, inline="always")
def _by_type(table, loadings, own, noise):  # type: ignore[no-untyped-def]
    """In a kernel the choice is made when compiling, so only the kind in use is compiled."""
    chosen = KERNELS[table.instance_class]
    return lambda table, loadings, own, noise: chosen(table, loadings, own, noise)
