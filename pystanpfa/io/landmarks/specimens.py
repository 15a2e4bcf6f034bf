"""Pairing the specimens of a TPS file with the rows of the table that describes them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ...base.prose import counted
from ...errors import InputError, listed
from ..tables.table import Table
from ..text.names import name_key
from .tps import Specimen

# Only known extensions go, because a museum number such as 1969.2265 has none.
_EXTENSION = re.compile(
    r"\.(jpe?g?|jfif|tiff?|png|bmp|gif|heic|webp|psd|raw|cr[23w]|nef|arw|orf|dng|pcx|czi|dcm"
    r"|ply|stl|obj|vtk|wrl|off|txt|tps|nts|pts|csv|fcsv|(mrk\.)?json)$",
    re.IGNORECASE,
)
FIELDS = {"IMAGE": "image name", "ID": "ID"}
_MOST_NAMED = 12


def bare_name(name: str) -> str:
    """A name without its folder and extension, if it is that of a file."""
    stem = _EXTENSION.sub("", name)
    return name if stem == name else re.split(r"[\\/]", stem)[-1].lstrip("*")


def _key(name: str) -> str:
    key = name_key(bare_name(name))
    # A spreadsheet drops leading zeros.
    return (key.lstrip("0") or "0") if key.isdecimal() else key


@dataclass(frozen=True)
class _Pairing:
    """What comes of comparing one field of the specimens with one column of the table."""

    field: str
    column: int
    row_of: dict[int, int]
    ambiguous: list[int]
    by_numbers: bool


def pair_specimens(
    specimens: Sequence[Specimen], table: Table, tips: Sequence[str]
) -> tuple[dict[int, int], list[str]]:
    """The row of each specimen that has exactly one, and notes on the others."""
    taxa = set(map(name_key, tips))
    keys = {field: [_key(one.text(field)) for one in specimens] for field in FIELDS}
    pairings = []
    for column, cells in enumerate(table.columns):
        rows = defaultdict(list)
        for row, cell in enumerate(cells):
            rows[_key(cell)].append(row)
        pairings += [_pair(field, keys[field], column, rows, taxa) for field in FIELDS]
    best = _best([p for p in pairings if p.row_of], specimens, table)
    if best.by_numbers:
        _refuse_shifted_numbers(keys[best.field], table, best)
    field = FIELDS[best.field]
    label = table.label(best.column)
    notes = [f"Specimens are matched by {field} to {label} of {table.name}."]
    found = {*best.row_of, *best.ambiguous}
    unmatched = [i for i in range(len(specimens)) if i not in found]
    most_are_lost = 2 * len(best.row_of) < len(specimens)
    alarm = "Warning: most specimens are lost. " if most_are_lost else ""
    for lost, cause in (
        (unmatched, f"with no row in {table.name}"),
        (best.ambiguous, f"as ambiguous, because the {field} is in several rows or specimens"),
    ):
        if lost:
            names = (specimens[i].text(best.field) or specimens[i].label for i in lost)
            notes.append(
                f"{alarm}Left out {counted(len(lost), 'specimen')} {cause}: "
                f"{listed(names, _MOST_NAMED)}."
            )
    known = set(keys[best.field])
    if spare := [cell for cell in table.columns[best.column] if cell and _key(cell) not in known]:
        notes.append(
            f"Left out {counted(len(spare), 'row')} of {table.name} with no specimen: "
            f"{listed(spare, _MOST_NAMED)}."
        )
    return best.row_of, notes


def _pair(
    field: str, keys: list[str], column: int, rows: dict[str, list[int]], taxa: set[str]
) -> _Pairing:
    counts = Counter(filter(None, keys))
    by_numbers = all(map(str.isdecimal, counts))
    row_of = {}
    ambiguous = []
    # tpsDig numbers each file from 0, so numbers that repeat in joined files identify nothing.
    if not by_numbers or 10 * len(counts) >= 9 * counts.total():
        for index, key in enumerate(keys):
            if key and key in rows:
                # Specimens that are named for their taxon share its row.
                if len(rows[key]) == 1 and (counts[key] == 1 or key in taxa):
                    row_of[index] = rows[key][0]
                else:
                    ambiguous.append(index)
    return _Pairing(field, column, row_of, ambiguous, by_numbers)


def _best(pairings: list[_Pairing], specimens: Sequence[Specimen], table: Table) -> _Pairing:
    if not pairings:
        examples = "; ".join(
            f"{name}s such as {listed(texts[:2])}"
            for field, name in FIELDS.items()
            if (texts := [one.text(field) for one in specimens if one.text(field)])
        )
        raise InputError(
            f"{table.name}: no column tells which row belongs to which specimen of "
            f"{specimens[0].file}, which has {examples or 'no ID= or IMAGE= lines'}. Give each "
            "specimen an ID or an image name of its own, and put those in a column."
        )
    # Bare numbers can equal row numbers or counts by chance, so names come first.
    most = max(len(p.row_of) for p in pairings)
    by_names = [p for p in pairings if not p.by_numbers and 4 * len(p.row_of) >= most]
    titled = [
        p
        for p in pairings
        if name_key(table.header[p.column]) in (p.field.lower(), f"tps {p.field.lower()}")
    ]
    best, *rivals = sorted(by_names or titled or pairings, key=lambda p: -len(p.row_of))
    for rival in rivals:
        differs = any(best.row_of.get(index, row) != row for index, row in rival.row_of.items())
        if differs and len(rival.row_of) >= 0.9 * len(best.row_of):
            raise InputError(
                f"{table.name}: the specimens can be matched by {FIELDS[best.field]} to "
                f"{table.label(best.column)}, or by {FIELDS[rival.field]} to "
                f"{table.label(rival.column)}, and the two disagree. Delete the wrong column."
            )
    return best


def _refuse_shifted_numbers(keys: list[str], table: Table, pairing: _Pairing) -> None:
    cells = {_key(cell) for cell in table.columns[pairing.column]}
    if "0" in keys and "0" not in cells and str(len(keys)) in cells - set(keys):
        raise InputError(
            f"{table.name}, {table.label(pairing.column)}: these numbers run from 1, but the "
            f"specimens' {FIELDS[pairing.field]}s run from 0, so each specimen would get its "
            "neighbour's row. Add a column with the IDs or image names of the TPS file."
        )
