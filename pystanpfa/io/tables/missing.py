"""What `na` and `not_na` say, for the whole table or for one column, and what `na` took."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ...base.prose import joined
from ...errors import InputError, unknown_name
from ..text.cells import MissingValues, to_number_either_way
from ..text.names import find_name
from .roles import as_texts
from .table import Table

_MOST_COLUMNS_NAMED = 12


def values_option(option: Any) -> list[str]:
    """`na` or `not_na` as the flags spell it. A mapping gives values for single columns."""
    if isinstance(option, Mapping):
        return [f"{name}={text}" for name, own in option.items() for text in as_texts(own)]
    return as_texts(option)


def missing_values(table: Table, na: Sequence[str], not_na: Sequence[str]) -> MissingValues:
    """Values of the form COLUMN=VALUE hold for that column alone."""
    marks, real = (_by_column(table, values) for values in (na, not_na))
    missing = MissingValues(marks[-1], real[-1])
    for j in (marks.keys() | real.keys()) - {-1}:
        # What is said of one column overrules what is said of all.
        own_marks = [*marks[j], *(value for value in marks[-1] if value not in real[j])]
        missing.of_columns[j] = MissingValues(own_marks, [*real[j], *real[-1]])
    return missing


def _by_column(table: Table, values: Iterable[str]) -> dict[int, list[str]]:
    """The values of each column, and under -1 those of all."""
    found = defaultdict(list)
    for value in values:
        splits = [(value[: x.start()].strip(), value[x.end() :]) for x in re.finditer("=", value)]
        pairs = [(j, text.strip()) for name, text in splits for j in find_name(name, table.header)]
        is_named = splits and splits[0][0][:1].isalpha()
        if is_named and not pairs and not any(value in cells for cells in table.columns):
            names = list(filter(None, table.header))
            raise InputError(f"{table.name}: {unknown_name('column', splits[0][0], names)}")
        for column, text in pairs or [(-1, value)]:
            found[column].append(text)
    return found


def what_na_took(table: Table, missing: MissingValues, columns: Iterable[int]) -> list[str]:
    """A note for each value of `na`, with the cells of these columns that it made missing."""
    taken: dict[str, dict[str, int]] = {value: {} for value in missing.na}
    for j in columns:
        own = missing.of(j)
        if not own.na or j in table.computed:
            continue
        counts = Counter(table.columns[j])
        numbers = {}
        if own.missing_numbers:
            numbers = {cell: to_number_either_way(cell) for cell in counts}
        for value in own.na:
            codes = MissingValues([value], ()).missing_numbers
            n_cells = sum(
                count
                for cell, count in counts.items()
                if cell.lower() == value.lower() or numbers.get(cell) in codes
            )
            where = taken.setdefault(value, {})
            if n_cells:
                where[table.header[j]] = n_cells
    notes = []
    for value, where in taken.items():
        parts = [f'{count:,} in "{name}"' for name, count in where.items()]
        if len(parts) > _MOST_COLUMNS_NAMED:
            rest = list(where.values())[_MOST_COLUMNS_NAMED:]
            parts[_MOST_COLUMNS_NAMED:] = [f"{sum(rest):,} in other columns"]
        if parts:
            note = f'--na made "{value}" missing: {joined(parts)}.'
            if len(where) > 1 and value in missing.na:
                note += " To limit it to one column, write COLUMN=VALUE."
            notes.append(note)
        elif not table.computed:
            notes.append(f'--na took no cell for "{value}": no column or row in use has it.')
    return notes
