"""Inverse metrics: from the curvature at the mode, then from draws and their gradients."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Floats

LogDensity = Callable[[Floats], tuple[float, Floats]]

# Beyond this many parameters a dense metric costs more than the steps that it saves.
MOST_DENSE = 600
_PROBES = 40
_DIFFERENCE = 1e-5
# The first metric's variances are capped, or a flat direction would throw the chains far out.
_LARGEST_VARIANCE = 2.0
# When the metric is updated, the old one counts for as much as this many draws.
_OLD_WEIGHT = 5.0


def from_curvature(log_density: LogDensity, mode: Floats, rng: np.random.Generator) -> Floats:
    """The inverse Hessian by differences of the gradient; for many parameters, its diagonal."""
    gradient = log_density(mode)[1]

    def curvature_along(direction: Floats) -> Floats:
        value, moved = log_density(mode + _DIFFERENCE * direction)
        return (gradient - moved) / _DIFFERENCE if np.isfinite(value) else direction

    if len(mode) > MOST_DENSE:
        # The mean square of the Hessian times random signs estimates the squared norm of each of
        # its rows, and that norm is close to the diagonal entry.
        scale = np.ones(len(mode))
        for _ in range(4):
            signs = rng.choice([-1.0, 1.0], size=(_PROBES // 4, len(mode)))
            squares = np.mean([(scale * curvature_along(scale * s)) ** 2 for s in signs], axis=0)
            scale = np.minimum(scale / np.maximum(squares, 1e-12) ** 0.25, _LARGEST_VARIANCE**0.5)
        return scale**2
    hessian = np.array([curvature_along(axis) for axis in np.eye(len(mode))])
    return _spectral(hessian, lambda values: 1 / np.maximum(np.abs(values), 1 / _LARGEST_VARIANCE))


def from_draws(inv_metric: Floats, positions: Floats, gradients: Floats) -> Floats:
    """The geometric mean of the draws' covariance and of their gradients' inverse covariance.

    For a normal posterior the errors of the two cancel, so fewer draws than parameters suffice.
    Both arrays are (chain, draw, parameter).
    """
    x = _centered(positions)
    g = _centered(gradients)
    if inv_metric.ndim == 1:
        spread = (x**2).sum(axis=0) + _OLD_WEIGHT * inv_metric
        return np.sqrt(spread / ((g**2).sum(axis=0) + _OLD_WEIGHT / inv_metric))
    root = np.linalg.cholesky(inv_metric)
    x = np.linalg.solve(root, x.T)
    g = root.T @ g.T
    old = max(_OLD_WEIGHT, len(x) / 2) * np.eye(len(x))
    half = _spectral(g @ g.T + old, np.sqrt)
    middle = _spectral(half @ (x @ x.T + old) @ half, np.sqrt)
    outer = np.linalg.solve(half, root.T)
    result = outer.T @ middle @ outer
    return (result + result.T) / 2


def misfit(inv_metric: Floats, positions: Floats, gradients: Floats) -> float:
    """How far the gradients are from those of a normal with this covariance: 0 if they are not.

    It is the mean square of the difference, in the metric's own units.
    """
    x = _centered(positions)
    g = _centered(gradients)
    if inv_metric.ndim == 1:
        return float(np.mean((x / np.sqrt(inv_metric) + g * np.sqrt(inv_metric)) ** 2))
    root = np.linalg.cholesky(inv_metric)
    return float(np.mean((np.linalg.solve(root, x.T) + root.T @ g.T) ** 2))


def draw_normal(inv_metric: Floats, n: int, rng: np.random.Generator) -> Floats:
    """Draws with mean zero and this covariance."""
    white = rng.normal(size=(n, len(inv_metric)))
    if inv_metric.ndim == 1:
        return white * np.sqrt(inv_metric)
    return white @ np.linalg.cholesky(inv_metric).T


def _centered(values: Floats) -> Floats:
    # Chains may sit in mirror images of one mode, so each is centred on its own mean.
    return np.concatenate(values - values.mean(axis=1, keepdims=True))


def _spectral(matrix: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    result = (vectors * function(values)) @ vectors.T
    return (result + result.T) / 2
