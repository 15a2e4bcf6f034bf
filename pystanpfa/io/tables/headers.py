"""Finding a table's header, which may be below a title, or take two rows."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from statistics import median_high
from typing import NamedTuple

from ..text.cells import is_word, looks_numeric
from ..text.names import is_taxon_header, name_key

_ROWS_LOOKED_AT = 60
_COLUMNS_LOOKED_AT = 200


class Header(NamedTuple):
    """The columns' names, and the first and last of the rows that they are in."""

    names: list[str]
    first: int
    last: int


def find_header(rows: list[list[str]], taxa: Sequence[str], *, one_row: bool = False) -> Header:
    search = _HeaderSearch(rows, taxa)
    at = search.header()
    if not one_row:
        if at + 2 < len(rows) and search.continues_the_header(at + 1):
            return Header(_merged(rows[at], rows[at + 1]), at, at + 1)
        if at and _completes(rows[at - 1], rows[at]):
            return Header(_merged(rows[at - 1], rows[at]), at - 1, at)
    return Header(rows[at], at, at)


def _completes(upper: list[str], lower: list[str]) -> bool:
    """Whether the row above the header names its blank columns, or tells its repeats apart."""
    if sum(map(bool, upper)) < 2 or len(upper) > len(lower) or upper[0].startswith("#"):
        return False
    if is_taxon_header(upper[0]) and not lower[0]:
        return True
    if any(above and not name for above, name in zip(upper[1:], lower[1:], strict=False)):
        return True
    return _repeats(lower) and not _repeats(_merged(upper, lower))


def _merged(upper: list[str], lower: list[str]) -> list[str]:
    """A merged cell has its text in its first cell only, whether it spans rows or columns."""
    pairs = [*zip_longest(upper, lower, fillvalue=""), ("", "")]
    names = []
    group = ""
    repeats = _repeats(lower)
    for j, (above, name) in enumerate(pairs[:-1]):
        group = above or (group if name else "")
        is_shared = not above or (not pairs[j + 1][0] and bool(pairs[j + 1][1]))
        is_enough = name and (name == group or (is_shared and not repeats))
        names.append(name if is_enough else f"{group} {name}".strip())
    return names


def _repeats(names: list[str]) -> bool:
    return len(set(filter(None, names))) < sum(map(bool, names))


class _HeaderSearch:
    """Finds the header's row among titles, comments and rows that name groups of columns.

    It compares the first rows with the last, which are certainly data, as is a row of the `taxa`.
    """

    def __init__(self, rows: list[list[str]], taxa: Sequence[str]) -> None:
        last = rows[-_ROWS_LOOKED_AT:]
        self.width = Counter(len(row) for row in reversed(last)).most_common(1)[0][0]
        body = [row[:_COLUMNS_LOOKED_AT] for row in last if len(row) == self.width]
        # The number of filled cells in a typical row of data.
        self.usual = median_high([sum(map(bool, row)) for row in body])
        self.numeric = {
            j
            for j, cells in enumerate(zip(*body, strict=True))
            if sum(map(looks_numeric, cells)) >= max(sum(map(is_word, cells)), 1)
        }
        self.widths = [len(row) for row in rows[:_ROWS_LOOKED_AT]]
        self.top = [row[:_COLUMNS_LOOKED_AT] for row in rows[:_ROWS_LOOKED_AT]]
        self.filled = [sum(map(bool, row)) for row in self.top]
        self.taxa = set(map(name_key, taxa))

    def header(self) -> int:
        indices = range(len(self.top))
        for index in range(next(filter(self._holds_a_taxon, indices), 0)):
            if self._names_the_taxon_column(index):
                return index
        best = next(filter(self._has_enough_names, indices), 0)
        for index in indices[best + 1 :]:
            is_data = self._holds_a_taxon(index) or any(map(looks_numeric, self._values(index)))
            if is_data and self.filled[best] >= self.usual - 1:
                break
            if self._is_better(index, best):
                best = index
        return best

    def continues_the_header(self, index: int) -> bool:
        """Whether this row has names for columns of numbers that the row above leaves blank."""
        if index >= len(self.top) or self._holds_a_taxon(index):
            return False
        pairs = list(zip_longest(self.top[index - 1], self.top[index], fillvalue=""))
        return (
            not all(pairs[0])
            and not any(map(looks_numeric, self.top[index]))
            and any(is_word(x) and not y and j in self.numeric for j, (y, x) in enumerate(pairs))
        )

    def _values(self, index: int) -> list[str]:
        """A row's cells in the numeric columns."""
        return [cell for j, cell in enumerate(self.top[index]) if j in self.numeric]

    def _holds_a_taxon(self, index: int) -> bool:
        cells = (cell for j, cell in enumerate(self.top[index]) if j not in self.numeric)
        return not self.taxa.isdisjoint(map(name_key, cells))

    def _names_the_taxon_column(self, index: int) -> bool:
        is_full = self.widths[index] == self.width and self.filled[index] >= self.usual
        return is_full and any(map(is_taxon_header, self.top[index]))

    def _has_enough_names(self, index: int) -> bool:
        row = self.top[index]
        width = self.widths[index]
        if row[0].startswith("#") and width != self.width:
            return False
        # R leaves the taxon column unnamed, so the header of one trait is one name.
        is_one_name = self.usual <= 2 and width >= self.width - 1 and bool(row[-1])
        return self.filled[index] >= min(self.usual, 2) or is_one_name

    def _is_better(self, index: int, best: int) -> bool:
        values = self._values(index)
        are_names = bool(values) and all(map(is_word, values))
        if self.filled[index] > self.filled[best]:
            # A header may lack its first name, but a title or a row of group names lacks more.
            return are_names or self.filled[best] <= min(max(self.usual // 2, 2), self.usual - 2)
        is_title = self.top[best][0].startswith("# ") or self.widths[best] != self.width
        is_full = self.widths[index] == self.width and self.filled[index] >= self.usual
        return are_names and is_title and (is_full or self.filled[index] == self.filled[best])
