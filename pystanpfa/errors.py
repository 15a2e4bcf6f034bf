"""The exceptions that callers catch, and helpers that word their messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the cure."""


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted as they are."""


def warnings_among(notes: Iterable[str]) -> list[str]:
    """The notes that begin with "Warning: ", without those words."""
    return [note.removeprefix("Warning: ") for note in notes if note.startswith("Warning: ")]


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
