"""Which columns become traits, how levels are coded, and what the user should know of both."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .. import limits
from ..arrays import Floats
from ..data import Kind, Trait
from ..errors import InputError, listed
from ..prose import counted
from .cells import to_number_either_way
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


@dataclass
class Levels:
    """A column's distinct values in their natural order, and each row's value or None."""

    names: list[str]
    cells: list[str | None]
    are_numbers: bool

    def codes(self, order: Sequence[str]) -> Floats:
        position: dict[str | None, int] = {level: index for index, level in enumerate(order)}
        return np.array([position.get(cell, np.nan) for cell in self.cells], dtype=np.float64)


@dataclass
class DiscreteReader:
    """Turns declared columns into traits, adding to `notes` how it coded them."""

    numbers: NumberReader
    notes: list[str]

    def binary(self, column: int) -> tuple[Trait, Floats]:
        given = self.numbers.table.orders.get(column, ())
        levels = self.levels(column, given)
        order = [name for name in given if name in levels.names]
        order = order if len(order) == len(levels.names) else levels.names
        if len(order) > 2:
            counts = Counter(levels.cells)
            rarest = min(reversed(order), key=counts.__getitem__)
            raise InputError(
                f"{self.numbers.table.place(levels.cells.index(rarest), column)}: a binary trait "
                f'has two values, but this has {len(order):,}: {listed(order)}. "{rarest}" is the '
                "rarest. Correct it, mark it missing with --na, or declare the column --ordinal "
                "or --categorical."
            )
        trait = self._trait(column, "binary", order)
        zero, one = order
        if (zero, one) != ("0", "1"):
            self.notes.append(
                f'In the binary trait "{trait.name}", "{one}" counts as 1 and "{zero}" as 0.'
            )
        return trait, levels.codes(order)

    def ordinal(self, column: int, given: Sequence[str] | None) -> tuple[Trait, Floats]:
        table = self.numbers.table
        levels = self.levels(column, given or ())
        name = table.header[column]
        order = levels.names
        if given is not None:
            order = self._in_given_order(column, levels, given)
        elif odd := [x for x in order if not (levels.are_numbers and float(x).is_integer())]:
            example = "<".join(order[:3] if len(order) <= 3 else ["low", "middle", "high"])
            raise InputError(
                f'{table.place(levels.cells.index(odd[0]), column)}: "{odd[0]}" is not a whole '
                "number, so the order of the levels is not known. Give them from lowest to "
                f'highest, in the form --ordinal "{name}={example}"; in Python, '
                f"ordinal={{{name!r}: [...]}}."
            )
        trait = self._trait(column, "ordinal", order)
        self.notes.append(f'The ordinal trait "{name}" has the levels {" < ".join(order)}.')
        return trait, levels.codes(order)

    def categorical(self, column: int) -> list[tuple[Trait, Floats]]:
        levels = self.levels(column, ())
        name = self._trait(column, "binary", levels.names).name
        codes = levels.codes(levels.names)
        traits = [
            Trait(f"{name}={level}", "binary", ("0", "1"), category=name) for level in levels.names
        ]
        advice = " With two levels, --binary says the same in one." if len(traits) == 2 else ""
        self.notes.append(
            f'"{name}" is expanded to one binary trait a level: '
            f"{listed(trait.name for trait in traits)}.{advice}"
        )
        return [
            (trait, np.where(np.isnan(codes), np.nan, codes == index))
            for index, trait in enumerate(traits)
        ]

    def _trait(self, column: int, kind: Kind, order: Sequence[str]) -> Trait:
        table = self.numbers.table
        place = f"{table.name}, {table.label(column)}"
        if len(order) < 2:
            has = f'only one value, "{order[0]}",' if order else "no value"
            raise InputError(
                f"{place}: a discrete trait needs two values, but this has {has} among the taxa "
                "kept. Leave it out, or fill in the other level where an empty cell stands for it."
            )
        cure = "Treat the trait as continuous, or merge levels."
        limits.check_limit(len(order), limits.MAX_LEVELS, "levels", place, cure)
        return Trait(table.header[column], kind, tuple(order))

    def _in_given_order(self, column: int, levels: Levels, given: Sequence[str]) -> list[str]:
        table = self.numbers.table
        keys = [_level_key(level) for level in given]
        if len(set(keys)) < len(keys):
            raise InputError(
                f"{table.name}, {table.label(column)}: the order {listed(given, 12)} repeats a "
                "level. Give each once."
            )
        found = {_level_key(name): name for name in levels.names}
        for key, name in found.items():
            if key not in keys:
                raise InputError(
                    f'{table.place(levels.cells.index(name), column)}: "{name}" is not in the '
                    f"order given, {listed(given, 12)}. Correct the cell, add the level to the "
                    f'order, or pass --na "{name}" to treat it as missing.'
                )
        if unused := [level for level, key in zip(given, keys, strict=True) if key not in found]:
            self.notes.append(
                f'Levels of "{table.header[column]}" that no taxon has are left out: '
                f"{listed(unused)}."
            )
        return [found[key] for key in keys if key in found]

    def levels(self, column: int, given: Sequence[str]) -> Levels:
        """Any column's levels. Those `given` count even if they look like marks for missing."""
        cells, missing = self.numbers.table.columns[column], self.numbers.missing
        # "-" usually means missing, but is a level if the column has "+" or the user lists it.
        declared = {*given, *(["-", "\u2212"] if "+" in cells else [])} - set(missing.na)
        counts = Counter(cell for cell in cells if cell in declared or not missing.is_mark(cell))
        if all(to_number_either_way(cell) is not None for cell in counts):
            values = self.numbers.read(column, required=True)
            assert values is not None
            names = {value: f"{value + 0:.15g}" for value in np.unique(values[~np.isnan(values)])}
            return Levels(list(names.values()), [names.get(value) for value in values], True)
        spelling: dict[str, str] = {}
        for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
            if to_number_either_way(cell) not in missing.missing_numbers:
                spelling.setdefault(_level_key(cell), cell)
        level_of = {cell: spelling.get(_level_key(cell)) for cell in counts}
        if merged := [cell for cell, level in level_of.items() if level not in (cell, None)]:
            self.notes.append(
                f'In {self.numbers.table.label(column)}, "{merged[0]}" is read as '
                f'"{level_of[merged[0]]}": levels that differ only in case or spaces are one.'
            )
        order = [spelling[key] for key in sorted(spelling, key=lambda key: (key == "+", key))]
        return Levels(order, [level_of.get(cell) for cell in cells], False)


def _level_key(cell: str) -> str:
    number = to_number_either_way(cell)
    return (name_key(cell) or cell) if number is None else f"{number + 0:.15g}"
