"""PHYLIP alignments. A file does not say how it is laid out, so every layout is tried."""

import io
import re
from collections.abc import Callable, Iterator
from typing import Any

from ...base.prose import counted
from ...errors import InputError
from ..text.decoding import Source
from .bases import LETTERS, Alignment, Row, aligned, check_size, refuse_other_letters

Line = tuple[int, str]
Split = Callable[[str], tuple[str, str]]

_HEADER = re.compile(
    r"\s*+([0-9]{1,9})[ \t]++([0-9]{1,12})((?:[ \t]++[A-Za-z]++)*+)[ \t]*+(?:\n|$)"
)
_STRICT_WIDTH = 10
# Biopython refuses dots, so they pass through it as a character that no text file has.
_DOT = "\x01"


def is_phylip(text: str) -> bool:
    return _HEADER.match(text) is not None


def read_phylip(source: Source) -> Alignment:
    """Read strict or relaxed names, and sequential or interleaved rows."""
    (at, header), *lines = (
        (number, line) for number, line in enumerate(source.text.split("\n"), 1) if line.strip()
    )
    first, second, *flags = header.upper().split()
    n_taxa = int(first)
    n_sites = int(second)
    place = f"{source.name}, line {at}"
    if not 0 < n_taxa <= len(lines):
        raise InputError(
            f"{place}: the header announces {counted(n_taxa, 'sequence')}, but what follows has "
            f"{counted(len(lines), 'line')}. Correct it, or copy the file again if it is cut short."
        )
    check_size(source.name, n_taxa, n_taxa * n_sites)
    if again := next((number for number, line in lines if line.split() == header.split()), None):
        raise InputError(
            f"{source.name}, line {again}: a second alignment starts here. Keep one, or join them."
        )
    readings = dict(_readings(lines, n_taxa, n_sites))
    if not readings:
        return aligned(source.name, _nearest_reading(source.name, place, lines, n_taxa, n_sites))
    sound = {
        layout: rows
        for layout, rows in readings.items()
        if all(LETTERS.issuperset(row.letters) for row in rows)
    }
    chosen = [rows for layout, rows in sound.items() if layout in flags] or list(sound.values())
    if len(chosen) > 1 and chosen[0] != chosen[1]:
        raise InputError(
            f"{place}: the lines can be read as interleaved or as sequential, with different "
            "results. Add I or S at the end of this line to say which."
        )
    return aligned(source.name, [*chosen, *readings.values()][0])


def _at_first_space(line: str) -> tuple[str, str]:
    name, *letters = line.split() or [""]
    return name, "".join(letters)


def _at_fixed_width(line: str) -> tuple[str, str]:
    return line[:_STRICT_WIDTH].strip(), "".join(line[_STRICT_WIDTH:].split())


def _at_wide_space(line: str) -> tuple[str, str]:
    """As in PAML, whose names can be long and have single spaces in them."""
    name, *letters = re.split(r"\t|  ", line.strip(), maxsplit=1)
    return name, "".join("".join(letters).split())


_SPLITS: tuple[Split, ...] = (_at_first_space, _at_fixed_width, _at_wide_space)


def _readings(lines: list[Line], n_taxa: int, n_sites: int) -> Iterator[tuple[str, list[Row]]]:
    """The rows under each layout, I or S, that accounts for every character of the file."""
    from Bio.AlignIO.PhylipIO import PhylipIterator, SequentialPhylipIterator

    body = "\n".join(line for _, line in lines)
    n_characters = len("".join(body.split()))
    # Biopython drops spaces between the letters, but not tabs.
    text = f"{n_taxa} {n_sites}\n" + body.replace(".", _DOT).replace("\t", "  ")
    for layout, iterator in (("I", PhylipIterator), ("S", SequentialPhylipIterator)):
        for split in _SPLITS:
            # It has no reader of sequential rows with long names, but one method finds the name.
            reader: Any = iterator(io.StringIO(text))
            reader._split_id = split
            try:
                rows = [
                    Row(record.id.replace(_DOT, "."), str(record.seq).replace(_DOT, "."))
                    for record in next(reader)
                ]
            except ValueError:
                continue
            n_read = sum(len("".join(row.name.split())) + len(row.letters) for row in rows)
            if len(rows[0].letters) == n_sites and n_read == n_characters:
                yield layout, rows
                break


def _nearest_reading(
    file: str, place: str, lines: list[Line], n_taxa: int, n_sites: int
) -> list[Row]:
    """Find the sequence that is at fault, which Biopython does not name."""
    n_each, n_spare = divmod(len(lines), n_taxa)
    interleaved = [lines[i::n_taxa] for i in range(n_taxa)]
    sequential = [lines[i * n_each : (i + 1) * n_each] for i in range(n_taxa)]

    def row(own: list[Line], split: Split) -> Row:
        name, letters = split(own[0][1])
        return Row(name, letters + "".join("".join(x.split()) for _, x in own[1:]), own[0][0])

    def merit(rows: list[Row]) -> tuple[int, int]:
        n_whole = sum(len(row.letters) == n_sites for row in rows)
        return n_whole, sum(LETTERS.issuperset(row.letters) for row in rows)

    if not n_spare:
        layouts = (interleaved, sequential)
        rows = max(
            ([row(x, split) for x in own] for own in layouts for split in _SPLITS), key=merit
        )
        refuse_other_letters(file, rows)
        if odd := next((row for row in rows if len(row.letters) != n_sites), None):
            raise InputError(
                f"{odd.place(file)}: it has {counted(len(odd.letters), 'site')}, but the header "
                f"announces {n_sites:,}. All must have that length. Correct the sequence or the "
                "header, and check that the file is not cut short."
            )
        return rows
    raise InputError(
        f"{place}: the {len(lines):,} lines that follow are not {counted(n_taxa, 'sequence')} of "
        f"{counted(n_sites, 'site')}, either interleaved or sequential. Correct these numbers, "
        "check that all sequences have that length, and that the file is not cut short."
    )
