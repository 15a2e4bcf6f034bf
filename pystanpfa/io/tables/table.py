"""Any table, from a file or a DataFrame, as named columns of text."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from ...base import limits
from ...base.arrays import Floats
from ...errors import InputError, listed
from ..text.cells import Grid, unguarded_cell
from ..text.decoding import PathLike, Source, decode, read_bytes, shortened
from ..text.formats import alignment_hint
from ..text.names import name_key
from ..text.nexus import is_nexus
from .delimited import read_delimited
from .headers import find_header
from .nexus import read_nexus_matrix
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Table:
    """Columns of stripped text, and where in the file each cell was.

    Attributes:
        header: The columns' names; empty for one that has none.
        lines: Each row's line or row number, counted from 1.
        stores_numbers: True for a workbook or a DataFrame, which store numbers as numbers.
        top: The header's line and those above it, as they were in the file.
        has_row_names: The header was one name short, as R's write.table leaves it.
        orders: The levels of each ordered pandas categorical, by column.
        cell_lines: In place of `lines`, for the columns that were made from a long table.
        computed: The values of the columns that were made from landmarks, and need no reading.
        faults: By line, the error of each row with the wrong number of cells.
    """

    name: str
    header: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    stores_numbers: bool = False
    notes: list[str] = field(default_factory=list)
    top: list[list[str]] = field(default_factory=list)
    has_row_names: bool = False
    orders: dict[int, list[str]] = field(default_factory=dict)
    cell_lines: dict[int, Sequence[int]] = field(default_factory=dict)
    computed: dict[int, Floats] = field(default_factory=dict)
    faults: dict[int, InputError] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        return "row" if self.stores_numbers else "line"

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns, strict=True))

    def label(self, column: int) -> str:
        """A column as messages name it."""
        return f'column "{self.header[column]}"' if self.header[column] else f"column {column + 1}"

    def line_of(self, row: int, column: int) -> int:
        return self.cell_lines.get(column, self.lines)[row]

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, {self.unit} {self.line_of(row, column)}, {self.label(column)}"

    def take(self, rows: Sequence[int]) -> Table:
        """The table of these rows, in this order."""
        columns: list[Sequence[str]] = [
            _packed_copies([cells[row] for row in rows]) for cells in self.columns
        ]
        of_cells: dict[int, Sequence[int]] = {
            j: [lines[row] for row in rows] for j, lines in self.cell_lines.items()
        }
        lines = [self.lines[row] for row in rows]
        computed = {j: values[list(rows)] for j, values in self.computed.items()}
        return replace(self, columns=columns, lines=lines, cell_lines=of_cells, computed=computed)


def _packed_copies(cells: list[str]) -> list[str]:
    """Copy a column's cells next to each other in memory, which makes passes over it faster."""
    copies = "\0".join(cells).split("\0")
    return copies if len(copies) == len(cells) else cells


def read_table(source: PathLike | pd.DataFrame, *, header: bool = True) -> Table:
    """Read delimited text, an xlsx sheet, a Nexus continuous matrix or a DataFrame.

    Titles above the header and empty rows and columns are left out. With `header=False` the
    first row is data too, and the columns have no names.
    """
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source)
    return table_from_grid(read_grid(read_bytes(source), os.fspath(source)), header=header)


def read_grid(raw: bytes, name: str, sheet: Any = None, encoding: str | None = None) -> Grid:
    """A file's cells. The format is told from the content, not from the suffix."""
    if raw.startswith(b"PK\x03\x04"):
        return read_workbook(raw, name, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{name}: this is an old xls workbook, or one with a password. Save it as xlsx or CSV."
        )
    if sheet is not None:
        raise InputError(f"{name}: this is not an xlsx workbook. Leave out --sheet.")
    text, notes = decode(raw, name, encoding)
    start = text[:200].lstrip().lower()
    if start.startswith(("<?xml", "<!doctype", "<html", "version https://git-lfs")):
        raise InputError(
            f"{name}: this is XML, a web page or a Git LFS pointer, not a table. "
            "Download the raw file, or save the table as CSV or xlsx."
            f"{alignment_hint(text)}"
        )
    if start.startswith("((") or (start.startswith("(") and text.rstrip().endswith(");")):
        raise InputError(f"{name}: this is a tree. Give the traits first, then the tree.")
    grid = read_nexus_matrix(Source(name, text)) if is_nexus(text) else read_delimited(text, name)
    grid.notes += notes
    return grid


def table_from_grid(grid: Grid, taxa: Sequence[str] = (), *, header: bool = True) -> Table:
    """Find the header, and check that the rows below it line up with it.

    A few rows that do not, and that hold none of the `taxa`, are only recorded in `Table.faults`.
    """
    if not grid.rows:
        raise InputError(f"{grid.name}: the table is empty. Check that it was saved.")
    names, at, last = find_header(grid.rows, taxa, one_row=not header)
    if header:
        start = last + 1
    else:
        start = at
        names = [""] * len(names)
    kept = [
        index
        for index, row in enumerate(grid.rows[start:], start)
        if len(row) == len(names) or not row[0].startswith("# ")
    ]
    if not kept:
        raise InputError(f"{grid.place(at)}: there are no rows below the header. Add the data.")
    limits.check_limit(len(kept), limits.MAX_TAXA, "rows", grid.name)
    limits.check_limit(len(names), limits.MAX_TRAITS, "columns", grid.name)
    limits.check_limit(len(kept) * len(names), limits.MAX_CELLS, "cells", grid.name)
    rows = [grid.rows[index] for index in kept]
    has_row_names = (
        all(len(row) == len(names) + 1 for row in rows)
        and all(names)
        and any(row[0] for row in rows)
        and any(row[-1] for row in rows)
    )
    if has_row_names:
        names = ["", *names]
    n_named = max((j + 1 for j, name in enumerate(names) if name), default=len(names))
    faults: dict[int, InputError] = {}
    keys: set[str] = set()
    for position, row in enumerate(rows):
        if len(row) == len(names):
            continue
        if error := _misfit(row, len(names), n_named, grid.place(kept[position])):
            faults[grid.lines[kept[position]]] = error
            keys = keys or set(map(name_key, taxa))
            # A separator inside a name splits it over two cells.
            spelt = [*row, *(mark.join(pair) for pair in pairwise(row) for mark in (" ", ", "))]
            if not taxa or 4 * len(faults) > len(rows):
                raise next(iter(faults.values()))
            if not keys.isdisjoint(map(name_key, spelt)):
                raise error
        rows[position] = row[: len(names)] + [""] * (len(names) - len(row))
    columns = list(zip(*rows, strict=True))
    used = [j for j, cells in enumerate(columns) if names[j] or any(cells)]
    notes = list(grid.notes)
    if has_row_names:
        notes.append("The header is one name short, so the first column is taken for row names.")
    if last > at:
        notes.append(
            f"The columns' names are taken from two {grid.unit}s, {grid.lines[at]} and "
            f"{grid.lines[last]}: {listed(filter(None, names), 8)}."
        )
    if at:
        notes.append(
            f"The header is taken to be {grid.unit} {grid.lines[at]}. What is above it "
            f'("{shortened(" ".join(grid.rows[0]))}") is left out.'
        )
    return Table(
        grid.name,
        [_column_name(names[j]) for j in used],
        [_unguarded(columns[j]) for j in used],
        [grid.lines[index] for index in kept],
        grid.stores_numbers,
        notes,
        grid.rows[:start],
        has_row_names,
        faults=faults,
    )


def _misfit(row: list[str], width: int, n_named: int, place: str) -> InputError | None:
    """The error for a row of another width, if a value may have slipped into the wrong column."""
    if any(row[width:]) or (len(row) < n_named and any(row[1:])):
        cure = (
            "Quote any cell that holds the separator"
            if len(row) > width
            else "Write NA for a missing value, and check that the file is not cut short"
        )
        return InputError(
            f'{place}: the row "{shortened(row[0])}" has {len(row):,} cells, but the header '
            f"has {width:,}. {cure}."
        )
    return None


def _column_name(cell: str) -> str:
    return " ".join(part.strip() for part in unguarded_cell(cell).split("\n"))


def _unguarded(cells: Sequence[str]) -> Sequence[str]:
    return [unguarded_cell(cell) for cell in cells] if "'" in "".join(cells) else cells


def _from_frame(frame: Any) -> Table:
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"the table is a {type(frame).__name__}. Pass a path or a pandas DataFrame."
        )
    name = "the DataFrame"
    if frame.empty:
        raise InputError(f"{name} is empty. It needs a row a taxon and a column a trait.")
    limits.check_limit(len(frame), limits.MAX_TAXA, "rows", name)
    limits.check_limit(frame.shape[1], limits.MAX_TRAITS, "columns", name)
    limits.check_limit(frame.size, limits.MAX_CELLS, "cells", name)
    named: list[tuple[Any, Any]] = list(frame.items())
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        levels = [frame.index.get_level_values(j) for j in range(frame.index.nlevels)]
        # An index that repeats a column, as set_index(drop=False) leaves it, adds nothing.
        named[:0] = [(level.name, level) for level in levels if level.name not in frame.columns]
    orders = {
        j: [as_text(level) for level in values.dtype.categories]
        for j, (_, values) in enumerate(named)
        if getattr(values.dtype, "ordered", False)
    }
    header = [
        as_text(" ".join(map(str, key)) if isinstance(key, tuple) else key) for key, _ in named
    ]
    columns: list[Sequence[str]] = [_texts(values) for _, values in named]
    return Table(
        name, header, columns, range(1, len(frame) + 1), stores_numbers=True, orders=orders
    )


def _texts(values: Any) -> list[str]:
    if str(values.dtype) in ("float64", "float32", "int64"):
        return list(map(repr, values.tolist()))
    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return ["" if is_missing else as_text(value) for value, is_missing in pairs]


def as_text(value: Any) -> str:
    """A Python value as the cell that would hold it."""
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
