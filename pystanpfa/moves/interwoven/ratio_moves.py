"""Metropolis moves of each trait's two sds, for eight traits at once.

One pass gives the likelihood at one ratio of the two sds and at any common size. So Metropolis
steps move the ratio, with the size following, and the size is then drawn without a pass. The ratio
moves on its own scale below a pivot, where it may be near zero, and on the log scale above it.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...likelihood import densities
from ...likelihood.compiled import helper, inlined, keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    Lanes,
    any_above,
    load_part,
    load_row,
    maximum,
    square_root,
    store_part,
    uniform,
    where_above,
)
from ...likelihood.normals import normal_rows, stream_key
from ...likelihood.special import exp, log
from .state import TraitPriors

# Proposals lie near one step to either side, which explores faster than a normal around zero does.
STEP_SPREAD = 0.33
ACCEPTANCE = 0.3
LONGEST_STEP = 4.0
_LARGEST_RATIO = 1e18
# Above this shape, a precision is nearly gamma.
_LEAST_SHAPE = 4.0
# The lines of `Walk.present`.
_RATIO, _NOISE, _LOG_DET, _SQUARES, _DENSITY = range(5)

_half_t_spread = inlined(densities.half_t_spread)


class Walk(NamedTuple):
    """Where each trait is. A ratio is of variances, and so is the noise.

    Attributes:
        tried: The ratios whose likelihood is wanted next. At first they are the present ones.
        steps: They are tuned in place.
    """

    tried: Floats
    present: Floats
    counts: Floats
    steps: Floats
    pivot: float


@inlined
def pivot_for(n_tips: int) -> float:
    return 3 / math.sqrt(n_tips)


@helper
def stepped(ratio: Lanes, pivot: float, step: Lanes, normal: Lanes, chance: Lanes) -> Lanes:
    """A proposal, from a normal draw and a uniform one."""
    keep_loops_plain()
    step *= (1.0 + STEP_SPREAD * normal) * where_above(chance, 0.5, 1.0, -1.0)
    # This is the exponential of asinh(sd ratio / pivot) + step.
    grown = (square_root(ratio) + square_root(ratio + pivot * pivot)) * exp(step) / pivot
    root = 0.5 * pivot * (grown - 1.0 / grown)
    return where_above(root * root, _LARGEST_RATIO, _LARGEST_RATIO, root * root)


@helper
def judged(gain: Lanes, ratio: Lanes, tried: Lanes, pivot: float, chance: Lanes) -> Lanes:
    """Above 0 where that proposal is accepted, given its gain in density and a uniform draw."""
    keep_loops_plain()
    stretch = (pivot * pivot + tried) / ((pivot * pivot + ratio) * chance * chance)
    return where_above(_LARGEST_RATIO, tried, gain + 0.5 * log(stretch), -1.0)


@inlined
def tuned(step: Lanes, gain: Lanes, adaptation: float) -> Lanes:
    rise = 1 + adaptation * (1 - ACCEPTANCE)
    step *= where_above(gain, 0.0, rise, 1 / (1 + adaptation * ACCEPTANCE))
    return where_above(step, LONGEST_STEP, LONGEST_STEP, step)


@kernel
def started(own_sd: Floats, noise_sd: Floats, counts: Floats, steps: Floats, n_tips: int) -> Walk:
    keep_loops_plain()
    tried = np.empty(len(own_sd))
    present = np.empty((_DENSITY + 1, len(own_sd)))
    for j in range(len(own_sd)):
        tried[j] = (own_sd[j] / noise_sd[j]) ** 2
        present[_RATIO, j] = tried[j]
        present[_NOISE, j] = noise_sd[j] * noise_sd[j]
    return Walk(tried, present, counts, steps, pivot_for(n_tips))


@helper
def log_density(
    priors: TraitPriors, start: int, counts: Lanes, squares: Lanes, ratio: Lanes, noise: Lanes
) -> Lanes:
    """On the log of the noise's sd, at a fixed ratio, and without the determinant."""
    keep_loops_plain()
    degrees = priors.degrees
    spread = _half_t_spread(noise, load_part(priors.noise_scale, 0, start), degrees)
    spread *= _half_t_spread(noise * ratio, load_part(priors.own_scale, 0, start), degrees)
    power = 0.5 * (priors.noise_power + 2 - counts)
    floor = 0.5 * squares + load_part(priors.noise_rate, 0, start)
    return power * log(noise) - floor / noise - (degrees + 1) / 2 * log(spread)


@kernel
def judge_and_propose(
    walk: Walk,
    terms: Floats,
    priors: TraitPriors,
    is_first: bool,
    adaptation: float,
    rng: np.random.Generator,
) -> None:
    """Accept or refuse the ratios that were tried, given their `log_terms`, and propose others."""
    keep_loops_plain()
    tried, present, _, steps, pivot = walk
    key = stream_key(rng)
    normals = normal_rows(len(tried) // WIDTH + 1, rng)
    for start in range(0, len(tried), WIDTH):
        counts = load_part(walk.counts, 0, start)
        ratio = load_part(tried, 0, start)
        log_det = load_part(terms, 0, start)
        squares = maximum(load_part(terms, 1, start), 0.0)
        noise = load_part(present, _NOISE, start)
        step = load_part(steps, 0, start)
        if not is_first:
            floor = 2.0 * load_part(priors.noise_rate, 0, start)
            following = (squares + floor) / (load_part(present, _SQUARES, start) + floor)
            noise *= where_above(load_part(priors.estimated, 0, start), 0.0, following, 1.0)
        density = log_density(priors, start, counts, squares, ratio, noise)
        if not is_first:
            before = load_part(present, _RATIO, start)
            gain = density - load_part(present, _DENSITY, start)
            gain += 0.5 * (load_part(present, _LOG_DET, start) - log_det)
            gain = judged(gain, before, ratio, pivot, uniform(key, 2 * start))
            ratio = where_above(gain, 0.0, ratio, before)
            noise = where_above(gain, 0.0, noise, load_part(present, _NOISE, start))
            log_det = where_above(gain, 0.0, log_det, load_part(present, _LOG_DET, start))
            squares = where_above(gain, 0.0, squares, load_part(present, _SQUARES, start))
            density = where_above(gain, 0.0, density, load_part(present, _DENSITY, start))
            step = tuned(step, gain, adaptation)
            store_part(steps, 0, start, step)
        store_part(present, _RATIO, start, ratio)
        store_part(present, _NOISE, start, noise)
        store_part(present, _LOG_DET, start, log_det)
        store_part(present, _SQUARES, start, squares)
        store_part(present, _DENSITY, start, density)
        normal = load_row(normals, start // WIDTH)
        store_part(
            tried, 0, start, stepped(ratio, pivot, step, normal, uniform(key, 2 * start + WIDTH))
        )


@kernel
def draw_sizes(
    walk: Walk, priors: TraitPriors, own_sd: Floats, noise_sd: Floats, rng: np.random.Generator
) -> None:
    """Move each noise at its present ratio, and write both sds.

    With enough cells, the precision's cube root is nearly normal, which serves as the proposal.
    With fewer, its logarithm takes several random steps.
    """
    keep_loops_plain()
    present = walk.present
    key = stream_key(rng)
    normals = normal_rows(4 * (len(own_sd) // WIDTH + 1), rng)
    for start in range(0, len(own_sd), WIDTH):
        ratio = load_part(present, _RATIO, start)
        noise = load_part(present, _NOISE, start)
        squares = load_part(present, _SQUARES, start)
        density = load_part(present, _DENSITY, start)
        estimated = load_part(priors.estimated, 0, start)
        counts = load_part(walk.counts, 0, start)
        shape = 0.5 * (counts - priors.noise_power - 2.0)
        middle = maximum(shape, _LEAST_SHAPE) - 1 / 3
        unit = (0.5 * squares + load_part(priors.noise_rate, 0, start)) / middle
        per_sd = 3.0 * square_root(middle)
        has_few = any_above(estimated * (_LEAST_SHAPE - shape), 0.0)
        for again in range(4 if has_few else 1):
            normal = load_row(normals, 4 * (start // WIDTH) + again)
            side = exp(log(unit / noise) * (1 / 3))
            score = (side - 1.0) * per_sd
            new_side = maximum(1.0 + normal / per_sd, 1e-30)
            walked = noise * exp(2.0 * normal)
            new = where_above(_LEAST_SHAPE, shape, walked, unit / (new_side * new_side * new_side))
            new_density = log_density(priors, start, counts, squares, ratio, new)
            # The chances of proposing the present value and the new one.
            back = where_above(_LEAST_SHAPE, shape, 0.0, 0.5 * (normal * normal - score * score))
            stretch = where_above(_LEAST_SHAPE, shape, 1.0, side / new_side)
            gain = new_density - density + back
            gain += log(stretch / uniform(key, 4 * start + again * WIDTH))
            gain = where_above(estimated, 0.0, gain, -1.0)
            noise = where_above(gain, 0.0, new, noise)
            density = where_above(gain, 0.0, new_density, density)
        store_part(own_sd, 0, start, square_root(noise * ratio))
        fixed = load_part(noise_sd, 0, start)
        store_part(noise_sd, 0, start, where_above(estimated, 0.0, square_root(noise), fixed))
