"""Traits matched to a tree, ready to fit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Bools, Floats, Ints, frozen
from ..base.codec import fields_to_json
from ..errors import InputError, listed
from .covariates import Covariates, Design
from .individuals import Individuals, are_copied, taxon_means, taxon_sums
from .sequences import Sequences
from .traits import Trait, after_logs, standardized
from .tree import Tree

if TYPE_CHECKING:
    import pandas as pd

ROW_PARTS = ("individuals", "covariates", "errors")


@dataclass(frozen=True, eq=False)
class Data:
    """Checked, immutable input for a fit. `load` makes it.

    Attributes:
        measured: Taxa by traits in the user's units; the level's position for a discrete trait;
            NaN where missing. Row i belongs to tip i of every tree. With individuals it holds
            their means, taken after any log.
        traits: The description of each column.
        trees: The trees pruned to the taxa kept, in the file's own units.
        source_trees: The same trees before pruning.
        standardize: How the continuous traits were standardised.
        notes: What was dropped, assumed or matched loosely.
        annotations: Columns that are not traits, as text, with one value per taxon.
        source: The files and options that `load` was given, as JSON values.
        individuals: Set if a taxon may have several. Otherwise each taxon counts as one individual.
        covariates: The predictors, with a value for each individual.
        errors: Individuals by traits: the known standard errors, after any log.
        sequences: The taxa's aligned DNA, if the tree is to be inferred. `tree` is then where the
            chains start and, in a fit's data, the summary of the trees that follow it.

    Examples:
        The examples of the methods use these data.

        >>> import numpy as np
        >>> import pystanpfa as pfa
        >>> data = pfa.simulate(4, 3, seed=1).data
        >>> specimens = pfa.simulate(10, 3, covariates=2, individuals=3, seed=1).data
    """

    measured: Floats
    traits: tuple[Trait, ...]
    trees: tuple[Tree, ...]
    source_trees: tuple[Tree, ...]
    standardize: str = "each"
    notes: tuple[str, ...] = ()
    annotations: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    source: Mapping[str, Any] = field(default_factory=dict)
    individuals: Individuals | None = None
    covariates: Covariates | None = None
    errors: Floats | None = None
    sequences: Sequences | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "measured", frozen(self.measured, np.float64))
        if self.errors is not None:
            object.__setattr__(self, "errors", frozen(self.errors, np.float64))

    def to_dict(self) -> dict[str, Any]:
        """JSON values. The parts that the first format lacks are left out if they are unset.

        Examples:
            >>> [trait["name"] for trait in data.to_dict()["traits"]]
            ['trait_1', 'trait_2', 'trait_3']
        """
        unset = [x for x in (*ROW_PARTS, "sequences") if getattr(self, x) is None]
        return fields_to_json(self, without=unset)

    @classmethod
    def from_arrays(
        cls,
        measured: Floats,
        trees: Tree | Sequence[Tree],
        traits: Sequence[Trait] | None = None,
        standardize: str = "each",
        **others: Any,
    ) -> Data:
        """Standardise values whose rows are already in the order of the trees' tips.

        Examples:
            >>> made = pfa.Data.from_arrays(np.array([[1.0], [1.0], [5.0], [5.0]]), data.tree)
            >>> made.values[:, 0].tolist()
            [-1.0, -1.0, 1.0, 1.0]
        """
        all_trees = (trees,) if isinstance(trees, Tree) else tuple(trees)
        if traits is None:
            traits = [Trait(f"trait_{j + 1}") for j in range(measured.shape[1])]
        others.setdefault("source_trees", all_trees)
        scaled = standardized(traits, after_logs(measured, traits), standardize)
        return cls(measured, scaled, all_trees, standardize=standardize, **others)

    @classmethod
    def from_rows(
        cls,
        measured: Floats,
        taxon: Ints,
        trees: Tree | Sequence[Tree],
        traits: Sequence[Trait] | None = None,
        standardize: str = "each",
        lines: Sequence[int] | None = None,
        **others: Any,
    ) -> Data:
        """`from_arrays` for individuals. `taxon` has each one's tip, and never decreases.

        Examples:
            >>> values = np.array([[1.0], [3.0], [4.0], [5.0], [6.0]])
            >>> tips = np.array([0, 0, 1, 2, 3])
            >>> pfa.Data.from_rows(values, tips, data.tree).table["trait_1"].tolist()
            [2.0, 4.0, 5.0, 6.0]
        """
        unaveraged = cls.from_arrays(measured, trees, traits, standardize, **others)
        varies = ~unaveraged.discrete & ~are_copied(measured, taxon)
        numbers = np.arange(1, len(taxon) + 1) if lines is None else np.array(lines)
        means = taxon_means(after_logs(measured, unaveraged.traits), taxon)
        logged = np.array([trait.log for trait in unaveraged.traits])
        means[:, logged] = np.exp(means[:, logged])
        individuals = Individuals(taxon, measured, varies, numbers)
        return replace(unaveraged, measured=means, individuals=individuals)

    def averaged(self) -> Data:
        """The same data with the means of each taxon's individuals, taken after any log.

        Examples:
            >>> len(specimens.row_values), len(specimens.averaged().row_values)
            (30, 10)
        """
        if not self.individuals:
            return self
        taxon = self.row_taxon
        covariates = self.covariates
        errors = None
        if covariates:
            logged = np.array([variable.log for variable in covariates.variables])
            means = taxon_means(after_logs(covariates.measured, covariates.variables), taxon)
            means[:, logged] = np.exp(means[:, logged])
            covariates = replace(covariates, measured=means)
        if self.errors is not None:
            seen = ~np.isnan(self.row_values)
            counts = np.maximum(taxon_sums(1.0 * seen, taxon), 1)
            # Copies of one value are no more exact than it is.
            shrinking = np.where(self.individuals.varies, counts, 1)
            errors = np.sqrt(taxon_sums(seen * self.errors**2, taxon) / counts / shrinking)
        traits = standardized(self.traits, after_logs(self.measured, self.traits), self.standardize)
        return replace(self, traits=traits, individuals=None, covariates=covariates, errors=errors)

    @cached_property
    def values(self) -> Floats:
        """What the model sees: `measured`, logged and standardised."""
        return self._modelled(self.measured)

    @cached_property
    def row_values(self) -> Floats:
        """`values` for each individual or, if there are none, for each taxon."""
        return self._modelled(self.individuals.measured) if self.individuals else self.values

    @cached_property
    def row_taxon(self) -> Ints:
        """Each individual's position in `taxa`."""
        return self.individuals.taxon if self.individuals else np.arange(self.n_taxa)

    @cached_property
    def row_error_variance(self) -> Floats:
        """The variance of the known error of each of `row_values`, or 0."""
        if self.errors is None:
            return np.broadcast_to(0.0, self.row_values.shape)
        variance = (self.errors / [trait.scale for trait in self.traits]) ** 2
        return frozen(np.where(np.isnan(self.row_values), 0.0, variance), np.float64)

    @cached_property
    def error_variance(self) -> Floats:
        """The same for `values`. It is 0 for the traits that vary among individuals."""
        if not self.individuals:
            return self.row_error_variance
        where_seen = np.where(np.isnan(self.row_values), np.nan, self.row_error_variance)
        means = taxon_means(where_seen, self.row_taxon)
        return frozen(np.nan_to_num(means) * ~self.individuals.varies, np.float64)

    @cached_property
    def design(self) -> Design:
        """The covariates as the model sees them. It has no columns if there are none."""
        none = Covariates((), (), np.empty((len(self.row_taxon), 0)))
        return (self.covariates or none).design(self.row_taxon)

    @property
    def mixed_parts(self) -> list[str]:
        """What these data have that only the mixed model can use, in words."""
        words = {"errors": "known errors"}
        return [words.get(name, name) for name in ROW_PARTS if getattr(self, name) is not None]

    def _modelled(self, measured: Floats) -> Floats:
        center, scale = np.array([(trait.center, trait.scale) for trait in self.traits]).T
        return frozen((after_logs(measured, self.traits) - center) / scale, np.float64)

    @property
    def table(self) -> pd.DataFrame:
        """The traits as read, in the user's units, one row per taxon kept. A copy."""
        import pandas as pd

        index = pd.Index(self.taxa, name="taxon")
        table = pd.DataFrame(self.measured.copy(), index=index, columns=list(self.trait_names))
        for trait in self.traits:
            if trait.levels:
                levels: Sequence[Any] = trait.numeric_levels() or trait.levels
                table[trait.name] = table[trait.name].map(dict(enumerate(levels)))
        return table

    @property
    def tree(self) -> Tree:
        """The only tree or, in a sample of trees, the one that figures show: the first."""
        return self.trees[0]

    @property
    def taxa(self) -> tuple[str, ...]:
        return self.tree.tip_names

    @cached_property
    def trait_names(self) -> tuple[str, ...]:
        return tuple(trait.name for trait in self.traits)

    @property
    def n_taxa(self) -> int:
        return self.measured.shape[0]

    @property
    def n_traits(self) -> int:
        return self.measured.shape[1]

    @cached_property
    def observed(self) -> Bools:
        """Which cells have a value."""
        return frozen(~np.isnan(self.measured), np.bool_)

    @cached_property
    def discrete(self) -> Bools:
        """Which traits are binary or ordinal."""
        return frozen([trait.kind != "continuous" for trait in self.traits], np.bool_)

    @cached_property
    def liability_cells(self) -> Bools:
        """The observed discrete cells. Vectors of liabilities list them taxon by taxon."""
        return frozen(self.observed & self.discrete, np.bool_)

    @cached_property
    def cutpoint_slices(self) -> dict[int, slice]:
        """Where each trait's cut points lie in the flat vector of all of them.

        An ordinal trait has one between each two levels. A category's level has one, its threshold.
        """
        slices = {}
        start = 0
        for j, trait in enumerate(self.traits):
            if trait.has_cutpoints:
                stop = start + len(trait.levels) - 1
                slices[j] = slice(start, stop)
                start = stop
        return slices

    @property
    def n_cutpoints(self) -> int:
        return sum(where.stop - where.start for where in self.cutpoint_slices.values())

    @cached_property
    def categories(self) -> dict[str, tuple[int, ...]]:
        """For each categorical column, the positions of the traits that stand for its levels."""
        found: dict[str, tuple[int, ...]] = {}
        for j, trait in enumerate(self.traits):
            if trait.category is not None:
                found[trait.category] = (*found.get(trait.category, ()), j)
        return found

    @property
    def has_plain_levels(self) -> bool:
        """Whether categorical columns were expanded to binary traits that know nothing of them."""
        return bool(self.source.get("categorical")) and not self.categories

    def with_plain_levels(self) -> Data:
        """The same data as `load(..., plain_levels=True)` reads them.

        Examples:
            >>> table = data.table.assign(diet=["fruit", "insects", "seeds", "fruit"])
            >>> pfa.load(table, data.tree, categorical="diet").with_plain_levels().has_plain_levels
            True
        """
        return replace(self, traits=tuple(replace(x, category=None) for x in self.traits))

    def in_trait_order(self, name: str, given: Any) -> Any:
        """Reorder a DataFrame or Series that is labelled by trait. Return anything else as is.

        Examples:
            >>> import pandas as pd
            >>> given = pd.Series({"trait_3": 30, "trait_1": 10, "trait_2": 20})
            >>> data.in_trait_order("precision", given).tolist()
            [10, 20, 30]
        """
        labels = labels_of(given)
        if labels is None:
            return given
        if sorted(labels) != sorted(self.trait_names):
            raise InputError(
                f"{name} is labelled {listed(labels)}, but the traits are "
                f"{listed(self.trait_names)}. Label it with their names, or pass a plain array."
            )
        return given[list(self.trait_names)]

    def hide(self, cells: Bools) -> Data:
        """The same data, standardised as before, with these cells missing.

        Examples:
            >>> cells = np.zeros((data.n_taxa, data.n_traits), dtype=bool)
            >>> cells[0, 1] = True
            >>> data.hide(cells).observed[0].tolist()
            [True, False, True]
        """
        individuals = self.individuals
        if individuals:
            left = np.where(cells[individuals.taxon], np.nan, individuals.measured)
            individuals = replace(individuals, measured=left)
        measured = np.where(cells, np.nan, self.measured)
        return replace(self, measured=measured, individuals=individuals)

    def covariates_named(self, given: str | Iterable[str] | None) -> tuple[str, ...] | None:
        """The covariates and interactions that a user's names stand for. "none" stands for none.

        Examples:
            >>> specimens.covariates_named("covariate_2"), specimens.covariates_named("none")
            (('covariate_2',), ())
        """
        if given is None:
            return None
        names = [given] if isinstance(given, str) else [str(name) for name in given]
        if names in ([], ["none"]) and not (self.covariates and "none" in self.covariates.terms):
            return ()
        if not self.covariates:
            raise InputError(
                f"these data have no covariates, so {listed(names)} cannot be used. Load them "
                "with covariates=."
            )
        return self.covariates.matching(names)

    def with_covariates(self, names: Sequence[str] | None) -> Data:
        """The same data with only these covariates and interactions. None keeps them all.

        Examples:
            >>> list(specimens.with_covariates(["covariate_2"]).covariates.terms)
            ['covariate_2']
        """
        if names is None or not self.covariates:
            return self
        return replace(self, covariates=self.covariates.only(names))

    def with_tree(self, index: int) -> Data:
        """The same data on one tree of the sample.

        Examples:
            >>> sample = pfa.load(data.table, [data.tree, pfa.simulate(4, seed=2).data.tree])
            >>> len(sample.trees), len(sample.with_tree(1).trees)
            (2, 1)
        """
        return replace(self, trees=(self.trees[index],), source_trees=(self.source_trees[index],))

    def on_fixed_tree(self, tree: Tree | None = None) -> Data:
        """The same traits without the sequences, on this tree or else on the first.

        Examples:
            >>> sample = pfa.load(data.table, [data.tree, pfa.simulate(4, seed=2).data.tree])
            >>> sample.on_fixed_tree().trees == (sample.tree,)
            True
        """
        trees = (tree or self.tree,)
        return replace(self, trees=trees, source_trees=trees, sequences=None)

    def __repr__(self) -> str:
        missing = 1 - self.observed.mean()
        text = f"{self.n_taxa:,} taxa, {self.n_traits:,} traits, {missing:.0%} missing"
        if self.individuals:
            text += f", {len(self.row_taxon):,} individuals"
        if self.covariates:
            text += f", covariates {listed(self.covariates.terms)}"
        if self.errors is not None:
            text += ", known errors"
        if self.sequences:
            text += f", sequences of {self.sequences.n_sites:,} sites"
        elif len(self.trees) > 1:
            text += f", {len(self.trees):,} trees"
        if self.notes:
            text += "; see .notes"
        return f"<Data: {text}>"


def labels_of(given: Any) -> tuple[str, ...] | None:
    """The names along the last axis of a DataFrame or Series, if they are text."""
    axes = getattr(given, "axes", None)
    return tuple(axes[-1]) if axes and all(isinstance(name, str) for name in axes[-1]) else None
