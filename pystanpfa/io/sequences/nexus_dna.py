"""The matrices of DNA in a Nexus file.

They are read with the statements that trees and traits use. `Bio.Nexus` renames a repeated taxon,
cuts a name at a hyphen, refuses {AG} and commands that it does not know, and names no line.
"""

import re
from collections import Counter
from collections.abc import Iterator

from ...base.prose import counted
from ...errors import InputError
from ..text.decoding import Source
from ..text.nexus import Block, character_blocks, commands, dimension
from ..text.statements import BLANK, QUOTED, Statement, unquoted
from .bases import (
    LETTERS,
    Alignment,
    Row,
    aligned,
    code_for,
    concatenated,
    not_dna,
    refuse_other_letters,
    repeated_name,
)

# A block that names no type is judged by its letters.
_DNA = ("dna", "rna", "nucleotide", "data", "characters")
_FIRST_WORD = re.compile(rf"\s*+(?:({QUOTED})|(\S++))")
_SET = re.compile(r"\{([^{}()]*+)\}|\(([^{}()]*+)\)")
_NOT_FOLLOWED = {
    "divides the sites into partitions, but one model is used for all": (
        "charpartition",
        "partition",
    ),
    "excludes some sites, but all are used": ("exset", "exclude", "eliminate"),
}


def read_nexus_dna(source: Source) -> Alignment:
    """The file's matrices of DNA, end to end."""
    blocks = [(block, block.matrix) for block in character_blocks(source) if block.matrix]
    if not blocks:
        raise source.error(
            len(source.text.rstrip()),
            "the file ends without a matrix of sequences. Give --sequences a file that has a data "
            "or characters block.",
        )
    found = [(block, matrix) for block, matrix in blocks if _type_of(block) in _DNA]
    if not found:
        raise not_dna(source.name, _type_of(blocks[0][0]))
    alignment = concatenated([_read_block(block, matrix) for block, matrix in found])
    if others := [_type_of(block) for block, _ in blocks if _type_of(block) not in _DNA]:
        alignment.notes.append(f"The {others[0]} matrix in {source.name} is no part of the DNA.")
    used = {statement.keyword for _, statement in commands(source)}
    for what, keywords in _NOT_FOLLOWED.items():
        if used.intersection(keywords):
            alignment.notes.append(f"{source.name} {what}.")
    return alignment


def _type_of(block: Block) -> str:
    return block.settings["datatype"].lower().partition("(")[0]


def _read_block(block: Block, matrix: Statement) -> Alignment:
    source = matrix.source
    settings = block.settings
    if not matrix.closed:
        raise source.error(matrix.end, "the file is cut short inside the matrix. Copy it again.")
    if {"transpose", "nolabels"} & settings.keys() or settings.get("labels", "").lower() == "no":
        raise InputError(f"{source.name}: the matrix needs one named row a taxon. Export it so.")
    n_sites = dimension(block, "nchar", source)
    own = {"missing": "?", "gap": "-", "matchchar": "."}
    symbols = {
        ord(case): usual
        for key, usual in own.items()
        if len(symbol := settings.get(key, "")) == 1
        for case in (symbol.lower()[0], symbol.upper()[0])
    }
    lines = _Lines(matrix, symbols)
    is_interleaved = settings.get("interleave", "no").lower() != "no"
    rows = lines.interleaved() if is_interleaved else lines.sequential(n_sites)
    refuse_other_letters(source.name, rows)
    if odd := next((row for row in rows if len(row.letters) != n_sites), None):
        hint = ""
        if not is_interleaved:
            hint = ' If the matrix is in blocks, add "interleave" to its format.'
        raise InputError(
            f"{odd.place(source.name)}: it has {counted(len(odd.letters), 'site')}, but nchar is "
            f"{n_sites:,}. All must have that length. Correct one or the other, and quote names "
            f"that hold spaces.{hint}"
        )
    alignment = aligned(source.name, rows, dots_match="." in symbols.values())
    if "ntax" in settings and dimension(block, "ntax", source) != len(rows):
        raise InputError(
            f"{source.name}: ntax is {settings['ntax']}, but the matrix has "
            f"{counted(len(rows), 'sequence')}. Correct one or the other."
        )
    return alignment


class _Lines:
    """The lines of a matrix. Each starts with a name, or goes on with the sequence above it."""

    def __init__(self, matrix: Statement, symbols: dict[int, str]) -> None:
        self.matrix = matrix
        self.symbols = symbols

    def __iter__(self) -> Iterator[tuple[int, str]]:
        matrix = self.matrix
        whole = matrix.source.text
        keyword = next(matrix.words())
        start = keyword.offset + len(keyword.text)
        number = 1
        at = 0
        for line in re.finditer(
            rf"[^\s{BLANK}].*", matrix.without_comments()[start - matrix.start :]
        ):
            line_start = start + line.start()
            number += whole.count("\n", at, line_start)
            at = line_start
            yield number, line[0].replace(BLANK, " ")

    def letters(self, text: str) -> str:
        def one_code(found: re.Match[str]) -> str:
            return code_for((found[1] or found[2] or "").replace(",", "")) or found[0]

        return _SET.sub(one_code, "".join(text.split()).translate(self.symbols))

    def named(self, number: int, line: str) -> Row:
        word = _FIRST_WORD.match(line)
        assert word
        name = unquoted(word[1]) if word[1] else word[2]
        return Row(name, self.letters(line[word.end() :]), number)

    def interleaved(self) -> list[Row]:
        parts: dict[str, list[Row]] = {}
        lines = iter(self)
        for number, line in lines:
            row = self.named(number, line)
            if not row.letters:
                row = row._replace(letters=self.letters(next(lines, (0, ""))[1]))
            parts.setdefault(row.name, []).append(row)
        n_blocks = min(Counter(map(len, parts.values())).most_common(1), default=(0, 0))[0]
        for own in parts.values():
            if len(own) == 2 * n_blocks:
                raise repeated_name(self.matrix.source.name, own[1], f"on line {own[0].line}")
        return [own[0]._replace(letters="".join(x.letters for x in own)) for own in parts.values()]

    def sequential(self, n_sites: int) -> list[Row]:
        parts: list[list[Row]] = []
        n_lacking = 0
        for number, line in self:
            if n_lacking == n_sites > 0 or (n_lacking > 0 and self._goes_on(line, n_lacking)):
                parts[-1].append(Row("", self.letters(line)))
            else:
                parts.append([self.named(number, line)])
                n_lacking = n_sites
            n_lacking -= len(parts[-1][-1].letters)
        return [own[0]._replace(letters="".join(x.letters for x in own)) for own in parts]

    def _goes_on(self, line: str, n_lacking: int) -> bool:
        """Whether this is more of a sequence, rather than the next row after one that is short."""
        letters = self.letters(line)
        if len(letters) <= n_lacking and LETTERS.issuperset(letters):
            return True
        # The line is at fault either way. A long run of bases is no name.
        first = self.letters(line.split()[0])
        return len(first) >= 10 and sum(x in LETTERS for x in first) >= 0.9 * len(first)
