"""Small dense matrices, for which a call to LAPACK costs more than the arithmetic."""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import helper, keep_loops_plain, kernel


@kernel
def scaled_identity(size: int, value: float) -> Floats:
    keep_loops_plain()
    matrix = np.empty((size, size))
    for k in range(size):
        for m in range(size):
            matrix[k, m] = value if k == m else 0.0
    return matrix


@helper
def assign(target: Floats, source: Floats) -> None:
    """target[:] = source, which takes Numba seconds to compile."""
    for k in range(len(source)):
        for j in range(source.shape[1]):
            target[k, j] = source[k, j]


@helper
def mix_rows(matrix: Floats, k: int, m: int, a: float, b: float, c: float, d: float) -> None:
    """Replace rows k and m by [[a, b], [c, d]] times them."""
    keep_loops_plain()
    for j in range(matrix.shape[1]):
        one, other = matrix[k, j], matrix[m, j]
        matrix[k, j], matrix[m, j] = a * one + b * other, c * one + d * other


@helper
def mix_both(matrix: Floats, k: int, m: int, a: float, b: float, c: float, d: float) -> None:
    """The same on the rows and the columns: the cross-product of rows that were mixed."""
    keep_loops_plain()
    mix_rows(matrix, k, m, a, b, c, d)
    for j in range(len(matrix)):
        one, other = matrix[j, k], matrix[j, m]
        matrix[j, k], matrix[j, m] = a * one + b * other, c * one + d * other


@helper
def scale_row(matrix: Floats, k: int, by: float) -> None:
    for j in range(matrix.shape[1]):
        matrix[k, j] *= by


@helper
def scale_both(matrix: Floats, k: int, by: float) -> None:
    keep_loops_plain()
    for j in range(len(matrix)):
        matrix[k, j] *= by
        matrix[j, k] *= by


@kernel
def inverse_root(matrix: Floats) -> Floats:
    """The lower triangular R with R matrix R' = I, so that R' R is the matrix's inverse."""
    keep_loops_plain()
    size = len(matrix)
    left, root = np.empty((size, size)), scaled_identity(size, 1.0)
    assign(left, matrix)
    for k in range(size):
        # Rounding can leave nothing of a pivot when the matrix is nearly singular.
        by = 1 / math.sqrt(max(left[k, k], 1e-15 * matrix[k, k]))
        scale_both(left, k, by)
        scale_row(root, k, by)
        for m in range(k + 1, size):
            shared = left[m, k]
            mix_both(left, m, k, 1.0, -shared, 0.0, 1.0)
            mix_rows(root, m, k, 1.0, -shared, 0.0, 1.0)
    return root


@kernel
def eigen(symmetric: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues in descending order, and eigenvectors as rows, by Jacobi rotations.

    These keep tiny eigenvalues accurate, and the scales of surplus factors are tiny.
    """
    keep_loops_plain()
    size = len(symmetric)
    matrix, vectors = np.empty((size, size)), scaled_identity(size, 1.0)
    assign(matrix, symmetric)
    for _ in range(50):
        turned = False
        for k in range(size):
            for m in range(k):
                off, gap = matrix[k, m], matrix[m, m] - matrix[k, k]
                if off * off > 1e-26 * abs(matrix[k, k] * matrix[m, m]):
                    root = math.sqrt(gap * gap + 4 * off * off)
                    tan = 2 * off / (gap + root if gap > 0 else gap - root)
                    cos = 1 / math.sqrt(1 + tan * tan)
                    mix_both(matrix, m, k, cos, tan * cos, -tan * cos, cos)
                    mix_rows(vectors, m, k, cos, tan * cos, -tan * cos, cos)
                    matrix[k, m] = matrix[m, k] = 0.0
                    turned = True
        if not turned:
            break
    values = np.empty(size)
    for k in range(size):
        values[k] = matrix[k, k]
        for m in range(k, 0, -1):
            if values[m] > values[m - 1]:
                values[m], values[m - 1] = values[m - 1], values[m]
                mix_rows(vectors, m, m - 1, 0.0, 1.0, 1.0, 0.0)
    return values, vectors
