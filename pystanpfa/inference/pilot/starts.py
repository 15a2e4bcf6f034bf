"""Where the pilot's climbs begin."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...base.arrays import Floats, as_floats
from ...data import Data
from ...errors import InputError, unknown_name
from .ascent import Point

# A correlation between two traits' residuals of this many standard errors may be a missed factor.
_CLEAR_CORRELATION = 4.0
_CLOSE_PAIR = 0.95
_MOST_CORRELATIONS = 4_000_000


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
    of_seed, of_trait = np.nonzero(is_clear)
    gains = np.bincount(of_seed, -np.log1p(-(correlations[of_seed, of_trait] ** 2)), len(seeds))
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
    # A factor of zeros is a saddle that no climb leaves.
    empty = ~values["loadings"].any(axis=1, keepdims=True)
    return Point(np.where(empty, default.loadings, values["loadings"]), values["precision"])
