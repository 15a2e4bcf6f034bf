"""Priors, constraints and processes: frozen values that check themselves."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from .arrays import Bools, Floats
from .data import Data, labels_of
from .errors import InputError, listed, unknown_name

CONSTRAINTS = ("orthogonal", "triangular", "hybrid", "mask")
STIEFEL_MAPS = ("split", "polar", "householder")
TREE_MODES = ("pooled", "joint")
MAX_FACTORS = 50


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}. Give a finite number above 0.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")


@dataclass(frozen=True)
class Gamma:
    """The prior of each continuous trait's residual precision."""

    shape: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        check_positive("the precision's shape", self.shape)
        check_positive("the precision's rate", self.rate)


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
            labels = _mask_labels(self.mask)
            object.__setattr__(self, "mask", _labelled(_checked_mask(self.mask), labels))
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
        return tuple(self) == tuple(other) and self.labels == _mask_labels(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((tuple(self), self.labels))


def _labelled(rows: Any, labels: Sequence[str] | None) -> Any:
    if labels is None:
        return rows
    mask = _LabelledMask(rows)
    mask.labels = tuple(labels)
    return mask


def _mask_labels(mask: Any) -> tuple[str, ...] | None:
    return mask.labels if isinstance(mask, _LabelledMask) else labels_of(mask)


def _in_trait_order(mask: Any, data: Data) -> Bools:
    """The mask with its columns in the order of the data's traits, if it names them."""
    array, labels = np.array(mask), _mask_labels(mask)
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
    rows = _in_trait_order(prior.mask, data)[:n_factors].tolist()
    labels = None if _mask_labels(prior.mask) is None else data.trait_names
    return replace(prior, mask=_labelled(rows, labels))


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


@dataclass(frozen=True)
class BrownianMotion:
    """Factors drift at a constant rate."""

    name: ClassVar[str] = "bm"
    parameter: ClassVar[str] = ""


@dataclass(frozen=True, kw_only=True)
class OrnsteinUhlenbeck:
    """Factors are pulled back to an optimum.

    Attributes:
        per_factor: Whether each factor has a half-life of its own.
        median_half_life: The median of the half-life's log-normal prior, in tree heights.
        log_sd: That prior's sd on the log scale.
    """

    name: ClassVar[str] = "ou"
    parameter: ClassVar[str] = "half_life"
    per_factor: bool = False
    median_half_life: float = 1.0
    log_sd: float = 2.0

    def __post_init__(self) -> None:
        check_positive("the median half-life", self.median_half_life)
        check_positive("the half-life's log sd", self.log_sd)


@dataclass(frozen=True, kw_only=True)
class EarlyBurst:
    """The rate falls as exp(-decay * time), in tree heights. The decay's prior is exponential."""

    name: ClassVar[str] = "eb"
    parameter: ClassVar[str] = "decay"
    mean_decay: float = 3.0

    def __post_init__(self) -> None:
        check_positive("the mean decay", self.mean_decay)


@dataclass(frozen=True, kw_only=True)
class Pagel:
    """Pagel's lambda multiplies the covariance between tips. Its prior is Beta(a, b)."""

    name: ClassVar[str] = "lambda"
    parameter: ClassVar[str] = "pagel_lambda"
    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        check_positive("the beta prior's a", self.a)
        check_positive("the beta prior's b", self.b)


Prior = Independent | Shrinkage
Process = BrownianMotion | OrnsteinUhlenbeck | EarlyBurst | Pagel
PRIORS: dict[str, type[Prior]] = {"independent": Independent, "shrinkage": Shrinkage}
PROCESSES: dict[str, type[Process]] = {
    "bm": BrownianMotion,
    "ou": OrnsteinUhlenbeck,
    "eb": EarlyBurst,
    "lambda": Pagel,
}


@dataclass(frozen=True)
class Model:
    """Everything that, with the data, defines a posterior.

    Attributes:
        n_factors: The number of factors.
        prior: The prior of the loadings.
        process: How the factors evolve.
        precision_prior: The prior of the continuous traits' residual precisions.
        root_precision: The precision of each factor's normal prior at the root (kappa0).
        liability_precision: The fixed residual precision of discrete traits' liabilities.
        cutpoint_sd: The sd of each ordinal cut point's normal prior.
        trees: What a sample of trees means: "pooled" or "joint".
        rotation_invariant: False for a user's Stan program in which rotations matter.
    """

    n_factors: int
    prior: Prior = field(default_factory=Independent)
    process: Process = field(default_factory=BrownianMotion)
    precision_prior: Gamma = field(default_factory=Gamma)
    root_precision: float = 0.001
    liability_precision: float = 1.0
    cutpoint_sd: float = 3.0
    trees: str = "pooled"
    rotation_invariant: bool = True

    def __post_init__(self) -> None:
        check_count("the number of factors", self.n_factors)
        object.__setattr__(self, "n_factors", int(self.n_factors))
        if self.n_factors > MAX_FACTORS:
            raise InputError(
                f"{self.n_factors} factors are more than the limit of {MAX_FACTORS}. Ask for fewer."
            )
        for name, kinds in (("prior", PRIORS), ("process", PROCESSES)):
            given = getattr(self, name)
            if isinstance(given, str) and given in kinds:
                object.__setattr__(self, name, kinds[given]())
            elif not isinstance(given, tuple(kinds.values())):
                raise unknown_name(name, given, list(kinds))
        if not isinstance(self.precision_prior, Gamma):
            raise InputError(
                f"precision_prior is {self.precision_prior!r}. Give pystanpfa.Gamma(shape, rate)."
            )
        check_positive("the root's precision", self.root_precision)
        check_positive("the liability's precision", self.liability_precision)
        check_positive("the cut points' sd", self.cutpoint_sd)
        if self.trees not in TREE_MODES:
            raise unknown_name("way to use a sample of trees", self.trees, TREE_MODES)

    @property
    def per_factor_process(self) -> bool:
        """Whether factors evolve differently, so that rotating them changes the likelihood."""
        return isinstance(self.process, OrnsteinUhlenbeck) and self.process.per_factor

    def check(self, data: Data) -> None:
        """Refuse a model that does not suit these data."""
        if self.n_factors > data.n_traits:
            raise InputError(
                f"{self.n_factors} factors were asked for, but there are only {data.n_traits} "
                f"traits. Ask for at most {data.n_traits}."
            )
        self.free_loadings(data)
        if isinstance(self.prior, Shrinkage):
            self.prior.multipliers(self.n_factors, data)

    def free_loadings(self, data: Data) -> Bools:
        """Factors by traits: false where the constraint holds a loading at zero."""
        free = np.ones((self.n_factors, data.n_traits), dtype=bool)
        prior = self.prior
        if not isinstance(prior, Independent):
            return free
        if prior.constraint == "triangular":
            return np.triu(free)
        if prior.constraint == "hybrid":
            if prior.trait is not None and prior.trait not in data.trait_names:
                raise unknown_name("trait", prior.trait, data.trait_names)
            free[1:, 0 if prior.trait is None else data.trait_names.index(prior.trait)] = False
        if prior.constraint == "mask":
            mask = _in_trait_order(prior.mask, data)
            if mask.shape != free.shape:
                raise InputError(
                    f"the mask has {mask.shape[0]} rows and {mask.shape[1]} columns. It needs a "
                    f"row for each of {free.shape[0]} factors and a column for each of "
                    f"{free.shape[1]} traits."
                )
            return mask
        return free

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON values."""
        values: dict[str, Any] = _plain(self)
        if labels := _mask_labels(getattr(self.prior, "mask", None)):
            values["prior"]["mask_columns"] = list(labels)
        return values

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Model:
        """The model that `to_dict` described."""
        settings = dict(values)
        for name, kinds in (("prior", PRIORS), ("process", PROCESSES)):
            options = dict(settings[name])
            if "mask_columns" in options:
                options["mask"] = _labelled(options["mask"], options.pop("mask_columns"))
            settings[name] = kinds[options.pop("name")](**options)
        settings["precision_prior"] = Gamma(**settings["precision_prior"])
        return cls(**settings)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        named = {"name": value.name} if hasattr(value, "name") else {}
        return named | {item.name: _plain(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
