"""Finding the column of taxa, and matching its rows to the tips of the tree."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.prose import counted
from ...errors import InputError, listed
from ..tables.long_tables import long_columns
from ..tables.table import Table
from ..text.cells import all_numbers, looks_numeric
from ..text.names import (
    Target,
    choose,
    group_by_key,
    is_taxon_header,
    match_names,
    name_key,
    near_matches,
)


@dataclass(frozen=True)
class TaxonMatch:
    """The rows kept, in the order of the tree's tips, and each one's tip."""

    taxa: list[str]
    rows: list[int]
    notes: list[str]


def find_taxon_column(table: Table, tips: Sequence[str], wanted: str | int | None) -> int:
    """The column that the user named, or else the one that holds the most tips."""
    if wanted is not None:
        return choose(wanted, table.header, "column", table.name)
    keys = {name_key(tip) for tip in tips}
    tips_are_numbers = any(map(looks_numeric, keys))
    counts = {
        j: len(keys.intersection(map(name_key, set(cells))))
        for j, cells in enumerate(table.columns)
        if tips_are_numbers or not all_numbers(cells)
    }
    by_name = [j for j, name in enumerate(table.header) if is_taxon_header(name)]
    most = max(counts.values(), default=0)
    if not most:
        return next(iter([*by_name, *counts, 0]))
    rivals = sorted((j for j in counts if 2 * counts[j] >= most), key=lambda j: -counts[j])
    best = rivals[0]
    differing = [j for j in rivals[1:] if _disagree(table.columns[best], table.columns[j], keys)]
    if named := [j for j in rivals if j in by_name and (counts[j] == most or j in differing)]:
        return named[0]
    doubts = [j for j in differing if counts[j] == most]
    if all_numbers(table.columns[best]):
        # Row numbers and counts can equal numbered tips by chance.
        doubts += by_name
        if best or not table.header[best]:
            doubts += [j for j in counts if _could_be_names(table.columns[j])]
    if doubts:
        raise InputError(
            f"{table.name}: the taxa could be in {table.label(best)} or in "
            f"{table.label(doubts[0])}. Name the right one with --taxon-column."
        )
    return best


def _could_be_names(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) and not any(map(looks_numeric, cells))


def _disagree(first: Sequence[str], second: Sequence[str], keys: set[str]) -> bool:
    pairs = zip(map(name_key, first), map(name_key, second), strict=True)
    return any(one != other and one in keys and other in keys for one, other in pairs)


def match_rows(
    table: Table, column: int, tips: Sequence[str], file: str, target: Target, several: bool
) -> TaxonMatch:
    """Pair rows with tips, and say what was left out on either side. A tip may get `several`."""
    names = table.columns[column]
    if not several:
        _refuse_repeats(table, column, tips)
    tip_of = _tips_of_repeated(names, tips) if several else match_names(names, tips)
    row_of = {tip: row for row, tip in tip_of.items()}
    lone_rows = [
        name or f"({table.unit} {table.lines[row]}, no name)"
        for row, name in enumerate(names)
        if row not in tip_of
    ]
    lone_tips = [name for tip, name in enumerate(tips) if tip not in row_of]
    hint = near_hint(lone_rows, lone_tips)
    if len(row_of) < 2:
        raise _too_few_shared(table, column, tips, file, target, len(row_of), hint)
    kept = sorted(row_of)
    notes = []
    if column or not (is_taxon_header(table.header[column]) or not table.header[column]):
        notes.append(f"The taxa are read from {table.label(column)}.")
    if loose := [tip for tip in kept if names[row_of[tip]] != tips[tip]]:
        notes.append(
            f"{counted(len(loose), 'name')} matched only when case, quotes, spaces and underscores "
            f'were ignored, such as "{names[row_of[loose[0]]]}" and the {target.one} '
            f'"{tips[loose[0]]}".'
        )
    notes += left_out(lone_rows, len(names), "rows", target.lack)
    if not target.keeps_all:
        notes += left_out(lone_tips, len(tips), f"{target.one}s", "no row in the table")
    elif lone_tips:
        most_are_lone = 2 * len(lone_tips) > len(tips)
        alarm = f"Warning: most {target.one}s have no traits. " if most_are_lone else ""
        notes.append(
            f"{alarm}Kept {len(lone_tips):,} of {len(tips):,} {target.one}s that have no row in "
            f"the table, with all their traits missing: {listed(lone_tips)}."
        )
    if hint:
        notes.append(hint)
    rows = sorted(tip_of, key=lambda row: (tip_of[row], row))
    return TaxonMatch([tips[tip_of[row]] for row in rows], rows, notes)


def left_out(lone: Sequence[str], total: int, what: str, lack: str) -> list[str]:
    """The note on the names that found no match, if there are any."""
    if not lone:
        return []
    alarm = f"Warning: most {what} are lost. " if 2 * len(lone) > total else ""
    names = listed(dict.fromkeys(lone))
    return [f"{alarm}Left out {len(lone):,} of {total:,} {what}, with {lack}: {names}."]


def near_hint(names: Sequence[str], others: Sequence[str]) -> str:
    """A sentence on likely misspellings among the names that found no match, or else nothing."""
    if not names or not others:
        return ""
    near = near_matches(list(dict.fromkeys(names)), others)
    return f"Near matches, which were not applied: {'; '.join(near)}." if near else ""


def _tips_of_repeated(names: Sequence[str], tips: Sequence[str]) -> dict[int, int]:
    """As `match_names`, where any number of rows may spell one tip, in any of its ways."""
    exact = {tip: index for index, tip in enumerate(tips)}
    alike = group_by_key(tips)
    found = {x: [exact[x]] if x in exact else alike.get(name_key(x), []) for x in set(names)}
    return {row: found[name][0] for row, name in enumerate(names) if len(found[name]) == 1}


def _refuse_repeats(table: Table, column: int, tips: Sequence[str]) -> None:
    names = table.columns[column]
    exact = set(tips)
    repeated = {key: rows for key, rows in group_by_key(names).items() if key and len(rows) > 1}
    if not repeated:
        return
    keys = set(map(name_key, tips))
    for key, rows in repeated.items():
        each_has_a_tip = len(exact.intersection(names[row] for row in rows)) == len(rows)
        if key in keys and not each_has_a_tip:
            first, second = rows[:2]
            cure = (
                "If the rows are individuals, model them with --individuals, or take their means "
                "with --average. Otherwise delete one."
            )
            if pair := long_columns(table, column):
                flag = f'--long "{",".join(pair)}"'
                cure = f'If "{pair[0]}" names the trait in each row, add {flag}. {cure}'
            raise InputError(
                f'{table.place(second, column)}: "{names[second]}" is a second row for the taxon '
                f'"{names[first]}" of {table.unit} {table.lines[first]}. {cure}'
            )


def _too_few_shared(
    table: Table,
    column: int,
    tips: Sequence[str],
    file: str,
    target: Target,
    n_shared: int,
    hint: str,
) -> InputError:
    if len(match_names(table.header, tips)) > 1:
        return InputError(
            f"{table.name}: the taxa are in the header. Transpose the table, so that each taxon "
            "has a row and each trait a column."
        )
    count = "only one taxon" if n_shared else "no taxon"
    cure = (
        "Spell the names alike, name their column with --taxon-column, or give --rename a table "
        "that pairs them."
    )
    if hint:
        cure = f"{hint} {cure}"
    return InputError(
        f"{table.name} and {file} have {count} in common. The table's {table.label(column)} "
        f"has {listed(table.columns[column], 3)}; the {target.one}s are {listed(tips, 3)}. {cure}"
    )
