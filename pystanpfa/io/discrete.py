"""Turning columns of levels into binary and ordinal traits."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..arrays import Floats
from ..data import Kind, Trait
from ..errors import InputError, listed
from .cells import to_number_either_way
from .names import name_key
from .numbers import NumberReader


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
        levels = self._levels(column, given)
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
        levels = self._levels(column, given or ())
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
        levels = self._levels(column, ())
        name = self._trait(column, "binary", levels.names).name
        codes = levels.codes(levels.names)
        traits = [Trait(f"{name}={level}", "binary", ("0", "1")) for level in levels.names]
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

    def _levels(self, column: int, given: Sequence[str]) -> Levels:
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
