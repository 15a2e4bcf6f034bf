"""What the commands print. It is plain text, so that no name is ever read as markup."""

import io
import re
import sys
from collections.abc import Iterable, Sequence

from ..errors import warning_in

DONE = 0
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130

# A terminal would obey these, were they part of a name in a file.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def show(text: str = "") -> None:
    """Print a result, on standard output."""
    print(_inert(text), flush=True)


def say(text: str) -> None:
    """Print anything else, on standard error."""
    print(_inert(text), file=sys.stderr, flush=True)


def show_notes(notes: Iterable[str], kind: str = "note") -> None:
    for note in notes:
        warning = warning_in(note)
        say(f"{kind}: {note}" if warning is None else f"warning: {warning}")


def aligned(rows: Sequence[Sequence[str]], text_columns: Sequence[int] = (0,)) -> str:
    """A table, with text to the left and numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[j]) if j in text_columns else cell.rjust(widths[j])
            for j, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )


def tolerate_any_text() -> None:
    """Escape the letters that the output's encoding lacks, rather than fail on them."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _inert(text: str) -> str:
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
