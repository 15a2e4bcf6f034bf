"""Bringing a table's names to the tips': by joining columns, by a table of names, or by affixes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, permutations, product, takewhile
from typing import Any

from ...base.prose import counted, joined
from ...errors import InputError, listed
from ..tables.table import Table, as_text, read_table
from ..text.cells import MISSING, all_numbers
from ..text.names import Target, find_name, is_taxon_header, name_key

_MOST_COLUMNS = 12
_LONGEST_AFFIX = 60
_NAMES_TRIED = 200
# The Open Tree of Life ends each tip's name with a number of its own.
_OPEN_TREE = re.compile(r" ott\d+$")


def with_joined_names(
    table: Table, names: Sequence[str], wanted: str | int | None
) -> tuple[Table, str | int | None]:
    """Add a column that joins genus and species, if only that gives the `names`, or if `wanted`.

    Returns the table, and what the taxon column is now to be found by.
    """
    if wanted is None:
        parts = _parts_of_names(table, {_OPEN_TREE.sub("", name_key(name)) for name in names})
    else:
        found = [find_name(part.strip(), table.header) for part in re.split("[,+]", str(wanted))]
        is_one = find_name(str(wanted), table.header) or any(len(own) != 1 for own in found)
        parts = [] if is_one else [own[0] for own in found]
    if len(parts) < 2:
        return table, wanted
    name = " + ".join(table.header[j] or f"column {j + 1}" for j in parts)
    note = (
        f"The taxa's names are in parts, so {joined([table.label(j) for j in parts])} are joined."
    )
    return replace(
        table,
        header=[*table.header, name],
        columns=[*table.columns, _joined_cells(table, parts)],
        notes=[*table.notes, note],
    ), len(table.header) + 1


def _joined_cells(table: Table, parts: Sequence[int]) -> list[str]:
    rows = zip(*(table.columns[j] for j in parts), strict=True)
    return [" ".join(cell for cell in row if cell.lower() not in MISSING) for row in rows]


def _parts_of_names(table: Table, keys: set[str]) -> list[int]:
    texts = (j for j, cells in enumerate(table.columns) if not all_numbers(cells))
    words = {word for key in keys for word in key.split()}
    alone = 0
    candidates = []
    for j in texts:
        own = set(map(name_key, set(table.columns[j])))
        alone = max(alone, len(own & keys))
        if 2 * alone >= min(len(keys), len(table.lines)):
            return []
        if not own.isdisjoint(words):
            candidates.append(j)
    del candidates[_MOST_COLUMNS:]

    def n_found(parts: Sequence[int]) -> int:
        return len(keys.intersection(map(name_key, set(_joined_cells(table, parts)))))

    best = list(max(permutations(candidates, 2), key=n_found, default=()))
    # A third column may hold the subspecies.
    best = max([best, *([*best, j] for j in candidates if j not in best)], key=n_found)
    return best if n_found(best) > max(2 * alone, 1) else []


class Renaming:
    """The user's table of names, in which each row gives two names for one taxon."""

    def __init__(self, given: Any, target: Target) -> None:
        self.target = target
        if isinstance(given, Mapping) or type(given).__name__ == "Series":
            self.name = "rename"
            pairs = [(as_text(old), as_text(new)) for old, new in given.items()]
            self.columns: Sequence[Sequence[str]] = list(zip(*pairs, strict=True)) or [(), ()]
            return
        # A header does no harm as a row, and the table may have none.
        table = read_table(given, header=False)
        self.name = table.name
        self.columns = table.columns[:_MOST_COLUMNS]
        if len(self.columns) < 2:
            raise InputError(
                f"{self.name}: a table of names needs two columns: the name in the table of "
                f"traits, and the name in the {target.whole}. Put a comma or a tab between them."
            )

    @property
    def names(self) -> list[str]:
        return [name for cells in self.columns for name in cells if name]

    def apply(self, table: Table, column: int, tips: Sequence[str]) -> Table:
        """The table with its taxa renamed, by the two columns that give it the most tips."""
        names = table.columns[column]
        keys = set(map(name_key, tips))
        own = list(map(name_key, names))

        def n_found(found: dict[str, dict[str, str]]) -> int:
            return len(keys.intersection(new for key in own for new in found.get(key, [key])))

        targets = max(
            (_targets(*pair, keys) for pair in permutations(self.columns, 2)), key=n_found
        )
        renamed = list(names)
        for row, key in enumerate(own):
            options = list(targets.get(key, {}).values())
            if len(options) > 1:
                raise InputError(
                    f'{self.name}: "{names[row]}" is paired with several {self.target.one}s: '
                    f"{listed(options)}. Keep one of these rows."
                )
            if options:
                renamed[row] = options[0]
        changed = {old: new for old, new in zip(names, renamed, strict=True) if old != new}
        note = (
            f"Warning: {self.name} pairs no name in the table with another one in the "
            f"{self.target.whole}."
        )
        if changed:
            old, new = next(iter(changed.items()))
            count = counted(len(changed), "name")
            note = f'Changed {count} by {self.name}, such as "{old}" to "{new}".'
        return _with_names(table, column, renamed, note)


def _targets(old: Sequence[str], new: Sequence[str], tips: set[str]) -> dict[str, dict[str, str]]:
    """For the key of each old name, the tips that it is paired with, by their keys."""
    found: dict[str, dict[str, str]] = {}
    for one, other in zip(old, new, strict=True):
        if one and (key := name_key(other)) in tips:
            found.setdefault(name_key(one), {})[key] = other
    return found


def without_affixes(
    table: Table, columns: Sequence[int], tips: Sequence[str], target: Target
) -> tuple[Table, int]:
    """Match names that differ from the tips by one prefix or suffix, in the first column that has
    such names. If none has, the table is returned as it is, with the first of the `columns`.
    """
    by_key = {name_key(tip): tip for tip in tips}
    short = {_OPEN_TREE.sub("", key): tip for key, tip in by_key.items()}
    tip_of = short if len(short) == len(by_key) else by_key
    for column in columns:
        cells = table.columns[column]
        # Row numbers would match tips called t1, t2 and so on.
        if all_numbers(cells) and not is_taxon_header(table.header[column]):
            continue
        keys = list(map(name_key, cells))
        own = dict.fromkeys(filter(None, keys))
        pairs = max(
            {key: key for key in own if key in tip_of},
            _affixed(list(own), list(tip_of)),
            {long: bare for bare, long in _affixed(list(tip_of), list(own)).items()},
            key=len,
        )
        if len(pairs) >= max(2, min(len(own), len(tips)) / 2):
            names = [
                tip_of.get(pairs.get(key, key), cell) for key, cell in zip(keys, cells, strict=True)
            ]
            row = keys.index(next(iter(pairs)))
            note = (
                f"{counted(len(pairs), 'name')} matched only when a prefix or suffix that they "
                f'share was ignored, such as "{cells[row]}" and the {target.one} "{names[row]}".'
            )
            return _with_names(table, column, names, note), column
    return table, columns[0]


def _affixed(bare: list[str], long: list[str]) -> dict[str, str]:
    """Each bare name's long form, under the prefix and suffix that explain the most of them."""
    if not bare or not long:
        return {}
    start = _shared_start(long)
    end = _shared_start([name[::-1] for name in long])[::-1]
    affixes = product(
        [start[:n] for n in range(len(start) + 1)], [end[n:] for n in range(len(end), -1, -1)]
    )
    bare_set = set(bare)
    long_set = set(long)

    def n_explained(affix: tuple[str, str]) -> int:
        before, after = affix
        if len(bare) < len(long):
            return sum(before + name + after in long_set for name in islice(bare, _NAMES_TRIED))
        cut = (name.removeprefix(before).removesuffix(after) for name in long)
        return sum(name in bare_set for name in islice(cut, _NAMES_TRIED))

    before, after = max(affixes, key=n_explained)
    return {name: before + name + after for name in bare if before + name + after in long_set}


def _shared_start(names: list[str]) -> str:
    """What most names start with. A few, such as outgroups, may differ."""
    ordered = sorted(names)
    spare = len(names) // 5
    pairs = zip(ordered[spare][:_LONGEST_AFFIX], ordered[-1 - spare], strict=False)
    return "".join(one for one, _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def _with_names(table: Table, column: int, names: Sequence[str], note: str) -> Table:
    columns = [names if j == column else cells for j, cells in enumerate(table.columns)]
    return replace(table, columns=columns, notes=[*table.notes, note])
