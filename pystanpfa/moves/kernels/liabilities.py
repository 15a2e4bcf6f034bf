"""Discrete traits: their liabilities and cut points, given the factors."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import helper, keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    aligned,
    any_above,
    load_part,
    load_row,
    maximum,
    square_root,
    store_part,
    store_row,
    uniform,
    where_above,
)
from ...likelihood.normals import stream_key
from ...likelihood.special import at_depth, bell, normal_depth, tail_over_bell
from .state import Levels, Sums, Traits
from .univariate import truncated_normal

# So many tips' rows stay in the processor's nearest cache while their traits take turns.
_TIPS_AT_ONCE = 32
# The chance beyond this bound, times the least share of it, is as deep as `at_depth` goes.
_FAR_BOUND, _LEAST_SHARE = 8.0, 1e-17


@kernel
def draw_binary(
    traits: Traits,
    binary: Floats,
    offset: Floats,
    factors: Floats,
    loadings: Floats,
    precision: Floats,
    overrelaxation: float,
    rng: np.random.Generator,
) -> None:
    """Draw the liabilities of the traits that `binary` marks with a 1. Each keeps its sign.

    Without its noise a liability is `offset`, which may be one row for all tips, plus the factors
    times the loadings. To overrelax it, the share of its conditional that lies beyond it is
    mirrored, and then blurred.
    """
    keep_loops_plain()
    values, key = traits.values, stream_key(rng)
    n_tips, n_traits = values.shape
    # The steps are separate loops, since the processor can overlap only short ones.
    bounds, shares = aligned(_TIPS_AT_ONCE, WIDTH), aligned(_TIPS_AT_ONCE, WIDTH)
    sides, wholes = aligned(_TIPS_AT_ONCE, WIDTH), aligned(_TIPS_AT_ONCE, WIDTH)
    for first in range(0, n_tips, _TIPS_AT_ONCE):
        count = min(_TIPS_AT_ONCE, n_tips - first)
        for start in range(0, n_traits, WIDTH):
            used = load_part(binary, 0, start)
            if not any_above(used, 0.0):
                continue
            unit = square_root(where_above(used, 0.0, load_part(precision, 0, start), 1.0))
            for i in range(count):
                mean = load_part(offset, min(first + i, len(offset) - 1), start)
                for k in range(len(factors)):
                    mean += factors[k, np.uint64(first + i)] * load_part(loadings, k, start)
                now = load_part(values, first + i, start)
                side = used * where_above(now, 0.0, 1.0, where_above(0.0, now, -1.0, 0.0))
                # The noise, in sds and towards the level, must be above its bound.
                store_row(sides, i, side)
                store_row(bounds, i, (0.0 - side) * unit * mean)
                store_row(shares, i, side * unit * (now - mean))
            _chances_beyond(bounds, count, wholes)
            if overrelaxation:
                _chances_beyond(shares, count, shares)
            for i in range(count):
                whole = load_row(wholes, i)
                share = uniform(key, ((first + i) * n_traits + start) * WIDTH)
                if overrelaxation:
                    blur = (1 - overrelaxation) * (2.0 * share - 1.0)
                    share = 1.0 - load_row(shares, i) / whole + blur
                    share = maximum(share, 0.0 - share)
                    share = where_above(share, 1.0, 2.0 - share, share)
                store_row(shares, i, maximum(share, _LEAST_SHARE) * whole)
            for i in range(count):
                above = load_row(shares, i)
                store_row(wholes, i, normal_depth(maximum(1.0 - above, _LEAST_SHARE), above))
            for i in range(count):
                store_row(shares, i, at_depth(load_row(wholes, i)))
            sd, squares = 1.0 / unit, load_part(traits.sum_squares, 0, start)
            squares = squares if first else where_above(used, 0.0, 0.0, squares)
            for i in range(count):
                bound = load_row(bounds, i)
                if any_above(bound, _FAR_BOUND):
                    _draw_far(bounds, i, shares, rng)
                new = load_row(sides, i) * sd * maximum(load_row(shares, i) - bound, _LEAST_SHARE)
                now = load_part(values, first + i, start)
                store_part(values, first + i, start, where_above(used, 0.0, new, now))
                squares += new * new
            store_part(traits.sum_squares, 0, start, squares)


@helper
def _chances_beyond(points: Floats, count: int, out: Floats) -> None:
    keep_loops_plain()
    for i in range(count):
        point = load_row(points, i)
        tail = bell(point) * tail_over_bell(point)
        store_row(out, i, where_above(point, 0.0, tail, 1.0 - tail))


@helper
def _draw_far(bounds: Floats, i: int, out: Floats, rng: np.random.Generator) -> None:
    keep_loops_plain()
    for lane in range(WIDTH):
        if bounds[i, lane] > _FAR_BOUND:
            out[i, lane] = truncated_normal(bounds[i, lane], math.inf, rng)


@kernel
def cell_means(levels: Levels, factors: Floats, loadings: Floats) -> Floats:
    """The factors times the loadings, for each ordinal cell."""
    keep_loops_plain()
    means = np.zeros(len(levels.rows))
    for d, j in enumerate(levels.columns):
        if levels.binary[j]:
            continue
        for cell in range(levels.first_cell[d], levels.first_cell[d + 1]):
            for k in range(len(loadings)):
                means[cell] += loadings[k, j] * factors[k, levels.rows[cell]]
    return means


@kernel
def draw_ordinal(
    traits: Traits, levels: Levels, expected: Floats, precision: Floats, rng: np.random.Generator
) -> None:
    """Move the cut points with the liabilities integrated out, then draw the liabilities.

    `expected` is each ordinal cell's liability without its noise.
    """
    keep_loops_plain()
    for d, j in enumerate(levels.columns):
        if levels.binary[j]:
            continue
        first, n_cells = levels.first_cell[d], levels.first_cell[d + 1] - levels.first_cell[d]
        first_cut = levels.first_cutpoint[d]
        n_cuts = levels.first_cutpoint[d + 1] - first_cut
        # From here on, in residual sds.
        unit = math.sqrt(precision[j])
        means, edges = np.zeros(n_cells), np.zeros(n_cuts + 2)
        edges[0], edges[-1] = -math.inf, math.inf
        for c in range(n_cuts):
            edges[c + 1] = unit * levels.cutpoints[first_cut + c]
        for cell in range(n_cells):
            means[cell] = unit * expected[first + cell]
        prior = levels.cutpoint_precision / precision[j]
        for c in range(1, n_cuts + 1):
            old = edges[c]
            step = math.exp(2 * rng.random() - 1) * 3 / math.sqrt(n_cells / n_cuts + prior)
            new = old + step * rng.standard_normal()
            if edges[c - 1] < new < edges[c + 1]:
                gain = prior * (old * old - new * new) / 2
                for cell in range(n_cells):
                    code, mean = levels.codes[first + cell], means[cell]
                    if code == c - 1 or code == c:
                        far = edges[c - 1 if code < c else c + 1] - mean
                        gain += math.log(mass(far, new - mean) / mass(far, old - mean))
                if gain > -rng.standard_exponential():
                    edges[c] = new
                    levels.cutpoints[first_cut + c - 1] = new / unit
        for cell in range(n_cells):
            code, mean = levels.codes[first + cell], means[cell]
            noise = truncated_normal(edges[code] - mean, edges[code + 1] - mean, rng)
            traits.values[levels.rows[first + cell], j] = (mean + noise) / unit
        _shift(traits, levels, d, 0.0)


@kernel
def mass(one: float, other: float) -> float:
    """The standard normal's mass between two points, from the nearer tail."""
    side = math.sqrt(0.5) if one + other > 0 else -math.sqrt(0.5)
    return max(0.5 * abs(math.erfc(side * one) - math.erfc(side * other)), 1e-300)


@helper
def _shift(traits: Traits, levels: Levels, d: int, shift: float) -> None:
    """Shift one trait's liabilities and cut points together, which leaves its levels alone."""
    j, total = levels.columns[d], 0.0
    for cell in range(levels.first_cell[d], levels.first_cell[d + 1]):
        value = traits.values[levels.rows[cell], j] + shift
        traits.values[levels.rows[cell], j] = value
        total += value * value
    traits.sum_squares[j] = total
    for c in range(levels.first_cutpoint[d], levels.first_cutpoint[d + 1]):
        levels.cutpoints[c] += shift


@kernel
def shift_factors(
    traits: Traits,
    levels: Levels,
    states: Floats,
    factors: Floats,
    root_variance: float,
    loadings: Floats,
    precision: Floats,
    rng: np.random.Generator,
) -> None:
    """Shift each factor at every node, and the ordinal traits' liabilities and cut points with it.

    Ordinal traits say nothing about such a shift, but each of the three holds the others in place.
    """
    keep_loops_plain()
    (size, n_tips), n_traits = factors.shape, len(precision)
    weight, residual = np.empty(n_traits), np.zeros(n_traits)
    for tip in range(n_tips):
        row = min(tip, len(traits.observed) - 1)
        for j in range(n_traits):
            residual[j] += precision[j] * traits.values[tip, j]
        for k in range(size):
            for j in range(n_traits):
                residual[j] -= (
                    precision[j] * traits.observed[row, j] * factors[k, tip] * loadings[k, j]
                )
    for j in range(n_traits):
        weight[j] = precision[j] * traits.counts[j]
    for d, j in enumerate(levels.columns):
        first, last = levels.first_cutpoint[d], levels.first_cutpoint[d + 1]
        if last > first:
            weight[j], residual[j] = (last - first) * levels.cutpoint_precision, 0.0
            for c in range(first, last):
                residual[j] -= levels.cutpoint_precision * levels.cutpoints[c]
    for k in range(size):
        state = states.shape[1] - size + k
        curvature, slope = 1 / root_variance, -states[-1, state] / root_variance
        for j in range(n_traits):
            curvature += weight[j] * loadings[k, j] * loadings[k, j]
            slope += residual[j] * loadings[k, j]
        shift = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
        for j in range(n_traits):
            residual[j] -= weight[j] * loadings[k, j] * shift
        for node in range(len(states)):
            states[node, state] += shift
        for tip in range(n_tips):
            factors[k, tip] += shift
        for d, j in enumerate(levels.columns):
            if not levels.binary[j]:
                _shift(traits, levels, d, shift * loadings[k, j])


@kernel
def rescale_liabilities(
    traits: Traits,
    levels: Levels,
    sums: Sums,
    residual: Floats,
    loadings: Floats,
    precision: Floats,
    rng: np.random.Generator,
) -> None:
    """Scale each trait's liabilities, cut points and independent loadings together."""
    keep_loops_plain()
    scales = np.ones(len(precision))
    for d, j in enumerate(levels.columns):
        first, last = levels.first_cutpoint[d], levels.first_cutpoint[d + 1]
        count, squares = traits.counts[j] + last - first, precision[j] * residual[j]
        for k in range(len(loadings)):
            count += traits.free[k, j]
            squares += traits.loadings_precision * loadings[k, j] * loadings[k, j]
        for c in range(first, last):
            squares += levels.cutpoint_precision * levels.cutpoints[c] * levels.cutpoints[c]
        if squares > 0:
            scales[j] = math.sqrt(2 * rng.standard_gamma(count / 2) / squares)
        traits.sum_squares[j] *= scales[j] * scales[j]
        for c in range(first, last):
            levels.cutpoints[c] *= scales[j]
        for k in range(len(loadings)):
            loadings[k, j] *= scales[j]
            sums.cross[k, j] *= scales[j]
    for tip in range(len(traits.values)):
        for start in range(0, len(scales), WIDTH):
            scaled = load_part(traits.values, tip, start) * load_part(scales, 0, start)
            store_part(traits.values, tip, start, scaled)
