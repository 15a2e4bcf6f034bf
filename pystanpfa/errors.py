"""The exceptions that callers catch, and helpers that word their messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the cure."""


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted as they are."""


def warning_in(note: str) -> str | None:
    """What a note of `Data.notes` warns of, or None if it is a plain note.

    The notes are public and are stored as text, so a prefix marks the warnings among them. No
    other code looks for it.
    """
    text = note.removeprefix("Warning: ")
    return None if text == note else text


def warnings_among(notes: Iterable[str]) -> list[str]:
    """What these notes warn of."""
    return [text for text in map(warning_in, notes) if text is not None]


def listed(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names and count the rest."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown_name(what: str, name: object, valid: Sequence[str]) -> InputError:
    """The error for a name that is not valid. It suggests the nearest valid name."""
    near = get_close_matches(str(name), valid, n=1)
    if not near:
        spelling = {str(other).casefold(): other for other in valid}
        near = [spelling[key] for key in get_close_matches(str(name).casefold(), spelling, n=1)]
    hint = f' Did you mean "{near[0]}"?' if near else ""
    return InputError(f'there is no {what} "{name}".{hint} Choose from {listed(valid, 12)}.')
