"""Which columns become traits, and what the user should know of them."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from ...base import limits
from ...base.arrays import Floats
from ...base.prose import counted
from ...data import COORDINATE, Trait
from ...errors import InputError, listed
from ..text.cells import all_numbers, for_column, looks_numeric
from ..text.names import find_name, name_key
from . import suspects
from .discrete import DiscreteReader, na_note, polymorphism_warning
from .numbers import NumberReader
from .roles import ColumnFinder, ColumnRoles
from .states import is_range
from .strays import stray_warning

_ROW_LABEL = re.compile(r"unnamed: \d+|\.\.\.\d+|index|row|row ?(names?|id)|no\.?|#|(.* )?id")
_MOST_ANNOTATIONS = 200
_STRONG_SKEW = 2.0

_REMARKS = {
    "text": "Left out {count} of text: {names}. To use one, declare it --binary, --ordinal or "
    "--categorical.",
    "ranges": "Left out {count} with ranges, such as 2-4: {names}. To use one, replace each range "
    "with one number, such as its midpoint.",
    "polymorphic": "Left out {count} with polymorphic states, such as 0&1: {names}. To use one, "
    "declare it --binary, --ordinal or --categorical, and give those cells to --na.",
    "noise": "Left out {count} of rounding noise, as the last principal components often are: "
    "{names}. To use one, name it in --columns.",
    "numbering": "Left out {count} of row numbers or identifiers: {names}. To use one, name it in "
    "--columns.",
    "unnamed": "Left out {count} with no name in the header: {names}.",
    "unnamed numbers": "Warning: left out {count} of numbers with no name in the header: {names}. "
    "To use one, give it a name there.",
    "empty": "Left out {count} with no values for the taxa kept: {names}.",
    "constant": "Left out {count} with one constant value for the taxa kept: {names}.",
    "two words": "Only two values are in {names}. Pass --binary to use such a column as a trait.",
    "two numbers": "Only two values are in {names}, treated as continuous. Pass --binary if they "
    "are two states.",
    "counting": "The values of {names} count up with the rows. If these are row numbers, pass "
    "--exclude.",
    "skewed": "Strongly skewed, and may want --log: {names}.",
    "chosen noise": "Warning: {names} can only be rounding noise, which standardising makes as "
    "large as any trait. Pass --exclude.",
    "components": "Warning: {names} look like principal components. Scaling each by its own sd "
    "makes the last count as much as the first. Pass --standardize largest.",
    "coordinates": "{names} look like landmarks. Scaling each by its own sd distorts the shape. "
    "Pass --standardize largest.",
    **{
        what: f"Warning: {{names}} may be {what}, but would be fitted as traits. Pass --exclude"
        f"{cure}. To keep such a column without this warning, name the traits in --columns."
        for what, cure in suspects.BOOKKEEPING.items()
    },
}
_MOST_STRAYS_NAMED = 5


@dataclass
class TraitReader:
    """Reads the columns of a table whose rows are the taxa kept."""

    numbers: NumberReader
    roles: ColumnRoles
    standardize: str = "each"
    notes: list[str] = field(default_factory=list)
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    strays: dict[str, str] = field(default_factory=dict)

    def read(self, taxon_column: int) -> tuple[list[Trait], Floats, dict[str, tuple[str, ...]]]:
        """The traits, their values, and the other columns as text."""
        table = self.numbers.table
        read = {column: self._column(column) for column in self.roles.order}
        self._leave_out_noise(read)
        for name, count in Counter(table.header[j] for j in read if read[j]).items():
            if count > 1:
                finder = ColumnFinder(table, taxon_column)
                raise finder.repeated(name, find_name(name, table.header))
        pairs = [pair for found in read.values() for pair in found]
        if self.standardize == "each":
            names = [trait.name for trait, _ in pairs if trait.kind == "continuous"]
            self.remarks["components"] = suspects.are_components(names)
            coordinates = [name for name in names if COORDINATE.fullmatch(name)]
            if len(coordinates) >= 6:
                self.remarks["coordinates"] = coordinates
        self.notes += list(self.strays.values())[:_MOST_STRAYS_NAMED]
        if more := list(self.strays)[_MOST_STRAYS_NAMED:]:
            self.notes.append(
                f"Warning: values far from the others are also in {listed(more, 12)}."
            )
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
        annotations = {}
        for j in others[:_MOST_ANNOTATIONS]:
            is_mark = self.numbers.missing.of(j).is_mark
            annotations[table.header[j]] = tuple("" if is_mark(x) else x for x in table.columns[j])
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
        table = self.numbers.table
        roles = self.roles
        may_be_binary = (
            roles.binary_all and table.header[column] and column not in (roles.log or ())
        )
        if may_be_binary and column not in table.computed and discrete.has_two_values(column):
            return [discrete.binary(column)]
        return self._continuous(column)

    def _continuous(self, column: int) -> list[tuple[Trait, Floats]]:
        table = self.numbers.table
        name = table.header[column]
        cells = table.columns[column]
        required = column in self.roles.required
        if not required and self._is_numbering(column):
            return self._leave_out("numbering", name or f"column {column + 1}")
        if not name:
            remark = "unnamed numbers" if all_numbers(cells) else "unnamed"
            return self._leave_out(remark, f"column {column + 1}")
        values = self.numbers.read(column, required=required)
        if values is None:
            return self._leave_out(self._kind_of_text(column), name)
        observed = values[~np.isnan(values)]
        if not len(observed):
            return self._leave_out("empty", name)
        # Differences in the last digits are rounding, which standardising would blow up.
        if np.ptp(observed) <= max(4e-16 * np.abs(observed).max(), 1e-150):
            return self._leave_out("constant", name)
        is_coordinate = column in table.computed and bool(COORDINATE.fullmatch(name))
        log = not is_coordinate if self.roles.log is None else column in self.roles.log
        if log and observed.min() <= 0:
            row = int(np.argmax(values <= 0))
            raise InputError(
                f"{table.place(row, column)}: {cells[row]} is not positive, so it has no log. "
                "Leave the column out of --log, or shift its values. To make this value missing "
                f"wherever this column has it, pass {for_column('--na', name, values[row])}."
            )
        if not is_coordinate:
            self._remark_on(column, values, log)
        return [(Trait(name, log=log), values)]

    def _kind_of_text(self, column: int) -> str:
        table = self.numbers.table
        missing = self.numbers.missing.of(column)
        cells = [cell for cell in set(table.columns[column]) if not missing.is_mark(cell)]
        others = [cell for cell in cells if not looks_numeric(cell)]
        if 2 * sum(map(is_range, others[:100])) > len(others[:100]):
            return "ranges"
        if len(others) < len(cells) and self.numbers.polymorphic_cells(column):
            return "polymorphic"
        if missing.is_mark("NA") and "NA" not in missing.na:
            self.notes += na_note(self.numbers, column)
        if len(set(map(str.lower, cells))) == 2:
            self.remarks["two words"].append(table.header[column])
        return "text"

    def _remark_on(self, column: int, values: Floats, log: bool) -> None:
        """Say what is odd about a column that is used as a continuous trait."""
        table = self.numbers.table
        observed = values[~np.isnan(values)]
        name = table.header[column]
        if column not in self.roles.required and (
            what := suspects.bookkeeping(name, observed, table.header)
        ):
            self.remarks[what].append(name)
        elif states := self.numbers.polymorphic_cells(column):
            self.notes.append(polymorphism_warning(name, states, "a number"))
        elif warning := stray_warning(self.numbers, column, values, log):
            self.strays[name] = warning
        elif len(observed) > 2 and np.all(
            (observed == observed.min()) | (observed == observed.max())
        ):
            self.remarks["two numbers"].append(name)
        elif not log and observed.min() > 0 and _skewness(observed) > _STRONG_SKEW:
            self.remarks["skewed"].append(name)
        elif len(values) > 5 and self._counts_the_rows(values):
            self.remarks["counting"].append(name)

    def _leave_out_noise(self, read: dict[int, list[tuple[Trait, Floats]]]) -> None:
        """What counts as rounding depends on the size of the other columns."""
        observed = {
            column: values[~np.isnan(values)]
            for column, found in read.items()
            for trait, values in found
            if trait.kind == "continuous"
        }
        largest = max(map(np.ptp, observed.values()), default=0.0)
        for column, values in observed.items():
            if suspects.is_rounding_noise(values, largest):
                name = read[column][0][0].name
                table = self.numbers.table
                if column in self.roles.required and column not in table.computed:
                    self.remarks["chosen noise"].append(name)
                else:
                    read[column] = self._leave_out("noise", name)

    def _leave_out(self, remark: str, name: str) -> list[tuple[Trait, Floats]]:
        self.remarks[remark].append(name)
        return []

    def _is_numbering(self, column: int) -> bool:
        """Whether a column holds distinct whole numbers and has no name, or one such as "index"."""
        table = self.numbers.table
        name = table.header[column]
        cells = table.columns[column]
        if name and not (name == "X" and column == 0) and not _ROW_LABEL.fullmatch(name_key(name)):
            return False
        return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)

    def _counts_the_rows(self, values: Floats) -> bool:
        lines = self.numbers.table.lines
        return values[0] - lines[0] == values[1] - lines[1] and np.ptp(values - lines) == 0


def _skewness(values: Floats) -> float:
    scores = (values - values.mean()) / values.std()
    return float(np.mean(scores * scores * scores))
