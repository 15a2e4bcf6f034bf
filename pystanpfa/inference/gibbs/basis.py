"""Moves on the basis of the factors, under the independent prior.

A L and F / A fit equally well for any invertible A, so drawing L given F and F given L hardly moves
along A. These moves draw A itself. The factors are drawn afresh in the next sweep, so only the
loadings are changed.
"""

import math

import numpy as np

from ...arrays import Floats
from ...likelihood.compiled import kernel
from . import matrices
from .state import Sums
from .univariate import angle, stretch


@kernel
def nested_rows(free: Floats) -> Floats:
    """At (k, m), how many of row m's free loadings are zero in row k; at (k, k), row k's count."""
    shared = matrices.row_products(free, free)
    for k in range(len(free)):
        for m in range(len(free)):
            if m != k:
                shared[k, m] = shared[m, m] - shared[k, m]
    return shared


@kernel
def change_basis(
    loadings: Floats,
    loadings_precision: float,
    nested: Floats,
    contrasts: Floats,
    n_contrasts: int,
    rng: np.random.Generator,
) -> None:
    """Scale each row, and add to it multiples of the rows whose zeros include its own."""
    size = len(loadings)
    gram, change = matrices.row_products(loadings, loadings), matrices.scaled_identity(size, 1.0)
    for _ in range(min(size, 2)):
        for k in range(size):
            for m in range(size):
                if m != k and nested[k, m] == 0:
                    curvature = loadings_precision * gram[m, m] + contrasts[k, k]
                    added = (contrasts[k, m] - loadings_precision * gram[k, m]) / curvature
                    added += rng.standard_normal() / math.sqrt(curvature)
                    matrices.mix_rows(change, k, m, 1.0, added, 0.0, 1.0)
                    matrices.mix_both(gram, k, m, 1.0, added, 0.0, 1.0)
                    matrices.mix_both(contrasts, k, m, 1.0, 0.0, -added, 1.0)
            grow = loadings_precision * gram[k, k]
            by = stretch(nested[k, k] - n_contrasts, grow, contrasts[k, k], 0.0, math.inf, rng)
            matrices.scale_row(change, k, by)
            matrices.scale_both(gram, k, by)
            matrices.scale_both(contrasts, k, 1 / by)
    matrices.assign(loadings, matrices.product(change, loadings))


@kernel
def turn_against_zeros(
    free: Floats,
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
    size, n_traits = loadings.shape
    frame, nested = matrices.scaled_identity(size, 1.0), nested_rows(free)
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
