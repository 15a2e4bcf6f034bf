"""The exact log-likelihood of traits that also evolve on their own, by the way that costs least."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Floats
from . import complete, scalar_passes
from .observations import Observations
from .own_evolution import OwnEvolution
from .scalar_passes import Edges
from .with_own_evolution import exact_costs, exactly

if TYPE_CHECKING:
    from .gaussian import Gaussian


def cost(
    n_taxa: int, n_traits: int, n_factors: int, is_complete: Any, n_tip_factors: int = 0
) -> float:
    """Roughly, the nanoseconds that `log_likelihood` takes."""
    return min(_costs(n_taxa, n_traits, n_factors, is_complete, n_tip_factors).values())


def _costs(
    n_taxa: int, n_traits: int, n_factors: int, is_complete: bool, n_tip_factors: int
) -> dict[str, float]:
    """That of each way that can serve."""
    n = float(n_taxa)
    p = float(n_traits)
    k = float(n_factors)
    exact = exact_costs(n_taxa, n_traits, n_factors + n_tip_factors)
    costs = {"by states": min(exact) if n_tip_factors else exact[0]}
    k += n_tip_factors
    costs["by taxa"] = 3e4 * n + p * n * n * (5 + k * k / 10) + (n * k) ** 3 / 15 if k else 0.0
    if is_complete:
        costs["by rotation"] = n * p * p / 10 + p**3
    return costs


def log_likelihood(cells: Observations, gaussian: Gaussian) -> float:
    """With the factors and the own evolution integrated out, whatever factors the draw holds."""
    assert gaussian.intercept is not None
    size, n_traits = gaussian.loadings.shape
    costs = _costs(len(cells.values), n_traits, size, cells.is_complete, gaussian.n_tip_factors)
    way = min(costs, key=costs.__getitem__)
    if way == "by states":
        return exactly(cells, gaussian).log_likelihood
    centered = cells.minus(gaussian.intercept)
    if way == "by taxa":
        return _by_taxa(centered, gaussian)
    return _by_rotation(centered, gaussian)


def _by_rotation(centered: Observations, gaussian: Gaussian) -> float:
    total = complete.log_likelihood(
        Edges.of(gaussian.branches),
        centered.values,
        np.array(gaussian.loadings, order="C"),
        np.array(gaussian.own_sd, order="C"),
        gaussian.precision**-0.5,
        None if gaussian.tip_loadings is None else np.array(gaussian.tip_loadings, order="C"),
    )
    return total - centered.values.size * math.log(2 * math.pi) / 2


def _by_taxa(centered: Observations, gaussian: Gaussian) -> float:
    """Linear in traits: the tips' factors and scores are integrated out as one vector."""
    assert gaussian.own_sd is not None
    loadings = gaussian.loadings
    n_evolving = len(loadings)
    if gaussian.tip_loadings is not None:
        loadings = np.vstack([loadings, gaussian.tip_loadings])
    precision = gaussian.precision
    own = OwnEvolution(centered, gaussian.branches, gaussian.own_sd, precision)
    alone = float(own.log_likelihoods.sum()) + centered.log_constant
    size = len(loadings)
    if not size:
        return alone
    n_tips, n_traits = centered.values.shape
    weights = centered.weights(precision)
    edges = Edges.of(gaussian.branches)
    ratios = gaussian.own_sd**2 * precision

    def whitened(values: Floats) -> Floats:
        """Each trait's values times the inverse of its covariance without the factors."""
        mean = scalar_passes.moments(edges, weights, values, ratios, True)[0]
        return (values - mean[:n_tips]) * weights

    pairs = (precision * loadings[:, None] * loadings).reshape(-1, n_traits)
    information = np.empty((n_tips, n_tips, size * size))
    for tip, unit in enumerate(np.eye(n_tips)):
        information[tip] = whitened(np.repeat(unit[:, None], n_traits, axis=1)) @ pairs.T
    paths = scalar_passes.accumulate(edges, np.eye(len(edges.parent)))[:n_tips]
    covariance = paths @ paths.T
    system = (covariance @ information.reshape(n_tips, -1)).reshape(n_tips, n_tips, size, size)
    system[:, :, n_evolving:] = information.reshape(system.shape)[:, :, n_evolving:]
    system = system.swapaxes(1, 2).reshape(n_tips * size, -1) + np.eye(n_tips * size)
    score = whitened(centered.values) @ (precision * loadings).T
    from scipy.linalg import lu_factor, lu_solve

    factored = lu_factor(system, overwrite_a=True, check_finite=False)
    spread = np.hstack([covariance @ score[:, :n_evolving], score[:, n_evolving:]])
    mean = lu_solve(factored, spread.ravel(), check_finite=False)
    return alone + float(score.ravel() @ mean - np.log(np.abs(factored[0].diagonal())).sum()) / 2
