"""The loadings' priors and constraints: frozen values that check themselves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from ....base.arrays import Bools, Floats
from ....base.prose import counted, joined
from ....data import Data, labels_of
from ....errors import InputError, listed, unknown_name
from ...parameters import Parameter, factor_axis
from ...stan_parts import StanParts
from ...validation import check_positive

CONSTRAINTS = ("orthogonal", "triangular", "hybrid", "mask")
STIEFEL_MAPS = ("split", "polar", "householder")


class _NotGiven(float):
    """A default that can be told from the same number given on purpose."""


class LoadingsPrior:
    """What samplers and selections ask of a prior. These answers suit one that restricts nothing.

    Attributes:
        shrinks: Whether the prior orders the factors by scale, and lets surplus ones fade.
    """

    name: ClassVar[str]
    shrinks: ClassVar[bool] = False
    mask: Any = None
    spacing: float | None = None

    @property
    def loadings_precision(self) -> float:
        """The fixed precision of each free loading, or 0 if the prior has none."""
        return 0.0

    @property
    def is_learned(self) -> bool:
        """Whether the mixed model learns the loadings' scales, under the priors in `Mixed`."""
        return False

    def under(self, mixed: bool) -> Self:
        """This prior with the defaults of the mixed model, or of the paper's."""
        return self

    def learned(self) -> Self:
        """This prior, with any fixed scale left for the mixed model to learn."""
        return self

    @property
    def largest_ratio(self) -> float:
        """The most that a factor's scale can be, as a share of the one before."""
        return self.spacing or 1.0

    @property
    def strength_in_use(self) -> float | None:
        """The shrinkage strength, if that is what sets the prior."""
        return None

    def free_loadings(self, n_factors: int, data: Data) -> Bools:
        """Factors by traits: false where the constraint holds a loading at zero."""
        return np.ones((n_factors, data.n_traits), dtype=bool)

    def n_rotating(self, n_factors: int) -> int:
        """How many of the last factors the prior leaves free to rotate."""
        return 0

    def parameters(self, n_factors: int, data: Data) -> Iterator[Parameter]:
        """The loadings, and the length of each factor's."""
        factors = factor_axis(n_factors)
        free = self.free_loadings(n_factors, data)
        phrase = 'the loading of "{trait}" on factor {factor}'
        yield Parameter(
            "loadings",
            factors | {"trait": data.trait_names},
            phrase,
            free,
            follows_factors="rotated",
        )
        yield Parameter("scale", factors, "the scale of factor {factor}", kind="derived")

    def hyperparameters(self, n_factors: int, data: Data) -> Iterator[Parameter]:
        """The prior's own parameters that are stored."""
        if (prior := self.multipliers(n_factors, data)) and (n_free := len(prior.shapes)):
            axes = {"multiplier_factor": range(n_factors - n_free + 1, n_factors + 1)}
            phrase = "the multiplier of factor {multiplier_factor}"
            yield Parameter("multipliers", axes, phrase, optional=True)

    def multipliers(self, n_factors: int, data: Data) -> Multipliers | None:
        """The prior of the multipliers that give the scales' precisions, if there are any."""
        return None

    def for_factors(self, n_factors: int, data: Data) -> Self:
        """This prior, for a model with fewer factors than it may have been written for."""
        return self

    def with_strength(self, strength: float | None) -> Self:
        """This prior at another shrinkage strength, if it has one."""
        return self

    def stan_parts(self) -> StanParts:
        """The Stan code that makes `loadings`, and gives them this prior."""
        raise NotImplementedError

    def stan_data(self, n_factors: int, data: Data) -> dict[str, Any]:
        """The settings of this prior, as that code reads them."""
        raise NotImplementedError

    def stan_directions(self) -> tuple[str, ...]:
        """The two lines of that code that make uniform orthonormal factors, if it has them.

        A third line does the work of both, as programs from version 0.1.0 have it.
        """
        return ()

    def describe(self, n_factors: int, data: Data) -> str:
        """The sentence on this prior in a methods paragraph."""
        raise NotImplementedError

    def further_apart(self) -> Shrinkage:
        """The prior to suggest when the factors' labels switch."""
        return Shrinkage()


@dataclass(frozen=True)
class Independent(LoadingsPrior):
    """Independent normal loadings.

    Attributes:
        constraint: "orthogonal", "triangular", "hybrid" or "mask".
        sd: The prior sd of each free loading. If it is not given, it is 1 under the paper's
            model, and the mixed model learns it; a mixed fit's prior then has None here.
        trait: Under "hybrid", the trait that loads on factor 1 alone. By default the first.
        mask: Factors by traits; true or 1 where a loading is free, false or 0 where it is zero.
            Giving one sets the constraint. A DataFrame's columns are matched to the traits by
            name, in any order; columns without names are in the order of the data.
    """

    name: ClassVar[str] = "independent"
    constraint: str = "orthogonal"
    sd: float | None = field(default=_NotGiven(1.0), kw_only=True)
    trait: str | None = field(default=None, kw_only=True)
    mask: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.constraint, str) or self.constraint not in CONSTRAINTS:
            raise unknown_name("constraint", self.constraint, CONSTRAINTS)
        if self.sd is not None:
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

    @property
    def loadings_precision(self) -> float:
        return 0.0 if self.sd is None else self.sd**-2.0

    @property
    def is_learned(self) -> bool:
        return self.sd is None

    def under(self, mixed: bool) -> Self:
        if self.sd is None or isinstance(self.sd, _NotGiven):
            return replace(self, sd=None if mixed else Independent.sd)
        return self

    def learned(self) -> Self:
        return replace(self, sd=None)

    def n_rotating(self, n_factors: int) -> int:
        return {"orthogonal": n_factors, "hybrid": n_factors - 1}.get(self.constraint, 0)

    def for_factors(self, n_factors: int, data: Data) -> Self:
        """With the first rows of any mask, and its columns in the order of the traits."""
        if self.mask is None:
            return self
        rows = in_trait_order(self.mask, data)[:n_factors].tolist()
        labels = None if mask_labels(self.mask) is None else data.trait_names
        return replace(self, mask=labelled(rows, labels))

    def free_loadings(self, n_factors: int, data: Data) -> Bools:
        free = super().free_loadings(n_factors, data)
        if self.constraint == "triangular":
            return np.triu(free)
        if self.constraint == "hybrid":
            if self.trait is not None and self.trait not in data.trait_names:
                raise unknown_name("trait", self.trait, data.trait_names)
            free[1:, 0 if self.trait is None else data.trait_names.index(self.trait)] = False
        if self.constraint == "mask":
            mask = in_trait_order(self.mask, data)
            if mask.shape != free.shape:
                raise InputError(
                    f"the mask has {mask.shape[0]} rows and {mask.shape[1]} columns. It needs a "
                    f"row for each of {free.shape[0]} factors and a column for each of "
                    f"{free.shape[1]} traits."
                )
            return mask
        return free

    def stan_parts(self) -> StanParts:
        given = StanParts(
            title="// Phylogenetic factor analysis with independent normal loadings.",
            data="#include pfa/blocks/independent_data.stan",
            parameters="vector[n_coordinates] coordinates;",
            transformed="matrix[K, P] loadings\n  = pfa_loadings("
            "coordinates, K, P, free_cells, n_strong, basis_left, basis_right);",
            model="to_vector(loadings)[free_cells] ~ normal(0, loadings_sd);",
            jacobian="target += pfa_loadings_log_det("
            "coordinates, free_cells, n_strong, basis_left);",
        )
        if not self.is_learned:
            return given
        return StanParts(
            title="// Phylogenetic factor analysis with normal loadings whose scales are learned.",
            data="#include pfa/blocks/learned_data.stan",
            parameters=f"{given.parameters}\nvector<lower=0>[n_row_sds] row_sd;",
            transformed=f"{given.transformed}\n"
            "loadings = pfa_scaled_loadings(loadings, row_sd, trait_unit, resolution);",
            jacobian=f"{given.jacobian}\n"
            "target += pfa_scaled_loadings_log_det(row_sd, is_free, resolution);",
            model="loadings ~ pfa_learned(row_sd, wishart_scale, is_free, trait_unit);\n"
            "row_sd ~ student_t(degrees, 0, row_scale);",
        )

    def stan_data(self, n_factors: int, data: Data) -> dict[str, Any]:
        if not self.is_learned:
            return {"loadings_sd": self.sd}
        return {
            "n_row_sds": n_factors - self.n_rotating(n_factors),
            "is_free": self.free_loadings(n_factors, data).astype(np.int64),
        }

    def describe(self, n_factors: int, data: Data) -> str:
        free = self.free_loadings(n_factors, data)
        normal = "normal priors whose scales were learned from the data"
        if self.sd is not None:
            variance = "1" if self.sd == 1 else f"{self.sd:g}²"
            normal = f"independent Normal(0, {variance}) priors"
        if free.all():
            return f"Loadings had {normal}."
        if self.constraint == "hybrid":
            trait = self.trait or data.trait_names[0]
            return (
                f"The trait {trait} loaded on factor 1 alone, and the other loadings had {normal}."
            )
        if self.constraint == "triangular":
            zeros = "Factor k had no loading on the first k - 1 traits, in the table's order"
        else:
            zeros = (
                f"{counted(int((~free).sum()), 'chosen loading')} of {free.size:,} were fixed at 0"
            )
        return f"{zeros}, and the other loadings had {normal}."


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
    array = np.array(mask)
    labels = mask_labels(mask)
    if labels is None:
        return array
    counts = Counter(labels)
    traits = set(data.trait_names)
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


def _checked_mask(mask: Any) -> tuple[tuple[bool, ...], ...]:
    try:
        array = np.array(mask, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or not np.isin(array, (0, 1)).all():
        raise InputError("the mask must be a table of 0 and 1, a row a factor, a column a trait.")
    for k, is_free in enumerate(array, 1):
        if not is_free.any():
            raise InputError(f"row {k} of the mask frees no loading. Free one, or drop the row.")
    for pattern, count in zip(*np.unique(array, axis=0, return_counts=True), strict=True):
        if count > pattern.sum():
            raise InputError(
                f"{count} rows of the mask free the same loadings, but only {pattern.sum():.0f} "
                "each, so one of those factors can add nothing. Free more, or drop a row."
            )
    return tuple(tuple(row) for row in array.astype(bool).tolist())


@dataclass(frozen=True)
class Shrinkage(LoadingsPrior):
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
    shrinks: ClassVar[bool] = True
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

    @property
    def strength_in_use(self) -> float | None:
        return self.strength if self.shapes is None else None

    def with_strength(self, strength: float | None) -> Self:
        return self if strength is None else replace(self, strength=strength)

    def further_apart(self) -> Shrinkage:
        ratio = self.largest_ratio
        return replace(self, spacing=0.9 if ratio == 1 else float(f"{0.8 * ratio:.2g}"))

    def stan_parts(self) -> StanParts:
        directions, their_density, _ = self.stan_directions()
        return StanParts(
            title="// Phylogenetic factor analysis with the orthogonal shrinkage prior: "
            "loadings = diag(sigma) * V.",
            data="#include pfa/blocks/shrinkage_data.stan",
            parameters="matrix[K, P] directions;\n"
            "vector[K] scale_coordinates;\n"
            "vector<lower=0>[n_multipliers] multipliers;",
            transformed="vector[K] sigma = pfa_scales(scale_coordinates, spacing);\n"
            "matrix[K, P] loadings;\n"
            "{\n"
            f"  {directions}\n"
            "  loadings = rep_matrix(sigma, P) .* pfa_from_basis(V, basis_left, basis_right);\n"
            "}",
            model="sigma ~ normal(0, pfa_shrinkage_sd(append_row(fixed_multipliers, multipliers)));"
            "\nmultipliers ~ gamma(multiplier_shape, multiplier_rate);",
            jacobian="target += pfa_scales_log_det(scale_coordinates, spacing);\n" + their_density,
        )

    def stan_data(self, n_factors: int, data: Data) -> dict[str, Any]:
        multipliers = self.multipliers(n_factors, data)
        return {
            "spacing": self.spacing or 0.0,
            "n_multipliers": len(multipliers.shapes),
            "fixed_multipliers": [] if multipliers.first is None else [multipliers.first],
            "multiplier_shape": multipliers.shapes,
            "multiplier_rate": multipliers.rates,
        }

    def stan_directions(self) -> tuple[str, ...]:
        arguments = "directions, n_strong" if self.stiefel == "split" else "directions"
        return (
            f"matrix[K, P] V = pfa_{self.stiefel}({arguments});",
            f"target += pfa_{self.stiefel}_log_density({arguments}, stiffness);",
            f"matrix[K, P] V = pfa_stiefel_{self.stiefel}_lp({arguments}, stiffness);",
        )

    def describe(self, n_factors: int, data: Data) -> str:
        strength = f"shrinkage strength {self.strength:.4g}"
        if self.shapes or self.rates:
            multipliers = self.multipliers(n_factors, data)
            shapes, rates = (
                [f"{x:g}" for x in xs] for xs in (multipliers.shapes, multipliers.rates)
            )
            strength = f"gamma shapes {joined(shapes)}, and rates {joined(rates)}"
        order = "the scales were not constrained to be in order"
        if self.spacing is not None:
            order = f"each scale was kept below {self.spacing:g} times the one before"
        return (
            "Loadings had the orthogonal shrinkage prior: orthonormal rows, uniform on the Stiefel "
            f"manifold, times scales with a multiplicative gamma prior ({strength}); {order}."
        )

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
