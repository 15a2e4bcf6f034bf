"""Columns that predict the traits, and the design matrix that they make."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ..base.arrays import Bools, Floats, Ints, frozen
from ..errors import InputError, listed, unknown_name
from .individuals import taxon_means

WITHIN = " (within taxa)"
# A column is taken to follow from others if they leave less than this share of its sd.
_COLLINEAR = 1e-6
_NEARLY_COLLINEAR = 0.1


@dataclass(frozen=True)
class Variable:
    """A column of numbers, or of text with these `levels`, of which the first is the reference."""

    name: str
    log: bool = False
    levels: tuple[str, ...] = ()


class _Column(NamedTuple):
    name: str
    scale: float
    values: Floats


@dataclass(frozen=True, eq=False)
class Design:
    """The covariates as the model sees them: one column for each coefficient.

    Attributes:
        terms: The covariate or interaction that each column belongs to.
        scales: How many of the user's units one unit of each column is.
        varies: Which columns vary within taxa.
        values: Individuals (or taxa) by columns. Numbers are centred and scaled, and levels are
            1 or 0.
        of_taxa: Each taxon's mean of those.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    scales: Floats
    varies: Bools
    values: Floats
    of_taxa: Floats

    def check(self) -> list[str]:
        """Refuse columns that the data cannot tell apart. Returns notes on those that are close."""
        columns = self.values - self.values.mean(axis=0)
        for name, column in zip(self.names, columns.T, strict=True):
            if not column.any():
                raise InputError(
                    f'the covariate "{name}" has one value in all the rows kept, so its effect '
                    "cannot be estimated. Leave it out or, in an interaction, merge rare levels."
                )
        columns /= np.linalg.norm(columns, axis=0)
        notes = []
        for c in range(1, len(self.names)):
            slopes = np.linalg.lstsq(columns[:, :c], columns[:, c], rcond=None)[0]
            left = np.linalg.norm(columns[:, c] - columns[:, :c] @ slopes)
            others = listed(self.names[m] for m in np.flatnonzero(np.abs(slopes) > left))
            if left < _COLLINEAR:
                others = listed(self.names[m] for m in np.flatnonzero(np.abs(slopes) > 1e-4))
                raise InputError(
                    f'the covariate "{self.names[c]}" follows exactly from {others}. They are '
                    "collinear, so their effects cannot be told apart. Leave one of them out."
                )
            if left < _NEARLY_COLLINEAR and others:
                notes.append(
                    f'Warning: the covariate "{self.names[c]}" is nearly collinear with {others} '
                    f"(R² is {1 - left**2:.3f}), so their separate effects are very uncertain. "
                    "Consider leaving one out."
                )
        return notes


@dataclass(frozen=True, eq=False)
class Covariates:
    """The predictors of every trait.

    Attributes:
        interactions: Each as the names of its variables.
        measured: Individuals (or taxa) by variables, in the user's units. For text it has the
            level's position.
    """

    variables: tuple[Variable, ...]
    interactions: tuple[tuple[str, ...], ...]
    measured: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "measured", frozen(self.measured, np.float64))

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """Each covariate and interaction by name, with the variables that it is made of."""
        parts = [*((variable.name,) for variable in self.variables), *self.interactions]
        return {":".join(names): names for names in parts}

    def matching(self, names: Iterable[str]) -> tuple[str, ...]:
        """These terms, with the variables of any interaction among them, in their own order."""
        terms = self.terms
        wanted = set()
        asked = []
        for given in names:
            asked += [given] if given in terms else given.split(",")
        for name in asked:
            parts = {part.strip() for part in name.split(":")}
            found = [x for x, own in terms.items() if x == name.strip() or set(own) == parts]
            if not found:
                raise unknown_name("covariate in these data", name, list(terms))
            wanted |= {found[0], *terms[found[0]]}
        return tuple(name for name in terms if name in wanted)

    def only(self, terms: Iterable[str]) -> Covariates | None:
        """Those of `matching` alone."""
        names = self.matching(terms)
        kept = [v for v, variable in enumerate(self.variables) if variable.name in names]
        interactions = tuple(parts for parts in self.interactions if ":".join(parts) in names)
        variables = tuple(self.variables[v] for v in kept)
        return Covariates(variables, interactions, self.measured[:, kept]) if kept else None

    def design(self, taxon: Ints) -> Design:
        """For individuals that belong to these taxa."""
        made = {
            variable.name: list(_columns(variable, values, taxon))
            for variable, values in zip(self.variables, self.measured.T, strict=True)
        }
        columns = [
            (term, parts)
            for term, names in self.terms.items()
            for parts in product(*(made[name] for name in names))
        ]
        values = np.empty((len(taxon), len(columns)))
        for c, (_, parts) in enumerate(columns):
            values[:, c] = np.prod([part.values for part in parts], axis=0)
        of_taxa = taxon_means(values, taxon)
        return Design(
            tuple(":".join(part.name for part in parts) for _, parts in columns),
            tuple(term for term, _ in columns),
            np.array([math.prod(part.scale for part in parts) for _, parts in columns]),
            np.abs(values - of_taxa[taxon]).max(axis=0) > 1e-9,
            values,
            of_taxa,
        )


def _columns(variable: Variable, measured: Floats, taxon: Ints) -> Iterator[_Column]:
    """A contrast for each level but the first; or the taxa's means, and deviations from those."""
    for index, level in enumerate(variable.levels[1:], 1):
        yield _Column(f"{variable.name}={level}", 1.0, (measured == index).astype(float))
    if variable.levels:
        return
    values = np.log(measured) if variable.log else measured
    means = taxon_means(values[:, None], taxon)[:, 0]
    least = 1e-9 * values.std()
    deviations = values - means[taxon]
    if means.std() > least or deviations.std() <= least:
        scale = float(means.std()) or 1.0
        yield _Column(variable.name, scale, (means[taxon] - means.mean()) / scale)
    if (scale := float(deviations.std())) > least:
        yield _Column(variable.name + WITHIN, scale, deviations / scale)
