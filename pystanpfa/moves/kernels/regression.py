"""Given the factors, each trait is a linear regression. The `lanes` hold eight traits at a time.

A draw that is overrelaxed by r, from 0 to below 1, leans to the side of its conditional opposite to
where it was (Adler 1981). That keeps the posterior, and undoes a correlation of r between sweeps.
"""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import keep_loops_plain, kernel
from ...likelihood.lanes import (
    WIDTH,
    aligned,
    load,
    load_part,
    load_row,
    maximum,
    prefer_huge_pages,
    square_root,
    store,
    store_part,
    store_row,
    uniform,
    where_above,
)
from ...likelihood.normals import normal_rows, stream_key
from ...likelihood.products import product, row_products
from ...likelihood.special import exp, log
from .state import Sums, Traits
from .univariate import small_gamma


@kernel
def tip_factors(states: Floats, n_tips: int, size: int) -> Floats:
    """Factors by tips. Where the states include optima, these are added."""
    keep_loops_plain()
    factors = np.empty((size, n_tips))
    prefer_huge_pages(factors)
    for k in range(size):
        for tip in range(n_tips):
            factors[k, tip] = states[tip, k]
        for tip in range(n_tips if states.shape[1] > size else 0):
            factors[k, tip] += states[tip, size + k]
    return factors


@kernel
def factor_sums(traits: Traits, factors: Floats) -> Sums:
    keep_loops_plain()
    (size, n_tips), is_complete = factors.shape, len(traits.observed) == 1
    # Without missing cells every trait has the same sums. With them, each tip has its products.
    summed = row_products(factors, factors) if is_complete else factors
    length = traits.values.shape[1] if is_complete else n_tips
    products, slot = np.empty((size * (size + 1) // 2, length)), 0
    prefer_huge_pages(products)
    for k in range(size):
        for m in range(k + 1):
            for at in range(0, length, WIDTH):
                if is_complete:
                    store_part(products, slot, at, summed[k, m])
                else:
                    both = load_part(factors, k, at) * load_part(factors, m, at)
                    store_part(products, slot, at, both)
            slot += 1
    second = products if is_complete else product(products, traits.observed)
    return Sums(product(factors, traits.values), second)


@kernel
def draw_loadings(
    sums: Sums,
    precision: Floats,
    free: Floats,
    prior: Floats,
    loadings: Floats,
    overrelaxation: float,
    rng: np.random.Generator,
) -> None:
    """Draw each column, in place, under a normal prior whose precision matrix is `prior`."""
    keep_loops_plain()
    size, n_traits = loadings.shape
    normals = normal_rows(size * ((n_traits + WIDTH - 1) // WIDTH), rng)
    fresh = math.sqrt(1 - overrelaxation * overrelaxation)
    # Row k has a row of the Cholesky factor, with its diagonal inverted, and then the solution.
    root, last = np.empty((size, (size + 1) * WIDTH)), size * WIDTH
    for start in range(0, n_traits, WIDTH):
        of_traits, slot = load_part(precision, 0, start), 0
        for k in range(size):
            weight = of_traits * load_part(free, k, start)
            left = weight * load_part(sums.cross, k, start)
            for m in range(k + 1):
                entry = weight * load_part(free, m, start) * load_part(sums.second, slot, start)
                entry, slot = entry + prior[k, m], slot + 1
                for n in range(0, m * WIDTH, WIDTH):
                    entry -= load(root, k, n) * load(root, m, n)
                if m < k:
                    entry *= load(root, m, m * WIDTH)
                    left -= entry * load(root, m, last)
                else:
                    entry = 1.0 / square_root(entry)
                    store(root, k, last, left * entry)
                store(root, k, m * WIDTH, entry)
        for k in range(size - 1, -1, -1):
            noise = fresh * load_row(normals, start // WIDTH * size + k)
            left = (1 + overrelaxation) * load(root, k, last) + noise
            for m in range(k + 1, size):
                left -= load(root, m, k * WIDTH) * load(root, m, last)
            left *= load(root, k, k * WIDTH) * load_part(free, k, start)
            store(root, k, last, left)
            store_part(loadings, k, start, left - overrelaxation * load_part(loadings, k, start))


@kernel
def residual_squares(sums: Sums, sum_squares: Floats, loadings: Floats) -> Floats:
    keep_loops_plain()
    size, n_traits = loadings.shape
    totals = np.empty(n_traits)
    for start in range(0, n_traits, WIDTH):
        total, slot = load_part(sum_squares, 0, start), 0
        for k in range(size):
            twice = load_part(sums.cross, k, start) * -2.0
            for m in range(k + 1):
                shared = load_part(loadings, m, start) * load_part(sums.second, slot, start)
                twice, slot = twice + (1.0 if m == k else 2.0) * shared, slot + 1
            total += twice * load_part(loadings, k, start)
        store_part(totals, 0, start, maximum(total, 0.0))
    return totals


@kernel
def draw_precisions(
    traits: Traits,
    residual: Floats,
    precision: Floats,
    overrelaxation: float,
    rng: np.random.Generator,
) -> None:
    """The cube root of a gamma is nearly normal, so a Metropolis step on it is rarely refused.

    The scaling is that of Marsaglia and Tsang (2000), which needs a shape of 1 or more.
    """
    keep_loops_plain()
    key, fresh = stream_key(rng), math.sqrt(1 - overrelaxation * overrelaxation)
    count = (len(precision) + WIDTH - 1) // WIDTH
    normals, room = normal_rows(count, rng), aligned(4 * count, WIDTH)
    # The steps are separate loops, since the processor can overlap only short ones.
    middles, units, logs, gains = 0, count, 2 * count, 3 * count
    for i in range(count):
        middle = maximum(traits.shape + 0.5 * load_part(traits.counts, 0, i * WIDTH), 1.0) - 1 / 3
        unit = (traits.rate + 0.5 * load_part(residual, 0, i * WIDTH)) / middle
        store_row(room, middles + i, middle)
        store_row(room, units + i, unit)
        store_row(room, logs + i, log(maximum(load_part(precision, 0, i * WIDTH) * unit, 1e-300)))
    for i in range(count):
        middle, side = load_row(room, middles + i), exp(load_row(room, logs + i) * (1 / 3))
        per_sd = 3.0 * square_root(middle)
        score = (side - 1.0) * per_sd
        new_score = fresh * load_row(normals, i) - overrelaxation * score
        gain = middle * (side * side * side - load_row(room, logs + i))
        store_row(room, gains + i, gain + 0.5 * (new_score * new_score - score * score))
        store_row(normals, i, 1.0 + new_score / per_sd)
    for i in range(count):
        store_row(room, gains + i, load_row(room, gains + i) - log(uniform(key, i * WIDTH)))
    for i in range(count):
        side, start = load_row(normals, i), i * WIDTH
        cube = maximum(side * side * side, 1e-300)
        gain = load_row(room, gains + i) + load_row(room, middles + i) * (log(cube) - cube)
        shape = traits.shape + 0.5 * load_part(traits.counts, 0, start)
        allowed = load_part(traits.estimated, 0, start) * where_above(1.0, shape, 0.0, side)
        gain, now = where_above(allowed, 0.0, gain, -1.0), load_part(precision, 0, start)
        new = where_above(gain, 0.0, cube / load_row(room, units + i), now)
        store_part(precision, 0, start, new)
    for j in range(len(precision) if traits.shape < 1 else 0):
        own = traits.shape + traits.counts[j] / 2
        if traits.estimated[j] and own < 1:
            precision[j] = small_gamma(own, rng) / (traits.rate + residual[j] / 2)
