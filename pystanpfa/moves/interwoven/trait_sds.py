"""Each trait's own sd and noise sd, given the factors, with its own evolution integrated out."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood import densities, scalar_passes
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    binary_exponent,
    first_lanes,
    load_part,
    store_part,
    two_to,
    where_above,
)
from ...likelihood.scalar_passes import Edges
from ...likelihood.special import log
from . import ratio_moves
from .ratio_moves import ACCEPTANCE, LONGEST_STEP, STEP_SPREAD
from .regression import residuals, with_errors
from .state import Cells, State, TraitPriors

_N_PROPOSALS = 3
_TRADE = 2


log_half_t = helper(densities.log_half_t)
half_t_slope = helper(densities.half_t_slope)
log_floor = helper(densities.log_floor)


@kernel
def draw_sds(
    edges: Edges,
    cells: Cells,
    priors: TraitPriors,
    state: State,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """Move both sds, as `ratio_moves` explains."""
    keep_loops_plain()
    residual = residuals(cells, state)
    walk = ratio_moves.started(state.own_sd, state.noise_sd, cells.counts, steps, len(residual))
    for proposal in range(_N_PROPOSALS + 1):
        terms = scalar_passes.log_terms(edges, cells.weights, residual, walk.tried)
        ratio_moves.judge_and_propose(walk, terms, priors, proposal == 0, adaptation, rng)
    ratio_moves.draw_sizes(walk, priors, state.own_sd, state.noise_sd, rng)


@kernel
def log_noise_prior(priors: TraitPriors, j: int, sd: float) -> float:
    total = priors.noise_power * math.log(sd) + log_floor(sd, priors.noise_rate[j])
    return total + log_half_t(sd, priors.noise_scale[j], priors.degrees)


@kernel
def _log_densities(
    edges: Edges, cells: Cells, errors: Floats, priors: TraitPriors, residual: Floats, sds: Floats
) -> Floats:
    """For each trait, at these own sds and noise sds, as two rows."""
    keep_loops_plain()
    own_sd = sds[0]
    noise_sd = sds[1]
    n_traits = sds.shape[1]
    shares = with_errors(cells.weights, errors, noise_sd)
    ratio = np.empty(n_traits)
    for j in range(n_traits):
        ratio[j] = (own_sd[j] / noise_sd[j]) ** 2
    terms = scalar_passes.log_terms(edges, shares, residual, ratio)
    total = np.empty(n_traits)
    for start in range(0, n_traits, WIDTH):
        powers = first_lanes(0)
        product = first_lanes(WIDTH)
        for tip in range(len(shares)):
            share = load_part(shares, tip, start)
            product *= where_above(share, 0.0, share, 1.0)
            power = binary_exponent(product)
            product *= two_to(0.0 - power)
            powers += power
        store_part(total, 0, start, log(product) + math.log(2) * powers)
    for j in range(n_traits):
        total[j] = (total[j] - terms[0, j] - terms[1, j] / noise_sd[j] ** 2) / 2
        total[j] += log_noise_prior(priors, j, noise_sd[j]) - cells.counts[j] * math.log(
            noise_sd[j]
        )
        total[j] += log_half_t(own_sd[j], priors.own_scale[j], priors.degrees)
    return total


@kernel
def draw_sds_with_errors(
    edges: Edges,
    cells: Cells,
    errors: Floats,
    priors: TraitPriors,
    state: State,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """As `draw_sds`, with a row of `steps` for each of the two sds and one for their trade.

    Known errors do not grow with the sds, so every proposal needs its own pass. Each sd moves on
    its own scale where the other sources of variance hide it, and on the log scale above that.
    The trade turns them about a circle, on which a tip's variance about its neighbours is fixed.
    """
    keep_loops_plain()
    residual = residuals(cells, state)
    n_traits = len(state.own_sd)
    sds = np.empty((2, n_traits))
    hidden = np.zeros(n_traits)
    for tip in range(len(residual)):
        for j in range(n_traits):
            hidden[j] += errors[tip, j] / max(cells.counts[j], 1)
    for j in range(n_traits):
        sds[0, j] = state.own_sd[j]
        sds[1, j] = state.noise_sd[j]
    current = _log_densities(edges, cells, errors, priors, residual, sds)
    # About the variance that own evolution adds to a tip beyond what its neighbours show.
    reach = 1e-6
    for tip in range(len(residual)):
        reach += 1.5 * edges.variance[tip] / len(residual)
    reach = math.sqrt(reach)
    stretch = np.empty(n_traits)
    for proposal in range(3 * _N_PROPOSALS):
        which = proposal % 3
        tried = sds.copy()
        for j in range(n_traits):
            stretch[j] = 1.0
            if which and not priors.estimated[j]:
                continue
            step = steps[which, j] * (1 + STEP_SPREAD * rng.standard_normal())
            step = step if rng.random() < 0.5 else -step
            if which == _TRADE:
                cos = math.cos(step / 4)
                sin = math.sin(step / 4)
                tried[0, j] = abs(cos * sds[0, j] + sin * sds[1, j] / reach)
                tried[1, j] = abs(cos * sds[1, j] - sin * sds[0, j] * reach)
                continue
            pivot = math.sqrt(9 * (hidden[j] + sds[1 - which, j] ** 2) / len(residual)) + 1e-6
            tried[which, j] = pivot * abs(math.sinh(math.asinh(sds[which, j] / pivot) + step))
            stretch[j] = (pivot**2 + tried[which, j] ** 2) / (pivot**2 + sds[which, j] ** 2)
        density = _log_densities(edges, cells, errors, priors, residual, tried)
        for j in range(n_traits):
            gain = density[j] - current[j] + math.log(stretch[j]) / 2
            accepted = gain > -rng.standard_exponential()
            steps[which, j] = min(
                steps[which, j] * math.exp(adaptation * (accepted - ACCEPTANCE)), LONGEST_STEP
            )
            if accepted:
                sds[0, j] = tried[0, j]
                sds[1, j] = tried[1, j]
                current[j] = density[j]
    for j in range(n_traits):
        state.own_sd[j] = sds[0, j]
        state.noise_sd[j] = sds[1, j]
