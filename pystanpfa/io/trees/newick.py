"""One Newick tree, read without recursion so that its depth does not matter."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from ...base import limits
from ...errors import InputError
from ..text.decoding import shortened
from ..text.statements import BLANK, QUOTED, Statement, unquoted
from .branches import ReadTree, TreeBuilder

_SPACE = rf"\s{BLANK}"
_NODE = re.compile(
    rf"(?P<opening>[({_SPACE}]*+)"
    rf"(?:(?P<quoted>{QUOTED})[{_SPACE}]*+|(?P<bare>[^(),:]*+))"
    rf"(?::(?P<length>[{_SPACE}]*+\{{[^{{}}()]*+\}}[{_SPACE}]*+|[^(),]*+))?"
    r"(?P<next>.?)",
    re.DOTALL,
)
_LENGTH = re.compile(
    rf"[{_SPACE}]*+([+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?)?[{_SPACE}]*+"
)
_NOT_FINITE = re.compile(rf"[{_SPACE}]*+[+-]?(?:nan?|inf|infinity)[{_SPACE}]*+", re.IGNORECASE)
# Extended Newick labels a node that has two parents, such as #H1, once below each of them.
_HYBRID = re.compile(r"#(?:H|LGT|R)[0-9]++")
_ROOTING = re.compile(r"\[&([RU])\]", re.IGNORECASE)


@dataclass(frozen=True)
class UnparsedTree:
    """A tree that has been found but not yet parsed. Most trees of a sample are never parsed.

    Attributes:
        translate: Turns a tip's label into its name; None for a label that it cannot explain.
    """

    statement: Statement
    name: str = ""
    translate: Callable[[str], str | None] | None = None

    @property
    def marked_rooted(self) -> bool | None:
        """True if the tree is marked [&R], False if it is marked [&U], and otherwise None."""
        mark = _ROOTING.search(self.statement.raw.partition("(")[0])
        return mark[1] in "Rr" if mark else None

    def read(self, *, topology_will_do: bool = False) -> ReadTree:
        """Read the tree. To lack some lengths is a fault, unless `topology_will_do`."""
        return _NewickParser(self).read(topology_will_do)


class _NewickParser:
    def __init__(self, found: UnparsedTree) -> None:
        self.found = found
        self.nodes = TreeBuilder(lambda node, message: self._error(self.offsets[node], message))
        self.offsets: dict[int, int] = {}
        self.hybrids: set[str] = set()
        self.last_tip = ""
        self.has_maps = False

    def read(self, topology_will_do: bool) -> ReadTree:
        statement = self.found.statement
        text = statement.without_comments()
        self._check_outline(text)
        open_nodes = [-1]
        closed = None
        for match in _NODE.finditer(text):
            opening, quoted, bare, length, following = match.groups()
            at = match.end("opening")
            if closed is None:
                for _ in range(opening.count("(")):
                    open_nodes.append(self.nodes.add(open_nodes[-1]))
            elif "(" in opening:
                raise self._unexpected(text, match.start() + opening.index("("))
            if not following and len(open_nodes) > 1:
                raise self._unfinished(len(text.rstrip()), match[0], len(open_nodes) - 1)
            if following not in ",)" or (following and len(open_nodes) == 1):
                raise self._unexpected(text, match.start("next"))
            if bare and "#" in bare:
                self._refuse_network(bare, length, at)
            node = closed
            if node is None:
                node = self.nodes.add(open_nodes[-1])
                self._name_tip(node, quoted, bare, at)
            if length is None and bare and bare.strip().isdecimal():
                self._refuse_decimal_comma(text, match.start())
            self.offsets[node] = at
            self.nodes.lengths[node] = self._length(length, at, is_tip=closed is None)
            if not following:
                break
            closed = open_nodes.pop() if following == ")" else None
        read = self.nodes.finish(self.found.name, topology_will_do)
        if self.has_maps:
            read.notes.append("The tree has mapped states. Only the branches' lengths are used.")
        return read

    def _check_outline(self, text: str) -> None:
        start = len(text) - len(text.replace(BLANK, " ").lstrip())
        if start == len(text):
            raise self._error(0, "the tree is missing here. Check that the file is not cut short.")
        if not text.startswith("(", start):
            raise self._error(
                start,
                f'a tree starts with "(", but here is "{shortened(text[start:], 20)}". '
                "Delete what is not part of a tree, and use a Newick or Nexus file.",
            )
        name = self.found.statement.source.name
        limits.check_limit(text.count(",") + 1, limits.MAX_TAXA, "tips", name)
        limits.check_limit(text.count("("), 2 * limits.MAX_TAXA, "nodes", name)

    def _refuse_network(self, label: str, length: str | None, at: int) -> None:
        if hybrid := _HYBRID.search(label):
            if hybrid[0] in self.hybrids or ":" in (length or ""):
                raise self._error(
                    at,
                    f'"{hybrid[0]}" marks a hybrid node, so this is a network in extended Newick. '
                    "The model needs a tree: use the network's major tree.",
                )
            self.hybrids.add(hybrid[0])

    def _refuse_decimal_comma(self, text: str, at: int) -> None:
        """In "A:0,5" the 5 would pass for a tip with no length, and be pruned."""
        if re.search(r":\s*-?[0-9]+,$", text[max(at - 30, 0) : at]):
            raise self._error(
                at, "the branch lengths seem to have decimal commas. Write them with points."
            )

    def _name_tip(self, node: int, quoted: str | None, bare: str, at: int) -> None:
        label = (unquoted(quoted) if quoted else bare.replace(BLANK, "")).strip()
        if "\n" in label:
            raise self._error(
                at,
                f'there is a line break inside the name "{shortened(label)}". '
                "Join the lines, or add a comma if these are two tips.",
            )
        name = self.found.translate(label) if self.found.translate else label
        if name is None:
            raise self._error(at, f'the tip "{label}" is not in the translate table. Add it there.')
        self.nodes.name_tip(node, name)
        self.last_tip = name or self.last_tip

    def _length(self, text: str | None, at: int, is_tip: bool) -> float:
        """NaN if there is none, and infinity for one such as "nan"."""
        if number := _LENGTH.fullmatch(text or ""):
            return float(number[1]) if number[1] else math.nan
        assert text is not None
        if _NOT_FINITE.fullmatch(text):
            return math.inf
        if (total := _mapped_length(text)) is not None:
            self.has_maps = True
            return total
        raise self._error(
            at,
            f'{self._branch(is_tip)} has the length "{shortened(text)}", which is not '
            "a finite number. Correct it. A name that holds a colon needs quotes.",
        )

    def _branch(self, is_tip: bool) -> str:
        return f'the branch to {"" if is_tip else "a node above "}the tip "{self.last_tip}"'

    @property
    def _after(self) -> str:
        return f' after the tip "{self.last_tip}"' if self.last_tip else ""

    def _unfinished(self, at: int, ending: str, n_open: int) -> InputError:
        if self.found.statement.closed:
            cause = "the tree ends"
            cure = "Balance the brackets"
        else:
            cause = "the file is cut short"
            cure = "Copy it again or, if a run is still writing it, delete the last tree"
        last = f' at "{shortened(ending)}"' if shortened(ending) else ""
        return self._error(
            at, f'{cause}{last}{self._after}, with {n_open:,} "(" still open. {cure}.'
        )

    def _unexpected(self, text: str, at: int) -> InputError:
        return self._error(
            at,
            f'"{shortened(text[at:], 20)}" cannot stand here{self._after}. Check the brackets and '
            "commas, end each tree with a semicolon, and quote names that hold punctuation, "
            "with any apostrophe written twice: 'O''Hara''s frog (sp. 2)'.",
        )

    def _error(self, at: int, message: str) -> InputError:
        statement = self.found.statement
        return statement.source.error(statement.start + at, message)


def _mapped_length(text: str) -> float | None:
    """The sum of a branch's parts, which SIMMAP and phytools write as {red,0.5:blue,0.25}."""
    text = text.replace(BLANK, "").strip()
    if not (text.startswith("{") and text.endswith("}")):
        return None
    total = 0.0
    for part in text[1:-1].split(":"):
        number = _LENGTH.fullmatch(part.partition(",")[2])
        if not number or not number[1]:
            return None
        total += float(number[1])
    return total
