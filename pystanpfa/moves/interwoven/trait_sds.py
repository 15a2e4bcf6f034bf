"""Each trait's own sd and noise sd, given the factors, with its own evolution integrated out."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood import densities, scalar_passes
from ...likelihood.compiled import helper, inlined, keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    first_lanes,
    load_part,
    load_row,
    maximum,
    square_root,
    store_part,
    two_to,
    uniform,
    where_above,
)
from ...likelihood.normals import normal_rows, stream_key
from ...likelihood.scalar_passes import Edges
from ...likelihood.special import exp, log
from . import ratio_moves
from .ratio_moves import STEP_SPREAD
from .regression import Clades, residuals, with_errors
from .state import Cells, State, TraitPriors

_N_PROPOSALS = 3
_OWN, _NOISE, _TRADE = range(3)
# The product of this many shares cannot underflow.
_TIPS_AT_ONCE = 4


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


def draw_sds_by_clades(
    clades: Clades,
    cells: Cells,
    priors: TraitPriors,
    state: State,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """The same on a large tree."""
    left = clades.residuals(cells, state)
    weights = clades.in_order(cells.weights)
    walk = ratio_moves.started(state.own_sd, state.noise_sd, cells.counts, steps, len(left))
    for proposal in range(_N_PROPOSALS + 1):
        terms = clades.log_terms(weights, left, walk.tried)
        ratio_moves.judge_and_propose(walk, terms, priors, proposal == 0, adaptation, rng)
    ratio_moves.draw_sizes(walk, priors, state.own_sd, state.noise_sd, rng)


@kernel
def log_noise_prior(priors: TraitPriors, j: int, sd: float) -> float:
    total = priors.noise_power * math.log(sd) + log_floor(sd, priors.noise_rate[j])
    return total + log_half_t(sd, priors.noise_scale[j], priors.degrees)


@helper
def _log_densities(
    edges: Edges, cells: Cells, errors: Floats, priors: TraitPriors, residual: Floats, sds: Floats
) -> Floats:
    """For each trait, at these own sds and noise sds, as two rows."""
    keep_loops_plain()
    n_traits = sds.shape[1]
    shares = with_errors(cells.weights, errors, sds[1])
    ratio = np.empty(n_traits)
    for j in range(n_traits):
        ratio[j] = (sds[0, j] / sds[1, j]) ** 2
    terms = scalar_passes.log_terms(edges, shares, residual, ratio)
    total = np.empty(n_traits)
    for start in range(0, n_traits, WIDTH):
        powers = first_lanes(0)
        product = first_lanes(WIDTH)
        for tip in range(len(shares)):
            share = load_part(shares, tip, start)
            product *= where_above(share, 0.0, share, 1.0)
            if tip % _TIPS_AT_ONCE == 0:
                power = binary_exponent(product)
                product *= two_to(0.0 - power)
                powers += power
        log_det = load_part(terms, 0, start) - log(product) - math.log(2) * powers
        # Two more cells take away the Jacobian of that density's coordinates.
        counts = load_part(cells.counts, 0, start) + 2.0
        squares = load_part(terms, 1, start)
        noise = load_part(sds, 1, start) * load_part(sds, 1, start)
        ratios = load_part(ratio, 0, start)
        density = ratio_moves.log_density(priors, start, counts, squares, ratios, noise)
        store_part(total, 0, start, density - 0.5 * log_det)
    return total


@helper
def _tried(
    which: int, own: Lanes, noise: Lanes, step: Lanes, hidden: Lanes, reach: float, n_tips: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Both sds after this step, and the square of its Jacobian."""
    keep_loops_plain()
    if which == _TRADE:
        tangent = step * 0.125
        per_cos = 1.0 / (1.0 + tangent * tangent)
        cos = (1.0 - tangent * tangent) * per_cos
        sin = 2.0 * tangent * per_cos
        new_own = cos * own + sin * noise / reach
        new_noise = cos * noise - sin * own * reach
        return _size(new_own), _size(new_noise), first_lanes(WIDTH)
    moving, other = (noise, own) if which == _NOISE else (own, noise)
    pivot = square_root((hidden + other * other) * (9 / n_tips)) + 1e-6
    before = pivot * pivot + moving * moving
    # This is the exponential of asinh(sd / pivot) + step.
    grown = (moving + square_root(before)) * exp(step) / pivot
    moved = _size(0.5 * pivot * (grown - 1.0 / grown))
    stretch = (pivot * pivot + moved * moved) / before
    return (own, moved, stretch) if which == _NOISE else (moved, noise, stretch)


@inlined
def _size(value: Lanes) -> Lanes:
    return maximum(value, 0.0 - value)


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
    n_tips, n_traits = residual.shape
    hidden = np.empty(n_traits)
    tried = np.empty((2, n_traits))
    for start in range(0, n_traits, WIDTH):
        summed = first_lanes(0)
        for tip in range(n_tips):
            summed += load_part(errors, tip, start)
        store_part(hidden, 0, start, summed / maximum(load_part(cells.counts, 0, start), 1.0))
        store_part(tried, 0, start, load_part(state.own_sd, 0, start))
        store_part(tried, 1, start, load_part(state.noise_sd, 0, start))
    current = _log_densities(edges, cells, errors, priors, residual, tried)
    # About the variance that own evolution adds to a tip beyond what its neighbours show.
    reach = 1e-6
    for tip in range(n_tips):
        reach += 1.5 * edges.variance[tip] / n_tips
    reach = math.sqrt(reach)
    stretches = np.empty(n_traits)
    for proposal in range(3 * _N_PROPOSALS):
        which = proposal % 3
        key = stream_key(rng)
        normals = normal_rows(n_traits // WIDTH + 1, rng)
        for start in range(0, n_traits, WIDTH):
            step = 1.0 + STEP_SPREAD * load_row(normals, start // WIDTH)
            step *= where_above(uniform(key, 2 * start), 0.5, 1.0, -1.0)
            step *= load_part(steps, which, start)
            own = load_part(state.own_sd, 0, start)
            noise = load_part(state.noise_sd, 0, start)
            of_errors = load_part(hidden, 0, start)
            own, noise, stretch = _tried(which, own, noise, step, of_errors, reach, n_tips)
            store_part(tried, 0, start, own)
            store_part(tried, 1, start, noise)
            store_part(stretches, 0, start, stretch)
        found = _log_densities(edges, cells, errors, priors, residual, tried)
        for start in range(0, n_traits, WIDTH):
            density = load_part(found, 0, start)
            chance = uniform(key, 2 * start + WIDTH)
            gain = density - load_part(current, 0, start)
            gain += 0.5 * log(load_part(stretches, 0, start) / (chance * chance))
            if which != _OWN:
                gain = where_above(load_part(priors.estimated, 0, start), 0.0, gain, -1.0)
            step = ratio_moves.tuned(load_part(steps, which, start), gain, adaptation)
            store_part(steps, which, start, step)
            _take(state.own_sd, start, gain, load_part(tried, 0, start))
            _take(state.noise_sd, start, gain, load_part(tried, 1, start))
            _take(current, start, gain, density)


@inlined
def _take(kept: Floats, start: int, gain: Lanes, tried: Lanes) -> None:
    store_part(kept, 0, start, where_above(gain, 0.0, tried, load_part(kept, 0, start)))
