"""A finding: one thing to know before trusting a fit. Users meet its text as a warning.

Code decides by a finding's kind, severity and cures, and never by its text. So any sentence can be
reworded, and a user's own sentence is never taken for one of ours.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .codec import to_json_values

# The severities.
SEVERE = "severe"  # The draws cannot be trusted. Python issues a `ConvergenceWarning`.
CAUTION = "caution"  # Some results may mislead.
NOTE = "note"  # The results stand.

# A kind is named where it is found, apart from these.
USER = "user"  # Any text that is not ours.
OTHER_LIKELIHOOD = "other_likelihood"  # The checks need it, and must not load a Stan engine.


@dataclass(frozen=True, kw_only=True)
class Finding:
    """What was found, how much it matters, and what to do about it.

    Attributes:
        kind: Such as "label_switching". Files store it, so a kind keeps its name.
        severity: `SEVERE`, `CAUTION` or `NOTE`. A later version's file may have others.
        figures: The numbers and names behind it, as JSON values.
        cures: The names of what may help, such as "more_draws", in the order of the text.
        command: A line to run that applies the cure. If there is one, the text ends with it.
        text: The same in plain words, with options spelt as flags.
    """

    kind: str
    severity: str
    figures: Mapping[str, Any] = field(default_factory=dict, hash=False)
    cures: tuple[str, ...] = ()
    command: str | None = None
    text: str

    def __post_init__(self) -> None:
        # A finding then equals the one that is read back from a file.
        object.__setattr__(self, "figures", to_json_values(self.figures))

    @property
    def is_severe(self) -> bool:
        return self.severity == SEVERE

    @property
    def words(self) -> str:
        """The text without the command."""
        if self.command is None:
            return self.text
        return self.text.removesuffix(self.command).rstrip()


def user_finding(text: str) -> Finding:
    """A warning in the user's own words."""
    return Finding(kind=USER, severity=CAUTION, text=text)


def has_kind(findings: Iterable[Finding], kind: str) -> bool:
    return any(finding.kind == kind for finding in findings)


def without_kinds(findings: Iterable[Finding], *kinds: str) -> tuple[Finding, ...]:
    return tuple(finding for finding in findings if finding.kind not in kinds)
