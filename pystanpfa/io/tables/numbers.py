"""Reading columns of text as numbers, and refusing any cell that could be read in two ways."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...base.arrays import Floats
from ...errors import InputError, listed
from ..text.cells import MissingValues, for_column, to_number, to_number_either_way
from ..text.decoding import shortened
from .states import is_range, polymorphic
from .table import Table

_NOT_PLAIN = re.compile(r"[^0-9.eE+\-]")
_INFINITE = re.compile(r"[+\-\u2212]?(inf|infinity|\u221e)", re.IGNORECASE)
_DECORATED = re.compile(
    r"(?:[<>~=(\u2248\u2264\u2265$\u20ac\u00a3]+|ca?\.|about)? ?[+\-\u2212]?[.,]?\d[\d.,]*+"
    r"(?: ?(?:%|\)|\*+|\?|-|\u00b0[CF]?|[k\u00b5mc]?[gml]|mya?|s|h|d|days?|yrs?|years?)"
    r"| ?(?:\u00b1|\+/?-) ?[\d.,]+)?"
    r"|=.*\(not calculated\)|#(?:DIV/0!|VALUE!|REF!|NUM!|NAME\?)",
    re.IGNORECASE,
)
# Common codes for missing values: runs of nines, and those of climate and elevation maps.
_CODE = re.compile(r"-?9+(\.9+)?|-32768|-3\.4\d*e\+38")
_LARGEST = 1e150
_MEASURE = (
    r"(?:[kcdmn\u00b5\u03bcup]?(?:m|g|l|s|mol)|[kM]?(?:Hz|J|W|Pa|N|cal)|[kMG]?bp|[kMG]b|ha|lbs?|oz"
    r"|ft|in|h|d|min|sec|hrs?|(?:hour|day|week|month|year|yr|gram|met(?:er|re)|degree)s?"
    r"|m[ay]|mya|myr|ppm|\u00b0 ?[CF]?|deg)(?:\^?-?[123]|[\u00b2\u00b3])?"
)
_WITH_UNIT = re.compile(
    r"(?P<before>[$\u20ac\u00a3]?) ?(?P<number>[+\-\u2212]?[.,]?\d[\d.,]*+(?:e[+-]?\d++)?)\s?"
    rf"(?P<after>[%\u2030$\u20ac\u00a3]|{_MEASURE}(?:[/ ]{_MEASURE}){{0,2}}|)",
    re.IGNORECASE,
)
_MOST_STATES_SEARCHED = 60


@dataclass
class NumberReader:
    """Reads a table's numeric columns. One column can show which decimal mark the others use."""

    table: Table
    missing: MissingValues
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal is "{self.decimal}". Give "." or ",".')

    def read(self, column: int, *, required: bool = False) -> Floats | None:
        """The column's values, NaN where missing; None for a text column that is not `required`."""
        if column in self.table.computed:
            return self.table.computed[column].copy()
        values = self._read_plain(column)
        if values is None and (bare := self._without_unit(column)):
            return bare.read(column, required=required)
        for cell in self.polymorphic_cells(column):
            # Read as a number, 01 would silently become the state 1.
            if cell[0] == "0" and cell.isdecimal():
                raise self.polymorphism(cell, column)
        if values is None:
            if not required and not self.is_numeric(column):
                return None
            values = self._read_cell_by_cell(column)
        for code in self.missing.of(column).missing_numbers:
            values[values == code] = np.nan
        if (huge := np.abs(values) > _LARGEST).any():
            raise self._not_a_number(int(np.argmax(huge)), column)
        self._refuse_codes(values, column)
        return values

    def polymorphic_cells(self, column: int) -> list[str]:
        """The column's values that name several states, unless the user has vouched for them."""
        cells = self.table.columns[column]
        missing = self.missing.of(column)
        if len(set(cells[: _MOST_STATES_SEARCHED + 1])) > _MOST_STATES_SEARCHED:
            return []
        distinct = dict.fromkeys(cells)
        if len(distinct) > _MOST_STATES_SEARCHED:
            return []
        found = polymorphic([cell for cell in distinct if not missing.is_mark_among_numbers(cell)])
        return [cell for cell in found if not missing.is_real(cell)]

    def polymorphism(self, cell: str, column: int) -> InputError:
        table = self.table
        others = [x for x in self.polymorphic_cells(column) if x != cell]
        more = f" So are {listed(others)}." if others else ""
        return InputError(
            f'{table.place(table.columns[column].index(cell), column)}: "{cell}" looks '
            f"polymorphic, and a taxon can have only one state.{more} Choose one, or pass "
            f"{for_column('--na', table.header[column], cell)} to treat it as missing."
        )

    def _without_unit(self, column: int) -> "NumberReader | None":
        """A reader of the bare numbers, if every value of the column has the same unit."""
        cells = self.table.columns[column]
        missing = self.missing.of(column)
        bare = {}
        units = set()
        for cell in dict.fromkeys(cells):
            if not missing.is_mark_among_numbers(cell):
                parts = _WITH_UNIT.fullmatch(cell)
                units.add(parts["before"] + parts["after"] if parts else "")
                if not parts or "" in units or len(units) > 1:
                    return None
                bare[cell] = parts["number"]
        if not units:
            return None
        note = f'The unit "{units.pop()}" is dropped from each value of {self.table.label(column)}.'
        if note not in self.notes:
            self.notes.append(note)
        columns = list(self.table.columns)
        columns[column] = [bare.get(cell, cell) for cell in cells]
        reader = replace(self, table=replace(self.table, columns=columns))
        reader._marks_in_table = self._marks_in_table
        return reader

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of the cells are numbers, counting those with units or symbols."""
        counts = Counter(self.table.columns[column])
        missing = self.missing.of(column)
        cells = [cell for cell in counts if not missing.is_mark_among_numbers(cell)]
        if not cells:
            return all(map(missing.is_mark, counts))
        numeric = [
            cell
            for cell in cells
            if _is_number(cell) or _DECORATED.fullmatch(cell) or _INFINITE.fullmatch(cell)
        ]
        # Many copies of one odd mark for missing do not make a column text.
        if 2 * len(numeric) > len(cells):
            return True
        return 2 * sum(counts[cell] for cell in numeric) >= sum(counts[cell] for cell in cells)

    def _read_plain(self, column: int) -> Floats | None:
        """Read a column of plain numbers and missing values quickly. None for any other column."""
        cells = self.table.columns[column]
        missing = self.missing.of(column)
        if missing.na or _NOT_PLAIN.search("".join(cells)) or not all(cells):
            marks = missing.marks
            cells = ["nan" if cell.lower() in marks else cell for cell in cells]
            if _NOT_PLAIN.search("".join(cells).replace("nan", "")):
                return None
        if self.decimal == "," or (self.decimal is None and self._marks_in_table == {","}):
            return None
        try:
            return np.array(list(map(float, cells)))
        except ValueError:
            return None

    def _read_cell_by_cell(self, column: int) -> Floats:
        cells = self.table.columns[column]
        missing = self.missing.of(column)
        distinct = [c for c in dict.fromkeys(cells) if not missing.is_mark_among_numbers(c)]
        # Stored numbers always have a decimal point, even where text cells have a comma.
        stored = {c for c in distinct if self.table.stores_numbers and "." in c and "," not in c}
        if "." in map(_proven_mark, stored):
            point = self._decimal_mark(column, distinct) if self.decimal is None else "."
        else:
            point = self.decimal or self._decimal_mark(column, distinct)
        numbers = {cell: to_number(cell, point) for cell in distinct}
        for cell, number in numbers.items():
            if number is None or (point == "," and cell in stored):
                raise self._not_a_number(cells.index(cell), column)
        return np.array([numbers.get(cell, np.nan) for cell in cells], dtype=np.float64)

    def _decimal_mark(self, column: int, cells: Sequence[str]) -> str:
        """The column's decimal mark. A cell such as 1,234 is refused if nothing settles it."""
        proofs = [mark for cell in cells if (mark := _proven_mark(cell))]
        if proofs:
            point = max(".,", key=proofs.count)
        else:
            point = "," if self._marks_in_table == {","} else "."
        group = "," if point == "." else "."
        grouped = [cell for cell in cells if group in cell]
        doubtful = next(filter(_reads_two_ways, grouped), None)
        # Next to 1,234.5, the comma in 1,234 groups thousands. Next to 1.5, it may be a typo.
        if doubtful is None or any(_proven_mark(cell) == point and "," in cell for cell in grouped):
            return point
        row = self.table.columns[column].index(doubtful)
        raise InputError(
            f'{self.table.place(row, column)}: "{doubtful}" can be {to_number(doubtful):g} or '
            f'{to_number(doubtful, ","):g}. Say which sign is the decimal mark, with --decimal "." '
            'or --decimal ",".'
        )

    @cached_property
    def _marks_in_table(self) -> set[str]:
        """The decimal marks that the table certainly uses, or none if it has no decimal comma."""
        columns = self.table.columns[: min(self.table.computed, default=None)]
        with_commas = [j for j, cells in enumerate(columns) if "," in "".join(cells)]
        if not any(
            "," in map(_proven_mark, columns[j]) and self.is_numeric(j) for j in with_commas
        ):
            return set()
        dotted = (j for j, cells in enumerate(columns) if "." in "".join(cells))
        both = any("." in map(_proven_mark, columns[j]) and self.is_numeric(j) for j in dotted)
        return {",", "."} if both else {","}

    def _not_a_number(self, row: int, column: int) -> InputError:
        cells = self.table.columns[column]
        cell = cells[row]
        place = self.table.place(row, column)
        if is_range(cell):
            return InputError(
                f'{place}: "{cell}" is a range, not a number. Replace it with one value, such as '
                f"its midpoint, or pass {for_column('--na', self.table.header[column], cell)} to "
                "treat it as missing. If the column is no trait, pass --exclude."
            )
        if not _is_number(cell) and cell in self.polymorphic_cells(column):
            return self.polymorphism(cell, column)
        if _is_number(cell) and abs(to_number_either_way(cell) or 0) <= _LARGEST:
            return InputError(
                f'{place}: "{cell}" does not have the decimal mark of the other values. '
                "Use one mark throughout, or name it with --decimal."
            )
        fault = "a finite number" if _is_number(cell) or _INFINITE.fullmatch(cell) else "a number"
        shown = shortened(cell, 60)
        n_others = sum(map(_is_number, cells)) - _is_number(cell)
        if not n_others:
            return InputError(
                f'{place}: "{shown}" is not {fault}, nor is any value in this column. Keep bare '
                "numbers in the cells, declare the column --binary, --ordinal or --categorical, "
                "or leave it out with --exclude."
            )
        return InputError(
            f'{place}: "{shown}" is not {fault}, unlike {n_others:,} others in this column. '
            f'Correct the cell, or pass --na "{shown}" to treat it as missing. '
            "If the column is no trait, pass --exclude."
        )

    def _refuse_codes(self, values: Floats, column: int) -> None:
        if np.isnan(values).all():
            return
        for extreme in (float(np.nanmin(values)), float(np.nanmax(values))):
            code = f"{extreme:.15g}"
            if not _CODE.fullmatch(code) or extreme in self.missing.of(column).real_numbers:
                continue
            if _is_implausible(extreme, values[(values != extreme) & ~np.isnan(values)]):
                row = int(np.argmax(values == extreme))
                raise InputError(
                    f"{self.table.place(row, column)}: {code} looks like a code for a missing "
                    f"value. Pass --na={code} if it is one, or --not-na={code} if it was measured. "
                    f"For this column alone, pass "
                    f"{for_column('--na', self.table.header[column], code)}."
                )


def _is_implausible(code: float, others: Floats) -> bool:
    """Whether a column's least or greatest value is too far out to have been measured."""
    if code <= -999:
        return True
    if not len(others) or -9 < code < 99:
        return False
    gap = np.abs(others - code).min()
    spread = np.ptp(others)
    if code < 0:
        return bool(others.min() >= 0 or gap > 3 * spread)
    return bool(code > others.max() and gap > max(spread, code / 2) * (1 if code >= 999 else 1.8))


def _is_number(cell: str) -> bool:
    return to_number_either_way(cell) is not None


def _proven_mark(cell: str) -> str | None:
    with_point = to_number(cell)
    with_comma = to_number(cell, ",")
    if (with_point is None) == (with_comma is None):
        return None
    return "," if with_point is None else "."


def _reads_two_ways(cell: str) -> bool:
    with_point = to_number(cell)
    with_comma = to_number(cell, ",")
    return with_point is not None and with_comma is not None and with_point != with_comma
