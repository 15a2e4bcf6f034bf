"""What a chain's kernels read and change, as tuples that Numba accepts."""

from typing import NamedTuple

from ...base.arrays import Floats, Ints


class Traits(NamedTuple):
    """The observations, as in `Observations`, and the priors of each column.

    A chain with discrete traits has its own `values` and `sum_squares`, which hold liabilities.
    """

    values: Floats
    observed: Floats
    counts: Floats
    sum_squares: Floats
    free: Floats  # 1 where a loading is free
    estimated: Floats  # 1 where a precision is
    loadings_precision: float
    shape: float
    rate: float


class Evolution(NamedTuple):
    """`Branches`, and the output of `contrast_weights` for them."""

    parent: Ints
    variance: Floats
    pull: Floats
    contrast_weights: Floats
    n_contrasts: int
    mean_log_variance: float


class Levels(NamedTuple):
    """The discrete traits. The cells of discrete trait d are `first_cell[d]:first_cell[d + 1]`."""

    binary: Floats  # for each trait of the table, 1 if it is discrete and has no cut points
    columns: Ints
    first_cell: Ints
    rows: Ints
    codes: Ints
    first_cutpoint: Ints  # likewise; a binary trait has none
    cutpoints: Floats
    cutpoint_precision: float


class ShrinkageState(NamedTuple):
    """The shrinkage prior. `shapes` and `rates` belong to the last multipliers."""

    multipliers: Floats
    shapes: Floats
    rates: Floats
    spacing: float  # infinite without ordering


class Sums(NamedTuple):
    """Over each trait's observed cells, the sums of f y and of the lower triangle of f f'."""

    cross: Floats
    second: Floats
