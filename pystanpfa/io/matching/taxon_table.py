"""From the user's file to a table in which one known column has the names of the tree's tips."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...base.prose import counted
from ...errors import InputError, listed
from ...options import flag_of
from ..landmarks.table import Landmarks
from ..landmarks.tps import Specimen, specimens_in
from ..tables.long_tables import widened
from ..tables.table import Table, read_grid, read_table, table_from_grid
from ..text.cells import Grid, all_numbers, is_word, looks_numeric
from ..text.decoding import code_page_that_spells, read_bytes
from ..text.names import Target, is_taxon_header, name_key
from .taxon_match import find_taxon_column
from .taxon_names import Renaming, with_joined_names, without_affixes

_COLUMNS_TRIED = 12


class TaxonTable(NamedTuple):
    """For a TPS file, the table has a row for each of the `landmarks`' specimens."""

    table: Table
    taxon_column: int
    landmarks: Landmarks | None = None


class TraitsInput:
    """The traits as given. Their file is opened first, so that its faults are told first."""

    def __init__(self, arguments: Mapping[str, Any], options: Mapping[str, Any]) -> None:
        self.arguments = arguments
        self.options = options
        self.specimens: list[Specimen] | None = None
        self.raw = b""
        self.grid: Grid | None = None
        self.notes: list[str] = []
        if isinstance(name := options["traits"], str):
            self.raw = read_bytes(name)
            self.specimens, self.notes = specimens_in(self.raw, name, options["encoding"])
        if self.specimens:
            name = options["specimens"]
            self.raw = read_bytes(name) if isinstance(name, str) else b""
        if isinstance(name, str):
            self.grid = read_grid(self.raw, name, options["sheet"], options["encoding"])
        if not self.specimens:
            _refuse_landmark_options(options, name)

    def on_tips(self, tips: Sequence[str], target: Target) -> TaxonTable:
        given = self.arguments["rename"]
        renaming = None if given is None else Renaming(given, target)
        names = list(tips)
        if renaming:
            names += renaming.names
        grid = self.grid
        landmarks = None
        if grid and not (grid.stores_numbers or self.options["encoding"]):
            grid = _in_the_tips_code_page(grid, self.raw, names, target)
        if self.specimens:
            described = None
            given = self.arguments["specimens"]
            if given is not None:
                described = table_from_grid(grid) if grid else read_table(given)
            landmarks, table = Landmarks.described_by(self.specimens, described, names)
            table = replace(table, notes=[*self.notes, *table.notes])
            grid = None
        else:
            table = table_from_grid(grid, names) if grid else read_table(self.arguments["traits"])
        table, wanted = with_joined_names(table, names, self.options["taxon_column"])
        column = find_taxon_column(table, names, wanted)
        if grid and _lacks_header(table, column, names):
            table = _with_default_header(table_from_grid(grid, names, header=False), column)
        _check_header(table, column, names)
        if renaming:
            table = renaming.apply(table, column, tips)
        keys = set(map(name_key, tips))
        if len(keys.intersection(map(name_key, table.columns[column]))) < 2:
            columns = [column]
            if wanted is None:
                n_tried = min(len(table.header), _COLUMNS_TRIED)
                columns += [j for j in range(n_tried) if j != column]
            table, column = without_affixes(table, columns, tips, target)
        if not landmarks:
            table = _without_faults(table, column, keys, target)
            return TaxonTable(*widened(table, column, self.options))
        if self.arguments["specimens"] is None and keys.isdisjoint(
            map(name_key, table.columns[column])
        ):
            raise InputError(
                f"{table.name}: neither the specimens' IDs nor their image names are "
                f"{target.one}s of the {target.whole}, such as {listed(tips[:2])}. Give "
                "--specimens a table with a row for each specimen: its ID or image name, and its "
                "taxon."
            )
        return TaxonTable(table, column, landmarks)


def _refuse_landmark_options(options: Mapping[str, Any], name: str | None) -> None:
    for key in ("specimens", "negative_na", "no_curves"):
        if options[key]:
            raise InputError(
                f"{flag_of(key)} is for raw landmarks, but {name or 'the table'} is no TPS "
                "file, which would start with a line such as LM=12. Leave the option out."
            )


def _without_faults(table: Table, column: int, tips: set[str], target: Target) -> Table:
    """Drop the rows that have too many or too few cells, unless one is a tip's."""
    if not table.faults:
        return table
    first = next(iter(table.faults.values()))
    on_tree = [name_key(name) in tips for name in table.columns[column]]
    for line, is_on_tree in zip(table.lines, on_tree, strict=True):
        if line in table.faults and (is_on_tree or not any(on_tree)):
            raise table.faults[line]
    broken = counted(len(table.faults), "broken row")
    note = f"Left out {broken} of taxa with {target.lack}. {first}"
    table = table.take([row for row, line in enumerate(table.lines) if line not in table.faults])
    return replace(table, notes=[*table.notes, note], faults={})


def _in_the_tips_code_page(grid: Grid, raw: bytes, tips: Sequence[str], target: Target) -> Grid:
    if page := code_page_that_spells(tips, raw):
        grid = read_grid(raw, grid.name, None, page)
        grid.notes.append(
            f"{grid.name} was read as {page}, in which it spells the {target.one}s' names."
        )
    return grid


def _lacks_header(table: Table, taxon_column: int, tips: Sequence[str]) -> bool:
    """Whether the supposed header is really data, because it is the only row of some tip."""
    key = name_key(table.header[taxon_column])
    others = [name for j, name in enumerate(table.header) if j != taxon_column]
    return (
        key in map(name_key, tips)
        and not (all(map(is_word, others)) and any(map(all_numbers, table.columns)))
        and not is_taxon_header(key)
        and key not in map(name_key, table.columns[taxon_column])
    )


def _with_default_header(table: Table, taxon_column: int) -> Table:
    names = [f"trait_{j}" for j in range(1, len(table.header))]
    names.insert(taxon_column, "taxon")
    note = f"The table has no header, so its columns are called {listed(names, 3)}."
    return replace(table, header=names, notes=[*table.notes, note])


def _check_header(table: Table, taxon_column: int, tips: Sequence[str]) -> None:
    """Refuse the layouts that would put values under the wrong names."""
    is_shifted = table.has_row_names and taxon_column == 0 and is_taxon_header(table.header[1])
    if is_shifted and any(map(looks_numeric, table.columns[1])):
        raise InputError(
            f"{table.name}, line {table.lines[0]}: every row has one cell more than the header "
            "has names. Name each column, and quote any cell that holds the separator."
        )
    if len(table.top) < 2:
        return
    keys = set(map(name_key, tips))
    for row in table.top[:-1]:
        if (
            len(row) > taxon_column
            and name_key(row[taxon_column]) in keys
            and not all(map(is_word, filter(None, row)))
        ):
            raise InputError(
                f'{table.name}: the row of "{row[taxon_column]}" is above what looks like the '
                "header. Put one row of column names above all the taxa."
            )
