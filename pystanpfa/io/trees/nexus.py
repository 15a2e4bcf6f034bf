"""The trees of a Nexus file."""

from ...errors import InputError
from ..text.decoding import Source, shortened
from ..text.nexus import arguments, comma_separated, commands
from ..text.statements import Statement
from .newick import UnparsedTree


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
