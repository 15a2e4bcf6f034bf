"""Moves of both covariances along the axes that make the traits independent, for many taxa.

On those axes, covariance = axes' diag(sizes) axes, for evolution and for noise alike. A few passes
over the tree then give the exact likelihood of any change of the axes, so no metric is learned.
"""

import math
from typing import NamedTuple

import numpy as np

from ....base.arrays import Floats, Ints
from ....likelihood import scalar_passes
from ....likelihood.compiled import helper, keep_loops_plain, kernel
from ....likelihood.scalar_passes import Edges
from ....moves.kernels import matrices
from . import ridges
from .ridges import RidgePrior

_SIZE_PROPOSALS = 6
# Over the root of the number of taxa. The data may say much of a ratio, or little.
_RATIO_STEPS = (3.0, 60.0)
# Angles by which a shear's conditional is turned. The first overrelaxes, and the others creep
# where the prior is the narrower.
_FAR_TURN = 2.4
_NEAR_TURNS = (0.05, 0.6)


class Covariances(NamedTuple):
    """Each array but `axes` begins with two: for evolution, and for noise.

    Attributes:
        whole, variances: The covariance, and the part of each trait's variance that is unshared.
        takers: The trait whose unshared variance follows, so that what is left stays singular.
        sizes: Each axis's variance.
        log_prior: One number, for the present state.
        tried, tried_variances, room: Working space.
    """

    whole: Floats
    variances: Floats
    takers: Ints
    axes: Floats
    sizes: Floats
    log_prior: Floats
    of_evolution: RidgePrior
    of_noise: RidgePrior
    tried: Floats
    tried_variances: Floats
    room: Floats


@helper
def _log_prior(state: Covariances) -> float:
    """That of the tried covariances."""
    keep_loops_plain()
    total = 0.0
    for which in range(2):
        variances = state.tried_variances[which]
        for j in range(len(variances)):
            variances[j] = state.variances[which, j]
        prior = state.of_noise if which else state.of_evolution
        total += ridges.with_taker(
            state.tried[which], variances, state.takers[which], prior, state.room
        )
        if not total > -math.inf:
            return -math.inf
    return total


@helper
def _is_taken(state: Covariances, needed: float) -> bool:
    """Take the tried covariances if their log prior gains more than this."""
    keep_loops_plain()
    found = _log_prior(state)
    if not found - state.log_prior[0] > needed:
        return False
    state.log_prior[0] = found
    for which in range(2):
        matrices.assign(state.whole[which], state.tried[which])
    matrices.assign(state.variances, state.tried_variances)
    return True


@kernel
def move_sizes(edges: Edges, rotated: Floats, state: Covariances, rng: np.random.Generator) -> None:
    """Each axis's ratio of evolution to noise, with its noise then drawn from the likelihood."""
    keep_loops_plain()
    n_tips, size = rotated.shape
    sizes = state.sizes
    for which in range(2):
        matrices.assign(state.tried[which], state.whole[which])
    state.log_prior[0] = _log_prior(state)
    everywhere = np.ones((1, size))
    ratios = np.empty(size)
    present = np.empty(size)
    tried = np.empty(2)
    for proposal in range(_SIZE_PROPOSALS + 1):
        for j in range(size):
            step = _RATIO_STEPS[0] * (_RATIO_STEPS[1] / _RATIO_STEPS[0]) ** rng.random()
            step *= rng.standard_normal() / math.sqrt(n_tips) if proposal else 0.0
            ratios[j] = sizes[0, j] / sizes[1, j] * math.exp(step)
        terms = scalar_passes.log_terms(edges, everywhere, rotated, ratios)
        for j in range(size):
            found = -(terms[0, j] + n_tips * math.log(terms[1, j])) / 2
            present[j] = present[j] if proposal else found
            tried[1] = terms[1, j] / (2 * rng.standard_gamma(n_tips / 2))
            tried[0] = ratios[j] * tried[1]
            volume = tried[0] * tried[1] / (sizes[0, j] * sizes[1, j])
            for k in range(size):
                if k != j:
                    volume *= tried[0] * sizes[1, k] - tried[1] * sizes[0, k]
                    volume /= sizes[0, j] * sizes[1, k] - sizes[1, j] * sizes[0, k]
            for which in range(2):
                change = tried[which] - sizes[which, j]
                for m in range(size):
                    for n in range(size):
                        added = change * state.axes[j, m] * state.axes[j, n]
                        state.tried[which, m, n] = state.whole[which, m, n] + added
            gain = found - present[j] + math.log(abs(volume))
            if _is_taken(state, -rng.standard_exponential() - gain):
                present[j] = found
                sizes[0, j] = tried[0]
                sizes[1, j] = tried[1]


@kernel
def move_pairs(
    products: Floats, spreads: Floats, state: Covariances, rng: np.random.Generator
) -> None:
    """Shear and turn each pair of rotated traits.

    `products[j]` has their cross-products in the metric of trait j's covariance, and `spreads` is
    each one's typical sd.
    """
    keep_loops_plain()
    size = len(spreads)
    for is_first in (True, False):
        for j in range(size):
            for k in range(size):
                if k == j:
                    continue
                turn = _NEAR_TURNS[0] * (_NEAR_TURNS[1] / _NEAR_TURNS[0]) ** rng.random()
                turn = _FAR_TURN if is_first else turn
                added = (math.cos(turn) - 1) * products[j, j, k] / products[j, k, k]
                added += math.sin(turn) * rng.standard_normal() / math.sqrt(products[j, k, k])
                _try_mixing(products, state, j, k, 1.0, added, 0.0, -rng.standard_exponential())
                if is_first and k < j:
                    _turn(products, spreads[j] / spreads[k], state, j, k, rng)


@helper
def _turn(
    products: Floats, ratio: float, state: Covariances, j: int, k: int, rng: np.random.Generator
) -> None:
    """By slice sampling. Two shears would need many steps where the traits evolve alike."""
    along = (ratio**2 * products[j, k, k] - products[j, j, j]) / 4
    along += (products[k, j, j] / ratio**2 - products[k, k, k]) / 4
    across = (products[k, j, k] / ratio - ratio * products[j, j, k]) / 2
    level = along - rng.standard_exponential()
    width = min(3 / math.sqrt(math.hypot(along, across)), math.pi)
    low = -width * rng.random()
    high = low + width
    while high - low > 1e-6:
        angle = low + (high - low) * rng.random()
        needed = level - along * math.cos(2 * angle) - across * math.sin(2 * angle)
        sin = math.sin(angle)
        if _try_mixing(products, state, j, k, math.cos(angle), sin * ratio, -sin / ratio, needed):
            return
        if angle < 0:
            low = angle
        else:
            high = angle


@helper
def _try_mixing(
    products: Floats,
    state: Covariances,
    j: int,
    k: int,
    a: float,
    b: float,
    c: float,
    needed: float,
) -> bool:
    """Replace two rotated traits by [[a, b], [c, a]] times them, if the prior gains enough."""
    keep_loops_plain()
    size = len(state.axes)
    axes = state.axes
    for which in range(2):
        of_j = state.sizes[which, j]
        of_k = state.sizes[which, k]
        by_jj = of_j * (a * a - 1) + of_k * b * b
        by_kk = of_k * (a * a - 1) + of_j * c * c
        by_jk = -a * (of_j * c + of_k * b)
        for m in range(size):
            first = by_jj * axes[j, m] + by_jk * axes[k, m]
            second = by_jk * axes[j, m] + by_kk * axes[k, m]
            for n in range(size):
                added = first * axes[j, n] + second * axes[k, n]
                state.tried[which, m, n] = state.whole[which, m, n] + added
    if not _is_taken(state, needed):
        return False
    matrices.mix_rows(axes, j, k, a, -c, -b, a)
    for metric in range(size):
        matrices.mix_both(products[metric], j, k, a, b, c, a)
    return True
