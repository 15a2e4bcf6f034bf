"""The mixed model's exact log-likelihood, by whichever of three ways costs least."""

import math
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..model import Draw
from . import complete, scalar_passes
from .branches import Branches
from .conditional import Observations
from .mixed import ExactConditional
from .own_evolution import OwnEvolution
from .scalar_passes import Edges


def cost(n_taxa: int, n_traits: int, n_factors: int, is_complete: Any) -> float:
    """Roughly, the nanoseconds that `log_likelihood` takes."""
    return min(_costs(n_taxa, n_traits, n_factors, is_complete).values())


def _costs(n_taxa: int, n_traits: int, n_factors: int, is_complete: bool) -> dict[str, float]:
    n, p, k = float(n_taxa), float(n_traits), float(n_factors)
    return {
        "by states": n * (k + p) ** 3,
        "by taxa": 3e4 * n + p * n * n * (5 + k * k / 10) + (n * k) ** 3 / 15 if k else 0.0,
        "by rotation": n * p * p / 10 + p**3 if is_complete else math.inf,
    }


def log_likelihood(seen: Observations, branches: Branches, draw: Draw) -> float:
    """With the factors and the own evolution integrated out, whatever factors the draw holds."""
    size, n_traits = draw.loadings.shape
    each = _costs(len(seen.values), n_traits, size, len(seen.observed) == 1 and seen.errors is None)
    way = min(each, key=each.__getitem__)
    if way == "by states":
        return ExactConditional(seen, branches, draw).log_likelihood
    centered = seen.minus(draw.values["intercept"])
    return (_by_taxa if way == "by taxa" else _by_rotation)(centered, branches, draw)


def _by_rotation(centered: Observations, branches: Branches, draw: Draw) -> float:
    parameters = draw.loadings, draw.values["own_sd"], draw.precision**-0.5
    arrays = (np.array(x, order="C") for x in parameters)
    total = complete.log_likelihood(Edges.of(branches), centered.values, *arrays)
    return total - centered.values.size * math.log(2 * math.pi) / 2


def _by_taxa(centered: Observations, branches: Branches, draw: Draw) -> float:
    """Linear in traits: the tips' factors are integrated out as one vector, by dense algebra."""
    loadings, own_sd, precision = draw.loadings, draw.values["own_sd"], draw.precision
    alone = float(OwnEvolution(centered, branches, own_sd, precision).log_likelihoods.sum())
    alone, weights = alone + centered.log_constant, centered.weights(precision)
    (n_tips, n_traits), size, edges = centered.values.shape, len(loadings), Edges.of(branches)
    if not size:
        return alone

    def whitened(values: Floats) -> Floats:
        """Each trait's values times the inverse of its covariance without the factors."""
        mean = scalar_passes.moments(edges, weights, values, own_sd**2 * precision, True)[0]
        return (values - mean[:n_tips]) * weights

    pairs = (precision * loadings[:, None] * loadings).reshape(-1, n_traits)
    information = np.empty((n_tips, n_tips, size * size))
    for tip, unit in enumerate(np.eye(n_tips)):
        information[tip] = whitened(np.repeat(unit[:, None], n_traits, axis=1)) @ pairs.T
    paths = scalar_passes.accumulate(edges, np.eye(len(edges.parent)))[:n_tips]
    covariance = paths @ paths.T
    system = (covariance @ information.reshape(n_tips, -1)).reshape(n_tips, n_tips, size, size)
    system = system.swapaxes(1, 2).reshape(n_tips * size, -1) + np.eye(n_tips * size)
    score = whitened(centered.values) @ (precision * loadings).T
    from scipy.linalg import lu_factor, lu_solve

    factored = lu_factor(system, overwrite_a=True, check_finite=False)
    mean = lu_solve(factored, (covariance @ score).ravel(), check_finite=False)
    return alone + float(score.ravel() @ mean - np.log(np.abs(factored[0].diagonal())).sum()) / 2
