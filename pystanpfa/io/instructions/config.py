"""A run's instructions in a TOML file: flat keys, named like the flags."""

import os
import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import tomli_w

from ...errors import InputError
from ..text.decoding import read_text
from .julia_xml import read_julia_xml

FORMAT_VERSION = 1

_WANTED = {
    bool: "true or false, without quotes",
    int: "a whole number, without quotes",
    float: "a number, without quotes",
    str: "one value in quotes",
    Path: "a path in quotes",
    list: 'a list, such as ["a", "b"] or [1, 2]',
}


def read_config(path: Path, kinds: Mapping[str, type]) -> tuple[dict[str, Any], list[str]]:
    """The values in TOML, or in the XML of PhylogeneticFactorAnalysis.jl, and notes on them.

    `kinds` gives each valid key's type: bool, int, float, str, Path, or list (of text). Paths
    are taken relative to the file.
    """
    text, notes = read_text(path)
    if text.lstrip().startswith("<"):
        translated, differences = read_julia_xml(path, text)
        return translated, notes + differences
    values = _parsed(path, text)
    version = values.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format_version is {version!r}. Give {FORMAT_VERSION}.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written for a newer pystanpfa. Upgrade to run it.")
    converted = {}
    for key, value in values.items():
        place = _place(path, text, key)
        if key not in kinds:
            raise InputError(f"{place}: {_unknown_key(key, value, list(kinds))}")
        if value in ("", [""]) and key != "na":
            raise InputError(f"{place}: {key} is empty. Give a value, or remove the line.")
        converted[key] = _converted(value, kinds[key], path.parent)
        if converted[key] is None:
            raise InputError(f"{place}: {key} is {_shown(value)}. Give {_WANTED[kinds[key]]}.")
        if kinds[key] is Path and re.search(r"[\x00-\x1f]", value):
            raise InputError(
                f"{place}: a backslash in {key} was read as an escape. Write the path with / "
                "or in 'single quotes'."
            )
    return converted, notes


def config_text(values: Mapping[str, Any], folder: Path) -> str:
    """The TOML of these values, for a file in `folder`."""
    plain = {
        key: _portable(value, folder) if isinstance(value, Path) else value
        for key, value in values.items()
    }
    text = tomli_w.dumps({"format_version": FORMAT_VERSION} | plain)
    # One line a list. Line breaks within text are escaped, so none of it can match.
    text = text.replace("[\n    ", "[").replace(",\n    ", ", ").replace(",\n]", "]")
    return (
        "# To repeat this run: pystanpfa run config.toml --out NEW_FOLDER\n"
        "# Paths are relative to this file.\n"
    ) + text


def _parsed(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().split("\n")[-1]
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            cure = 'Replace the curly quotes with straight ones (").'
        elif line.startswith("```"):
            cure = "Remove the lines of backticks."
        elif "\u00a0" in line:
            cure = "Replace the no-break space with an ordinary one."
        elif "\\" in line:
            cure = "Write a path with / or in 'single quotes'."
        else:
            cure = 'Write one key a line, once each: prior = "shrinkage", factors = [1, 2, 3].'
        raise InputError(f"{path} is not valid TOML: {error}. {cure}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} has a value that is too long or deep. Correct it.") from None


def _place(path: Path, text: str, key: str) -> str:
    found = re.search(rf"""^[ \t\["']*{re.escape(key)}["']?[ \t]*[=\].]""", text, re.MULTILINE)
    if not found:
        return str(path)
    line = text.count("\n", 0, found.start()) + 1
    return f"{path}, line {line}"


def _unknown_key(key: str, value: Any, valid: list[str]) -> str:
    if isinstance(value, dict):
        return f"there is no section [{key}]. Remove that line: all keys stand at the top level."
    nearest = get_close_matches(key.lower().replace("-", "_"), valid, n=1, cutoff=0)[0]
    return (
        f'there is no key "{key}". Did you mean "{nearest}"? The keys are the flags of '
        "`pystanpfa run --help`, with _ for -."
    )


def _converted(value: Any, kind: type, folder: Path) -> Any:
    """The value as this kind, or None if it is not one."""
    if kind is list:
        items = [_text(item) for item in (value if isinstance(value, list) else [value])]
        return None if None in items else items
    if kind is str:
        return _text(value)
    if kind is Path:
        return folder / os.path.expanduser(value) if isinstance(value, str) and value else None
    if kind is float and type(value) is int and abs(value) < 2**63:
        return float(value)
    return value if type(value) is kind else None


def _text(value: Any) -> str | None:
    return str(value) if type(value) in (str, int, float) else None


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "a section"
    return " ".join(tomli_w.dumps({"x": value}).removeprefix("x = ").split())[:60]


def _portable(path: Path, folder: Path) -> str:
    """Relative for a file of the same project, which may be moved as one; otherwise in full."""
    path = path.resolve()
    folder = folder.resolve()
    projects = {folder.parent, Path.cwd().resolve()} & set(folder.parents) & set(path.parents)
    if any(project != project.parent for project in projects):
        return Path(os.path.relpath(path, folder)).as_posix()
    return path.as_posix()
