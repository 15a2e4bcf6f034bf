"""From named rows of letters, whatever their format, to a checked matrix of bases."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...base import limits
from ...base.prose import counted
from ...data.sequences import BASES, UNKNOWN
from ...errors import InputError
from ..text.decoding import shortened

States = NDArray[np.uint8]

FEWEST_SEQUENCES = 3
# The distances between all pairs are held at once.
MAX_SEQUENCES = 5_000
USE_TREES = "Infer trees from them with another program, and give those in place of the sequences."
# Every letter that a row of DNA may have. A dot may stand for the first row's letter.
LETTERS = frozenset("ACGTURYSWKMBDHVNXacgturyswkmbdhvnx?-~.")
_ONLY_IN_PROTEINS = re.compile("[EFILPQ]", re.IGNORECASE)
_LETTERS_LOOKED_AT = 2_000


class Row(NamedTuple):
    """A sequence with no white space in it, and the line on which it starts, if that is known."""

    name: str
    letters: str
    line: int | None = None

    def place(self, file: str) -> str:
        line = f", line {self.line}" if self.line else ""
        return f'{file}{line}, sequence "{shortened(self.name, 60)}"'


@dataclass(frozen=True)
class Alignment:
    """`states` is as in `Sequences`. With `has_titles`, a description may follow each name."""

    file: str
    names: list[str]
    states: States
    notes: list[str] = field(default_factory=list)
    has_titles: bool = False


def aligned(file: str, rows: Sequence[Row], *, dots_match: bool = False) -> Alignment:
    """Check the rows and encode them. `dots_match` says that the file declares what a dot means."""
    check_size(file, len(rows), sum(len(row.letters) for row in rows))
    if not any(row.letters for row in rows):
        raise InputError(f"{file}: there are no sequences. Check that the whole file was saved.")
    rows = [row._replace(name=unicodedata.normalize("NFC", row.name).strip()) for row in rows]
    refuse_other_letters(file, rows)
    _check_names(file, rows)
    letters = [_as_bytes(file, row) for row in rows]
    _check_lengths(file, rows)
    matrix = np.array(letters)
    states = _masks()[matrix]
    dots = matrix == ord(".")
    notes = []
    if dots_match and dots[0].any():
        raise InputError(
            f"{rows[0].place(file)}, site {dots[0].argmax() + 1:,}: the match character stands for "
            "the first sequence's base, so that sequence cannot have it. Write the base."
        )
    if dots[0].any():
        notes.append(f"The dots in {file} are read as gaps, because its first sequence has some.")
    elif dots.any():
        states = np.where(dots, states[0], states)
        if not dots_match:
            notes.append(
                f"Warning: each dot in {file} is read as the first sequence's base at that site. "
                "If the dots are gaps, replace them with hyphens."
            )
    return Alignment(file, [row.name for row in rows], states, notes)


def concatenated(parts: Sequence[Alignment]) -> Alignment:
    """The parts end to end. A taxon that one of them lacks is unknown at its sites."""
    if len(parts) == 1:
        return parts[0]
    file = parts[0].file
    names = list(dict.fromkeys(x for part in parts for x in part.names))
    check_size(file, len(names), len(names) * sum(part.states.shape[1] for part in parts))
    row_of = {name: row for row, name in enumerate(names)}
    blocks = []
    for part in parts:
        blocks.append(np.full((len(names), part.states.shape[1]), UNKNOWN, np.uint8))
        blocks[-1][[row_of[name] for name in part.names]] = part.states
    notes = [*dict.fromkeys(note for part in parts for note in part.notes)]
    notes.append(f"The {len(parts)} alignments in {file} are joined, and share one model.")
    return Alignment(file, names, np.hstack(blocks), notes)


def check_size(file: str, n_sequences: int, n_letters: int) -> None:
    limits.check_limit(n_sequences, MAX_SEQUENCES, "sequences", file, USE_TREES)
    limits.check_limit(n_letters, limits.MAX_CELLS, "bases and gaps", file, USE_TREES)


def code_for(letters: str) -> str | None:
    """The one letter that means any of these, as R does for AG. None if they are not all bases."""
    if not letters or not LETTERS.issuperset(letters):
        return None
    mask = np.bitwise_or.reduce(_masks()[list(letters.encode())])
    return next(code for code in "ACGTRYSWKMBDHVN" if _masks()[ord(code)] == mask)


def not_dna(place: str, what: str) -> InputError:
    """The error for another type of data, by the file's word for it."""
    if re.match("prot|amino", what, re.IGNORECASE):
        return InputError(
            f"{place}: these are amino acids, and only DNA or RNA can be used. Give the "
            "nucleotides that code for them, or infer trees from them with another program and "
            "give those in place of the sequences."
        )
    return InputError(
        f"{place}: the data are of the type {shortened(what)}, and only DNA or RNA can be used. "
        f"{USE_TREES}"
    )


def refuse_other_letters(file: str, rows: Sequence[Row]) -> None:
    """Tell proteins and numbered states from DNA that has a few wrong letters."""
    sample = "".join(re.sub("[-?.~Xx]", "", row.letters)[:_LETTERS_LOOKED_AT] for row in rows[:50])
    if 2 * sum(map(str.isdigit, sample)) > len(sample):
        raise not_dna(file, "numbered states")
    # These six letters make up a third of a typical protein.
    if len(_ONLY_IN_PROTEINS.findall(sample)) > 0.15 * len(sample):
        raise not_dna(file, "protein")


def repeated_name(file: str, row: Row, other: str) -> InputError:
    return InputError(
        f"{row.place(file)}: this name is used twice, also {other}. A taxon has one sequence: "
        "rename or remove one of the two, or join them if they are different genes."
    )


@cache
def _masks() -> States:
    """The state of each byte, or 0 if it has none."""
    from Bio.Data.IUPACData import ambiguous_dna_values

    masks = np.zeros(256, np.uint8)
    for code, bases in {**ambiguous_dna_values, "U": "T"}.items():
        masks[[ord(code), ord(code.lower())]] = sum(1 << BASES.index(base) for base in bases)
    masks[list(b"?-~.")] = UNKNOWN
    return masks


def _as_bytes(file: str, row: Row) -> States:
    letters = np.frombuffer(row.letters.encode("ascii", "backslashreplace"), np.uint8)
    if not (is_known := _masks()[letters] > 0).all():
        site = int(is_known.argmin())
        raise InputError(
            f"{row.place(file)}, site {site + 1:,}: {row.letters[site]!r} is no base, IUPAC code "
            "or gap. Correct it, or write N for a base that is not known."
        )
    return letters


def _check_names(file: str, rows: Sequence[Row]) -> None:
    numbers: dict[str, int] = {}
    for number, row in enumerate(rows, 1):
        if not row.name:
            line = f", line {row.line}" if row.line else ""
            raise InputError(f"{file}{line}: sequence {number} has no name. Give it its taxon's.")
        if (first := numbers.setdefault(row.name, number)) != number:
            where = rows[first - 1].line
            raise repeated_name(file, row, f"on line {where}" if where else f"by sequence {first}")


def _check_lengths(file: str, rows: Sequence[Row]) -> None:
    usual = Counter(len(row.letters) for row in rows if row.letters).most_common(1)[0][0]
    model = next(row for row in rows if len(row.letters) == usual)
    if odd := next((row for row in rows if len(row.letters) != usual), None):
        raise InputError(
            f"{odd.place(file)}: it has {counted(len(odd.letters), 'site')}, but "
            f'"{shortened(model.name, 60)}" has {usual:,}. All must have the same length. Align '
            "them first, with a program such as MAFFT, and check that the file is not cut short."
        )
