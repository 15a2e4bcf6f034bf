"""The blocks of a Nexus file, and the trees or the matrix of continuous characters in them."""

import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

from ...base import limits
from ...errors import InputError
from ..text.cells import Grid, is_word
from ..text.decoding import Source, shortened
from ..text.formats import alignment_hint
from ..text.statements import Statement, Word, split_statements
from .newick import UnparsedTree

_SIGNATURE = re.compile(r"(?:\s|\[[^\[\]]*+\])*+(?:#nexus|(?=begin\s++\w++\s*+;))", re.IGNORECASE)


def is_nexus(text: str) -> bool:
    return _SIGNATURE.match(text) is not None


def commands(source: Source) -> Iterator[tuple[str, Statement]]:
    """Each command, "begin" included, with the name of its block in lower case."""
    signature = _SIGNATURE.match(source.text)
    block = ""
    for statement in split_statements(source, signature.end() if signature else 0):
        if statement.keyword == "begin" or not block:
            block = _block_begun(statement)
        elif statement.keyword in ("end", "endblock"):
            block = ""
        if statement.keyword:
            yield block, statement


def _block_begun(statement: Statement) -> str:
    """The name of the block that a statement begins, or "" for stray text that is safe to skip."""
    words = list(islice((w for w in statement.words() if w.text.lower() != "#nexus"), 3))
    texts = [word.text.lower() for word in words]
    if len(texts) == 2 and texts[0] == "begin":
        return texts[1]
    if not any(w.text.lower() == "begin" or w.text[:1] == "(" for w in statement.words()):
        return ""
    raise statement.source.error(
        words[0].offset,
        f'"{shortened(statement.raw)}" is not of the form "begin NAME;", which starts a block. '
        "Add a missing semicolon, or put remarks in [square brackets].",
    )


def arguments(statement: Statement) -> list[Word]:
    return list(statement.words())[1:]


def comma_separated(words: list[Word]) -> list[list[Word]]:
    entries: list[list[Word]] = [[]]
    for word in words:
        if word.is_mark and word.text == ",":
            entries.append([])
        else:
            entries[-1].append(word)
    return [entry for entry in entries if entry]


class _TipNames:
    """Resolves a tip's label: a key of the translate table, a taxon's name, or a taxon's number."""

    def __init__(self, taxa: list[str], table: dict[str, str] | None = None) -> None:
        self.taxa = taxa
        self.table = table or {}
        self.known = {*taxa, *self.table.values()}

    def __call__(self, label: str) -> str | None:
        if label in self.table:
            return self.table[label]
        if label in self.known or not (label.isdecimal() and len(label) < 10):
            return label
        if self.table:
            return None
        return self.taxa[int(label) - 1] if 1 <= int(label) <= len(self.taxa) else label


def find_trees(source: Source) -> list[UnparsedTree]:
    """The trees of all the file's trees blocks."""
    trees: list[UnparsedTree] = []
    taxa: list[str] = []
    taxa_by_title: dict[str, list[str]] = {}
    title = ""
    names = _TipNames([])
    network = None
    for block, statement in commands(source):
        keyword = statement.keyword
        if keyword in ("begin", "#nexus"):
            title = ""
            names = _TipNames(taxa)
        elif keyword == "title":
            title = list(statement.words())[-1].text.lower()
        elif keyword == "taxlabels":
            taxa = taxa_by_title[title] = [w.text for w in arguments(statement) if not w.is_mark]
        elif block in ("network", "networks", "splits"):
            network = network or statement
        elif block not in ("trees", "smptrees"):
            continue
        elif keyword in ("tree", "utree"):
            trees.append(_tree(statement, names))
        elif keyword == "link":
            linked = list(statement.words())[-1].text.lower()
            names = _TipNames(taxa_by_title.get(linked, taxa), names.table)
        elif keyword == "translate":
            names = _TipNames(names.taxa, _translate_table(statement))
        elif _holds_a_tree(statement):
            raise _not_a_tree_command(statement)
    if network and not trees:
        raise source.error(
            next(network.words()).offset,
            "this file holds a network, and the model needs a tree. Use the network's major tree.",
        )
    return trees


def _holds_a_tree(statement: Statement) -> bool:
    """Whether skipping this unknown command would lose a tree or the translate table."""
    if not statement.closed and "tree".startswith(statement.keyword):
        return True
    return any(w.text.lower() == "translate" or w.text[:1] == "(" for w in statement.words())


def _tree(statement: Statement, names: _TipNames) -> UnparsedTree:
    name: list[str] = []
    words = statement.words()
    next(words)
    for word in words:
        if word.is_mark and word.text == "=":
            body = Statement(statement.source, word.offset + 1, statement.end, statement.closed)
            return UnparsedTree(body, " ".join(name).lstrip("* "), names)
        name.append(word.text)
    raise _not_a_tree_command(statement)


def _not_a_tree_command(statement: Statement) -> InputError:
    return statement.source.error(
        next(statement.words()).offset,
        f'"{shortened(statement.raw)}" is not of the form "tree NAME = (...);". '
        "Put remarks in [square brackets]; if the file is cut short, delete this line.",
    )


def _translate_table(statement: Statement) -> dict[str, str]:
    source = statement.source
    table = {}
    for key, *name in comma_separated(arguments(statement)):
        if not name or "\n" in source.text[name[0].offset : name[-1].offset]:
            raise source.error(
                key.offset,
                f'the entry "{key.text}" of the translate table is not a key and a name. '
                "Separate the entries with commas, and end the table with a semicolon.",
            )
        if key.text in table:
            raise source.error(
                key.offset, f'the translate table has the key "{key.text}" twice. Correct one.'
            )
        table[key.text] = " ".join(word.text for word in name).strip()
    return table


@dataclass
class Block:
    """A block of characters. Its "datatype" is the block's own name unless it states one."""

    settings: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    matrix: Statement | None = None


def read_nexus_matrix(source: Source) -> Grid:
    """The matrix as a table, under a header of the characters' labels or numbers."""
    block, matrix = _continuous_block(source)
    n_traits = dimension(block, "nchar", source)
    limits.check_limit(n_traits, limits.MAX_TRAITS, "traits", source.name)
    if "transpose" in block.settings or "nolabels" in block.settings:
        raise InputError(f"{source.name}: the matrix needs one named row a taxon. Export it so.")
    if not matrix.closed:
        raise source.error(matrix.end, "the file is cut short inside the matrix. Copy it again.")
    ends = [end.start() for end in re.finditer("\n", source.text)]
    lines = groupby(arguments(matrix), lambda word: bisect_left(ends, word.offset) + 1)
    interleaved = block.settings.get("interleave", "no").lower() != "no"
    grid = Grid(source.name)
    grid.add(
        1, ["taxon", *(block.labels.get(f"{j + 1}", f"trait_{j + 1}") for j in range(n_traits))]
    )
    by_taxon: dict[str, list[str]] = {}
    for line, words in lines:
        cells = [word.text.strip() for word in words]
        if interleaved and cells[0] in by_taxon:
            by_taxon[cells[0]] += cells[1:]
        elif not interleaved and len(grid.rows[-1]) <= n_traits and not is_word(cells[0]):
            grid.rows[-1] += cells
        elif any(cells):
            grid.add(line, cells)
            by_taxon[cells[0]] = grid.rows[-1]
    missing = {block.settings.get("missing"), block.settings.get("gap")}
    for index, row in enumerate(grid.rows[1:], 1):
        if len(row) != n_traits + 1:
            raise InputError(
                f'{grid.place(index)}: "{row[0]}" has {len(row) - 1} values, but nchar is '
                f"{n_traits}. Write ? for a missing value, and quote names that hold spaces."
            )
        row[1:] = ["" if cell in missing else cell for cell in row[1:]]
    if "ntax" in block.settings and dimension(block, "ntax", source) != len(grid.rows) - 1:
        raise InputError(
            f"{source.name}: ntax is {block.settings['ntax']}, but the matrix has "
            f"{len(grid.rows) - 1} rows. Correct one or the other."
        )
    return grid


def character_blocks(source: Source) -> list[Block]:
    blocks = [Block({"datatype": ""})]
    for name, statement in commands(source):
        if name not in ("data", "characters", "continuous"):
            continue
        if statement.keyword == "begin":
            blocks.append(Block({"datatype": name}))
        elif statement.keyword in ("dimensions", "format"):
            blocks[-1].settings |= _settings(arguments(statement))
        elif statement.keyword == "charlabels":
            words = [word for word in arguments(statement) if not word.is_mark]
            blocks[-1].labels = {str(j): word.text for j, word in enumerate(words, 1)}
        elif statement.keyword == "charstatelabels":
            entries = comma_separated(arguments(statement))
            blocks[-1].labels = {e[0].text: e[1].text.rstrip("/") for e in entries if len(e) > 1}
        elif statement.keyword == "matrix":
            blocks[-1].matrix = statement
    return blocks


def _continuous_block(source: Source) -> tuple[Block, Statement]:
    found = [
        (block, block.matrix)
        for block in character_blocks(source)
        if block.matrix and block.settings.get("datatype", "").lower() == "continuous"
    ]
    if len(found) != 1:
        raise InputError(
            f"{source.name}: this Nexus file has {len(found) or 'no'} matrices with "
            "datatype=continuous, and exactly one is needed. The traits come first, then the tree; "
            f"other kinds of characters can be given as CSV.{alignment_hint(source.text)}"
        )
    return found[0]


def _settings(words: list[Word]) -> dict[str, str]:
    settings = {}
    key = ""
    is_value = False
    for word in words:
        if word.is_mark:
            is_value = word.text == "="
        elif is_value:
            settings[key] = word.text
            is_value = False
        else:
            key = word.text.lower()
            settings[key] = "yes"
    return settings


def dimension(block: Block, key: str, source: Source) -> int:
    value = block.settings.get(key, "")
    if not value.isdecimal() or len(value) > 15:
        raise InputError(f"{source.name}: the dimensions command lacks a number for {key}. Add it.")
    return int(value)
