"""What the user's options say about each column of the table."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, listed, unknown_name
from ..text.names import find_name
from .table import Table, as_text


@dataclass(frozen=True)
class ColumnRoles:
    """Columns by their position in the table.

    Attributes:
        order: The columns that may become traits, in the traits' order.
        required: The columns that the user named. Text in them is an error, not a reason to skip.
        kinds: "binary", "ordinal" or "categorical" for each column so declared.
        levels: The order of each ordinal column that has one.
        log: The columns to log, or None for every continuous one.
        binary_all: Whether each other column with two values is binary too.
    """

    order: list[int]
    required: set[int]
    kinds: dict[int, str]
    levels: dict[int, list[str]]
    log: set[int] | None
    binary_all: bool = False


def as_texts(option: Any) -> list[str]:
    """An option that may be None, one value or several, as a list of strings."""
    if option is None:
        return []
    several = isinstance(option, Iterable) and not isinstance(option, str)
    return [as_text(value) for value in (option if several else [option])]


def ordinal_option(option: Any) -> list[str] | dict[str, list[str] | None]:
    """`ordinal` as JSON values: names, or each name's levels."""
    if not isinstance(option, Mapping):
        return as_texts(option)
    return {
        as_text(name): _split_levels(levels)
        if isinstance(levels, str)
        else as_texts(levels) or None
        for name, levels in option.items()
    }


def pairs_option(option: Any) -> list[str] | dict[str, str]:
    """An option that gives some columns a value each, as JSON: a mapping, or flags' texts."""
    if isinstance(option, Mapping):
        return {as_text(name): as_text(value) for name, value in option.items()}
    return as_texts(option)


def assign_roles(
    finder: "ColumnFinder", options: Mapping[str, Any], set_aside: Mapping[int, str]
) -> ColumnRoles:
    """Resolve the names in `load`'s options, which are already lists of strings.

    `set_aside` has the columns that are no traits, each with the option that took it.
    """
    table = finder.table
    taxon_column = finder.taxon_column
    chosen = finder.all(options["columns"])
    excluded = finder.every(options["exclude"])
    binary_all = options["binary"] == ["all"] and not finder.has("all")
    ordinal = _ordinal_columns(finder, options["ordinal"] or [])
    kinds: dict[int, str] = {}
    for kind, columns in (
        ("binary", [] if binary_all else finder.all(options["binary"])),
        ("ordinal", list(ordinal)),
        ("categorical", finder.all(options["categorical"])),
    ):
        for column in columns:
            if kinds.setdefault(column, kind) != kind:
                raise finder.conflict(column, kinds[column], kind)
    log_all = options["log"] == ["all"] and not finder.has("all")
    log = set() if log_all else set(finder.all(options["log"]))
    if conflicting := kinds.keys() & (log | excluded):
        column = min(conflicting)
        raise finder.conflict(column, kinds[column], "log" if column in log else "exclude")
    if used_twice := set_aside.keys() & {*chosen, *kinds}:
        column = min(used_twice)
        flag = set_aside[column].replace("_", "-")
        message = (
            f"{table.name}: {table.label(column)} is given both as a trait (--"
            f"{kinds.get(column, 'columns')}) and to --{flag}. It cannot be both, so choose one."
        )
        if flag == "covariates" and column in kinds:
            message += " A covariate of text needs no declaring."
        raise InputError(message)
    everything = [j for j in range(len(table.header)) if j != taxon_column and j not in set_aside]
    order = [j for j in dict.fromkeys([*(chosen or everything), *kinds]) if j not in excluded]
    covariates = [j for j, option in set_aside.items() if option == "covariates"]
    if unused := log.difference(order, covariates):
        column = min(unused)
        raise InputError(
            f"{table.name}: --log names {table.label(column)}, which is not among the traits "
            "chosen. Add it to --columns, or do not log it."
        )
    for column in table.orders.keys() - log:
        kinds.setdefault(column, "ordinal")
    levels = table.orders | {column: given for column, given in ordinal.items() if given}
    return ColumnRoles(order, {*chosen, *log}, kinds, levels, None if log_all else log, binary_all)


class ColumnFinder:
    """Finds the columns that options name."""

    def __init__(self, table: Table, taxon_column: int) -> None:
        self.table = table
        self.taxon_column = taxon_column
        self.exact: dict[str, list[int]] = {}
        for column, name in enumerate(table.header):
            self.exact.setdefault(name, []).append(column)

    def has(self, name: str) -> bool:
        return bool(self._positions(name))

    def one(self, name: str) -> int:
        found = self._positions(name)
        if not found:
            valid = [other for other in self.table.header if other]
            raise InputError(f"{self.table.name}: {unknown_name('column', name, valid)}")
        if len(found) > 1:
            raise self.repeated(name, found)
        if found[0] == self.taxon_column:
            raise InputError(
                f"{self.table.name}: {self.table.label(found[0])} names the taxa, so it is no "
                "trait. Leave it out of the options, or choose another with --taxon-column."
            )
        return found[0]

    def names(self, values: list[str] | None) -> list[str]:
        """The names in these values. A value that is no column's name is split on commas."""
        parts = (
            x for value in values or [] for x in ([value] if self.has(value) else value.split(","))
        )
        return [name for part in parts if (name := part.strip())]

    def all(self, values: list[str] | None) -> list[int]:
        """The columns that these values name."""
        return list(dict.fromkeys(map(self.one, self.names(values))))

    def every(self, values: list[str] | None) -> set[int]:
        """As `all`, but a name that is repeated stands for each column that has it."""
        found = set()
        for name in self.names(values):
            own = [j for j in self._positions(name) if j != self.taxon_column]
            found.update(own or [self.one(name)])
        return found

    def assignments(
        self, option: str, form: str, given: list[str] | dict[str, str] | None
    ) -> list[tuple[int, str]]:
        """Columns with a text each, from a mapping or from values such as "mass=mass_se"."""
        if isinstance(given, dict):
            return [(self.one(name), text) for name, text in given.items()]
        pairs = []
        for value in given or []:
            parts = value.split(",")
            for part in parts if all("=" in x for x in parts) else [value]:
                if not (signs := [at for at, letter in enumerate(part) if letter == "="]):
                    flag = "--" + option.replace("_", "-")
                    raise InputError(f'{flag} is "{part}". Write it as {form}.')
                at = next((at for at in signs if self.has(part[:at].strip())), signs[0])
                pairs.append((self.one(part[:at].strip()), part[at + 1 :].strip()))
        return pairs

    def repeated(self, name: str, columns: list[int]) -> InputError:
        return InputError(
            f'{self.table.name}: the column name "{name}" is repeated, in columns '
            f"{listed(column + 1 for column in columns).replace(chr(34), '')}. "
            "Give each column a name of its own, or leave them out with --exclude."
        )

    def conflict(self, column: int, one: str, other: str) -> InputError:
        return InputError(
            f"{self.table.name}: {self.table.label(column)} is given to both --{one} and "
            f"--{other}. Choose one."
        )

    def _positions(self, name: str) -> list[int]:
        return (self.exact.get(name) or find_name(name, self.table.header)) if name else []


def _ordinal_columns(
    finder: ColumnFinder, option: list[str] | dict[str, list[str] | None]
) -> dict[int, list[str] | None]:
    if isinstance(option, dict):
        return {finder.one(name): levels for name, levels in option.items()}
    columns: dict[int, list[str] | None] = {}
    for value in option:
        signs = [at for at, letter in enumerate(value) if letter == "="]
        if signs and not finder.has(value):
            at = next((at for at in signs if finder.has(value[:at].strip())), signs[0])
            columns[finder.one(value[:at].strip())] = _split_levels(value[at + 1 :])
        else:
            for column in finder.all([value]):
                columns.setdefault(column, None)
    return columns


def _split_levels(text: str) -> list[str]:
    return [level.strip() for level in text.split("," if "," in text else "<")]
