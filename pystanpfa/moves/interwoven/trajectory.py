"""Hamiltonian dynamics of the loadings and both sds, with all evolution integrated out."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood import complete
from ...likelihood.compiled import kernel
from ...likelihood.scalar_passes import Edges
from ...model.terms.loadings.moves import SmoothPrior, log_prior_and_pull
from . import sparse, surrogate
from .sparse import Pattern
from .state import TraitPriors
from .surrogate import Quadratic
from .trait_sds import log_half_t

_MOST_BOUNCES = 30
_LOST = 50.0  # A trajectory whose energy is off by this much is abandoned.


class Coordinates(NamedTuple):
    """A position holds some loadings, every own sd, and the logs of some noise sds, in that order.

    Attributes:
        rows, columns: The cells of those loadings. The others are 0.
        noisy: The traits whose noise sds are free.
        walls: The coordinates that stay above 0.
        powers: The density has each of those to this power, for the rotations that were removed.
    """

    rows: Ints
    columns: Ints
    noisy: Ints
    walls: Ints
    powers: Floats


class Target(NamedTuple):
    """All that a trajectory holds fixed. Of `noise_sd`, only the liabilities' are read."""

    edges: Edges
    centered: Floats
    noise_sd: Floats
    priors: TraitPriors
    of_loadings: SmoothPrior
    coordinates: Coordinates


@kernel
def unpacked(target: Target, position: Floats) -> tuple[Floats, Floats, Floats]:
    """The loadings, own sds and noise sds at a position."""
    at, n_traits = target.coordinates, len(target.noise_sd)
    loadings = np.zeros((len(target.of_loadings.matrix), n_traits))
    own_sd, noise_sd = np.empty(n_traits), np.empty(n_traits)
    for i in range(len(at.rows)):
        loadings[at.rows[i], at.columns[i]] = position[i]
    for j in range(n_traits):
        own_sd[j], noise_sd[j] = position[len(at.rows) + j], target.noise_sd[j]
    for i, j in enumerate(at.noisy):
        noise_sd[j] = math.exp(position[len(at.rows) + n_traits + i])
    return loadings, own_sd, noise_sd


@kernel
def log_density(
    target: Target,
    pattern: Pattern | None,
    quadratic: Quadratic | None,
    position: Floats,
    gradient: Floats,
) -> float:
    """The log posterior density up to a constant. `gradient` receives its gradient.

    `pattern` says which cells count. Without one they all do, and nothing is compiled for it. A
    `quadratic` takes the likelihood's place.
    """
    at, priors, degrees = target.coordinates, target.priors, target.priors.degrees
    loadings, own_sd, noise_sd = unpacked(target, position)
    (size, n_traits), spread = loadings.shape, 0.0
    for j in range(n_traits):
        spread += own_sd[j] / noise_sd[j] + noise_sd[j]
        for k in range(size):
            spread += abs(loadings[k, j]) / noise_sd[j]
    if not spread < 1e100:
        return -math.inf
    if quadratic is not None:
        total, by_evolution, by_variance = surrogate.log_likelihood_and_slopes(
            quadratic, loadings, own_sd, noise_sd
        )
    elif pattern is None:
        total, by_evolution, by_variance = complete.log_likelihood_and_slopes(
            target.edges, target.centered, loadings, own_sd, noise_sd
        )
    else:
        total, by_evolution, by_variance = sparse.log_likelihood_and_slopes(
            target.edges, pattern, target.centered, loadings, own_sd, noise_sd
        )
    of_loadings, pull = log_prior_and_pull(target.of_loadings, loadings)
    total += of_loadings
    for i in range(len(at.rows)):
        k, j, gradient[i] = at.rows[i], at.columns[i], 0.0
        for m in range(n_traits):
            gradient[i] += 2 * loadings[k, m] * by_evolution[j, m]
        for m in range(size):
            gradient[i] -= pull[k, m] * loadings[m, j]
    for j in range(n_traits):
        sd, scale = own_sd[j], priors.own_scale[j]
        total += log_half_t(sd, scale, degrees)
        prior_slope = (degrees + 1) * sd / (degrees * scale * scale + sd * sd)
        gradient[len(at.rows) + j] = 2 * sd * by_evolution[j, j] - prior_slope
    for i, j in enumerate(at.noisy):
        sd, scale, power = noise_sd[j], priors.noise_scale[j], priors.noise_power + 1
        floor = priors.noise_rate[j] / (sd * sd)
        total += power * math.log(sd) - floor + log_half_t(sd, scale, degrees)
        slope = 2 * by_variance[j] - (degrees + 1) / (degrees * scale * scale + sd * sd)
        gradient[len(at.rows) + n_traits + i] = sd * sd * slope + power + 2 * floor
    for i, wall in enumerate(at.walls):
        if at.powers[i]:
            total += at.powers[i] * math.log(position[wall])
            gradient[wall] += at.powers[i] / position[wall]
    return total


@kernel
def _drift(
    position: Floats, momentum: Floats, covariance: Floats, walls: Ints, time: float
) -> bool:
    """Move in a straight line, bouncing off the walls. False if that never ends."""
    for _ in range(_MOST_BOUNCES):
        velocity, hit, until = np.dot(covariance, momentum), -1, time
        for wall in walls:
            if velocity[wall] < 0 and position[wall] + until * velocity[wall] < 0:
                hit, until = wall, -position[wall] / velocity[wall]
        for i in range(len(position)):
            position[i] += until * velocity[i]
        if hit < 0:
            return True
        position[hit], time = 0.0, time - until
        momentum[hit] -= 2 * velocity[hit] / covariance[hit, hit]
    return False


@kernel
def follow(
    target: Target,
    pattern: Pattern | None,
    quadratic: Quadratic | None,
    position: Floats,
    momentum: Floats,
    covariance: Floats,
    step: float,
    count: int,
) -> float:
    """Take leapfrog steps in place, and return the log of the Metropolis ratio."""
    gradient = np.zeros(len(position))
    first = last = 0.0
    for leap in range(count + 1):
        if leap and not _drift(position, momentum, covariance, target.coordinates.walls, step):
            return -math.inf
        last = log_density(target, pattern, quadratic, position, gradient)
        for i in range(len(position) if leap else 0):
            momentum[i] += step / 2 * gradient[i]
        velocity = np.dot(covariance, momentum)
        for i in range(len(position)):
            last -= momentum[i] * velocity[i] / 2
            momentum[i] += step / 2 * gradient[i]
        first = first if leap else last
        if not abs(last - first) < _LOST:
            return -math.inf
    return last - first
