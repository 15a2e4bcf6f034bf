"""A quadratic stand-in for the likelihood, on which trajectories cost next to nothing.

With many taxa, the log-likelihood is nearly quadratic in these coordinates: the evolutionary
regression of each trait on those that are better observed, the variance that each regression leaves
to the power -1/3, and the noises' variances. The ridges that make the loadings hard to sample
all lie in the map from the loadings to these coordinates, which is computed exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood.compiled import kernel

# From a root of the evolutionary covariance and the noise's coordinates: the gradient by that
# covariance and by those coordinates.
Slopes = Callable[[Floats, Floats], tuple[Floats, Floats]]

_NUDGE = 1e-5
_WIDENING = 0.7
# That of a prior on how much a slope needs correcting, over one sd of its coordinate.
_CORRECTION_PRECISION = 30.0


class Quadratic(NamedTuple):
    """slope'd - d' curvature d / 2, where d is the coordinates' distance from `center`."""

    order: Ints
    center: Floats
    slope: Floats
    curvature: Floats

    @classmethod
    def fitted(cls, exact: Slopes, covariance: Floats, noise: Floats, order: Ints) -> "Quadratic":
        """At this evolutionary covariance and these noise variances, by finite differences."""
        center = _coordinates(covariance, noise, order)
        first, second = np.tril_indices(len(order))
        powers = center[: len(first)][first == second]
        units = np.where(first == second, powers[first], (powers[second] / powers[first]) ** 1.5)
        steps = _NUDGE * np.append(units, np.maximum(np.abs(noise), 1e-3 * noise.max()))
        slope = _slope_at(exact, center, order)
        curvature = np.array([slope - _slope_at(exact, center + x, order) for x in np.diag(steps)])
        curvature = (curvature / steps[:, None] + curvature.T / steps) / 2
        # A direction that curves upwards would carry trajectories off for ever.
        unit = np.sqrt(np.maximum(np.abs(curvature.diagonal()), 1e-300))
        sizes, axes = np.linalg.eigh(curvature / np.outer(unit, unit))
        axes *= unit[:, None]
        return cls(order, center, slope, (axes * np.abs(sizes)) @ axes.T)

    def widened(self) -> "Quadratic":
        """A chain sticks wherever the quadratic is narrower than the likelihood."""
        return self._replace(curvature=self.curvature / (1 + _WIDENING / len(self.slope) ** 0.5))

    def following(self, exact: Slopes) -> "Quadratic":
        """With the slope of another likelihood, such as that of a table filled in anew."""
        return self._replace(slope=_slope_at(exact, self.center, self.order))

    def corrected(self, covariances: Floats, noises: Floats, exact: Floats) -> "Quadratic":
        """With the slope that best gives the differences within pools of these log-likelihoods.

        The likelihood is skewed, so its slope at the centre is not its mean slope around it. The
        arrays begin with (pool, state).
        """
        distances = _coordinates(covariances, noises, self.order) - self.center
        left = exact - ((self.slope - distances @ self.curvature / 2) * distances).sum(axis=2)
        distances = (distances - distances.mean(axis=1, keepdims=True)).reshape(left.size, -1)
        left = (left - left.mean(axis=1, keepdims=True)).ravel()
        white = distances @ self.curvature
        system = white.T @ distances + _CORRECTION_PRECISION * np.eye(len(self.slope))
        return self._replace(slope=self.slope + np.linalg.solve(system, white.T @ left))

    def is_far(self, covariance: Floats, noise: Floats) -> bool:
        """Whether this point lies farther from the centre than a draw does."""
        distance = _coordinates(covariance, noise, self.order) - self.center
        return bool(distance @ self.curvature @ distance > len(distance))


def _coordinates(covariance: Floats, noise: Floats, order: Ints) -> Floats:
    """Those of evolutionary covariances and of the noises' variances, along any first axes."""
    root = np.linalg.cholesky(covariance[..., order[:, None], order])
    each = np.arange(len(order))
    sd = root[..., each, each]
    regressions = np.linalg.inv(root / sd[..., None, :])
    regressions[..., each, each] = sd ** (-2 / 3)
    first, second = np.tril_indices(len(order))
    return np.concatenate([regressions[..., first, second], noise], axis=-1)


def _slope_at(exact: Slopes, coordinates: Floats, order: Ints) -> Floats:
    size = len(order)
    cells = np.tril_indices(len(order))
    regressions = np.zeros((size, size))
    loadings = np.empty((size, size))
    regressions[cells] = coordinates[: len(cells[0])]
    powers = regressions.diagonal().copy()
    np.fill_diagonal(regressions, 1.0)
    paths = np.linalg.inv(regressions)
    loadings[:, order] = (paths * powers**-1.5).T
    by_evolution, by_noise = exact(loadings, coordinates[len(cells[0]) :])
    by_evolution = (by_evolution + by_evolution.T)[np.ix_(order, order)] / 2
    turned = paths.T @ by_evolution @ paths
    slope = -2 * (turned * powers**-3) @ paths.T
    np.fill_diagonal(slope, -3 * turned.diagonal() * powers**-4)
    return np.append(slope[cells], by_noise)


@kernel
def log_likelihood_and_slopes(
    quadratic: Quadratic, loadings: Floats, own_sd: Floats, noise_sd: Floats
) -> tuple[float, Floats, Floats]:
    """As the function of this name in `likelihood.complete`."""
    noise = np.empty(len(noise_sd))
    for j in range(len(noise)):
        noise[j] = noise_sd[j] * noise_sd[j]
    return at_noise(quadratic, loadings, own_sd, noise)


@kernel
def at_noise(
    quadratic: Quadratic, loadings: Floats, own_sd: Floats, noise: Floats
) -> tuple[float, Floats, Floats]:
    """The same, given the noise's coordinates and with the gradient by them."""
    order = quadratic.order
    size = len(own_sd)
    left = np.zeros((size, size))
    regressions = np.zeros((size, size))
    for j in range(size):
        left[j, j] = own_sd[order[j]] ** 2
        regressions[j, j] = 1.0
        for m in range(size):
            for k in range(len(loadings)):
                left[j, m] += loadings[k, order[j]] * loadings[k, order[m]]
    for j in range(size):
        for m in range(j + 1, size):
            share = left[m, j] / left[j, j]
            for n in range(size):
                left[m, n] -= share * left[j, n]
                regressions[m, n] -= share * regressions[j, n]
    distance = np.empty(len(quadratic.center))
    for j in range(size):
        for m in range(j + 1):
            distance[j * (j + 1) // 2 + m] = regressions[j, m] if m < j else left[j, j] ** (-1 / 3)
    first_of_noise = len(distance) - len(noise)
    for i in range(len(noise)):
        distance[first_of_noise + i] = noise[i]
    for i in range(len(distance)):
        distance[i] -= quadratic.center[i]
    slope = np.dot(quadratic.curvature, distance)
    total = 0.0
    for i in range(len(distance)):
        total += (quadratic.slope[i] - slope[i] / 2) * distance[i]
        slope[i] = quadratic.slope[i] - slope[i]
    # The gradient by the covariance of the regressions' residuals, and then by that of the traits.
    inner = np.zeros((size, size))
    for j in range(size):
        row = j * (j + 1) // 2
        inner[j, j] = -slope[row + j] * left[j, j] ** (-4 / 3) / 3
        for m in range(j):
            for n in range(m + 1):
                inner[j, m] -= slope[row + n] * regressions[m, n] / (2 * left[m, m])
            inner[m, j] = inner[j, m]
    inner = np.dot(regressions.T, np.dot(inner, regressions))
    for j in range(size):
        for m in range(size):
            left[order[j], order[m]] = inner[j, m]
    return total, left, slope[first_of_noise:]
