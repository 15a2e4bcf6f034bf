"""Hamiltonian dynamics of the loadings and both sds, with all evolution integrated out."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood import complete
from ...likelihood.compiled import kernel
from ...likelihood.scalar_passes import Edges
from . import sparse, surrogate
from .smooth_prior import SmoothPrior, log_prior_and_pull
from .sparse import Pattern
from .state import TraitPriors
from .surrogate import Quadratic
from .trait_sds import half_t_slope, log_floor, log_half_t

_MOST_BOUNCES = 30
_LOST = 50.0  # A trajectory whose energy is off by this much is abandoned.


class Coordinates(NamedTuple):
    """A position holds some loadings, every own sd, and the logs of some noise sds, in that order.

    Attributes:
        factors, traits: The places of those loadings. The others are 0.
        noisy: The traits whose noise sds are free.
        walls: The coordinates that stay above 0.
        powers: The density has each of those to this power, for the rotations that were removed.
    """

    factors: Ints
    traits: Ints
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
    at = target.coordinates
    n_traits = len(target.noise_sd)
    loadings = np.zeros((len(target.of_loadings.matrix), n_traits))
    own_sd = np.empty(n_traits)
    noise_sd = np.empty(n_traits)
    for i in range(len(at.factors)):
        loadings[at.factors[i], at.traits[i]] = position[i]
    for j in range(n_traits):
        own_sd[j] = position[len(at.factors) + j]
        noise_sd[j] = target.noise_sd[j]
    for i, j in enumerate(at.noisy):
        noise_sd[j] = math.exp(position[len(at.factors) + n_traits + i])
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
    at = target.coordinates
    priors = target.priors
    degrees = target.priors.degrees
    loadings, own_sd, noise_sd = unpacked(target, position)
    (size, n_traits) = loadings.shape
    spread = 0.0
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
    for i in range(len(at.factors)):
        k = at.factors[i]
        j = at.traits[i]
        gradient[i] = 0.0
        for m in range(n_traits):
            gradient[i] += 2 * loadings[k, m] * by_evolution[j, m]
        for m in range(size):
            gradient[i] -= pull[k, m] * loadings[m, j]
    for j in range(n_traits):
        sd = own_sd[j]
        scale = priors.own_scale[j]
        total += log_half_t(sd, scale, degrees)
        gradient[len(at.factors) + j] = 2 * sd * by_evolution[j, j] + half_t_slope(
            sd, scale, degrees
        )
    for i, j in enumerate(at.noisy):
        sd = noise_sd[j]
        scale = priors.noise_scale[j]
        power = priors.noise_power + 1
        floor = log_floor(sd, priors.noise_rate[j])
        total += power * math.log(sd) + floor + log_half_t(sd, scale, degrees)
        slope = 2 * sd * by_variance[j] + half_t_slope(sd, scale, degrees)
        gradient[len(at.factors) + n_traits + i] = sd * slope + power - 2 * floor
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
        velocity = np.dot(covariance, momentum)
        hit = -1
        until = time
        for wall in walls:
            if velocity[wall] < 0 and position[wall] + until * velocity[wall] < 0:
                hit = wall
                until = -position[wall] / velocity[wall]
        for i in range(len(position)):
            position[i] += until * velocity[i]
        if hit < 0:
            return True
        position[hit] = 0.0
        time = time - until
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
        if leap:
            for i in range(len(position)):
                momentum[i] += step / 2 * gradient[i]
        velocity = np.dot(covariance, momentum)
        for i in range(len(position)):
            last -= momentum[i] * velocity[i] / 2
            momentum[i] += step / 2 * gradient[i]
        if not leap:
            first = last
        if not abs(last - first) < _LOST:
            return -math.inf
    return last - first
