"""Where the pilot's climbs begin."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from ...base.arrays import Floats, as_floats
from ...data import Data
from ...errors import InputError, unknown_name
from ...likelihood.conditional import Observations
from ...model import Model
from .ascent import Point

# A correlation between two traits' residuals of this many standard errors may be a missed factor.
_CLEAR_CORRELATION = 4.0
_CLOSE_PAIR = 0.95
_MOST_CORRELATIONS = 4_000_000


def normal_scores(data: Data, model: Model) -> tuple[Floats, Floats]:
    """The values with each level replaced by its mean liability, and cut points to match.

    A liability is taken to owe half of its variance to the factors.
    """
    values, cutpoints = data.values.copy(), np.zeros(data.n_cutpoints)
    sd, normal = np.sqrt(2 / model.liability_precision), NormalDist()
    for j in np.flatnonzero(data.discrete).tolist():
        seen = data.observed[:, j]
        codes = values[seen, j].astype(int)
        shares = np.bincount(codes, minlength=len(data.traits[j].levels)) + 0.5
        shares /= shares.sum()
        edges = np.array([normal.inv_cdf(below) for below in np.cumsum(shares)[:-1]])
        scores = -np.diff([0, *map(normal.pdf, edges), 0]) / shares
        if j in data.cutpoint_slices:
            cutpoints[data.cutpoint_slices[j]] = sd * edges
        else:
            scores -= edges[0]
        values[seen, j] = sd * scores[codes]
    return values, cutpoints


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


def missed_factors(residuals: Floats, counts: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """Up to three groups of traits whose residuals are correlated, as correlations with a factor.

    A factor for a few closely correlated traits has a narrow mode, which random starts seldom find.
    """
    left = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    seeds = rng.permutation(len(counts))[: max(_MOST_CORRELATIONS // len(counts), 1)]
    correlations = np.clip(left[:, seeds].T @ left, -0.99, 0.99)
    is_clear = correlations**2 * counts > _CLEAR_CORRELATION**2
    is_clear[np.arange(len(seeds)), seeds] = False
    correlations *= is_clear
    rows, columns = np.nonzero(is_clear)
    gains = np.bincount(rows, -np.log1p(-(correlations[rows, columns] ** 2)), len(seeds))
    # Few taxa give groups of chance correlations, which can outweigh one close pair.
    closest = np.abs(correlations).max(axis=1)
    correlations[np.arange(len(seeds)), seeds] = 0.99
    for ranking in (closest * (closest > _CLOSE_PAIR), gains, gains):
        if ranking[seed := ranking.argmax()] > 0:
            gains[correlations[seed, seeds] != 0] = 0.0
            yield correlations[seed]


def given_start(data: Data, init: Mapping[str, Any], default: Point) -> Point:
    """The user's starting values, checked. What they leave out comes from `default`."""
    valid = ("loadings", "precision")
    if not isinstance(init, Mapping):
        raise InputError('init must be a mapping, such as {"loadings": ..., "precision": ...}.')
    values = {"loadings": default.loadings, "precision": default.precision}
    for name, given in init.items():
        if name not in valid:
            raise unknown_name("starting value", name, valid)
        given = data.in_trait_order(f"the starting {name}", given)
        array = as_floats(given)
        if array.shape != values[name].shape or not np.isfinite(array).all():
            layout = "factors by traits" if name == "loadings" else "one a trait"
            size = " x ".join(map(str, values[name].shape))
            raise InputError(f"the starting {name} must be {size} finite numbers, {layout}.")
        values[name] = array
    if (values["precision"] <= 0).any():
        raise InputError("a starting precision is not above 0. Give positive values.")
    # A row of zeros is a saddle that no climb leaves.
    empty = ~values["loadings"].any(axis=1, keepdims=True)
    return Point(np.where(empty, default.loadings, values["loadings"]), values["precision"])
