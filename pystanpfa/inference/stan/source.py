"""Where the Stan sources are, and how a program and its includes become one text."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ...errors import InputError

_INCLUDE = re.compile(r"""(\s*)#include\s+["'<]?([^\s"'>]+)["'>]?\s*(//.*)?$""")
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_DATA_BLOCK = re.compile(r"(?:^|} )data {(.*?)}")
_POSITION = re.compile(r"'[^']*', line (\d+)")
_EXCERPT = re.compile(r"^ *(\d+):(  .*\n)", re.MULTILINE)


def get_include() -> str:
    """The folder of the Stan programs. Give it to stanc's `--include-paths` to reach `pfa/`.

    Examples:
        >>> from pathlib import Path
        >>> import pystanpfa as pfa
        >>> Path(pfa.get_include(), "minimal.stan").exists()
        True
    """
    package = Path(__file__).resolve().parents[2]
    installed = package / "stan"
    return str(installed if installed.is_dir() else package.parent / "stan")


@dataclass(frozen=True)
class Line:
    """One line of Stan, and where it was written."""

    text: str
    path: Path
    number: int


@dataclass(frozen=True)
class Program:
    """A Stan program with its includes resolved.

    It can stand wherever its path can, and so takes its text to machines that lack the file.
    """

    path: Path
    lines: tuple[Line, ...] = field(repr=False)

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def code(self) -> str:
        return "".join(f"{line.text}\n" for line in self.lines)

    def locate(self, message: str) -> str:
        """Stan's message about `code`, with each position turned into a source file and line."""
        first = _POSITION.search(message)
        if not first:
            return message

        def origin(match: re.Match[str]) -> Line:
            return self.lines[min(max(int(match[1]), 1), len(self.lines)) - 1]

        def position(match: re.Match[str]) -> str:
            return f"'{origin(match).path}', line {origin(match).number}"

        def excerpt(match: re.Match[str]) -> str:
            line = origin(match)
            return f"{line.number:6}:{match[2]}" if line.path == origin(first).path else ""

        return _EXCERPT.sub(excerpt, _POSITION.sub(position, message))


def read_program(path: str | os.PathLike[str]) -> Program:
    """The program in a file."""
    return path if isinstance(path, Program) else resolve(Path(path), _read(Path(path)))


def resolve(path: Path, lines: Iterable[Line]) -> Program:
    """The program of these lines. Includes are sought beside `path`, then in `get_include()`."""
    return Program(path, tuple(_expanded(lines, (path,))))


def flatten(path: str | os.PathLike[str]) -> str:
    """The program as one text with no includes."""
    return read_program(path).code


def stan_tokens(code: str) -> list[str]:
    """A program's words and signs, without its comments and layout."""
    return re.findall(r"\w+|\S", without_comments(code))


def without_comments(code: str) -> str:
    """The code with every line in its place."""
    return _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), code)


def data_block_words(code: str) -> set[str]:
    """The words in a program's `data` block, among which are its variables' names."""
    block = _DATA_BLOCK.search(" ".join(stan_tokens(code)))
    return set(block[1].split() if block else ())


def _read(path: Path) -> list[Line]:
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(
            f"{path}: the Stan program cannot be read ({error.strerror}). Check the path."
        ) from None
    return [Line(line, path, number) for number, line in enumerate(text.splitlines(), 1)]


def _expanded(lines: Iterable[Line], within: tuple[Path, ...]) -> Iterator[Line]:
    """`within` lists the files that are being read, from the program down to these lines."""
    folders = within[0].parent, Path(get_include())
    for line in lines:
        include = _INCLUDE.match(line.text)
        if not include:
            yield line
            continue
        indent = include[1]
        name = include[2]
        place = f"{line.path}, line {line.number}"
        found = next((folder / name for folder in folders if (folder / name).is_file()), None)
        if found is None:
            raise InputError(
                f'{place}: the included file "{name}" is in neither '
                f"{folders[0]} nor {folders[1]}. Correct its name, or put it beside the program."
            )
        if found.resolve() in map(Path.resolve, within):
            raise InputError(f'{place}: "{name}" includes itself. Remove the line.')
        for inner in _expanded(_read(found), (*within, found)):
            yield Line(indent + inner.text if inner.text else "", inner.path, inner.number)
