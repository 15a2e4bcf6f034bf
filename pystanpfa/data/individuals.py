"""Several individuals for one taxon."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints, frozen

# A trait whose values repeat this often within taxa, and never differ, was copied down the rows.
_FEWEST_COPIES = 3


@dataclass(frozen=True, eq=False)
class Individuals:
    """What was measured on each individual, in the order of their taxa.

    Attributes:
        taxon: Each individual's position in `Data.taxa`.
        measured: Individuals by traits, as `Data.measured` is taxa by traits.
        varies: Which traits vary within taxa. The others, such as discrete ones, are the taxon's.
        lines: Each individual's line in its file, or its number in a DataFrame, from 1.
    """

    taxon: Ints
    measured: Floats
    varies: Bools
    lines: Ints

    def __post_init__(self) -> None:
        kinds = {"taxon": np.int64, "measured": np.float64, "varies": np.bool_, "lines": np.int64}
        for name, kind in kinds.items():
            object.__setattr__(self, name, frozen(getattr(self, name), kind))


def first_rows(taxon: Ints) -> Ints:
    """Where each taxon's individuals begin, and then the number of individuals."""
    return np.searchsorted(taxon, np.arange(taxon[-1] + 2))


def taxon_sums(values: Floats, taxon: Ints) -> Floats:
    """Over each taxon's individuals."""
    return np.add.reduceat(values, first_rows(taxon)[:-1], axis=0, dtype=np.float64)


def taxon_means(values: Floats, taxon: Ints) -> Floats:
    """Over each taxon's individuals that have a value. NaN where none has."""
    seen = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return taxon_sums(np.where(seen, values, 0.0), taxon) / taxon_sums(1.0 * seen, taxon)


def differ_within(values: Floats, taxon: Ints) -> Bools:
    """Taxa by columns: where a taxon's individuals have different values."""
    starts = first_rows(taxon)[:-1]
    return np.fmax.reduceat(values, starts, axis=0) > np.fmin.reduceat(values, starts, axis=0)


def are_copied(values: Floats, taxon: Ints) -> Bools:
    """Which columns hold one value for each taxon, repeated for its individuals."""
    repeats = np.maximum(taxon_sums(1.0 * ~np.isnan(values), taxon) - 1, 0).sum(axis=0)
    return (repeats >= _FEWEST_COPIES) & ~differ_within(values, taxon).any(axis=0)
