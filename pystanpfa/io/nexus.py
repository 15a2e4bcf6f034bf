"""The blocks of a Nexus file, and the trees in them."""

import re
from collections.abc import Iterator
from itertools import islice

from ..errors import InputError
from .newick import UnparsedTree
from .statements import Statement, Word, split_statements
from .text import Source, shortened

_SIGNATURE = re.compile(r"(?:\s|\[[^\[\]]*+\])*+(?:#nexus|(?=begin\s++\w++\s*+;))", re.IGNORECASE)


def is_nexus(text: str) -> bool:
    return _SIGNATURE.match(text) is not None


def commands(source: Source) -> Iterator[tuple[str, Statement]]:
    """Each command, "begin" included, with the name of its block in lower case."""
    signature, block = _SIGNATURE.match(source.text), ""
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
        self.taxa, self.table = taxa, table or {}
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
    title, names = "", _TipNames([])
    for block, statement in commands(source):
        keyword = statement.keyword
        if keyword in ("begin", "#nexus"):
            title, names = "", _TipNames(taxa)
        elif keyword == "title":
            title = list(statement.words())[-1].text.lower()
        elif keyword == "taxlabels":
            taxa = taxa_by_title[title] = [w.text for w in arguments(statement) if not w.is_mark]
        elif block != "trees":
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
    source, table = statement.source, {}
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
