"""One Newick tree, read without recursion so that its depth does not matter."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from .. import limits
from ..errors import InputError
from ..tree import Tree
from .statements import BLANK, QUOTED, Statement, unquoted
from .text import shortened

_SPACE = rf"\s{BLANK}"
_NODE = re.compile(
    rf"(?P<opening>[({_SPACE}]*+)"
    rf"(?:(?P<quoted>{QUOTED})[{_SPACE}]*+|(?P<bare>[^(),:]*+))"
    r"(?::(?P<length>[^(),]*+))?"
    r"(?P<next>.?)",
    re.DOTALL,
)
_LENGTH = re.compile(
    rf"[{_SPACE}]*+([+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?)?[{_SPACE}]*+"
)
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

    def read(self, *, topology_will_do: bool = False) -> Tree:
        """Read the tree. One that lacks some lengths is refused, unless `topology_will_do`."""
        return _NewickParser(self).read(topology_will_do)


@dataclass
class _NewickParser:
    found: UnparsedTree
    parent: list[int] = field(default_factory=list)
    lengths: list[float] = field(default_factory=list)
    tips: dict[str, int] = field(default_factory=dict)
    last_tip: str = ""
    first_without_length: tuple[int, str] | None = None

    def read(self, topology_will_do: bool) -> Tree:
        statement = self.found.statement
        text = statement.without_comments()
        self._check_outline(text)
        open_nodes, closed = [-1], None
        for match in _NODE.finditer(text):
            opening, quoted, bare, length, following = match.groups()
            at = match.end("opening")
            if closed is None:
                for _ in range(opening.count("(")):
                    open_nodes.append(self._add(open_nodes[-1]))
            elif "(" in opening:
                raise self._unexpected(text, match.start() + opening.index("("))
            if not following and len(open_nodes) > 1:
                raise self._unfinished(len(text.rstrip()), match[0], len(open_nodes) - 1)
            if following not in ",)" or (following and len(open_nodes) == 1):
                raise self._unexpected(text, match.start("next"))
            node = closed
            if node is None:
                node = self._add(open_nodes[-1])
                self._name_tip(node, quoted, bare, at)
            if not following:
                self._length(length, at, is_tip=False, is_root=True)
                break
            self.lengths[node] = self._length(length, at, is_tip=closed is None)
            closed = open_nodes.pop() if following == ")" else None
        lengths = self._checked_lengths(topology_will_do)
        return Tree.from_parents(self.parent, lengths, self.tips, self.found.name)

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

    def _add(self, parent: int) -> int:
        self.parent.append(parent)
        self.lengths.append(0.0)
        return len(self.parent) - 1

    def _name_tip(self, node: int, quoted: str | None, bare: str, at: int) -> None:
        label = (unquoted(quoted) if quoted else bare.replace(BLANK, "")).strip()
        if not label:
            raise self._error(at, f"a tip{self._after} has no name. Name it or remove it.")
        if "\n" in label:
            raise self._error(
                at,
                f'there is a line break inside the name "{shortened(label)}". '
                "Join the lines, or add a comma if these are two tips.",
            )
        name = self.found.translate(label) if self.found.translate else label
        if name is None:
            raise self._error(at, f'the tip "{label}" is not in the translate table. Add it there.')
        if name in self.tips:
            raise self._error(
                at, f'the tip "{name}" is in the tree twice. Rename or remove one of the two.'
            )
        self.tips[name] = node
        self.last_tip = name

    def _length(self, text: str | None, at: int, is_tip: bool, is_root: bool = False) -> float:
        number = _LENGTH.fullmatch(text or "")
        if number and not number[1]:
            if not is_root and self.first_without_length is None:
                self.first_without_length = at, self._branch(is_tip)
            return math.nan
        length = float(number[1]) if number else math.inf
        if math.isinf(length):
            raise self._error(
                at,
                f'{self._branch(is_tip)} has the length "{shortened(text or "")}", which is not '
                "a finite number. Correct it. A name that holds a colon needs quotes.",
            )
        if length < 0 and not is_root:
            raise self._error(
                at,
                f"{self._branch(is_tip)} has a negative length, {length:g}. Set it to 0, or "
                "summarise the trees again with common-ancestor heights.",
            )
        return abs(length)

    def _checked_lengths(self, topology_will_do: bool) -> list[float] | None:
        if self.first_without_length is None:
            return self.lengths
        n_missing = sum(map(math.isnan, self.lengths))
        if topology_will_do or n_missing == len(self.lengths) - 1:
            return None
        at, branch = self.first_without_length
        others = f" (nor have {n_missing - 1:,} more)" if n_missing > 1 else ""
        raise self._error(at, f"{branch} has no length{others}. Give every branch a length.")

    def _branch(self, is_tip: bool) -> str:
        return f'the branch to {"" if is_tip else "a node above "}the tip "{self.last_tip}"'

    @property
    def _after(self) -> str:
        return f' after the tip "{self.last_tip}"' if self.last_tip else ""

    def _unfinished(self, at: int, ending: str, n_open: int) -> InputError:
        if self.found.statement.closed:
            cause, cure = "the tree ends", "Balance the brackets"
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
