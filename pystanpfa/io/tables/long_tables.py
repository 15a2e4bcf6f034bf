"""Tables with a row for each value: a taxon, the name of a trait, and that trait's value."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...base import limits
from ...errors import InputError, listed
from ..text.cells import all_numbers
from ..text.names import name_key
from .known_errors import KINDS
from .roles import ColumnFinder
from .table import Table

_TRAIT_HEADERS = (
    *("trait", "traits", "trait name", "traitname", "variable", "character", "measure"),
    *("measurement type", "measurementtype", "parameter", "key", "name"),
)
_VALUE_HEADERS = (
    *("value", "values", "val", "trait value", "traitvalue", "stdvalue", "std value"),
    *("measurement", "measurement value", "measurementvalue", "state"),
)
_INDIVIDUAL_HEADERS = (
    *("individual", "individual id", "specimen", "specimen id", "voucher", "id"),
    *("observation id", "observationid"),
)
_UNIT_HEADERS = ("unit", "units", "unitname", "measurementunit")


def widened(table: Table, taxon_column: int, options: Mapping[str, Any]) -> tuple[Table, int]:
    """The table with a column for each trait, if it is long, and then its column of taxa."""
    names = [name_key(name) for name in table.columns[taxon_column]]
    if options["long"]:
        pair = ColumnFinder(table, taxon_column).all(options["long"])
        if len(pair) != 2:
            raise InputError(
                "--long takes two columns: that of the traits' names, and then that of the values."
            )
    else:
        pair = [
            j for x in (_TRAIT_HEADERS, _VALUE_HEADERS) for j in _called(table, taxon_column, x)
        ]
        if len(pair) != 2 or len(set(names)) == len(names) or all_numbers(table.columns[pair[0]]):
            return table, taxon_column
    return _Long(table, taxon_column, pair[0], pair[1], options).wide(), 0


def long_columns(table: Table, taxon_column: int) -> tuple[str, str] | None:
    """The columns of names and of values, if the table could be long whatever its header says."""
    others = [j for j in range(len(table.header)) if j != taxon_column]
    numeric = [j for j in others if all_numbers(table.columns[j])]
    if len(numeric) != 1:
        return None
    taxa = table.columns[taxon_column]
    for j in others:
        if j in numeric:
            continue
        cells = table.columns[j]
        are_distinct = len(set(zip(taxa, cells, strict=True))) == len(taxa)
        if are_distinct and 2 * len(set(cells)) <= len(taxa):
            return table.header[j], table.header[numeric[0]]
    return None


def _called(table: Table, taxon_column: int, headers: Sequence[str]) -> list[int]:
    """The first column whose name is among these, if there is one."""
    keys = {name_key(name): j for j, name in enumerate(table.header) if j != taxon_column}
    return [keys[key] for key in headers if key in keys][:1]


class _Long:
    def __init__(
        self, table: Table, taxa: int, names: int, values: int, options: Mapping[str, Any]
    ) -> None:
        self.table = table
        self.taxa = taxa
        self.names = names
        self.values = values
        self.options = options
        self.traits = list(dict.fromkeys(table.columns[names]))
        if "" in self.traits:
            place = table.place(table.columns[names].index(""), names)
            raise InputError(f"{place}: this value has no trait's name. Add it, or delete the row.")
        self.row_of = self._wide_rows()
        self.n_rows = max(self.row_of) + 1
        limits.check_limit(self.n_rows * len(self.traits), limits.MAX_CELLS, "cells", table.name)

    def wide(self) -> Table:
        table = self.table
        lines = [0] * self.n_rows
        for row, line in reversed(list(zip(self.row_of, table.lines, strict=True))):
            lines[row] = line
        taxa = dict(zip(self.row_of, table.columns[self.taxa], strict=True))
        header = [table.header[self.taxa]]
        left_out = []
        columns: list[Sequence[str]] = [[taxa[row] for row in range(self.n_rows)]]
        spread = {self.values: ""}
        carried = {}
        for j, name in enumerate(table.header):
            if j in (self.taxa, self.names, self.values):
                continue
            if suffix := self._suffix_for(name):
                spread[j] = suffix
            elif name_key(name) in _UNIT_HEADERS:
                self._check_units(j)
            elif (cells := self._one_for_each_row(j)) is not None:
                carried[name] = cells
            else:
                left_out.append(name)
        cell_lines: dict[int, Sequence[int]] = {}
        for j, suffix in spread.items():
            made = {trait: ([""] * self.n_rows, lines.copy()) for trait in self.traits}
            parts = self.row_of, table.columns[self.names], table.columns[j], table.lines
            for row, trait, cell, line in zip(*parts, strict=True):
                own_cells, own_lines = made[trait]
                own_cells[row] = cell
                own_lines[row] = line
            for trait, (cells, places) in made.items():
                cell_lines[len(header)] = places
                header.append(trait + suffix)
                columns.append(cells)
        note = (
            f"The table is read as a long one: {table.label(self.names)} names the trait, and "
            f"{table.label(self.values)} has its value."
        )
        if left_out:
            note += f" Left out {listed(left_out)}, which differ between values."
        return replace(
            table,
            header=[*header, *carried],
            columns=[*columns, *carried.values()],
            lines=lines,
            notes=[*table.notes, note],
            orders={},
            cell_lines=cell_lines,
        )

    def _wide_rows(self) -> list[int]:
        """Each value's row. A taxon's second value of a trait begins a second row."""
        table = self.table
        taxa = table.columns[self.taxa]
        names = table.columns[self.names]
        labels = [table.columns[j] for j in _called(table, self.taxa, _INDIVIDUAL_HEADERS)]
        # A column that differs in every row numbers the values, not the individuals.
        ids = labels[0] if labels and len(set(labels[0])) < len(taxa) else None
        seen: Counter[tuple[str, ...]] = Counter()
        rows: dict[tuple[Any, ...], int] = {}
        found = []
        for position, (taxon, name) in enumerate(zip(taxa, names, strict=True)):
            owner = (taxon, ids[position]) if ids else (taxon,)
            seen[(*owner, name)] += 1
            if seen[(*owner, name)] > 1 and not ids and self.options["individuals"]:
                raise InputError(
                    f'{table.place(position, self.names)}: "{taxon}" has a second value of '
                    f'"{name}", and the table does not say which values belong to one individual. '
                    'Add a column named "individual", or take the means with --average.'
                )
            found.append(rows.setdefault((*owner, seen[(*owner, name)]), len(rows)))
        return found

    def _suffix_for(self, name: str) -> str:
        """The suffix of an option for errors that spells this column's name, if any does."""
        suffixes = (self.options[f"{kind}_suffix"] or "" for kind in KINDS)
        return next((x for x in suffixes if name_key(x.strip(".-")) == name_key(name)), "")

    def _one_for_each_row(self, column: int) -> list[str] | None:
        cells = [""] * self.n_rows
        for row, cell in zip(self.row_of, self.table.columns[column], strict=True):
            if cell and cells[row] not in ("", cell):
                return None
            cells[row] = cells[row] or cell
        return cells

    def _check_units(self, column: int) -> None:
        table = self.table
        units: dict[str, str] = {}
        pairs = zip(table.columns[self.names], table.columns[column], strict=True)
        for position, (trait, unit) in enumerate(pairs):
            if unit and units.setdefault(trait, unit) != unit:
                raise InputError(
                    f'{table.place(position, column)}: "{trait}" is in "{unit}" here, and in '
                    f'"{units[trait]}" above. Convert its values to one unit.'
                )
