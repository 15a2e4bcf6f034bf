"""The loadings' priors and constraints: frozen values that check themselves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from ..arrays import Bools, Floats
from ..data import Data, labels_of
from ..errors import InputError, listed, unknown_name
from .validation import check_positive

CONSTRAINTS = ("orthogonal", "triangular", "hybrid", "mask")
STIEFEL_MAPS = ("split", "polar", "householder")


@dataclass(frozen=True)
class Independent:
    """Independent normal loadings.

    Attributes:
        constraint: "orthogonal", "triangular", "hybrid" or "mask".
        sd: The prior sd of each free loading.
        trait: Under "hybrid", the trait that loads on factor 1 alone. By default the first.
        mask: Factors by traits; true or 1 where a loading is free, false or 0 where it is zero.
            Giving one sets the constraint. A DataFrame's columns are matched to the traits by
            name, in any order; columns without names are in the order of the data.
    """

    name: ClassVar[str] = "independent"
    constraint: str = "orthogonal"
    sd: float = field(default=1.0, kw_only=True)
    trait: str | None = field(default=None, kw_only=True)
    mask: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.constraint, str) or self.constraint not in CONSTRAINTS:
            raise unknown_name("constraint", self.constraint, CONSTRAINTS)
        check_positive("the loadings' sd", self.sd)
        if self.mask is not None:
            if self.constraint not in ("orthogonal", "mask"):
                raise InputError(
                    f'a mask and the "{self.constraint}" constraint both say which loadings '
                    "are zero. Give one of them."
                )
            object.__setattr__(self, "constraint", "mask")
            labels = mask_labels(self.mask)
            object.__setattr__(self, "mask", labelled(_checked_mask(self.mask), labels))
        elif self.constraint == "mask":
            raise InputError(
                'the "mask" constraint has no mask. Give a table of factors by traits, '
                "1 where a loading is free and 0 where it is zero (mask=, or --mask FILE)."
            )
        if self.trait is not None and self.constraint != "hybrid":
            raise InputError(
                f'the trait "{self.trait}" is named to load on factor 1 alone, which only the '
                '"hybrid" constraint does. Choose that constraint, or leave the trait out.'
            )


class _LabelledMask(tuple[tuple[bool, ...], ...]):
    """A mask's rows, which carry their columns' names through copies of the prior."""

    labels: tuple[str, ...] | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, tuple):
            return False
        return tuple(self) == tuple(other) and self.labels == mask_labels(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((tuple(self), self.labels))


def labelled(rows: Any, labels: Sequence[str] | None) -> Any:
    if labels is None:
        return rows
    mask = _LabelledMask(rows)
    mask.labels = tuple(labels)
    return mask


def mask_labels(mask: Any) -> tuple[str, ...] | None:
    return mask.labels if isinstance(mask, _LabelledMask) else labels_of(mask)


def in_trait_order(mask: Any, data: Data) -> Bools:
    """The mask with its columns in the order of the data's traits, if it names them."""
    array, labels = np.array(mask), mask_labels(mask)
    if labels is None:
        return array
    counts, traits = Counter(labels), set(data.trait_names)
    faults = {
        "not among the traits": [name for name in counts if name not in traits],
        "missing": [name for name in data.trait_names if name not in counts],
        "repeated": [name for name, count in counts.items() if count > 1],
    }
    if found := [f"{fault}: {listed(names)}" for fault, names in faults.items() if names]:
        raise InputError(
            f"the mask's columns do not match the traits ({'; '.join(found)}). Name each trait "
            "once, in any order."
        )
    column = {name: j for j, name in enumerate(labels)}
    return np.ascontiguousarray(array[:, [column[name] for name in data.trait_names]])


def with_first_rows(prior: Independent, n_factors: int, data: Data) -> Independent:
    """The prior with the first rows of its mask, and the columns in the order of the traits."""
    rows = in_trait_order(prior.mask, data)[:n_factors].tolist()
    labels = None if mask_labels(prior.mask) is None else data.trait_names
    return replace(prior, mask=labelled(rows, labels))


def _checked_mask(mask: Any) -> tuple[tuple[bool, ...], ...]:
    try:
        array = np.array(mask, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or not np.isin(array, (0, 1)).all():
        raise InputError("the mask must be a table of 0 and 1, a row a factor, a column a trait.")
    for k in np.flatnonzero(~array.any(axis=1)):
        raise InputError(f"row {k + 1} of the mask frees no loading. Free one, or drop the row.")
    for pattern, count in zip(*np.unique(array, axis=0, return_counts=True), strict=True):
        if count > pattern.sum():
            raise InputError(
                f"{count} rows of the mask free the same loadings, but only {pattern.sum():.0f} "
                "each, so one of those factors can add nothing. Free more, or drop a row."
            )
    return tuple(tuple(row) for row in array.astype(bool).tolist())


@dataclass(frozen=True)
class Shrinkage:
    """Orthogonal loadings whose scales shrink from one factor to the next.

    Attributes:
        strength: The gamma shape of each multiplier after the first. Larger shrinks harder.
        spacing: Each scale stays below this share of the one before. None turns ordering off.
        shapes: The multipliers' gamma shapes, in place of `strength`: one a factor, or one fewer
            to leave the first multiplier fixed at 1 / (the sum of the traits' variances).
        rates: Their rates; 1 by default.
        stiefel: How NUTS reaches the orthonormal rows. It changes the speed, not the posterior.
    """

    name: ClassVar[str] = "shrinkage"
    strength: float = 10.0
    spacing: float | None = 0.9
    shapes: Sequence[float] | None = field(default=None, kw_only=True)
    rates: Sequence[float] | None = field(default=None, kw_only=True)
    stiefel: str = field(default="split", kw_only=True)
    constraint: str = field(default="orthogonal", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_positive("the shrinkage strength", self.strength)
        if self.spacing is not None and not (
            isinstance(self.spacing, Real) and 0 < self.spacing <= 1
        ):
            raise InputError(
                f"the spacing is {self.spacing!r}, outside (0, 1]. It is the largest ratio of a "
                "scale to the one before: give a value such as 0.9, or turn ordering off "
                "(spacing=None, or --no-ordering)."
            )
        if self.constraint != "orthogonal":
            raise InputError(
                f'the shrinkage prior keeps the loadings orthogonal, so the "{self.constraint}" '
                "constraint cannot also set some to zero. Drop the constraint, or use the "
                "independent prior."
            )
        if self.stiefel not in STIEFEL_MAPS:
            raise unknown_name("Stiefel map", self.stiefel, STIEFEL_MAPS)
        for name in ("shapes", "rates"):
            if (given := getattr(self, name)) is not None:
                values = np.atleast_1d(given).tolist()
                for value in values:
                    check_positive(f"one of the shrinkage {name}", value)
                object.__setattr__(self, name, tuple(map(float, values)))

    def multipliers(self, n_factors: int, data: Data) -> Multipliers:
        """The prior of the multipliers, whose running product is each scale's precision."""
        sizes = {len(given) for given in (self.shapes, self.rates) if given is not None}
        if len(sizes) > 1 or not sizes <= {n_factors - 1, n_factors}:
            raise InputError(
                f"{n_factors} factors need {n_factors} shrinkage shapes and as many rates, or "
                f"{n_factors - 1} of each to leave the first multiplier fixed; "
                f"{' and '.join(map(str, sorted(sizes)))} were given."
            )
        n_free = sizes.pop() if sizes else n_factors - 1
        shapes = np.array(self.shapes or [self.strength] * n_free, dtype=np.float64)
        rates = np.array(self.rates or [1.0] * n_free, dtype=np.float64)
        if n_free == n_factors:
            return Multipliers(None, shapes, rates)
        measured = ~data.discrete & data.observed.any(axis=0)
        variance = np.nanvar(data.values[:, measured], axis=0).sum() + (~measured).sum()
        return Multipliers(1 / float(variance or 1), shapes, rates)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The first multiplier's fixed value, or None, and the gamma priors of the free ones."""

    first: float | None
    shapes: Floats
    rates: Floats

    @property
    def means(self) -> Floats:
        """The prior mean of every multiplier, the first included."""
        fixed = [] if self.first is None else [self.first]
        return np.concatenate([fixed, self.shapes / self.rates])


Prior = Independent | Shrinkage
PRIORS: dict[str, type[Prior]] = {"independent": Independent, "shrinkage": Shrinkage}
