"""A program that saves what each function and operator of `lanes` gives, on awkward input."""

import sys

import numpy as np

from pystanpfa.likelihood import lanes
from pystanpfa.likelihood.compiled import borrowed, inlined, keep_loops_plain, kernel
from pystanpfa.likelihood.fallback import choice
from pystanpfa.likelihood.lanes import WIDTH, load, load_part, store_part, store_row


@inlined
def in_place(pair, number):
    x, y = pair
    x += y
    x *= y
    x -= y
    x /= y
    y += number
    y *= number
    y -= number
    y /= number
    number -= x
    return x, (y, number)


@kernel
def arithmetic(table):
    keep_loops_plain()
    table = borrowed(table)
    out = np.zeros((14, WIDTH))
    x = load(table, 0, 1)
    y = load(table, np.uint64(1), 2)
    a, (b, c) = in_place((x, y), 1.5)
    results = (a, b, c, x + y, x - y, x * y, x / y, 2.5 + x + 0.5, 2.5 - x - 0.5, 2.5 * x * 0.3)
    for row in range(len(results)):
        store_row(out, row, results[row])
    store_row(out, 10, 2.5 / x / 0.3)
    store_row(out, 11, x / 0.0)
    store_row(out, 12, lanes.polynomial(x, (1.0, -2.0, 0.5, 3.0, 0.25)))
    out[13, 0] = lanes.total(x)
    return out


@kernel
def exact(table, numbers, odd, count):
    """Nothing here may differ by even a rounding. `count` lanes are in use."""
    out = np.full((20, WIDTH), -7.0)
    lanes.prefer_huge_pages(np.empty(count * 10**5))
    lanes.prefetch(table, -(10**12) * count, 0)
    x = load(table, 0, 1)
    y = lanes.load_row(odd, 0)
    positive = lanes.load_row(odd, 1)
    rows = lanes.picked(numbers, lanes.consecutive(2, 2 + max(count, 1)))
    store_row(out, 0, load_part(table, 2, table.shape[1] - count))
    store_row(out, 1, load_part(table[3], 0, table.shape[1] - count))
    store_part(out, 2, WIDTH - count, x)
    store_part(out[3], 0, WIDTH - count, 4.0)
    lanes.store(out, 4, 0, lanes.gather(table, rows, 3))
    store_row(out, 5, lanes.first_lanes(count))
    store_row(out, 6, lanes.where_above(y, x, x, 9.0))
    store_row(out, 7, lanes.maximum(y, x))
    store_row(out, 8, lanes.maximum(x, y))
    store_row(out, 9, lanes.square_root(y))
    store_row(out, 10, lanes.binary_exponent(positive))
    store_row(out, 11, lanes.nearest_whole(lanes.load_row(odd, 2)))
    store_row(out, 12, lanes.two_to(lanes.binary_exponent(positive)))
    store_row(out, 13, lanes.uniform(2**53 - 1 - count, 10**12 * count))
    only_one = lanes.first_lanes(count) - lanes.first_lanes(count - 1)
    out[14, 0] = lanes.any_above(only_one, 0.0)
    out[14, 1] = lanes.any_above(y, np.inf)
    lanes.scatter(out[15:], rows, 1, x)
    lanes.scatter(out[15:], rows, 2, 6.0)
    return out


if __name__ == "__main__":
    table = np.random.default_rng(0).normal(size=(5, 11))
    numbers = np.array([0, 0, 4, 1, 3, 1, 0, 2, 4, 3])
    odd = np.array(
        [
            [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e-310, 2.0, table[0, 8]],
            [2.0**-1022, 1e-300, 0.5, np.nextafter(1, 0), 1.0, 3.0, 1e300, 1.7e308],
            [-2.5, -1.5, -0.49, 0.5, 1.5, 2.5, 2.51, 1e15 + 0.5],
        ]
    )
    with np.errstate(all="ignore"):
        np.savez(
            sys.argv[1],
            arithmetic=arithmetic(table),
            exact=[exact(table, numbers, odd, count) for count in range(WIDTH + 1)],
            is_plain=choice().is_plain,
        )
