"""Rewriting the manual's measured tables and figure, and the README's headline."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pystanpfa.base.files import atomic_path
from pystanpfa.errors import InputError

from . import efficiency, sequence_cases, sequences, tables
from .efficiency import Comparison
from .figure import draw_figure
from .results import Record, Results
from .suites import SUITES

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
FIGURE = Path("img", "performance.png")
# The manual gives what was measured. What we aim for is shown only in the terminal.
_OURS = ("Target", "Result")
_AIMS = re.compile(r" \(target [^)]*\)|\*\*misses\*\*: ")


def write_page(results: Results, page: Path = PAGE) -> list[str]:
    """Rewrite each part that has a stored result, leave the others, and name those rewritten."""
    parts = {}
    found = [efficiency.comparison(name, results) for name in efficiency.CASES]
    plain = [item for item in found if item.name not in efficiency.SHRINKAGE]
    shrinkage = [item for item in found if item.name in efficiency.SHRINKAGE]
    for part, items in (("grid", plain), ("shrinkage", shrinkage)):
        if any(item.ours for item in items):
            parts[part] = _comparisons(items, results)
    if any(item.ratio for item in plain):
        parts["headline"] = (
            f"{tables.headline(plain)}\n\n"
            f"![Effective samples per CPU minute, pystanpfa against BEAST]({FIGURE.as_posix()})"
        )
        (page.parent / FIGURE).parent.mkdir(exist_ok=True)
        with atomic_path(page.parent / FIGURE) as path:
            draw_figure(plain).savefig(path, format="png", dpi=130)
    if pairs := _with_both_samplers(plain, results):
        parts["nuts-headline"] = tables.nuts_headline(pairs)
        parts["nuts"] = _table([tables.nuts_row(*pair) for pair in pairs])
    elsewhere: dict[str, dict[str, str]] = {}
    for kind, suite in SUITES.items():
        records = {name: record for name in suite.cases if (record := results.get(kind, name))}
        if records:
            rows, into = [suite.row(name, record) for name, record in records.items()], parts
            if suite.page != PAGE.name:
                rows = [{k: x for k, x in row.items() if k != "Case"} for row in rows]
                into = elsewhere.setdefault(suite.page, {})
            into[kind] = f"{_table(rows)}\n\n{_provenance(list(records.values()))}"
            if absent := [f"`{name}`" for name in suite.cases if name not in records]:
                into[kind] += f" Not measured: {', '.join(absent)}."
    if any(results.get(sequences.KIND, name) for name in sequence_cases.CASES):
        elsewhere[sequences.PAGE] = {sequences.KIND: _sequences(results)}
    _rewrite(page, parts)
    for name, its_parts in elsewhere.items():
        _rewrite(page.with_name(name), its_parts)
    if "headline" in parts:
        _rewrite(page.parent.parent / "README.md", {"headline": tables.headline(plain)})
    if pairs:
        _rewrite(page.parent.parent / "README.md", {"nuts-headline": parts["nuts-headline"]})
    return [*parts, *(kind for its_parts in elsewhere.values() for kind in its_parts)]


def _with_both_samplers(
    items: Sequence[Comparison], results: Results
) -> list[tuple[Comparison, Record]]:
    """The cases on which BEAST, Gibbs and NUTS were all run here."""
    pairs = ((item, results.get("samplers", item.name) or {}) for item in items if item.beast_ess)
    return [(item, rates) for item, rates in pairs if rates.get("nuts") and rates.get("gibbs")]


def _table(rows: Sequence[tables.Row]) -> str:
    return tables.markdown([{k: x for k, x in row.items() if k not in _OURS} for row in rows])


def _rewrite(file: Path, parts: Mapping[str, str]) -> None:
    """Put each part between its marks, <!-- begin NAME --> and <!-- end NAME -->."""
    text = file.read_text(encoding="utf-8")
    for name, part in parts.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        if not (place := re.search(f"{begin}.*?{end}", text, re.DOTALL)):
            raise InputError(f"{file} has no {begin} followed by {end}. Put them back.")
        shown = _AIMS.sub("", part)
        text = f"{text[: place.start()]}{begin}\n\n{shown}\n\n{end}{text[place.end() :]}"
    with atomic_path(file) as path:
        path.write_text(text, encoding="utf-8")


def _comparisons(items: Sequence[Comparison], results: Results) -> str:
    stored = (results.get(kind, item.name) for item in items for kind in ("ours", "beast"))
    table = _table([tables.comparison_row(item) for item in items])
    return f"{table}\n\n{_provenance([record for record in stored if record])}"


def _sequences(results: Results) -> str:
    table = _table([sequences.row(name, results) for name in sequence_cases.CASES])
    records = sequences.stored_records(results)
    return f"{table}\n\n{_provenance(records)}{sequences.beast_used(records)}"


def _provenance(records: Sequence[Record]) -> str:
    machines = " and on ".join(sorted({record["machine"] for record in records}))
    return f"Measured on {machines}."
