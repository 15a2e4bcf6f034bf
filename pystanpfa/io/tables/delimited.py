"""Reading delimited text, such as CSV, and working out which separator it uses."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ...base import limits
from ...errors import InputError
from ..text.cells import Grid, looks_numeric
from ..text.formats import refuse_text_format

_SEPARATORS = "\t;,|"
_SPACES = " "
_SEP_LINE = re.compile(r'\A(\s*)"?sep=([^\w\n"])"?[,; \t]*$', re.IGNORECASE | re.MULTILINE)
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
# Coevol's header has the numbers of taxa and traits where the taxa's column would have its name.
_COEVOL = re.compile(r"\A#TRAITS[ \t]*+(\n\s*+)[0-9]++[ \t]++[0-9]++(?=\s)")
_SPACED_CELL = re.compile(r'"((?:[^"\\]|\\.|"")*+)"(?![^ \t])|([^ \t]+)')
_SAMPLE_LINES = 60
_SAMPLE_CHARACTERS = 200_000


class _Evidence(NamedTuple):
    """How well a separator fits the start of a file. Compared as a tuple, greater is better."""

    splits: bool
    has_header: bool
    n_numbers: int
    n_alike: int


def read_delimited(text: str, name: str) -> Grid:
    """Split a table's text into cells."""
    refuse_text_format(text, name)
    text = _CODE_FENCE.sub("", text) if "```" in text else text
    text = _COEVOL.sub(r"\1taxon", text)
    limits.check_limit(text.count("\n"), 2 * limits.MAX_TAXA, "lines", name)
    if declared := _SEP_LINE.match(text):
        separator = declared[2]
        text = declared[1] + text[declared.end() :]
    else:
        separator = _separator(text)
    _check_cells(text, name, separator)
    try:
        return _grid(text, name, separator)
    except InputError as first_error:
        # The csv module cannot read spaces after a closing quote, or R's \" inside quotes.
        mended = re.sub(rf'" +(?={re.escape(separator)}|$)', '"', text, flags=re.MULTILINE)
        try:
            return _grid(mended.replace('\\"', '""'), name, separator)
        except InputError:
            raise first_error from None


def _check_cells(text: str, name: str, separator: str) -> None:
    """Check the number of cells before splitting, which takes gigabytes for a huge table."""
    if separator != _SPACES:
        limits.check_limit(text.count(separator), limits.MAX_CELLS, "cells", name)
        return
    n_cells = 0
    step = 1 << 22
    for start in range(0, len(text), step):
        n_cells += len(text[start : start + step].split())
        limits.check_limit(n_cells, limits.MAX_CELLS, "cells", name)


def _grid(text: str, name: str, separator: str) -> Grid:
    grid = Grid(name)
    last_line = 0
    try:
        for line, cells in _split(text, separator, strict=True):
            if line > last_line + 1 and _swallows_a_row(cells, separator):
                raise csv.Error("it runs over whole rows")
            grid.add(last_line + 1, cells)
            last_line = line
    except csv.Error as error:
        raise InputError(
            f"{name}, line {last_line + 1}: a quoted cell does not end where it should ({error}). "
            'Close the quote, and write a quote inside a cell twice: "12"" long".'
        ) from None
    return grid


def _swallows_a_row(cells: list[str], separator: str) -> bool:
    """Whether two stray quotes, such as ditto marks, have joined whole rows into one cell."""
    return any(
        "\n" in cell
        and cell.count(separator) >= (len(cells) - 1) * cell.count("\n")
        and any(looks_numeric(part.strip()) for part in cell.split(separator))
        for cell in cells
    )


def _split(text: str, separator: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each row's last line, and the row's cells."""
    lines = io.StringIO(text)
    if separator == _SPACES:
        for number, line in enumerate(lines, 1):
            cells = _SPACED_CELL.findall(line.rstrip("\n"))
            yield number, [bare or re.sub(r'[\\"]"', '"', quoted) for quoted, bare in cells]
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
        for row in reader:
            yield reader.line_num, row


def _separator(text: str) -> str:
    lines = (line for line in io.StringIO(text[: 50 * _SAMPLE_CHARACTERS]) if line.strip())
    sample = ""
    for count, line in enumerate(islice((x for x in lines if x[:2] != "# "), _SAMPLE_LINES)):
        if count > 3 and len(sample) > _SAMPLE_CHARACTERS:
            break
        sample += line
    evidence = {mark: _evidence(sample, mark) for mark in _SEPARATORS}
    best = max(_SEPARATORS, key=evidence.__getitem__)
    marks = evidence[best]
    spaces = _evidence(sample, _SPACES)
    # Names can hold spaces, so spaces are the separator only if they fit better in every way.
    better = spaces.n_alike > marks.n_alike and spaces.n_numbers >= max(marks.n_numbers, 1)
    return _SPACES if spaces.splits and (better or not marks.splits) else best


def _evidence(sample: str, separator: str) -> _Evidence:
    try:
        rows = [row for _, row in _split(sample, separator, strict=False)]
    except csv.Error:
        rows = []
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return _Evidence(False, False, 0, 0)
    width, n_alike = widths.most_common(1)[0]
    numbers = [sum(looks_numeric(cell.strip()) for cell in row) for row in rows]
    header_widths = (width, max(width - 1, 2))
    return _Evidence(
        splits=2 * widths.total() >= len(rows) or len(rows[-1]) == len(rows[-2]) == width,
        has_header=any(
            len(row) in header_widths and not count
            for row, count in zip(rows, numbers, strict=True)
        ),
        n_numbers=sum(count for row, count in zip(rows, numbers, strict=True) if len(row) > 1),
        n_alike=n_alike + (len(rows[0]) == width - 1),
    )
