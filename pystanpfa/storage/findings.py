"""Findings in a file: their texts where every release reads them, and the rest beside those."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

from ..base.codec import fields_from_json, fields_to_json
from ..base.findings import Finding
from .old_warnings import recognised


def findings_to_json(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """All but the texts, which the caller stores as "warnings"."""
    return [fields_to_json(finding, without=["text"]) for finding in findings]


def findings_from_json(
    texts: Sequence[str], stored: Sequence[Mapping[str, Any]] | None
) -> tuple[Finding, ...]:
    """Undo `findings_to_json`. An older file has only the texts, and `stored` is then None."""
    # Another program may have added a text, and then nothing says which entry is whose.
    if stored is None or len(stored) != len(texts):
        return tuple(map(recognised, texts))
    return tuple(map(_finding, texts, stored))


def _finding(text: str, stored: Mapping[str, Any]) -> Finding:
    # A later version may store more of a finding, and need not raise the format's version for it.
    known = {item.name: stored[item.name] for item in fields(Finding) if item.name in stored}
    return fields_from_json(Finding, known, text=text)
