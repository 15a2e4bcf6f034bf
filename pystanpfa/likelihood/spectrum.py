"""The eigenvectors of the tips' covariance, in which the lines of a table are independent.

Line i of the rotated table has the covariance s_i (L'L + diag(own_sd²)) + diag(noise_sd²), where
s_i is its eigenvalue. So no pass over the tree is needed, and the work is N P K².
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats
from .compiled import inlined, keep_loops_plain, kernel
from .lanes import (
    WIDTH,
    Lanes,
    aligned,
    binary_exponent,
    first_lanes,
    load_part,
    load_row,
    store_part,
    store_row,
    total,
    two_to,
)
from .scalar_passes import Edges
from .special import log

# The eigenvectors take a time that grows with the cube of this.
MOST_TAXA = 1500
# Tips with no distance between them give eigenvalues of 0, which rounding cannot tell from this.
_LEAST_SHARE = 1e-14
# The product of this many variances cannot overflow.
_LINES_AT_ONCE = 8


class Spectrum(NamedTuple):
    """The tips' covariance is `vectors` diag(`variances`) `vectors`'."""

    variances: Floats
    vectors: Floats

    @classmethod
    def of(cls, edges: Edges, n_tips: int) -> "Spectrum":
        """Every chain of a fit asks for the same one, so it is kept. Do not change it."""
        return _spectrum(*(part.tobytes() for part in edges), n_tips)


class Rotated(NamedTuple):
    """A complete table less its means, as (trait, rotated line)."""

    variances: Floats
    centered: Floats


@lru_cache(2)
def _spectrum(parents: bytes, variances: bytes, pulls: bytes, n_tips: int) -> Spectrum:
    parent = np.frombuffer(parents, np.int64)
    variance = np.frombuffer(variances)
    pull = np.frombuffer(pulls)
    paths = np.diag(np.sqrt(variance))
    for node in range(len(parent) - 2, -1, -1):
        paths[node] += pull[node] * paths[parent[node]]
    values, vectors = np.linalg.eigh(paths[:n_tips] @ paths[:n_tips].T)
    return Spectrum(np.maximum(values, _LEAST_SHARE * values[-1]), np.ascontiguousarray(vectors))


def log_likelihood(
    spectrum: Spectrum,
    centered: Floats,
    missing: Bools,
    loadings: Floats,
    own_sd: Floats,
    noise_sd: Floats,
) -> float:
    """That of the cells that are not missing. Its cost grows with the square of those that are.

    A missing cell may hold anything, since it is integrated out as a coefficient with a flat prior.
    """
    variances, vectors = spectrum
    size = len(loadings)
    rotated = vectors.T @ centered
    weights = 1 / (variances[:, None] * own_sd**2 + noise_sd**2)
    pairs = (loadings[:, None] * loadings).reshape(size * size, len(own_sd))
    information = (weights @ pairs.T).reshape(len(weights), size, size)
    root = np.linalg.cholesky(np.eye(size) + variances[:, None, None] * information)
    whitening = np.linalg.inv(root) * np.sqrt(variances)[:, None, None]
    white = (whitening @ ((weights * rotated) @ loadings.T)[..., None])[..., 0]
    twice = (white**2).sum() - (weights * rotated**2).sum() + np.log(weights).sum()
    twice -= 2 * np.log(np.einsum("ikk->ik", root)).sum()
    trait, taxon = np.nonzero(missing.T)
    if len(trait):
        from scipy.linalg import cholesky, solve_triangular

        weighted = vectors[taxon].T * weights[:, trait]
        by_factors = (whitening @ loadings[:, trait] * weighted[:, None]).reshape(-1, len(trait))
        precision = vectors[taxon] @ weighted * (trait[:, None] == trait)
        precision -= by_factors.T @ by_factors
        slope = (weighted * rotated[:, trait]).sum(axis=0) - white.ravel() @ by_factors
        of_missing = cholesky(precision, lower=True, check_finite=False)
        twice += (solve_triangular(of_missing, slope, lower=True, check_finite=False) ** 2).sum()
        twice -= 2 * np.log(of_missing.diagonal()).sum()
    return float(twice - (missing.size - len(trait)) * math.log(2 * math.pi)) / 2


@kernel
def log_terms(variances: Floats, values: Floats, ratio: Floats) -> Floats:
    """As the function of this name in `scalar_passes`, for values (rotated line, trait)."""
    keep_loops_plain()
    n_lines, n_traits = values.shape
    n_blocks = (n_traits + WIDTH - 1) // WIDTH
    # For each block: the determinant without its power of two, that power, and the squares.
    kept = aligned(3 * n_blocks, WIDTH)
    one = first_lanes(WIDTH)
    for block in range(n_blocks):
        store_row(kept, 3 * block, one)
        store_row(kept, 3 * block + 1, 0.0)
        store_row(kept, 3 * block + 2, 0.0)
    for first in range(0, n_lines, _LINES_AT_ONCE):
        for block in range(n_blocks):
            rates = load_part(ratio, 0, block * WIDTH)
            # Fractions are added over a common denominator, which saves a division for each.
            above = first_lanes(0)
            below = one
            for line in range(first, min(first + _LINES_AT_ONCE, n_lines)):
                value = load_part(values, line, block * WIDTH)
                spread = 1.0 + variances[np.uint64(line)] * rates
                above = above * spread + value * value * below
                below = below * spread
            determinant = load_row(kept, 3 * block) * below
            power = binary_exponent(determinant)
            store_row(kept, 3 * block, determinant * two_to(0.0 - power))
            store_row(kept, 3 * block + 1, load_row(kept, 3 * block + 1) + power)
            store_row(kept, 3 * block + 2, load_row(kept, 3 * block + 2) + above / below)
    terms = np.empty((2, n_traits))
    for block in range(n_blocks):
        powers = math.log(2) * load_row(kept, 3 * block + 1)
        store_part(terms, 0, block * WIDTH, log(load_row(kept, 3 * block)) + powers)
        store_part(terms, 1, block * WIDTH, load_row(kept, 3 * block + 2))
    return terms


@kernel
def log_likelihood_and_slopes(
    table: Rotated, loadings: Floats, own_sd: Floats, noise_sd: Floats
) -> tuple[float, Floats]:
    """Up to a constant, with its gradient by each factor's loadings and then by the two variances.

    Each of the `lanes` has a line. The traits update its factors' mean and covariance in turn, so
    that no matrix is inverted.
    """
    keep_loops_plain()
    variances, centered = table
    size, n_traits = loadings.shape
    # The factors' covariance, their mean, one product, each trait's weight, and the gradient.
    mean = size * size
    pulled = mean + size
    weights = pulled + size
    sums = weights + n_traits
    room = aligned(sums + (size + 2) * n_traits, WIDTH)
    for row in range(sums, len(room)):
        store_row(room, row, 0.0)
    squares = first_lanes(0)
    powers = first_lanes(0)
    determinant = first_lanes(WIDTH)
    for start in range(0, len(variances), WIDTH):
        variance = load_part(variances, 0, start)
        used = first_lanes(len(variances) - start)
        for row in range(pulled):
            store_row(room, row, 0.0)
        for k in range(size):
            store_row(room, k * size + k, variance)
        for j in range(n_traits):
            alone = variance * own_sd[j] ** 2 + used * noise_sd[j] ** 2 + (1.0 - used)
            store_row(room, weights + j, used / alone)
            spread, surprise = _predict(room, loadings, j, alone, load_part(centered, j, start))
            inverse = 1.0 / spread
            squares += surprise * surprise * inverse
            determinant *= spread
            power = binary_exponent(determinant)
            determinant *= two_to(0.0 - power)
            powers += power
            for k in range(size):
                gain = load_row(room, pulled + k) * inverse
                store_row(room, mean + k, load_row(room, mean + k) + gain * surprise)
                for m in range(size):
                    entry = load_row(room, k * size + m) - gain * load_row(room, pulled + m)
                    store_row(room, k * size + m, entry)
        for j in range(n_traits):
            weight = load_row(room, weights + j)
            spread, left = _predict(room, loadings, j, 0.0 * used, load_part(centered, j, start))
            slope = weight * left
            at = sums + j * (size + 2)
            for k in range(size):
                part = slope * load_row(room, mean + k) - weight * load_row(room, pulled + k)
                store_row(room, at + k, load_row(room, at + k) + part)
            part = 0.5 * (slope * slope - weight * (1.0 - weight * spread))
            store_row(room, at + size, load_row(room, at + size) + variance * part)
            store_row(room, at + size + 1, load_row(room, at + size + 1) + part)
    slopes = np.empty((size + 2, n_traits))
    for j in range(n_traits):
        for k in range(size + 2):
            slopes[k, j] = total(load_row(room, sums + j * (size + 2) + k))
    return -total(squares + log(determinant) + math.log(2) * powers) / 2, slopes


@inlined
def _predict(
    room: Floats, loadings: Floats, j: int, spread: Lanes, left: Lanes
) -> tuple[Lanes, Lanes]:
    """Add the factors' variance in trait j to `spread`, and take their mean from `left`."""
    size = len(loadings)
    trait = np.uint64(j)
    for k in range(size):
        pulled = first_lanes(0)
        for m in range(size):
            pulled += load_row(room, k * size + m) * loadings[np.uint64(m), trait]
        store_row(room, size * size + size + k, pulled)
        spread += pulled * loadings[np.uint64(k), trait]
        left -= load_row(room, size * size + k) * loadings[np.uint64(k), trait]
    return spread, left
