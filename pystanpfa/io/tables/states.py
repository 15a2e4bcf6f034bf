"""Cells that hold several values: polymorphic states, such as 0&1, and ranges, such as 2-4."""

import re
from collections.abc import Collection

from ..text.cells import to_number_either_way
from ..text.names import name_key

_BRACKETS = "{}()[]<> "
_BETWEEN = re.compile(r"\s++(?:and|or)\s++|\s*+[&/|+,;\\]\s*+", re.IGNORECASE)
_NUMBER = r"[+\-\u2212]?\d[\d.,]*+"
_RANGE = re.compile(
    rf"[(\[]?({_NUMBER}) ?(?:--?|[\u2013\u2014~]|to|\.\.) ?({_NUMBER})[)\]]? ?(?:%|[a-z]{{1,6}})?"
)
# Beyond this many states, cells such as 12 are more likely to be counts.
_MOST_STATES = 5


def polymorphic(cells: Collection[str]) -> list[str]:
    """Those of a column's distinct values that name several states. Pass no marks for missing."""
    keys = set(map(name_key, cells))
    found = [cell for cell in cells if len(cell) < 200 and _joins_states(cell, keys)]
    rest = set(cells).difference(found)
    digits = {cell for cell in rest if len(cell) == 1 and cell in "0123456789"}
    # 12 and 1,2 are numbers too, so they are states only if nothing else explains the column.
    runs = {cell: cell.replace(",", "") for cell in cells if cell in rest and cell not in digits}
    if digits and all(re.fullmatch("[0-9]{2,10}", run) for run in runs.values()):
        is_padded = any(cell[0] == "0" and "," not in cell for cell in runs)
        states = {str(x) for x in range(int(max(digits)) + 2)} if is_padded else digits
        is_plain = is_padded or int(max(digits)) < _MOST_STATES
        if is_plain and all(
            set(run) <= states and len(set(run)) == len(run) and (is_padded or run[0] < run[1])
            for run in runs.values()
        ):
            found += runs
    return found


def _joins_states(cell: str, keys: set[str]) -> bool:
    if to_number_either_way(cell) is not None:
        return False
    inner = cell.strip(_BRACKETS)
    parts = _BETWEEN.split(inner)
    if len(parts) == 1:
        parts = re.split(r"[\s_-]+", inner)
    if len(parts) == 1:
        parts = list(inner)
    states = set(map(name_key, parts))
    if len(states) < max(2, len(parts)):
        return False
    are_digits = all(len(part) == 1 and part.isdecimal() for part in parts)
    is_marked = cell[0] in "{([" or bool(_BETWEEN.search(inner))
    return states <= keys or (are_digits and is_marked and len(keys) <= 10 * _MOST_STATES)


def is_range(cell: str) -> bool:
    ends = _RANGE.fullmatch(cell)
    if not ends:
        return False
    low, high = map(to_number_either_way, ends.groups())
    return low is not None and high is not None and low < high
