"""The sweep: the factors, the liabilities, the loadings, the precisions, then the basis."""

import numpy as np

from ...arrays import Floats
from ...likelihood import passes
from ...likelihood.compiled import kernel
from ...likelihood.contrasts import contrast_products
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
    loadings: Floats,
    precision: Floats,
    room: Floats,
    out: Floats,
    rng: np.random.Generator,
) -> None:
    """Make `count` draws of `thin` sweeps each, and write each at the start of a row of `out`.

    The order is that of `Model.parameters`: loadings, precisions, cut points, free multipliers.
    Parts that a model lacks are None, so that Numba does not compile them. `room` is scratch
    space for the upward pass, which on a large tree is slow to allocate anew.
    """
    size, n_traits = loadings.shape
    n_tips, (n_nodes, n_states) = len(traits.values), evolution.variance.shape
    steps = room[: n_nodes * n_states * (n_states + 2)].reshape((n_nodes, n_states, n_states + 2))
    on_states = np.empty((n_states, n_traits))
    root_variance = evolution.variance[-1, -1]
    nested = basis.nested_rows(traits.free)
    for sweep in range(count * thin):
        for state in range(n_states):
            k = state % size
            for j in range(n_traits):
                on_states[state, j] = loadings[k, j]
        tip_q, tip_h = passes.tip_messages(traits.values, traits.observed, on_states, precision)
        passes.upward(evolution.parent, evolution.variance, evolution.pull, tip_q, tip_h, steps)
        states = passes.downward_draw(evolution.parent, steps, rng)
        factors = regression.tip_factors(states, n_tips, size)

        if levels is not None:
            expected = liabilities.cell_means(levels, factors, loadings)
            liabilities.draw_liabilities(traits, levels, expected, precision, rng)
            if len(levels.cutpoints):
                liabilities.shift_factors(
                    traits, levels, states, factors, root_variance, loadings, precision, rng
                )
        sums = regression.factor_sums(traits, factors)
        contrasts = contrast_products(
            evolution.parent, evolution.contrast_weights, states, n_tips, size
        )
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
            regression.draw_precisions(traits, residual, precision, rng)
            matrices.assign(loadings, matrices.product(turn, loadings))
            contrasts = matrices.row_products(matrices.product(turn, contrasts), turn)
            shrinkage.change_basis(shrinking, loadings, contrasts, n_contrasts, rng)
        else:
            prior = matrices.scaled_identity(size, traits.loadings_precision)
            regression.draw_loadings(sums, precision, traits.free, prior, loadings, rng)
            residual = regression.residual_squares(sums, traits.sum_squares, loadings)
            regression.draw_precisions(traits, residual, precision, rng)
            if levels is not None:
                liabilities.rescale_liabilities(
                    traits, levels, sums, residual, loadings, precision, rng
                )
            if zeros is not None:
                turn = basis.turn_against_zeros(traits.free, sums, loadings, precision, None, rng)
                contrasts = matrices.row_products(matrices.product(turn, contrasts), turn)
            basis.change_basis(
                loadings, traits.loadings_precision, nested, contrasts, n_contrasts, rng
            )

        draw = sweep // thin
        for k in range(size + 1):
            for j in range(n_traits):
                out[draw, k * n_traits + j] = loadings[k, j] if k < size else precision[j]
        column = (size + 1) * n_traits
        if levels is not None:
            for cutpoint in levels.cutpoints:
                out[draw, column] = cutpoint
                column += 1
        if shrinking is not None:
            n_free = len(shrinking.shapes)
            for free in range(n_free):
                out[draw, column + free] = shrinking.multipliers[size - n_free + free]
