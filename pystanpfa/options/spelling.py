"""How advice is spelt where it is read: flags as Python's keywords, and commands for the shell.

Warnings are written once, with flags. `in_python` translates them where Python issues them.
"""

import json
import re
import shlex
import sys
from collections.abc import Iterable

from .. import options
from . import Option

_OPTIONS = options.by_name(options.READING, *options.FITTING, options.SELECTION, options.FIGURES)
_NEGATIONS = {f"no_{name}": option for name, option in _OPTIONS.items() if option.negatable}
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_VALUE = r"""(?:"[^"\n]*"|'[^'\n]*'|[^\s"'()]*[^\s"'().,;:])"""
# A user's own words and whole commands are matched only so that they are passed over.
_FLAG = re.compile(r'"[^"\n]*"|`[^`\n]*`|^pystanpfa .*|(?<![\w-])--(?P<name>[a-z][a-z-]*)', re.M)
_AFTER_FLAG = re.compile(rf"(?P<mark>[ =])(?P<value>{_VALUE})(?P<ends>[.,;:)]|$)?")
_OR_FLAG = re.compile(rf"(\(\w+=[^()]*?), or --[a-z-]+(?: {_VALUE})?\)")
_CHOSEN_TERM = re.compile(r'(\w+)="\w+" (?=\1=pfa\.)')
_CHOICES = re.compile(r"(?:\w+, )*\w+,? (?:or|and) \w+")
_PROSE = {"again", "also", "alone", "and", "first", "instead", "or", "too"}

_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+")
# Within double quotes, PowerShell or cmd.exe would still act on these.
_UNQUOTABLE_ON_WINDOWS = re.compile('[$`"\u201c-\u201e\n\r]|%.*%')


def in_python(text: str) -> str:
    """A message with each flag, and any value after it, spelt as Python's keyword."""
    text = _OR_FLAG.sub(r"\1)", text)
    parts = []
    done = 0
    while found := _FLAG.search(text, done):
        parts.append(text[done : found.start()])
        done = found.end()
        name = (found["name"] or "").replace("-", "_")
        if name in _NEGATIONS:
            parts.append(f"{_NEGATIONS[name].keyword}=False")
        elif not (option := _OPTIONS.get(name)):
            parts.append(found[0])
        elif (after := _AFTER_FLAG.match(text, done)) and _is_value(option, after):
            parts.append(_keyword(option, after["value"]))
            done = after.end("value")
        else:
            parts.append(_keyword(option, None))
    return _CHOSEN_TERM.sub("", "".join(parts) + text[done:])


def _is_value(option: Option, after: re.Match[str]) -> bool:
    """Whether the word after a flag is its value, and not the rest of the sentence."""
    word = after["value"]
    if option.kind is options.SWITCH or word in _PROSE or word.startswith("--"):
        return False
    choices = re.findall(r"\w+", " ".join(_CHOICES.findall(option.help)))
    is_plain_word = word.isalpha() and word.islower() and word not in (*choices, "all")
    return after["mark"] == "=" or not is_plain_word or after["ends"] is not None


def _keyword(option: Option, word: str | None) -> str:
    if option.kind is options.SWITCH:
        value = "True"
    elif word:
        value = _literal(option, word)
    else:
        value = ""
    if option.name == "rotate":
        return f"fit.rotate({value})"
    if option.name == "imputations":
        return f"fit.impute_tables({value})"
    if option.of is None:
        return f"{option.keyword}={value}"
    setting = f"{option.keyword}={value or '...'}"
    if option.name == "no_ordering":
        setting = "spacing=None"
    return f"{option.of.keyword}=pfa.{option.of.class_name}({setting})"


def _literal(option: Option, word: str) -> str:
    is_quoted = word[0] in "\"'"
    text = word[1:-1] if is_quoted else word
    value: object = text
    if option.name == "clade":
        value = [text.split(",")]
    elif option.kind.type is list and text != "all":
        name, is_mapping, rest = text.partition("=")
        if is_mapping:
            value = {name: rest.split("<") if "<" in rest else rest}
        elif option.kind is options.TEXTS:
            value = [text]
        else:
            value = [int(x) if x.isdecimal() and not is_quoted else x for x in text.split(",")]
    elif option.kind.type in (int, float) and re.fullmatch(_NUMBER, text):
        return text
    return json.dumps(value, ensure_ascii=False)


def in_shell(words: Iterable[str]) -> str | None:
    """A command that can be pasted into this system's shells: on Windows, cmd and PowerShell.

    None if no one spelling gives both of those the same words.
    """
    if not on_windows():
        return shlex.join(words)
    quoted = []
    for word in words:
        if _UNQUOTABLE_ON_WINDOWS.search(word) or not word:
            return None
        # PowerShell splits a bare word that begins with a hyphen at a point or a colon.
        if not _PLAIN_ON_WINDOWS.fullmatch(word) or re.match(r"-.*[.:]", word):
            # A program would take a last backslash and the quote for one escaped quote.
            word = '"' + re.sub(r"(\\+)$", r"\1\1", word) + '"'
        quoted.append(word)
    return " ".join(quoted)


def on_windows() -> bool:
    return sys.platform == "win32"
