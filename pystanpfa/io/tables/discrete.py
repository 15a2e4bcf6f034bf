"""How the levels of binary, ordinal and categorical columns are found and coded."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base import limits
from ...base.arrays import Floats
from ...data import Kind, Trait
from ...errors import InputError, listed
from ..text.cells import for_column, to_number_either_way
from ..text.names import name_key
from .numbers import NumberReader
from .strays import stray_warning
from .suspects import has_na_among_codes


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
        if len(order) != len(levels.names):
            order = levels.names
        if len(order) > 2:
            self._refuse_polymorphism(column)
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
            self._refuse_polymorphism(column)
            example = "<".join(order[:3] if len(order) <= 3 else ["low", "middle", "high"])
            raise InputError(
                f'{table.place(levels.cells.index(odd[0]), column)}: "{odd[0]}" is not a whole '
                "number, so the order of the levels is not known. Give them from lowest to "
                f'highest, in the form --ordinal "{name}={example}"; in Python, '
                f"ordinal={{{name!r}: [...]}}."
            )
        elif order:
            values = np.array([float(cell or "nan") for cell in levels.cells])
            if warning := stray_warning(self.numbers, column, values, False):
                self.notes.append(warning)
        trait = self._trait(column, "ordinal", order, given or ())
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
            f'"{name}" is expanded to a binary trait for each level: '
            f"{listed(trait.name for trait in traits)}.{advice}"
        )
        return [
            (trait, np.where(np.isnan(codes), np.nan, codes == index))
            for index, trait in enumerate(traits)
        ]

    def _trait(
        self, column: int, kind: Kind, order: Sequence[str], given: Sequence[str] = ()
    ) -> Trait:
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
        if odd := [x for x in self.numbers.polymorphic_cells(column) if x not in given]:
            self.notes.append(polymorphism_warning(table.header[column], odd, "a level of its own"))
        return Trait(table.header[column], kind, tuple(order))

    def has_two_values(self, column: int) -> bool:
        cells = self.numbers.table.columns[column]
        missing = self.numbers.missing.of(column)
        distinct = set(cells)
        if len(distinct) > 20:
            return False
        found = {_level_key(x) for x in distinct if not missing.is_mark_among_numbers(x)}
        found -= {f"{number + 0:.15g}" for number in missing.missing_numbers}
        if "+" in distinct and not distinct.isdisjoint("-\u2212"):
            found.add("-")
        return (
            len(found) == 2 and len(DiscreteReader(self.numbers, []).levels(column, ()).names) == 2
        )

    def _refuse_polymorphism(self, column: int) -> None:
        if cells := self.numbers.polymorphic_cells(column):
            raise self.numbers.polymorphism(cells[0], column)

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
        cells = self.numbers.table.columns[column]
        missing = self.numbers.missing.of(column)
        if "NA" not in given and "NA" not in missing.na and missing.is_mark("NA"):
            self.notes += [f"Warning: {x}" for x in na_note(self.numbers, column)]
        # "-" usually means missing, but is a level if the column has "+" or the user lists it.
        declared = set(given)
        if "+" in cells:
            declared |= {"-", "\u2212"}
        declared -= set(missing.na)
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


def polymorphism_warning(name: str, cells: Sequence[str], reading: str) -> str:
    return (
        f'Warning: in "{name}", each of {listed(cells)} looks polymorphic, but is read as '
        f"{reading}. Choose one state, or pass {for_column('--na', name, cells[0])} to treat it as "
        f"missing. If it is right as it is, pass {for_column('--not-na', name, cells[0])}."
    )


def na_note(numbers: NumberReader, column: int) -> list[str]:
    """A note if NA is taken for missing in a column of codes that look like it."""
    name = numbers.table.header[column]
    cells = numbers.table.columns[column]
    if not has_na_among_codes(cells):
        return []
    return [
        f'NA is taken for missing in "{name}" ({cells.count("NA"):,} of {len(cells):,} rows), '
        "whose other values are two-letter codes too. If it is one, as for the Nearctic or North "
        f"America, pass {for_column('--not-na', name, 'NA')}."
    ]


def _level_key(cell: str) -> str:
    number = to_number_either_way(cell)
    return (name_key(cell) or cell) if number is None else f"{number + 0:.15g}"
