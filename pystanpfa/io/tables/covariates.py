"""Reading the columns that are covariates."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...base import limits
from ...base.arrays import Bools, Floats
from ...data.covariates import Covariates, Variable
from ...errors import InputError, listed, unknown_name
from ..text.names import find_name
from .discrete import DiscreteReader
from .numbers import NumberReader
from .roles import ColumnFinder
from .strays import stray_warning


@dataclass
class CovariateColumns:
    """Columns by their position in the table.

    Attributes:
        references: The reference level that the user chose for some of them.
    """

    columns: list[int] = field(default_factory=list)
    interactions: list[tuple[int, ...]] = field(default_factory=list)
    references: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def named(cls, finder: ColumnFinder, options: Mapping[str, Any]) -> "CovariateColumns":
        """Those that `load`'s options name. Names are only ever looked up, never evaluated."""
        found = cls()
        terms = []
        for name in finder.names(options["covariates"]):
            parts = [name] if finder.has(name) else [part.strip() for part in name.split(":")]
            if "*" in name and not all(map(finder.has, parts)):
                raise InputError(
                    f'--covariates takes names of columns, and "{name}" is a formula. Write an '
                    "interaction as a:b, which also brings in a and b."
                )
            terms.append(tuple(dict.fromkeys(map(finder.one, parts))))
        found.columns = list(dict.fromkeys(column for term in terms for column in term))
        found.interactions = list({frozenset(x): x for x in terms if len(x) > 1}.values())
        if added := [finder.table.header[j] for j in found.columns if (j,) not in terms]:
            found.notes.append(f"An interaction needs its parts, so {listed(added)} joined too.")
        for column, level in finder.assignments("reference", "COLUMN=LEVEL", options["reference"]):
            if column not in found.columns:
                raise InputError(
                    f"{finder.table.name}: --reference names {finder.table.label(column)}, which "
                    "is no covariate. Add it to --covariates."
                )
            found.references[column] = level
        return found

    def missing(self, numbers: NumberReader) -> Bools:
        """Rows by covariates: where there is no value."""
        lacking = np.zeros((len(numbers.table.lines), len(self.columns)), bool)
        for position, column in enumerate(self.columns):
            lacking[:, position] = np.isnan(self._values(numbers, column, [])[1])
        return lacking

    def read(
        self, numbers: NumberReader, logged: set[int] | None, taxa: Sequence[str]
    ) -> Covariates | None:
        """From a table with no covariate missing. None for `logged` logs all that can be."""
        table = numbers.table
        variables = []
        columns = []
        for column in self.columns:
            levels, values = self._values(numbers, column, self.notes)
            name = table.header[column]
            wants_log = logged is not None and column in logged
            if np.ptp(values) == 0:
                raise InputError(
                    f"{table.name}, {table.label(column)}: this covariate has one value in all the "
                    "rows kept, so its effect cannot be estimated. Leave it out."
                )
            if wants_log and (levels or values.min() <= 0):
                row = int(values.argmin())
                raise InputError(
                    f'{table.place(row, column)}: "{table.columns[column][row]}" is not a positive '
                    "number, so it has no log. Leave the column out of --log."
                )
            log = wants_log or (logged is None and not levels and bool(values.min() > 0))
            if levels:
                self._note_levels(name, levels, values, taxa)
            elif logged is None and not log:
                self.notes.append(f'The covariate "{name}" is not logged, as it is not positive.')
            if not levels and (warning := stray_warning(numbers, column, values, log)):
                self.notes.append(warning)
            variables.append(Variable(name, log, levels))
            columns.append(values)
        if not variables:
            return None
        interactions = tuple(tuple(table.header[j] for j in term) for term in self.interactions)
        return Covariates(tuple(variables), interactions, np.column_stack(columns))

    def _values(
        self, numbers: NumberReader, column: int, notes: list[str]
    ) -> tuple[tuple[str, ...], Floats]:
        """A column's levels, the reference first, and their positions; or none, and its numbers."""
        table = numbers.table
        is_text = column in self.references or column in table.orders
        if not is_text and (values := numbers.read(column)) is not None:
            return (), values
        given = table.orders.get(column, [])
        levels = DiscreteReader(numbers, notes).levels(column, given)
        order = list(dict.fromkeys([*(x for x in given if x in levels.names), *levels.names]))
        place = f"{table.name}, {table.label(column)}"
        limits.check_limit(len(order), limits.MAX_LEVELS, "levels", place, "Merge some levels.")
        if (wanted := self.references.get(column)) is not None:
            if not (found := find_name(wanted, order)):
                raise InputError(
                    f"{place}: {unknown_name('level among the rows kept', wanted, order)}"
                )
            order.insert(0, order.pop(found[0]))
        return tuple(order), levels.codes(order)

    def _note_levels(
        self, name: str, levels: tuple[str, ...], codes: Floats, taxa: Sequence[str]
    ) -> None:
        self.notes.append(
            f'The effects of "{name}" are those of {listed(levels[1:], 12)} against the reference '
            f'level "{levels[0]}".'
        )
        members = defaultdict(set)
        for code, taxon in zip(codes.tolist(), taxa, strict=True):
            members[levels[int(code)]].add(taxon)
        for level in (level for level in levels if len(members[level]) == 1):
            meaning = (
                "every effect of this covariate rests on" if level == levels[0] else "its effect is"
            )
            self.notes.append(
                f'Warning: only the taxon "{members[level].pop()}" has the level "{level}" of the '
                f'covariate "{name}", so {meaning} whatever sets that one taxon apart. Merge the '
                f'level with another, or leave its rows out with --na "{level}".'
            )
