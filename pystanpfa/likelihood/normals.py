"""Standard normal draws in bulk, several times as fast as asking a generator for each one."""

import math

import numpy as np

from ..base.arrays import Floats
from .compiled import helper, keep_loops_plain, kernel
from .lanes import WIDTH, aligned, load_row, polynomial, square_root, store_row, uniform
from .special import log

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10))
# So many rows stay in the processor's nearest cache.
_ROWS_AT_ONCE = 64


@helper
def stream_key(rng: np.random.Generator) -> int:
    """The name of a new stream for `uniform`, which follows from the state of `rng`."""
    return int(rng.random() * 2.0**53)


@kernel
def normal_rows(n_rows: int, rng: np.random.Generator) -> Floats:
    """At least this many rows of independent draws, one a lane (Box and Muller 1958)."""
    keep_loops_plain()
    drawn, key = aligned(n_rows + n_rows % 2, WIDTH), stream_key(rng)
    for first in range(0, n_rows, _ROWS_AT_ONCE):
        # Two loops, since the processor can overlap only short ones.
        last = min(first + _ROWS_AT_ONCE, n_rows)
        for row in range(first, last, 2):
            store_row(drawn, row, log(uniform(key, row * WIDTH)))
        for row in range(first, last, 2):
            radius = square_root(-2.0 * load_row(drawn, row))
            half = math.pi * (uniform(key, (row + 1) * WIDTH) - 0.5)
            sine, cosine = half * polynomial(half * half, _SINE), polynomial(half * half, _COSINE)
            store_row(drawn, row, radius * (2.0 * sine * cosine))
            store_row(drawn, row + 1, radius * (cosine * cosine - sine * sine))
    return drawn


@kernel
def standard_normals(n_rows: int, n_columns: int, rng: np.random.Generator) -> Floats:
    """A matrix of independent draws."""
    drawn = normal_rows(n_rows * n_columns // WIDTH + 1, rng)
    return drawn.reshape(drawn.size)[: n_rows * n_columns].reshape((n_rows, n_columns))
