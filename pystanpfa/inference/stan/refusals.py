"""Why an engine cannot run a program, in words that name the construct and its line."""

import re
from collections.abc import Collection
from pathlib import Path

from ...errors import InputError
from .source import Line, Program, data_block_words, get_include, without_comments

_USE_CMDSTAN = 'Run it on CmdStan, with --engine cmdstan (engine="cmdstan").'
_FROM_STANC = re.compile(r"(?:Syntax|Semantic) error in ")
_MISSING_DATA = re.compile(
    r"(?:unknown data variable |needs unknown int |data initialization; variable name=)(\w+)"
)
_LIMITATION = re.compile(r"unsupported|not supported|runtime-control region|needs unknown")
_MISTAKE = re.compile(r"out of (?:bounds|range)|mismatch|must (?:be|match)")
_WHILE_BUILDING = re.compile(r"stanli compile|^mir: |stanli: parts of this model")
# The part of stanli's warning that holds the first thing it could not compile.
_SLOW_PART = re.compile(r"far slower: ([a-z_ ]+) \((.*?)\)(?:\. [A-Z]|;|$)", re.DOTALL)
_DUMP = re.compile(r" \| in: .*| \(+[A-Z]\w* .*", re.DOTALL)
# A sign in stanli's message, the construct that it means, and how that looks in a program.
_CONSTRUCTS = (
    ("JacobianPE", '"jacobian +="', r"\bjacobian\s*\+="),
    ("Tuple", "tuples", r"\btuple\s*\(|(?:\b[A-Za-z]\w*|[)\]])\.\d"),
    ("Complex|Imaginary", "complex numbers", r"\b(?:to_)?complex|\b\d+i\b"),
)


class UnsupportedError(InputError):
    """The program may be valid Stan, but the embedded engine cannot run it."""


def embedded_refusal(program: Program, message: str, given: Collection[str]) -> InputError:
    """The error for one of stanli's messages. `given` names the data that the program got."""
    if _FROM_STANC.search(message):
        return InputError(f"Stan cannot run {program.path}: {program.locate(message).strip()}")
    if missing := missing_data(program, message, given):
        return missing
    block, cause = _block_and_cause(message)
    if _LIMITATION.search(cause) or (
        _WHILE_BUILDING.search(message) and not _MISTAKE.search(cause)
    ):
        place, construct = _construct(program, block, cause)
        return UnsupportedError(
            f"{place}: the embedded engine cannot run {construct}. {_USE_CMDSTAN}"
        )
    return InputError(
        f"Stan cannot run {program.path}: {program.locate(_plain(cause))}"
        f"{f', in {block}' if block else ''}. With --engine cmdstan, Stan also names the line."
    )


def missing_data(program: Program, message: str, given: Collection[str]) -> InputError | None:
    """The error for either engine's message, if it is about data that were not given."""
    found = _MISSING_DATA.search(message)
    if not found or found[1] in given or found[1] not in data_block_words(program.code):
        return None
    return InputError(
        f'{program.path} reads the data variable "{found[1]}", which was not given. '
        "Pass it in extra_data (--extra-data FILE on the command line)."
    )


def slow_warning(program: Program, note: str) -> str:
    """What to say when stanli can run a part of a program only in its slow interpreter."""
    place, construct = _construct(program, *_block_and_cause(note))
    return (
        f"{place}: the embedded engine has no fast way to run {construct}. If the fit is slow, "
        'use --engine cmdstan (engine="cmdstan").'
    )


def _block_and_cause(message: str) -> tuple[str, str]:
    part = _SLOW_PART.search(message)
    return (part[1], part[2]) if part else ("", message)


def _plain(cause: str) -> str:
    return re.sub(r"^stanli[ \w]*: ", "", _DUMP.sub("", cause)).strip().rstrip(".")


def _construct(program: Program, block: str, cause: str) -> tuple[str, str]:
    """Where the construct is, and its name. stanli gives no line, so the text is searched."""
    guesses = [(name, look) for sign, name, look in _CONSTRUCTS if re.search(sign, cause)]
    if function := re.search(r"function:? (\w+)", _plain(cause)):
        guesses.insert(0, (f'the function "{function[1]}"', _call(function[1])))
    if not guesses:
        # Failing a name for it, the statement is known by what it calls or reads.
        what = f"this statement ({_plain(cause)})"
        calls, variables = (re.findall(rf"\({x} (\w+)", cause) for x in ("StanLib", "Var"))
        guesses = [(what, look) for look in [*map(_call, calls), *(rf"\b{x}\b" for x in variables)]]
    # Some messages give no clue, but what stanli never runs is then the likely cause.
    guesses += [(name, look) for _, name, look in _CONSTRUCTS]
    for name, look in guesses:
        if line := _first_line(program, block, look):
            return f"{line.path}, line {line.number}", name
    unplaced = f"a part of {block or 'this program'} ({_plain(cause)})"
    return str(program.path), unplaced


def _call(function: str) -> str:
    distribution = re.sub(r"_lu?p[dm]f$", "", function)
    return rf"\b{function}\s*\(|\b{distribution}_lup[dm]f\s*\(|~\s*{distribution}\s*\("


def _first_line(program: Program, block: str, look: str) -> Line | None:
    """The first match in the user's own files, in that block if it has one."""
    texts = without_comments(program.code).split("\n")
    opening = next((i for i, text in enumerate(texts) if block and block in text), 0)
    library = Path(get_include(), "pfa")
    found = [i for i, text in enumerate(texts[: len(program.lines)]) if re.search(look, text)]
    found.sort(key=lambda i: (library in program.lines[i].path.parents, i < opening))
    return program.lines[found[0]] if found else None
