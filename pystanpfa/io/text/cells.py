"""The cells of a file, and what the text of each means: a number, a missing value, or neither."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "\\n"}
    | {"?", "??", "-", "--", "---", "\u2013", "\u2014", "\u2212", ".", "missing", "no data"}
)
# These mean missing only in a column of numbers. In a column of words they can be levels.
MISSING_AMONG_NUMBERS = frozenset({"none", "nd", "n.d.", "n/d", "unknown", "not available"})

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_SPELLINGS = {
    point: re.compile(
        rf"[+-]?(?:[0-9]++(?:[{point}][0-9]*)?|[{point}][0-9]+){_EXPONENT}"
        rf"|[+-]?[1-9][0-9]{{0,2}}([{group} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*"
        rf"(?:[{point}][0-9]*)?"
    )
    for point, group in ((".", ","), (",", "."))
}
_NUMERIC = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,]*+(?:[eE][+-]?\d+)?")
_WORD_LINE = re.compile(
    rf"^(?!(?:{_NUMERIC.pattern}|{'|'.join(map(re.escape, sorted(MISSING)))})$)",
    re.IGNORECASE | re.MULTILINE,
)
# Text with apostrophes before a formula gets one more, so that `safe_cell` can be undone.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass
class Grid:
    """Rows of stripped text, none of them empty.

    Attributes:
        name: The file, and the sheet if it has one.
        rows: The cells. Rows of a text file keep the lengths that they had there.
        lines: Each row's line or row number in the file.
        stores_numbers: True for a workbook, which stores numbers as numbers and not as text.
    """

    name: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    stores_numbers: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def unit(self) -> str:
        return "row" if self.stores_numbers else "line"

    def add(self, line: int, cells: list[str]) -> None:
        stripped = [cell.strip() for cell in cells]
        if any(stripped):
            self.rows.append(stripped)
            self.lines.append(line)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"


def looks_numeric(cell: str) -> bool:
    """Whether a cell is roughly a number. This quick test is enough to tell a header from data."""
    return _NUMERIC.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not looks_numeric(cell)


def all_numbers(cells: Sequence[str]) -> bool:
    """Whether a column has numbers and no words. One search is much quicker than one per cell."""
    return not _WORD_LINE.search("\n".join(cells)) and any(map(looks_numeric, cells))


def to_number(cell: str, point: str = ".") -> float | None:
    """The cell's value with `point` as the decimal mark, or None if it is then not a number."""
    if not cell.isascii():
        # Full-width digits count as digits, but a superscript marks a footnote or a power.
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    match = _SPELLINGS[point].fullmatch(cell)
    if not match:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(point, "."))


def to_number_either_way(cell: str) -> float | None:
    """The cell's value with a decimal point or, failing that, with a decimal comma."""
    number = to_number(cell)
    return to_number(cell, ",") if number is None else number


class MissingValues:
    """The usual marks for a missing value, plus the user's `na`, minus the user's `not_na`.

    Attributes:
        of_columns: In place of these, for the columns that have values of their own.
    """

    def __init__(self, na: Sequence[str], not_na: Sequence[str]) -> None:
        self.na = na
        self.of_columns: dict[int, MissingValues] = {}
        self._real = {value.strip().lower() for value in not_na}
        self.marks = (set(MISSING) - self._real) | {value.strip().lower() for value in na}
        self.missing_numbers = _numbers(na)
        self.real_numbers = _numbers(not_na)

    def of(self, column: int) -> "MissingValues":
        return self.of_columns.get(column, self)

    def is_real(self, cell: str) -> bool:
        """Whether the user has vouched for this value."""
        return cell.lower() in self._real

    def is_mark(self, cell: str) -> bool:
        return cell.lower() in self.marks

    def is_mark_among_numbers(self, cell: str) -> bool:
        lower = cell.lower()
        return lower in self.marks or (lower in MISSING_AMONG_NUMBERS and lower not in self._real)


def _numbers(values: Sequence[str]) -> set[float]:
    # 01 is the states 0 and 1, and must not take the number 1 with it.
    texts = (value.strip() for value in values if not re.fullmatch("0[0-9]*[1-9][0-9]*", value))
    numbers = map(to_number_either_way, texts)
    return {number for number in numbers if number is not None}


def for_column(flag: str, name: str, value: object) -> str:
    """How --na or --not-na is given a value for one column."""
    pair = f"{name}={value:.15g}" if isinstance(value, float) else f"{name}={value}"
    return f"{flag} {pair}" if re.fullmatch(r"\w[\w.]*=[\w.+-]+", pair) else f'{flag} "{pair}"'


def safe_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + value if isinstance(value, str) and _FORMULA.match(value) else value


def unguarded_cell(text: str) -> str:
    """Undo `safe_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
