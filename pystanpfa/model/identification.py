"""Removing the rotations that a constraint leaves free."""

from itertools import combinations

import numpy as np

from ..arrays import Bools, Floats


def exchangeable_rows(free: Bools) -> list[list[int]]:
    """The groups of two or more factors with the same pattern of zeros."""
    groups: dict[bytes, list[int]] = {}
    for k, pattern in enumerate(free):
        groups.setdefault(pattern.tobytes(), []).append(k)
    return [rows for rows in groups.values() if len(rows) > 1]


def freely_rotating(free: Bools) -> list[int]:
    """The factors in a rotation that keeps every zero and that `orthogonalize` does not remove.

    A small rotation adds A L to the loadings L, with A antisymmetric. Each zero that must stay is
    one linear equation in A, so the free rotations are the null space of those equations.
    """
    pairs = [(k, m) for k, m in combinations(range(len(free)), 2) if (free[k] != free[m]).any()]
    if not pairs:
        return []
    from scipy.linalg import null_space, orth
    from scipy.optimize import linear_sum_assignment

    # Almost all loadings give the same answer. One large loading for each factor keeps the
    # equations well conditioned, as a random triangular matrix is not.
    loadings = np.random.default_rng(0).normal(size=free.shape)
    loadings[linear_sum_assignment(free, maximize=True)] += len(free)
    loadings *= free
    first, second = np.array(pairs).T
    equations = []
    for k in np.flatnonzero(~free.all(axis=1)):
        columns = orth(loadings[:, ~free[k]]).T
        equations.append(columns[:, second] * (first == k) - columns[:, first] * (second == k))
    moving = np.linalg.norm(null_space(np.vstack(equations), rcond=1e-10), axis=1) > 1e-6
    return sorted({*first[moving].tolist(), *second[moving].tolist()})


def orthogonalize(loadings: Floats, free: Bools) -> Floats:
    """Within each group of factors, replace L = U S V by S V, with S descending, in place.

    `loadings` is (..., factor, trait).
    """
    for rows in exchangeable_rows(free):
        group = loadings[..., rows, :]
        _, axes = np.linalg.eigh(group @ group.swapaxes(-1, -2))
        loadings[..., rows, :] = axes[..., ::-1].swapaxes(-1, -2) @ group
    return loadings
