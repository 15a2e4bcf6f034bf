"""Which columns become traits, and what the user should know about them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..arrays import Floats
from ..data import Trait
from ..errors import InputError, listed
from ..prose import counted
from .discrete import DiscreteReader
from .names import name_key
from .numbers import NumberReader
from .roles import ColumnRoles

_ROW_LABEL = re.compile(r"unnamed: \d+|\.\.\.\d+|index|row|row ?(names?|id)|no\.?|#|(.* )?id")
_MOST_ANNOTATIONS = 200
_STRONG_SKEW = 2.0

_REMARKS = {
    "text": "Left out {count} of text: {names}. To use one, declare it --binary, --ordinal or "
    "--categorical.",
    "numbering": "Left out {count} of row numbers or identifiers: {names}. To use one, name it in "
    "--columns.",
    "unnamed": "Left out {count} with no name in the header: {names}.",
    "empty": "Left out {count} with no values for the taxa kept: {names}.",
    "constant": "Left out {count} with one constant value for the taxa kept: {names}.",
    "two words": "Only two values are in {names}. Pass --binary to use such a column as a trait.",
    "two numbers": "Only two values are in {names}, treated as continuous. Pass --binary if they "
    "are two states.",
    "counting": "The values of {names} count up with the rows. If these are row numbers, pass "
    "--exclude.",
    "skewed": "Strongly skewed, and may want --log: {names}.",
}


@dataclass
class TraitReader:
    """Reads the columns of a table whose rows are the taxa kept."""

    numbers: NumberReader
    roles: ColumnRoles
    notes: list[str] = field(default_factory=list)
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def read(self, taxon_column: int) -> tuple[list[Trait], Floats, dict[str, tuple[str, ...]]]:
        """The traits, their values, and the other columns as text."""
        table = self.numbers.table
        read = {column: self._column(column) for column in self.roles.order}
        pairs = [pair for found in read.values() for pair in found]
        self.notes += [
            text.format(count=counted(len(names), "column"), names=listed(names, 12))
            for remark, text in _REMARKS.items()
            if (names := self.remarks[remark])
        ]
        if not pairs:
            raise InputError(
                f"{table.name}: no column can be used as a trait. "
                + (" ".join(self.notes) or "Add columns of numbers beside the taxa.")
            )
        limits.check_limit(len(pairs), limits.MAX_TRAITS, "traits", table.name)
        for name, count in Counter(trait.name for trait, _ in pairs).items():
            if count > 1:
                raise InputError(f'{table.name}: two traits would be named "{name}". Rename one.')
        others = [
            column
            for column, name in enumerate(table.header)
            if name and column != taxon_column and len(read.get(column, ())) != 1
        ]
        is_mark = self.numbers.missing.is_mark
        annotations = {
            table.header[j]: tuple("" if is_mark(cell) else cell for cell in table.columns[j])
            for j in others[:_MOST_ANNOTATIONS]
        }
        measured = np.column_stack([values for _, values in pairs])
        return [trait for trait, _ in pairs], measured, annotations

    def _column(self, column: int) -> list[tuple[Trait, Floats]]:
        discrete = DiscreteReader(self.numbers, self.notes)
        match self.roles.kinds.get(column):
            case "binary":
                return [discrete.binary(column)]
            case "ordinal":
                return [discrete.ordinal(column, self.roles.levels.get(column))]
            case "categorical":
                return discrete.categorical(column)
        return self._continuous(column)

    def _continuous(self, column: int) -> list[tuple[Trait, Floats]]:
        table = self.numbers.table
        name, cells = table.header[column], table.columns[column]
        required = column in self.roles.required
        if not required and self._is_numbering(column):
            return self._leave_out("numbering", name or f"column {column + 1}")
        if not name:
            return self._leave_out("unnamed", f"column {column + 1}")
        values = self.numbers.read(column, required=required)
        if values is None:
            words = {cell.lower() for cell in set(cells) if not self.numbers.missing.is_mark(cell)}
            if len(words) == 2:
                self.remarks["two words"].append(name)
            return self._leave_out("text", name)
        observed = values[~np.isnan(values)]
        if not len(observed):
            return self._leave_out("empty", name)
        # Differences in the last digits are rounding, which standardising would blow up.
        if np.ptp(observed) <= max(4e-16 * np.abs(observed).max(), 1e-150):
            return self._leave_out("constant", name)
        log = self.roles.log is None or column in self.roles.log
        if log and observed.min() <= 0:
            row = int(np.argmax(values <= 0))
            raise InputError(
                f"{table.place(row, column)}: {cells[row]} is not positive, so it has no log. "
                "Leave the column out of --log, shift its values, or mark this one with --na."
            )
        if len(observed) > 2 and np.all(
            (observed == observed.min()) | (observed == observed.max())
        ):
            self.remarks["two numbers"].append(name)
        elif not log and observed.min() > 0 and _skewness(observed) > _STRONG_SKEW:
            self.remarks["skewed"].append(name)
        elif len(values) > 5 and self._counts_the_rows(values):
            self.remarks["counting"].append(name)
        return [(Trait(name, log=log), values)]

    def _leave_out(self, remark: str, name: str) -> list[tuple[Trait, Floats]]:
        self.remarks[remark].append(name)
        return []

    def _is_numbering(self, column: int) -> bool:
        """Whether a column holds distinct whole numbers and has no name, or one such as "index"."""
        table = self.numbers.table
        name, cells = table.header[column], table.columns[column]
        if name and not (name == "X" and column == 0) and not _ROW_LABEL.fullmatch(name_key(name)):
            return False
        return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)

    def _counts_the_rows(self, values: Floats) -> bool:
        lines = self.numbers.table.lines
        return values[0] - lines[0] == values[1] - lines[1] and np.ptp(values - lines) == 0


def _skewness(values: Floats) -> float:
    scores = (values - values.mean()) / values.std()
    return float(np.mean(scores * scores * scores))
