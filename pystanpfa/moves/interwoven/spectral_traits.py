"""Each trait of a rotated table, given the factors: its sds, then its loadings and coefficients.

Where a trait has little own evolution, its loadings fit the deepest lines of the table so closely
that they leave it none. So its sds are moved with the loadings integrated out. The `lanes` hold
eight traits, whose work stays in the processor's nearest cache.
"""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    Lanes,
    aligned,
    binary_exponent,
    first_lanes,
    load_part,
    load_row,
    square_root,
    store_part,
    store_row,
    two_to,
    uniform,
    where_above,
)
from ...likelihood.normals import normal_rows, stream_key
from ...likelihood.products import product
from ...likelihood.special import exp, log
from . import ratio_moves
from .regression import pairs_of
from .state import Parameters, TraitPriors


@helper
def _weigh(
    variances: Floats,
    values: Floats,
    start: int,
    ratio: Lanes,
    n_shallow: int,
    weights: Floats,
    weighted: Floats,
) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in each line's weight at a noise of 1, and its value times that.

    Returns the log determinant of the first `n_shallow` lines, that of all, and the squares.
    """
    keep_loops_plain()
    squares = first_lanes(0)
    powers = first_lanes(0)
    determinant = first_lanes(WIDTH)
    shallow = determinant
    shallow_powers = powers
    for line in range(len(variances)):
        spread = 1.0 + variances[np.uint64(line)] * ratio
        weight = 1.0 / spread
        value = load_part(values, line, start)
        store_row(weights, line, weight)
        store_row(weighted, line, weight * value)
        squares += weight * value * value
        determinant *= spread
        if line % 8 == 0:
            power = binary_exponent(determinant)
            determinant *= two_to(0.0 - power)
            powers += power
        if line + 1 == n_shallow:
            shallow = determinant
            shallow_powers = powers
    of_shallow = log(shallow) + math.log(2) * shallow_powers
    return of_shallow, log(determinant) + math.log(2) * powers, squares


@helper
def _factorise(
    root: Floats, crossed: Floats, precision: Lanes, prior: Floats, priors: TraitPriors, start: int
) -> Lanes:
    """Turn the predictors' sums into the Cholesky factor of the regression's precision, in place.

    Its diagonal is inverted, and `crossed` is whitened by it. Returns what integrating the
    regression out adds to twice the log-likelihood.
    """
    keep_loops_plain()
    size = len(prior)
    gained = first_lanes(0)
    powers = first_lanes(0)
    determinant = first_lanes(WIDTH)
    for k in range(len(crossed)):
        line = k * (k + 1) // 2
        left = precision * load_row(crossed, k)
        for m in range(k + 1):
            above = m * (m + 1) // 2
            entry = precision * load_row(root, line + m)
            if k < size:
                entry += prior[np.uint64(k), np.uint64(m)]
            elif m == k:
                own = load_part(priors.coefficient_precision, k - size, start)
                entry += own
                left += own * load_part(priors.coefficient_mean, k - size, start)
            for n in range(m):
                entry -= load_row(root, line + n) * load_row(root, above + n)
            if m < k:
                entry *= load_row(root, above + m)
                left -= entry * load_row(crossed, m)
            else:
                determinant *= entry
                entry = 1.0 / square_root(entry)
                left *= entry
            store_row(root, line + m, entry)
        store_row(crossed, k, left)
        gained += left * left
        power = binary_exponent(determinant)
        determinant *= two_to(0.0 - power)
        powers += power
    return gained - log(determinant) - math.log(2) * powers


@helper
def _standardise(
    root: Floats, crossed: Floats, parameters: Parameters, start: int, scores: Floats
) -> None:
    """Fill in the normal draws that would give the present regression, after `_factorise`."""
    keep_loops_plain()
    size = len(parameters.loadings)
    for m in range(len(scores)):
        if m < size:
            present = load_part(parameters.loadings, m, start)
        else:
            present = load_part(parameters.coefficients, m - size, start)
        line = m * (m + 1) // 2
        store_row(scores, m, present / load_row(root, line + m) - load_row(crossed, m))
        for k in range(m):
            store_row(scores, k, load_row(scores, k) + load_row(root, line + k) * present)


@helper
def _keep(kept: Floats, tried: Floats, gain: Lanes) -> None:
    keep_loops_plain()
    for row in range(len(kept)):
        store_row(kept, row, where_above(gain, 0.0, load_row(tried, row), load_row(kept, row)))


@kernel
def draw_traits(
    variances: Floats,
    values: Floats,
    predictors: Floats,
    priors: TraitPriors,
    prior: Floats,
    parameters: Parameters,
    n_proposals: int,
    steps: Floats,
    adaptation: float,
    rng: np.random.Generator,
    overrelaxation: float = 0.0,
) -> Floats:
    """`prior` is the precision of each trait's loadings. Returns them above the coefficients.

    A proposal changes the ratio of the two sds, and the noise so that the lines which the
    regression cannot fit keep their mean log variance. An overrelaxed draw leans away from the
    present regression's standard scores, which stay independent of the sds while those move.
    """
    keep_loops_plain()
    n_lines, n_traits = values.shape
    count = len(predictors)
    n_shallow = max(n_lines - count, (n_lines + 1) // 2)
    pivot = ratio_moves.pivot_for(n_lines)
    pairs = pairs_of(predictors)
    weights = aligned(n_lines, WIDTH)
    weighted = aligned(n_lines, WIDTH)
    before = aligned(count, WIDTH)
    fresh = math.sqrt(1 - overrelaxation * overrelaxation)
    drawn = np.empty((count, n_traits))
    per_block = count + n_proposals
    normals = normal_rows(per_block * (n_traits // WIDTH + 1), rng)
    key = stream_key(rng)
    root = crossed = weights
    for start in range(0, n_traits, WIDTH):
        first = per_block * (start // WIDTH)
        # Lanes beyond the last trait get harmless values.
        noise = load_part(parameters.noise_sd, 0, start) + (1.0 - first_lanes(n_traits - start))
        ratio = load_part(parameters.own_sd, 0, start) / noise
        ratio *= ratio
        noise *= noise
        step = load_part(steps, 0, start)
        tried = ratio
        density = shallow = first_lanes(0)
        for proposal in range(n_proposals + 1):
            of_shallow, log_det, squares = _weigh(
                variances, values, start, tried, n_shallow, weights, weighted
            )
            new_noise = (
                noise * exp((shallow - of_shallow) / float(n_shallow)) if proposal else noise
            )
            new_root = product(pairs, weights)
            new_crossed = product(predictors, weighted)
            gained = _factorise(new_root, new_crossed, 1.0 / new_noise, prior, priors, start)
            lines = float(n_lines) * first_lanes(WIDTH)
            new_density = ratio_moves.log_density(priors, start, lines, squares, tried, new_noise)
            new_density += 0.5 * (gained - log_det)
            chances = 2 * WIDTH * (first + proposal)
            if proposal:
                gain = new_density - density
                gain = ratio_moves.judged(gain, ratio, tried, pivot, uniform(key, chances))
                step = ratio_moves.tuned(step, gain, adaptation)
                _keep(root, new_root, gain)
                _keep(crossed, new_crossed, gain)
                ratio = where_above(gain, 0.0, tried, ratio)
                noise = where_above(gain, 0.0, new_noise, noise)
                shallow = where_above(gain, 0.0, of_shallow, shallow)
                density = where_above(gain, 0.0, new_density, density)
            else:
                root = new_root
                crossed = new_crossed
                shallow = of_shallow
                density = new_density
                _standardise(root, crossed, parameters, start, before)
            normal = load_row(normals, first + proposal)
            tried = ratio_moves.stepped(ratio, pivot, step, normal, uniform(key, chances + WIDTH))
        for k in range(count - 1, -1, -1):
            left = load_row(crossed, k) + fresh * load_row(normals, first + n_proposals + k)
            left -= overrelaxation * load_row(before, k)
            for m in range(k + 1, count):
                left -= load_row(root, m * (m + 1) // 2 + k) * load_row(crossed, m)
            left *= load_row(root, k * (k + 3) // 2)
            store_row(crossed, k, left)
            store_part(drawn, k, start, left)
        store_part(steps, 0, start, step)
        store_part(parameters.own_sd, 0, start, square_root(noise * ratio))
        store_part(parameters.noise_sd, 0, start, square_root(noise))
    return drawn
