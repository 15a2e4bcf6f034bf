"""Products of matrices of which one side is short, as that of the factors is.

BLAS copies both into blocks first, which takes it several times as long as this arithmetic.
"""

import numpy as np

from ..base.arrays import Floats
from .compiled import keep_loops_plain, kernel
from .lanes import (
    WIDTH,
    first_lanes,
    load,
    load_part,
    load_row,
    prefer_huge_pages,
    prefetch,
    store_part,
    store_row,
    total,
)

# The processor follows only so many rows at once when it reads ahead.
# Short rows are taken by as many as stay in its nearest cache.
_DEPTH, _NUMBERS_AT_ONCE = 24, 2000
# Each part of a large matrix is used up while it is in the cache, so memory is read only once.
_COLUMNS_AT_ONCE = 1024
_STRETCH = 256
# So many numbers ahead, a cell that is asked for arrives in time.
_AHEAD = 48


@kernel
def product(left: Floats, right: Floats) -> Floats:
    """left right."""
    keep_loops_plain()
    (n_rows, n_inner), n_columns = left.shape, right.shape[1]
    out, zero = np.empty((n_rows, n_columns)), first_lanes(0)
    prefer_huge_pages(out)
    depth = max(_DEPTH, _NUMBERS_AT_ONCE // max(n_columns, 1))
    # Short rows follow each other closely, so the next block of them is fetched.
    ahead = depth * n_columns if n_columns < 4 * _AHEAD else _AHEAD
    for begin in range(0, n_columns, _COLUMNS_AT_ONCE):
        end = min(begin + _COLUMNS_AT_ONCE, n_columns)
        for first in range(0, max(n_inner, 1), depth):
            # Four rows at a time share each load. At the end, the last row is repeated.
            for a in range(0, n_rows, 4):
                b, c, d = min(a + 1, n_rows - 1), min(a + 2, n_rows - 1), min(a + 3, n_rows - 1)
                for start in range(begin, end, WIDTH):
                    of_a = of_b = of_c = of_d = zero
                    if first:
                        of_a, of_b = load_part(out, a, start), load_part(out, b, start)
                        of_c, of_d = load_part(out, c, start), load_part(out, d, start)
                    for inner in range(first, min(first + depth, n_inner)):
                        prefetch(right, inner, start + ahead)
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
    whole = n_inner // WIDTH * WIDTH
    # Long rows go a stretch at a time. The sums wait here between stretches, and keep their order.
    waiting = np.empty((4 * len(right), WIDTH)) if n_inner > _STRETCH else out
    for a in range(0, n_rows, 4):
        b, c, d = min(a + 1, n_rows - 1), min(a + 2, n_rows - 1), min(a + 3, n_rows - 1)
        first = 0
        while True:
            last = min(first + _STRETCH, n_inner)
            for m in range(len(right)):
                of_a = of_b = of_c = of_d = zero
                if first:
                    of_a, of_b = load_row(waiting, 4 * m), load_row(waiting, 4 * m + 1)
                    of_c, of_d = load_row(waiting, 4 * m + 2), load_row(waiting, 4 * m + 3)
                for start in range(first, min(last, whole), WIDTH):
                    # The four rows take turns to fetch their next stretch.
                    prefetch(left, a + (m & 3), start + _STRETCH)
                    prefetch(right, m, start + _STRETCH)
                    value = load(right, m, start)
                    of_a += value * load(left, a, start)
                    of_b += value * load(left, b, start)
                    of_c += value * load(left, c, start)
                    of_d += value * load(left, d, start)
                if last > whole:
                    value = load_part(right, m, whole)
                    of_a += value * load_part(left, a, whole)
                    of_b += value * load_part(left, b, whole)
                    of_c += value * load_part(left, c, whole)
                    of_d += value * load_part(left, d, whole)
                if last < n_inner:
                    store_row(waiting, 4 * m, of_a)
                    store_row(waiting, 4 * m + 1, of_b)
                    store_row(waiting, 4 * m + 2, of_c)
                    store_row(waiting, 4 * m + 3, of_d)
                else:
                    out[a, m], out[b, m] = total(of_a), total(of_b)
                    out[c, m], out[d, m] = total(of_c), total(of_d)
            if last == n_inner:
                break
            first = last
    return out
