"""Reading columns of text as numbers, and refusing any cell that could be read in two ways."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .cells import MissingValues, to_number, to_number_either_way
from .tables import Table
from .text import shortened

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


@dataclass
class NumberReader:
    """Reads a table's numeric columns. One column can show which decimal mark the others use."""

    table: Table
    missing: MissingValues
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal is "{self.decimal}". Give "." or ",".')

    def read(self, column: int, *, required: bool = False) -> Floats | None:
        """The column's values, NaN where missing; None for a text column that is not `required`."""
        values = self._read_plain(column)
        if values is None:
            if not required and not self.is_numeric(column):
                return None
            values = self._read_cell_by_cell(column)
        for code in self.missing.missing_numbers:
            values[values == code] = np.nan
        if (huge := np.abs(values) > _LARGEST).any():
            raise self._not_a_number(int(np.argmax(huge)), column)
        self._refuse_codes(values, column)
        return values

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of the cells are numbers, counting those with units or symbols."""
        counts = Counter(self.table.columns[column])
        cells = [cell for cell in counts if not self.missing.is_mark_among_numbers(cell)]
        if not cells:
            return all(map(self.missing.is_mark, counts))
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
        if self.missing.na or _NOT_PLAIN.search("".join(cells)) or not all(cells):
            marks = self.missing.marks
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
        distinct = [c for c in dict.fromkeys(cells) if not self.missing.is_mark_among_numbers(c)]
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
        columns = self.table.columns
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
        cell, place = cells[row], self.table.place(row, column)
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
            if not _CODE.fullmatch(code) or extreme in self.missing.real_numbers:
                continue
            if _is_implausible(extreme, values[(values != extreme) & ~np.isnan(values)]):
                row = int(np.argmax(values == extreme))
                raise InputError(
                    f"{self.table.place(row, column)}: {code} looks like a code for a missing "
                    f"value. Pass --na={code} if it is one, or --not-na={code} if it was measured."
                )


def _is_implausible(code: float, others: Floats) -> bool:
    """Whether a column's least or greatest value is too far out to have been measured."""
    if code <= -999:
        return True
    if not len(others) or -9 < code < 99:
        return False
    gap, spread = np.abs(others - code).min(), np.ptp(others)
    if code < 0:
        return bool(others.min() >= 0 or gap > 3 * spread)
    return bool(code > others.max() and gap > max(spread, code / 2) * (1 if code >= 999 else 1.8))


def _is_number(cell: str) -> bool:
    return to_number_either_way(cell) is not None


def _proven_mark(cell: str) -> str | None:
    with_point, with_comma = to_number(cell), to_number(cell, ",")
    if (with_point is None) == (with_comma is None):
        return None
    return "," if with_point is None else "."


def _reads_two_ways(cell: str) -> bool:
    with_point, with_comma = to_number(cell), to_number(cell, ",")
    return with_point is not None and with_comma is not None and with_point != with_comma
