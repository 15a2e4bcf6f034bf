"""Moves on the basis of the factors, under the independent prior.

A L and F / A fit equally well for any invertible A, so drawing L given F and F given L hardly moves
along A. These moves draw A itself. Only the loadings are changed, as the factors are drawn
again in the next sweep.
"""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import keep_loops_plain, kernel
from ...likelihood.normals import standard_normals
from ...likelihood.products import product, row_products
from . import matrices
from .state import Sums
from .univariate import angle, mirrored_stretch, stretch


def nested_rows(free: Floats) -> Floats:
    """At (k, m), how many of row m's free loadings are zero in row k; at (k, k), row k's count."""
    return (1 - free) @ free.T + np.diag(free.sum(axis=1))


@kernel
def change_basis(
    loadings: Floats,
    loadings_precision: float,
    nested: Floats,
    contrasts: Floats,
    n_contrasts: int,
    overrelaxation: float,
    rng: np.random.Generator,
) -> None:
    """Scale each row, and add to it multiples of the rows whose zeros include its own."""
    keep_loops_plain()
    size = len(loadings)
    gram, change = row_products(loadings, loadings), matrices.scaled_identity(size, 1.0)
    fresh = math.sqrt(1 - overrelaxation * overrelaxation)
    # An overrelaxed move is undone by a second one, and adding k to m nearly repeats m to k.
    for _ in range(1 if overrelaxation else min(size, 2)):
        normals = standard_normals(size, size, rng) if size > 1 else gram  # One row needs none.
        for k in range(size):
            for m in range(size):
                is_repeat = overrelaxation > 0 and m > k and nested[m, k] == 0
                if m != k and nested[k, m] == 0 and not is_repeat:
                    curvature = loadings_precision * gram[m, m] + contrasts[k, k]
                    added = (contrasts[k, m] - loadings_precision * gram[k, m]) / curvature
                    added *= 1 + overrelaxation
                    added += fresh * normals[k, m] / math.sqrt(curvature)
                    matrices.mix_rows(change, k, m, 1.0, added, 0.0, 1.0)
                    matrices.mix_both(gram, k, m, 1.0, added, 0.0, 1.0)
                    matrices.mix_both(contrasts, k, m, 1.0, 0.0, -added, 1.0)
            terms = nested[k, k] - n_contrasts, loadings_precision * gram[k, k], contrasts[k, k]
            if rng.random() < overrelaxation:
                by = mirrored_stretch(*terms, rng)
            else:
                by = stretch(*terms, 0.0, math.inf, rng)
            matrices.scale_row(change, k, by)
            matrices.scale_both(gram, k, by)
            matrices.scale_both(contrasts, k, 1 / by)
    matrices.assign(loadings, product(change, loadings))


@kernel
def turn_against_zeros(
    free: Floats,
    nested: Floats,
    sums: Sums,
    loadings: Floats,
    precision: Floats,
    prior: Floats | None,
    rng: np.random.Generator,
) -> Floats:
    """Rotate two factors and their loadings, except in the traits where one of them is zero.

    Only those few traits tie a constraint's frame down. Given the factors, all the others would.
    `prior` is the precision matrix of a column of loadings, or None if rotations leave it alone.
    Returns the new factors in terms of the drawn ones.
    """
    keep_loops_plain()
    size, n_traits = loadings.shape
    frame = matrices.scaled_identity(size, 1.0)
    fixed, along, across = np.empty(size), np.empty(size), np.empty(size)
    for k in range(size):
        for m in range(k):
            if nested[k, m] + nested[m, k] == 0:
                continue
            cos1 = sin1 = cos2 = sin2 = 0.0
            for j in range(n_traits):
                if free[k, j] == free[m, j]:
                    if prior is not None:
                        one, other = loadings[k, j], loadings[m, j]
                        gap = (prior[k, k] - prior[m, m]) / 2
                        cos2 -= gap * (one * one - other * other) / 2 + prior[k, m] * one * other
                        sin2 -= gap * one * other + prior[k, m] * (other * other - one * one) / 2
                        for n in range(size):
                            if n != k and n != m:
                                cos1 -= loadings[n, j] * (prior[n, k] * one + prior[n, m] * other)
                                sin1 -= loadings[n, j] * (prior[n, k] * other - prior[n, m] * one)
                    continue
                # On the drawn factors the trait's loadings are fixed + along cos + across sin.
                for n in range(size):
                    along[n] = loadings[k, j] * frame[k, n] + loadings[m, j] * frame[m, n]
                    across[n] = loadings[k, j] * frame[m, n] - loadings[m, j] * frame[k, n]
                    fixed[n] = -along[n]
                    for row in range(size):
                        fixed[n] += loadings[row, j] * frame[row, n]
                for n in range(size):
                    cos1 += precision[j] * sums.cross[n, j] * along[n]
                    sin1 += precision[j] * sums.cross[n, j] * across[n]
                    for o in range(size):
                        high, low = max(n, o), min(n, o)
                        weight = precision[j] * sums.second[high * (high + 1) // 2 + low, j]
                        cos1 -= weight * fixed[n] * along[o]
                        sin1 -= weight * fixed[n] * across[o]
                        cos2 -= weight * (along[n] * along[o] - across[n] * across[o]) / 4
                        sin2 -= weight * along[n] * across[o] / 2
            turn = angle(cos1, sin1, cos2, sin2, rng)
            cos, sin = math.cos(turn), math.sin(turn)
            matrices.mix_rows(frame, k, m, cos, sin, -sin, cos)
            for j in range(n_traits):
                if free[k, j] == free[m, j]:
                    one, other = loadings[k, j], loadings[m, j]
                    loadings[k, j], loadings[m, j] = (
                        cos * one + sin * other,
                        cos * other - sin * one,
                    )
    return frame
