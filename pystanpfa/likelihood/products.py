"""Products of matrices of which one side is short, as that of the factors is.

BLAS copies both into blocks first, which takes it several times as long as this arithmetic.
"""

import numpy as np

from ..base.arrays import Floats
from .compiled import keep_loops_plain, kernel
from .lanes import WIDTH, first_lanes, load_part, prefer_huge_pages, prefetch, store_part, total

# The processor follows only so many rows at once when it reads ahead.
# Short rows are taken by as many as stay in its nearest cache.
_DEPTH, _NUMBERS_AT_ONCE = 24, 2000


@kernel
def product(left: Floats, right: Floats) -> Floats:
    """left right."""
    keep_loops_plain()
    (n_rows, n_inner), n_columns = left.shape, right.shape[1]
    out, zero = np.empty((n_rows, n_columns)), first_lanes(0)
    prefer_huge_pages(out)
    depth = max(_DEPTH, _NUMBERS_AT_ONCE // max(n_columns, 1))
    for first in range(0, max(n_inner, 1), depth):
        # Four rows at a time share each load. At the end, the last row is repeated.
        for a in range(0, n_rows, 4):
            b, c, d = min(a + 1, n_rows - 1), min(a + 2, n_rows - 1), min(a + 3, n_rows - 1)
            for start in range(0, n_columns, WIDTH):
                of_a = of_b = of_c = of_d = zero
                if first:
                    of_a, of_b = load_part(out, a, start), load_part(out, b, start)
                    of_c, of_d = load_part(out, c, start), load_part(out, d, start)
                for inner in range(first, min(first + depth, n_inner)):
                    value, i = load_part(right, inner, start), np.uint64(inner)
                    of_a, of_b = of_a + left[a, i] * value, of_b + left[b, i] * value
                    of_c, of_d = of_c + left[c, i] * value, of_d + left[d, i] * value
                store_part(out, a, start, of_a)
                store_part(out, b, start, of_b)
                store_part(out, c, start, of_c)
                store_part(out, d, start, of_d)
    return out


@kernel
def row_products(left: Floats, right: Floats) -> Floats:
    """left right'."""
    keep_loops_plain()
    (n_rows, n_inner), zero = left.shape, first_lanes(0)
    out = np.empty((n_rows, len(right)))
    prefer_huge_pages(out)
    for a in range(0, n_rows, 4):
        b, c, d = min(a + 1, n_rows - 1), min(a + 2, n_rows - 1), min(a + 3, n_rows - 1)
        for m in range(len(right)):
            of_a = of_b = of_c = of_d = zero
            for start in range(0, n_inner, WIDTH):
                value = load_part(right, m, start)
                of_a += value * load_part(left, a, start)
                of_b += value * load_part(left, b, start)
                of_c += value * load_part(left, c, start)
                of_d += value * load_part(left, d, start)
            out[a, m], out[b, m] = total(of_a), total(of_b)
            out[c, m], out[d, m] = total(of_c), total(of_d)
    return out
