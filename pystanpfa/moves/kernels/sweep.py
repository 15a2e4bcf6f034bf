"""The sweep: the factors, the liabilities, the loadings, the precisions, then the basis."""

import numpy as np

from ...base.arrays import Floats
from ...likelihood import passes
from ...likelihood.compiled import borrowed, keep_loops_plain, kernel
from ...likelihood.contrasts import contrasts_by_node
from ...likelihood.lanes import WIDTH, load_part, store_part
from ...likelihood.normals import standard_normals
from ...likelihood.products import product, row_products
from . import basis, liabilities, matrices, regression, shrinkage
from .state import Evolution, Levels, ShrinkageState, Traits


@kernel
def sweeps(
    count: int,
    thin: int,
    traits: Traits,
    evolution: Evolution,
    levels: Levels | None,
    shrinking: ShrinkageState | None,
    zeros: bool | None,
    nested: Floats,
    loadings: Floats,
    precision: Floats,
    overrelaxation: float,
    steps: passes.Steps,
    out: Floats,
    rng: np.random.Generator,
) -> None:
    """Make `count` draws of `thin` sweeps each, and write each at the start of a row of `out`.

    The order is that of `Model.parameters`: loadings, precisions, cut points, free multipliers.
    Parts that a model lacks are None, so that Numba does not compile them.
    """
    keep_loops_plain()
    traits, evolution, steps = borrowed(traits), borrowed(evolution), borrowed(steps)
    loadings, precision, rng = borrowed(loadings), borrowed(precision), borrowed(rng)
    size, n_traits = loadings.shape
    n_tips, n_states = len(traits.values), evolution.variance.shape[1]
    on_states = np.empty((n_states, n_traits))
    root_variance = evolution.variance[-1, -1]
    prior = matrices.scaled_identity(size, traits.loadings_precision)
    for sweep in range(count * thin):
        for state in range(n_states):
            k = state % size
            for j in range(0, n_traits, WIDTH):
                store_part(on_states, state, j, load_part(loadings, k, j))
        tip_q, tip_h = passes.tip_messages(traits.values, traits.observed, on_states, precision)
        passes.upward(evolution.parent, evolution.variance, evolution.pull, tip_q, tip_h, steps)
        normals = standard_normals(len(evolution.parent), n_states, rng)
        states = passes.downward_draw(evolution.parent, steps, normals)
        factors = regression.tip_factors(states, n_tips, size)

        if levels is not None:
            no_offset = np.zeros((1, n_traits))
            liabilities.draw_binary(
                traits, levels.binary, no_offset, factors, loadings, precision, overrelaxation, rng
            )
            if len(levels.cutpoints):
                expected = liabilities.cell_means(levels, factors, loadings)
                liabilities.draw_ordinal(traits, levels, expected, precision, rng)
                liabilities.shift_factors(
                    traits, levels, states, factors, root_variance, loadings, precision, rng
                )
        sums = regression.factor_sums(traits, factors)
        weights = evolution.contrast_weights
        by_node = contrasts_by_node(evolution.parent, weights, states, n_tips, size)
        contrasts = row_products(by_node, by_node)
        n_contrasts = evolution.n_contrasts
        if n_states > size:
            n_contrasts += 1
            for k in range(size):
                for m in range(size):
                    contrasts[k, m] += states[-1, size + k] * states[-1, size + m] / root_variance

        if shrinking is not None:
            shrinkage.draw_scales(shrinking, sums, loadings, precision, rng)
            turn = shrinkage.draw_directions(shrinking, sums, traits.free, loadings, precision, rng)
            residual = regression.residual_squares(sums, traits.sum_squares, loadings)
            regression.draw_precisions(traits, residual, precision, overrelaxation, rng)
            matrices.assign(loadings, product(turn, loadings))
            contrasts = row_products(product(turn, contrasts), turn)
            shrinkage.change_basis(shrinking, loadings, contrasts, n_contrasts, rng)
        else:
            regression.draw_loadings(
                sums, precision, traits.free, prior, loadings, overrelaxation, rng
            )
            residual = regression.residual_squares(sums, traits.sum_squares, loadings)
            regression.draw_precisions(traits, residual, precision, overrelaxation, rng)
            if levels is not None:
                liabilities.rescale_liabilities(
                    traits, levels, sums, residual, loadings, precision, rng
                )
            if zeros is not None:
                turn = basis.turn_against_zeros(
                    traits.free, nested, sums, loadings, precision, None, rng
                )
                contrasts = row_products(product(turn, contrasts), turn)
            basis.change_basis(
                loadings,
                traits.loadings_precision,
                nested,
                contrasts,
                n_contrasts,
                overrelaxation,
                rng,
            )

        draw = sweep // thin
        for k in range(size + 1):
            for j in range(0, n_traits, WIDTH):
                part = load_part(loadings, k, j) if k < size else load_part(precision, 0, j)
                store_part(out[draw, k * n_traits : (k + 1) * n_traits], 0, j, part)
        column = (size + 1) * n_traits
        if levels is not None:
            for cutpoint in levels.cutpoints:
                out[draw, column] = cutpoint
                column += 1
        if shrinking is not None:
            n_free = len(shrinking.shapes)
            for free in range(n_free):
                out[draw, column + free] = shrinking.multipliers[size - n_free + free]
