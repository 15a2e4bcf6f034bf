"""Reading standard errors, or standard deviations with their sample sizes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...base.arrays import Floats
from ...base.prose import counted
from ...data import Trait
from ...errors import InputError, listed
from .numbers import NumberReader
from .roles import ColumnFinder

KINDS = {"se": "a standard error", "sd": "a standard deviation", "sample_size": "a sample size"}
# Above this share of the value, se / value is a rough guide to the error of the log.
_LARGE_ERROR = 0.5


@dataclass
class ErrorColumns:
    """Columns by their position in the table.

    Attributes:
        of_traits: For each of `KINDS`, the column that holds it for each trait's column.
        shared_size: The sample size of the traits that have none of their own.
        named: The traits that the user named one by one, rather than by a suffix.
        set_aside: The columns that are no traits, each with the option that took it.
    """

    of_traits: dict[str, dict[int, int]] = field(default_factory=lambda: {x: {} for x in KINDS})
    shared_size: int | None = None
    named: set[int] = field(default_factory=set)
    set_aside: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, finder: ColumnFinder, options: Mapping[str, Any]) -> "ErrorColumns":
        """Those that `load`'s options name."""
        found = cls()
        for kind, columns in found.of_traits.items():
            if suffix := options[f"{kind}_suffix"]:
                found._add_by_suffix(finder, kind, suffix)
            given = options[kind]
            if kind == "sample_size" and isinstance(given, list):
                for name in (x for x in given if finder.has(x) or "=" not in x):
                    found.shared_size = finder.one(name)
                    found.set_aside[found.shared_size] = kind
                given = [x for x in given if not finder.has(x) and "=" in x]
            for trait, name in finder.assignments(kind, "TRAIT=COLUMN", given):
                columns[trait] = finder.one(name)
                found.set_aside[columns[trait]] = kind
                if kind != "sample_size":
                    found.named.add(trait)
        if "sample_size" in found.set_aside.values() and not found.of_traits["sd"]:
            raise InputError(
                "a sample size is used to turn a standard deviation into a standard error, and "
                "none was named. Add --sd or --sd-suffix, or use --exclude for that column."
            )
        return found

    def read(
        self, numbers: NumberReader, traits: Sequence[Trait], measured: Floats
    ) -> Floats | None:
        """Rows by traits: the standard errors after any log. None if no option asked for any."""
        table = numbers.table
        if not (asked := sorted({*self.of_traits["se"], *self.of_traits["sd"]})):
            return None
        continuous = {x.name: j for j, x in enumerate(traits) if x.kind == "continuous"}
        usable = [column for column in asked if table.header[column] in continuous]
        required = self.named if usable else set(asked)
        if unusable := required.difference(usable):
            column = min(unusable)
            raise InputError(
                f"{table.name}: an error is given for {table.label(column)}, which is not among "
                "the continuous traits. Only those can have one: covariates and discrete traits "
                "are taken as exact. Leave that error out."
            )
        errors = np.zeros(measured.shape)
        guessed = {}
        rough = []
        for column in usable:
            j = continuous[table.header[column]]
            name = traits[j].name
            seen = ~np.isnan(measured[:, j])
            known, sizes = self._standard_errors(numbers, column)
            if traits[j].log:
                known = known / measured[:, j]
            known = np.where(seen, known, np.nan)
            if np.isnan(known).all():
                continue
            filled = np.where(np.isnan(known), _typical(known, sizes), known)
            errors[:, j] = np.where(seen, filled, 0)
            guessed[name] = int((seen & np.isnan(known)).sum())
            if traits[j].log and np.nanmax(known) > _LARGE_ERROR:
                rough.append(name)
        if not guessed:
            raise InputError(
                f"{table.name}: the columns of errors have no value beside a trait's value, among "
                "the taxa kept. Check their names, or leave out --se and --sd."
            )
        self._note(guessed, [name for name in continuous if name not in guessed], rough)
        return errors

    def _add_by_suffix(self, finder: ColumnFinder, kind: str, suffix: str) -> None:
        header = finder.table.header
        flag = f"--{kind.replace('_', '-')}-suffix"
        ending = [j for j, name in enumerate(header) if name.casefold().endswith(suffix.casefold())]
        stems = {j: header[j][: -len(suffix)].strip() for j in ending if j != finder.taxon_column}
        if not (paired := {j: stem for j, stem in stems.items() if finder.has(stem)}):
            raise InputError(
                f'{finder.table.name}: no column is named as another plus "{suffix}". Correct '
                f"{flag}. The columns are {listed(header, 12)}."
            )
        self.of_traits[kind] |= {finder.one(stem): j for j, stem in paired.items()}
        self.set_aside |= dict.fromkeys(paired, kind)
        if lone := [header[j] for j in stems if j not in paired]:
            self.notes.append(
                f'{listed(lone)}: no column has this name without "{suffix}", so {flag} passes '
                "over it. If it is no trait, pass --exclude."
            )

    def _standard_errors(self, numbers: NumberReader, column: int) -> tuple[Floats, Floats]:
        """A trait's errors, and its sample sizes. Both are NaN where the table has none."""

        def values(kind: str, at: int | None) -> Floats:
            table = numbers.table
            read = None if at is None else numbers.read(at, required=True)
            if at is None or read is None:
                return np.full(len(table.lines), np.nan)
            is_size = kind == "sample_size"
            too_small = read < (1 if is_size else 0)
            if too_small.any():
                row = int(too_small.argmax())
                raise InputError(
                    f"{table.place(row, at)}: {table.columns[at][row]} cannot be {KINDS[kind]}, "
                    f"which is never {'below 1' if is_size else 'negative'}. Correct the cell, or "
                    "empty it if it is not known."
                )
            return read

        size = self.of_traits["sample_size"].get(column, self.shared_size)
        if column in self.of_traits["sd"] and size is None:
            raise InputError(
                f"{numbers.table.name}: {numbers.table.label(column)} has a standard deviation but "
                "no sample size, so the error of its mean is not known. Add --sample-size COLUMN."
            )
        se, sd = (values(kind, self.of_traits[kind].get(column)) for kind in ("se", "sd"))
        sizes = values("sample_size", size)
        # One individual has no spread, whatever the table says.
        from_sd = np.where(sizes > 1, sd, np.nan) / np.sqrt(sizes)
        return np.where(np.isnan(se), from_sd, se), sizes

    def _note(self, guessed: Mapping[str, int], without: Sequence[str], rough: list[str]) -> None:
        self.notes.append(f"Known errors are used for {listed(guessed, 12)}.")
        if total := sum(guessed.values()):
            scaled = ""
            if self.of_traits["sd"]:
                scaled = ", scaled to its sample size where that is known"
            self.notes.append(
                f"{counted(total, 'value')} of {listed(x for x in guessed if guessed[x])} had no "
                f"error. Each is given the root mean square of its trait's known errors{scaled}."
            )
        if without:
            self.notes.append(
                f"No error is known for {listed(without)}. Any that is there counts as noise."
            )
        if rough:
            self.notes.append(
                f"Some errors of {listed(rough)} are over half of their values. The error of a log "
                "is taken to be the error divided by the value, which is rough for those."
            )


def _typical(known: Floats, sizes: Floats) -> Floats:
    """The error to assume for each row: pooled per individual where the sample sizes allow."""
    plain = np.sqrt(np.nanmean(known**2))
    of_one = known**2 * sizes
    if np.isnan(of_one).all():
        return np.full(len(known), plain)
    return np.where(np.isnan(sizes), plain, np.sqrt(np.nanmean(of_one) / sizes))
