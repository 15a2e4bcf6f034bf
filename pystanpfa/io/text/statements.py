"""What Newick and Nexus share: statements that end in a semicolon, comments and quotes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from .decoding import Source, shortened

# Comments are overwritten with this character, so that offsets still match the file.
BLANK = "\0"
QUOTED = r"""'(?:[^']++|'')*+'|"(?:[^"]++|"")*+\""""

# A quote opens a name only where a name can start; elsewhere it is an apostrophe.
_NAME_CAN_START = r"(?<![^\s(),:;=\]])"
_APOSTROPHE = r"""(?<=[^\s(),:;=\]])['"]"""
_PLAIN = rf"""[^\[\];'"]++|{_NAME_CAN_START}(?:{QUOTED})|{_APOSTROPHE}"""
_UP_TO_COMMENT = re.compile(rf"(?:{_PLAIN})*+")
_UP_TO_NESTED_COMMENT = re.compile(rf"(?:{_PLAIN}|\[[^\[\]]*+\])*+")
_BRACKET = re.compile(r"[\[\]]")
_WORD = re.compile(rf"({QUOTED})|([,=])|[^\s,={BLANK}]++")


@dataclass(frozen=True)
class Statement:
    """A stretch of a file up to a semicolon, or up to the file's end if it is not `closed`."""

    source: Source
    start: int
    end: int
    closed: bool = True

    @property
    def raw(self) -> str:
        return self.source.text[self.start : self.end]

    def without_comments(self) -> str:
        """The text, with each character of a comment replaced by BLANK."""
        text = self.source.text
        parts = []
        at = self.start
        while (opening := _skip(_UP_TO_COMMENT, text, at, self.end)) < self.end:
            parts.append(text[at:opening])
            at = _comment_end(self.source, opening)
            parts.append(BLANK * (at - opening))
        return "".join(parts) + text[at : self.end]

    def words(self) -> Iterator["Word"]:
        """Yield names, commas and equals signs, reading no further than the caller asks."""
        text = self.source.text
        at = self.start
        while at < self.end:
            opening = _skip(_UP_TO_COMMENT, text, at, self.end)
            for word in _WORD.finditer(text, at, opening):
                yield Word(unquoted(word[0]) if word[1] else word[0], word.start(), bool(word[2]))
            at = _comment_end(self.source, opening) if opening < self.end else self.end

    @cached_property
    def keyword(self) -> str:
        """The first word in lower case; empty if there are only comments."""
        return next((word.text.lower() for word in self.words()), "")


@dataclass(frozen=True, slots=True)
class Word:
    text: str
    offset: int
    is_mark: bool = False


def unquoted(quoted: str) -> str:
    return quoted[1:-1].replace(2 * quoted[0], quoted[0])


def split_statements(source: Source, start: int = 0) -> Iterator[Statement]:
    """Cut a file at the semicolons that are outside comments and quotes."""
    text = source.text
    at = start
    while (at := _skip(_UP_TO_NESTED_COMMENT, text, at, len(text))) < len(text):
        if text[at] == ";":
            yield Statement(source, start, at)
            start = at = at + 1
        elif text[at] == "[":
            at = _comment_end(source, at)
        elif text[at] == "]":
            raise source.error(at, 'this "]" closes no comment. Delete it, or quote the name.')
        else:
            raise source.error(
                at,
                f"the quote at {shortened(text[at : at + 30])} is never closed. The file may be "
                "cut short. Inside a quoted name, write an apostrophe twice: 'O''Hara'.",
            )
    yield Statement(source, start, len(text), closed=False)


def _skip(pattern: re.Pattern[str], text: str, start: int, end: int) -> int:
    match = pattern.match(text, start, end)
    return match.end() if match else start


def _comment_end(source: Source, opening: int) -> int:
    depth = 0
    for bracket in _BRACKET.finditer(source.text, opening):
        depth += 1 if bracket[0] == "[" else -1
        if depth <= 0:
            return bracket.end()
    before = shortened(source.text[max(opening - 30, 0) : opening])
    raise source.error(
        opening,
        f'the comment after "{before}" is never closed. The file may be cut short: '
        'copy it again, or add the "]".',
    )
