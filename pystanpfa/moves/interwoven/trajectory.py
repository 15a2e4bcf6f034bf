"""Hamiltonian dynamics of the loadings and both sds, with all evolution integrated out.

The data fix sums of variances, so a variance v has the coordinate u with v = c log(1 + exp(u)).
Above the pivot c, which is about what the data resolve, those ridges are straight. Below it, u is
the logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.normals import standard_normals
from ...likelihood.products import product, row_products
from ..kernels import matrices
from .smooth_prior import SmoothPrior, log_prior_and_pull
from .state import Parameters, TraitPriors
from .tables import Table, value_and_slopes
from .trait_sds import half_t_slope, log_floor, log_half_t

_MOST_BOUNCES = 30
ACCEPTANCE = 0.8
# How long a trajectory lasts on average, where 1 is the sd of a normal with the same curvature.
_DURATION = 2.0
_MOST_STEPS = 40
# That of a trajectory on an exact likelihood, as a multiple of that.
LENGTH = 1.4
# Beyond this, log(1 + exp(u)) is u.
_STRAIGHT = 36.0
# The entries of `Dynamics.tuning`.
LOG_STEP, N_ADAPTED = range(2)


class Coordinates(NamedTuple):
    """A position holds some loadings, and then some variances.

    Attributes:
        factors, traits: The places of those loadings. The others are 0.
        variances, pivots: The place of each variance, among the own ones and then those of the
            noise, and its pivot.
        anchors: For each factor, the trait whose loading stays above 0.
        ends: Below each factor's anchor, the loadings are turned to 0 as far as this factor.
        walls: The anchors' coordinates.
        powers: The density has each of those to this power, for the rotations that were removed.
    """

    factors: Ints
    traits: Ints
    variances: Ints
    pivots: Floats
    anchors: Ints
    ends: Ints
    walls: Ints
    powers: Floats


class Dynamics(NamedTuple):
    """What the warm-up has learned. The momenta are standard normals times `metric_root`."""

    coordinates: Coordinates
    metric_root: Floats
    covariance: Floats
    tuning: Floats


class Target(NamedTuple):
    """A point, in the anchors' frame, and the priors in that frame.

    Attributes:
        sds: The own sds, and then those of the noise. `log_density` moves them and the loadings.
    """

    coordinates: Coordinates
    priors: TraitPriors
    of_loadings: SmoothPrior
    frame: Floats
    loadings: Floats
    sds: Floats


@kernel
def placed(
    at: Coordinates, priors: TraitPriors, prior: SmoothPrior, parameters: Parameters
) -> tuple[Target, Floats]:
    """These parameters in the anchors' frame, and their position."""
    keep_loops_plain()
    size, n_traits = parameters.loadings.shape
    frame = matrices.scaled_identity(size, 1.0)
    loadings = product(frame, parameters.loadings)
    for k in range(size):
        j = at.anchors[k]
        for m in range(k + 1, at.ends[k]):
            length = math.hypot(loadings[k, j], loadings[m, j])
            cos = loadings[k, j] / length
            sin = loadings[m, j] / length
            matrices.mix_rows(loadings, k, m, cos, sin, -sin, cos)
            matrices.mix_rows(frame, k, m, cos, sin, -sin, cos)
            loadings[m, j] = 0.0
        if loadings[k, j] < 0:
            matrices.scale_row(loadings, k, -1.0)
            matrices.scale_row(frame, k, -1.0)
    sds = np.empty(2 * n_traits)
    for j in range(n_traits):
        sds[j] = parameters.own_sd[j]
        sds[n_traits + j] = parameters.noise_sd[j]
    position = np.empty(len(at.factors) + len(at.variances))
    for i in range(len(at.factors)):
        position[i] = loadings[at.factors[i], at.traits[i]]
    for i in range(len(at.variances)):
        share = max(sds[at.variances[i]] ** 2 / at.pivots[i], 1e-200)
        position[len(at.factors) + i] = share if share > _STRAIGHT else math.log(math.expm1(share))
    matrix = row_products(product(frame, prior.matrix), frame)
    framed = SmoothPrior(matrix, prior.blocks, prior.degrees)
    return Target(at, priors, framed, frame, loadings, sds), position


@kernel
def log_density(
    table: Table, target: Target, position: Floats, gradient: Floats, needs_value: bool
) -> float:
    """The log posterior density up to a constant. `gradient` receives its gradient.

    Unless it `needs_value`, the result only says whether the position is possible.
    """
    keep_loops_plain()
    at, priors, of_loadings, _, loadings, sds = target
    size, n_traits = loadings.shape
    first = len(at.factors)
    spread = 0.0
    for i in range(first):
        loadings[at.factors[i], at.traits[i]] = position[i]
        spread += position[i] * position[i]
    for i in range(len(at.variances)):
        grown = math.exp(min(position[first + i], _STRAIGHT))
        share = position[first + i] if position[first + i] > _STRAIGHT else math.log1p(grown)
        sds[at.variances[i]] = math.sqrt(at.pivots[i] * share)
        # For now, the slope of the share.
        gradient[first + i] = grown / (1 + grown)
        spread += at.pivots[i] * share + (1e-100 if at.variances[i] < n_traits else 1.0) / share
    if not spread < 1e60:
        return -math.inf
    total, slopes = value_and_slopes(table, loadings, sds[:n_traits], sds[n_traits:])
    density, pull = log_prior_and_pull(of_loadings, loadings)
    total += density
    pulled = product(pull, loadings)
    for i in range(first):
        gradient[i] = slopes[at.factors[i], at.traits[i]] - pulled[at.factors[i], at.traits[i]]
    for i in range(len(at.variances)):
        sd = sds[at.variances[i]]
        is_noise = at.variances[i] >= n_traits
        j = at.variances[i] - n_traits if is_noise else at.variances[i]
        scale = priors.noise_scale[j] if is_noise else priors.own_scale[j]
        power = priors.noise_power - 1 if is_noise else -1.0
        floor = log_floor(sd, priors.noise_rate[j]) if is_noise else 0.0
        rising = gradient[first + i]
        slope = (half_t_slope(sd, scale, priors.degrees) + (power - 2 * floor) / sd) / (2 * sd)
        slope += slopes[size + is_noise, j]
        gradient[first + i] = slope * at.pivots[i] * rising + 1 - rising
        if needs_value:
            total += power * math.log(sd) + floor + log_half_t(sd, scale, priors.degrees)
            total += math.log(rising)
    for i in range(len(at.walls)):
        if at.powers[i]:
            gradient[at.walls[i]] += at.powers[i] / position[at.walls[i]]
            if needs_value:
                total += at.powers[i] * math.log(position[at.walls[i]])
    return total


@kernel
def curvature(table: Table, target: Target, position: Floats, nudges: Floats) -> Floats:
    """The negative Hessian of `log_density`, by finite differences."""
    keep_loops_plain()
    here = np.empty(len(position))
    found = np.empty((len(position), len(position)))
    log_density(table, target, position, here, False)
    for i in range(len(position)):
        before = position[i]
        position[i] += nudges[i]
        is_possible = log_density(table, target, position, found[i], False) > -math.inf
        position[i] = before
        for other in range(len(position)):
            found[i, other] = (here[other] - found[i, other]) / nudges[i] if is_possible else 0.0
    return found


@helper
def _drift(dynamics: Dynamics, position: Floats, momentum: Floats, time: float) -> bool:
    """Move in a straight line, bouncing off the walls. False if that never ends."""
    keep_loops_plain()
    for _ in range(_MOST_BOUNCES):
        velocity = row_products(dynamics.covariance, momentum)
        hit = -1
        until = time
        for wall in dynamics.coordinates.walls:
            if velocity[wall, 0] < 0 and position[wall] + until * velocity[wall, 0] < 0:
                hit = wall
                until = -position[wall] / velocity[wall, 0]
        for i in range(len(position)):
            position[i] += until * velocity[i, 0]
        if hit < 0:
            return True
        position[hit] = 0.0
        time -= until
        momentum[0, hit] -= 2 * velocity[hit, 0] / dynamics.covariance[hit, hit]
    return False


@helper
def _kinetic(dynamics: Dynamics, momentum: Floats) -> float:
    return row_products(product(momentum, dynamics.covariance), momentum)[0, 0] / 2


@kernel
def propose(
    table: Table,
    dynamics: Dynamics,
    priors: TraitPriors,
    prior: SmoothPrior,
    parameters: Parameters,
    length: float,
    aim: float,
    rng: np.random.Generator,
) -> tuple[float, Parameters]:
    """The log of one trajectory's Metropolis ratio, and where it ended.

    `length` is a multiple of the usual duration. The step is tuned to the acceptance rate `aim`,
    unless that is 0.
    """
    keep_loops_plain()
    tuning = dynamics.tuning
    step = math.exp(tuning[LOG_STEP])
    count = math.ceil(length * min(_DURATION / step, _MOST_STEPS) * (0.5 + rng.random()))
    step *= 0.6 + 0.6 * rng.random()
    gain, moved = follow(table, dynamics, priors, prior, parameters, count, step, rng)
    if aim:
        tuning[N_ADAPTED] += 1
        tuning[LOG_STEP] += (math.exp(min(gain, 0.0)) - aim) / math.sqrt(tuning[N_ADAPTED])
    return gain, moved


@kernel
def follow(
    table: Table,
    dynamics: Dynamics,
    priors: TraitPriors,
    prior: SmoothPrior,
    parameters: Parameters,
    count: int,
    step: float,
    rng: np.random.Generator,
) -> tuple[float, Parameters]:
    """The same for this many steps of this size."""
    keep_loops_plain()
    target, position = placed(dynamics.coordinates, priors, prior, parameters)
    momentum = product(standard_normals(1, len(position), rng), dynamics.metric_root)
    gradient = np.empty(len(position))
    gain = _kinetic(dynamics, momentum)
    for leap in range(count + 1):
        is_end = leap == 0 or leap == count
        if leap and not _drift(dynamics, position, momentum, step):
            gain = -math.inf
            break
        density = log_density(table, target, position, gradient, is_end)
        if not math.isfinite(density):
            gain = -math.inf
            break
        if is_end:
            gain += density if leap else -density
        for i in range(len(position)):
            momentum[0, i] += (step / 2 if is_end else step) * gradient[i]
    gain -= _kinetic(dynamics, momentum)
    if not math.isfinite(gain):
        gain = -math.inf
    size, n_traits = target.loadings.shape
    back = np.empty((size, size))
    for k in range(size):
        for m in range(size):
            back[k, m] = target.frame[m, k]
    loadings = product(back, target.loadings)
    own_sd = target.sds[:n_traits]
    return gain, Parameters(loadings, parameters.coefficients, own_sd, target.sds[n_traits:])


@helper
def accept(parameters: Parameters, moved: Parameters) -> None:
    matrices.assign(parameters.loadings, moved.loadings)
    for j in range(len(moved.own_sd)):
        parameters.own_sd[j] = moved.own_sd[j]
        parameters.noise_sd[j] = moved.noise_sd[j]
