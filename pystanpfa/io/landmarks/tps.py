"""The specimens of a TPS file, as tpsDig, geomorph and StereoMorph write it."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from ...base import limits
from ...base.arrays import Floats
from ...errors import InputError
from ..text.cells import MISSING
from ..text.decoding import decode, shortened
from ..text.formats import is_tps

_ENTRY = re.compile(r"([a-z][a-z0-9_]*+)[ \t]*+=(.*)", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]++)?")
# Outlines and radii have no points that correspond from one specimen to the next.
_SKIPPED = ("OUTLINES", "CHAIN", "RADII", "RADIIXY")
_ONCE = ("ID", "IMAGE", "SCALE", "CURVES")
_LARGEST = 1e100


@dataclass
class Points:
    """The lines that follow an entry such as LM=13 or POINTS=16."""

    entry: str
    line: int
    count: int
    rows: list[tuple[int, str]] = field(default_factory=list)


@dataclass
class Specimen:
    """One record. Its numbers are read only on request, as it may be left out.

    Attributes:
        parts: The landmarks, and then each curve.
        entries: The line and the text of ID=, IMAGE=, SCALE= and CURVES=.
    """

    file: str
    parts: list[Points]
    entries: dict[str, tuple[int, str]] = field(default_factory=dict)
    has_outlines: bool = False

    @property
    def line(self) -> int:
        return self.parts[0].line

    def text(self, key: str) -> str:
        return self.entries.get(key, (0, ""))[1]

    @property
    def label(self) -> str:
        """The specimen as messages name it."""
        return f"{shortened(self.text('IMAGE') or self.text('ID')) or 'no name'}, line {self.line}"

    def scale(self) -> float:
        """Units of length per unit of the coordinates. NaN if the record gives none."""
        line, text = self.entries.get("SCALE", (0, ""))
        if text.lower() in MISSING:
            return math.nan
        scale = _number(text)
        if scale is None or not 1 / _LARGEST < scale < _LARGEST:
            raise InputError(
                f'{self.file}, line {line}: the scale "{shortened(text)}" is not a positive '
                "number. Correct it, or delete the line."
            )
        return scale

    def coordinates(self, *, curves: bool = True) -> Floats:
        """Points by axes, unscaled, with the curves' points after the landmarks."""
        line, declared = self.entries.get("CURVES", (0, ""))
        if curves and declared and declared.lstrip("0") != str(len(self.parts) - 1).lstrip("0"):
            raise InputError(
                f"{self.file}, line {line}: CURVES={shortened(declared)} is followed by "
                f"{len(self.parts) - 1} POINTS= lines. Correct the count, or restore the curve."
            )
        parts = self.parts if curves else self.parts[:1]
        rows = [(line, _cells(text)) for part in parts for line, text in part.rows]
        # Some programs write LM= above points in three dimensions.
        widths = [len(cells) for _, cells in rows]
        n_axes = 3 if parts[0].entry == "LM3" or 2 * widths.count(3) > len(widths) else 2
        values = [x for line, cells in rows for x in self._numbers(line, cells, n_axes)]
        for part in parts:
            found = sum(len(_cells(text)) for _, text in part.rows) // n_axes
            if found != part.count:
                raise InputError(
                    f"{self.file}, line {part.line}: {part.entry}={part.count} is followed by "
                    f"{found:,} points. Write {' '.join(['-1'] * n_axes)} for a missing "
                    "landmark, and check that the file is not cut short."
                )
        return np.array(values).reshape(-1, n_axes)

    def _numbers(self, line: int, cells: list[str], n_axes: int) -> list[float]:
        if len(cells) % n_axes:
            raise InputError(
                f'{self.file}, line {line}: "{shortened(" ".join(cells))}" is not a point with '
                f"{n_axes} coordinates. Write one point on each line, with spaces between its "
                "coordinates."
            )
        numbers = []
        for cell in cells:
            number = math.nan if cell.lower() in MISSING else _number(cell)
            if number is None or abs(number) > _LARGEST:
                raise InputError(
                    f'{self.file}, line {line}: "{shortened(cell)}" is not a coordinate. Correct '
                    "it, or write NA if the landmark is missing."
                )
            numbers.append(number)
        return numbers


def specimens_in(
    raw: bytes, name: str, encoding: str | None
) -> tuple[list[Specimen] | None, list[str]]:
    """A file's specimens and notes on its text, or None if it is no TPS file."""
    start = raw[:20_000].replace(b"\0", b"").replace(b"\r", b"\n").lstrip(b"\xef\xbb\xbf\xfe\xff")
    if not is_tps(start.decode("latin-1")):
        return None, []
    text, notes = decode(raw, name, encoding)
    return (read_tps(text, name), notes) if is_tps(text) else (None, [])


def read_tps(text: str, name: str) -> list[Specimen]:
    """Split a file, for which `is_tps` holds, into its records."""
    limits.check_limit(text.count("\n"), limits.MAX_CELLS // 2, "lines", name)
    specimens: list[Specimen] = []
    points: Points | None = None
    for line, content in enumerate(text.split("\n"), 1):
        # A spreadsheet pads short lines with its separator, and may quote them.
        content = content.strip().rstrip(",;").strip('" \t')
        if not content or content.startswith("# ") or (content[0] == "#" and not specimens):
            continue
        entry = _ENTRY.fullmatch(content)
        key = entry[1].upper() if entry else ""
        value = entry[2].strip() if entry else ""
        if key == "COMMENT":
            continue
        if key in ("LM", "LM3"):
            points = Points(key, line, _count(key, value, f"{name}, line {line}"))
            specimens.append(Specimen(name, [points]))
        elif not specimens or not (entry or points):
            raise InputError(
                f'{name}, line {line}: "{shortened(content)}" belongs to no LM= or POINTS= line. '
                "Delete it, or start it with COMMENT=."
            )
        elif entry:
            points = _add_entry(specimens[-1], key, value, line)
        elif points:
            points.rows.append((line, content))
    limits.check_limit(len(specimens), limits.MAX_TAXA, "specimens", name)
    return specimens


def _add_entry(specimen: Specimen, key: str, value: str, line: int) -> Points | None:
    """Record an entry, and return where the lines of numbers below it go."""
    place = f"{specimen.file}, line {line}"
    if key in _ONCE:
        if key in specimen.entries:
            raise InputError(
                f"{place}: the specimen of line {specimen.line} has a second {key}= line. "
                "Delete one, or restore the LM= line between them."
            )
        specimen.entries[key] = line, value
    if key in _SKIPPED:
        specimen.has_outlines |= value != "0"
        specimen.entries["OUTLINES"] = line, value
        return Points(key, line, 0)
    if key == "POINTS":
        points = Points(key, line, _count(key, value, place))
        outlines, curves = (specimen.entries.get(x, (0, ""))[0] for x in ("OUTLINES", "CURVES"))
        if curves >= outlines:
            specimen.parts.append(points)
        return points
    # A name or a scale may stand between LM= and its points.
    return None if specimen.parts[-1].rows else specimen.parts[-1]


def _count(key: str, value: str, place: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", value):
        raise InputError(f'{place}: "{key}={shortened(value)}" needs a count of points. Add it.')
    return int(value)


def _cells(text: str) -> list[str]:
    """A comma is a decimal mark, as tpsDig writes it in much of Europe, unless it parts cells."""
    cells = re.split(r"[,;]?\s+|;", text.replace("\u2212", "-"))
    return cells[0].split(",") if len(cells) == 1 else cells


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
