"""The coordinates in which Stan samples the loadings. They are fitted to the pilot's mode."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ...identification import Identification
from ...mode import Mode
from ...specification import Model
from ...units import trait_units
from .priors import Independent, Multipliers, Prior, Shrinkage

_STRONG_MARGIN = 3.0
_STIFFNESS = 30.0
# A start must not be singular, as a surplus factor's mode is.
_LEAST_SCALE = 0.05
_LEAST_RATIO = 1e-3
_LARGEST_SPACING_SHARE = 0.95

# The data that define the loadings' coordinates, and the parameters' values at the mode.
Coordinates = tuple[dict[str, Any], dict[str, Floats]]


def fitted_coordinates(data: Data, model: Model, mode: Mode) -> Coordinates:
    """Those of the model's prior."""
    fitted = _learned if model.prior.is_learned else _BY_PRIOR[model.prior.name]
    return fitted(data, model, model.prior, _own_as_noise(data, mode))


def basis(directions: Floats) -> dict[str, Floats]:
    """Q' = I - left @ right, orthogonal, which begins with these orthonormal directions."""
    n_factors, n_traits = directions.shape
    left = np.zeros((n_traits, n_factors))
    right = np.zeros((n_factors, n_traits))
    for k, direction in enumerate(directions):
        mirror = direction - left @ (right @ direction)
        mirror[k] -= 1
        if (length := np.linalg.norm(mirror)) > 1e-6:
            left[:, k] = mirror / length
            right[k] = 2 * (left[:, k] - (left[:, k] @ left) * (np.arange(n_factors) < k) @ right)
    return {"basis_left": left, "basis_right": right}


def _own_as_noise(data: Data, mode: Mode) -> Mode:
    """The traits' own evolution hides a factor as their noise does."""
    if "own_sd" not in mode.values:
        return mode
    variance = 1 / mode.precision + _tip_variance(data) * mode["own_sd"] ** 2
    return mode.with_values(precision=1 / variance)


def _learned(data: Data, model: Model, prior: Prior, mode: Mode) -> Coordinates:
    """The loadings are in their traits' sds, and `pfa_scaled_loadings` scales the first factors."""
    unit = trait_units(data)[1]
    free = model.free_loadings(data)
    loadings = mode.loadings / unit
    resolution = data.n_taxa**-0.5
    alone = slice(model.n_factors - prior.n_rotating(model.n_factors))
    factor_sd = np.maximum(
        np.sqrt((loadings**2).sum(axis=1) / free.sum(axis=1))[alone], _LEAST_SCALE
    )
    loadings[alone] *= (np.hypot(factor_sd, resolution) / factor_sd)[:, None]
    scaled = mode.with_values(loadings=loadings, precision=mode.precision * unit**2)
    stan_data, start = _normal(data, model, scaled, _LEAST_SCALE)
    return stan_data | {"resolution": resolution}, start | {"row_sd": factor_sd}


def _independent(data: Data, model: Model, prior: Independent, mode: Mode) -> Coordinates:
    assert prior.sd is not None
    return _normal(data, model, mode, _LEAST_SCALE * prior.sd)


def _normal(data: Data, model: Model, mode: Mode, least_scale: float) -> Coordinates:
    identification = Identification(data, model)
    free = identification.free
    n_rotating = identification.n_rotating
    rotating = free & (np.arange(len(free)) >= len(free) - n_rotating)[:, None]
    plain = free & ~rotating
    traits = rotating.any(axis=0)
    block = mode.loadings[len(free) - n_rotating :, traits]
    _, scales, directions = np.linalg.svd(block, full_matrices=False)
    n_triangle = n_rotating * (n_rotating - 1) // 2
    start = np.zeros(free.sum() - n_triangle)
    start[: plain.sum()] = mode.loadings.T[plain.T]
    start[plain.sum() :][:n_rotating] = np.log(np.maximum(scales, least_scale))
    stan_data = {
        "n_free": int(free.sum()),
        "free_cells": np.append(np.flatnonzero(plain.T), np.flatnonzero(rotating.T)) + 1,
        "n_coordinates": len(start),
        "n_rotating": n_rotating,
        "n_rotating_traits": int(traits.sum()),
        "n_strong": count_strong(data, mode, scales),
        **basis(directions),
    }
    return stan_data, {"coordinates": start}


def _shrinkage(data: Data, model: Model, prior: Shrinkage, mode: Mode) -> Coordinates:
    n_factors, n_traits = mode.loadings.shape
    multipliers = prior.multipliers(n_factors, data)
    _, scales, directions = np.linalg.svd(mode.loadings, full_matrices=False)
    # Only the split map's strong factors keep to one sign, which a user's prior may care about.
    splits = prior.stiefel == "split" and model.rotation_invariant
    n_strong = count_strong(data, mode, scales) if splits else 0
    stiffness = _STIFFNESS if model.rotation_invariant or n_factors < n_traits else 0.0
    lengths = np.where(np.arange(n_factors) < n_strong, n_strong, n_traits) + stiffness
    for k in range(n_factors):
        scales[k] = max(scales[k], _LEAST_RATIO * (scales[k - 1] if k else 1.0))
    scale_coordinates = np.log(scales)
    if prior.spacing is not None:
        share = np.minimum(scales[1:] / scales[:-1] / prior.spacing, _LARGEST_SPACING_SHARE)
        scale_coordinates[1:] = np.log(share / (1 - share))
    stan_data = {"n_strong": n_strong, "stiffness": stiffness, **basis(directions)}
    start = {
        "directions": np.sqrt(lengths)[:, None] * np.eye(n_factors, n_traits),
        "scale_coordinates": scale_coordinates,
        "multipliers": _likely_multipliers(multipliers, scales),
    }
    return stan_data, start


def _likely_multipliers(prior: Multipliers, scales: Floats) -> Floats:
    """The free multipliers, each near its conditional mean given the scales and the others."""
    values = np.append([] if prior.first is None else prior.first, prior.shapes / prior.rates)
    n_fixed = len(values) - len(prior.shapes)
    for _ in range(30):
        for k, (shape, rate) in enumerate(zip(prior.shapes, prior.rates, strict=True), n_fixed):
            squares = (np.cumprod(values) * scales**2)[k:] / values[k]
            target = (shape + len(squares) / 2) / (rate + squares.sum() / 2)
            # Half a step in the log, so that no one multiplier takes up all the slack.
            values[k] = np.sqrt(values[k] * target)
    return values[n_fixed:]


def count_strong(data: Data, mode: Mode, scales: Floats) -> int:
    """How many leading factors stand so far above the noise that their direction is fixed."""
    n_observed = data.observed.sum(axis=0)
    if not n_observed.any():
        return 0
    signal = scales**2 * _tip_variance(data) * np.average(mode.precision, weights=n_observed)
    # Noise alone gives a signal of up to ratio + 2 sqrt(ratio), the Marchenko-Pastur edge.
    ratio = data.n_traits / n_observed.mean()
    return int((signal > ratio + (2 + _STRONG_MARGIN) * np.sqrt(ratio)).sum())


def _tip_variance(data: Data) -> float:
    """The expected variance over the tips of a Brownian factor."""
    tree = data.tree
    below = tree.clade_sizes / tree.n_tips
    return float(tree.branch_lengths @ (below * (1 - below))) / tree.height


_BY_PRIOR: dict[str, Callable[..., Coordinates]] = {
    Independent.name: _independent,
    Shrinkage.name: _shrinkage,
}
