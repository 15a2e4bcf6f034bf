"""The blocks and commands of a Nexus file, which may hold trees, traits or sequences."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from ...errors import InputError
from .decoding import Source, shortened
from .statements import Statement, Word, split_statements

_SIGNATURE = re.compile(r"(?:\s|\[[^\[\]]*+\])*+(?:#nexus|(?=begin\s++\w++\s*+;))", re.IGNORECASE)


def is_nexus(text: str) -> bool:
    return _SIGNATURE.match(text) is not None


def commands(source: Source) -> Iterator[tuple[str, Statement]]:
    """Each command, "begin" included, with the name of its block in lower case."""
    signature = _SIGNATURE.match(source.text)
    block = ""
    start = signature.end() if signature else 0
    for statement in split_statements(source, start):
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


@dataclass
class Block:
    """A block of characters. Its "datatype" is the block's own name unless it states one."""

    settings: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    matrix: Statement | None = None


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
