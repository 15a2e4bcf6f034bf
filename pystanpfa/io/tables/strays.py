"""Codes for missing values and wild cells, told by their distance from the rest of a column."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...base.prose import counted, joined
from ..text.cells import for_column
from .numbers import NumberReader

_FEWEST_OTHERS = 5
# How many sds of the other values must lie between them and a value that repeats, or a lone one.
_CODE_GAP = 3.0
_WILD_GAP = 6.0


class Strays(NamedTuple):
    """Values that lie far from the rest of their column."""

    values: list[float]
    are_codes: bool


def find_strays(observed: Floats, is_logged: bool) -> Strays | None:
    """A code for missing that repeats at one end of a column, or a wild cell or two there."""
    values, counts = np.unique(observed, return_counts=True)
    if len(values) <= _FEWEST_OTHERS:
        return _among_states(values)
    is_alone_below_0 = values[0] <= -1 and values[0].is_integer() and values[1] >= 0
    # A single -1 may be a real angle or difference, unless the other values are finer than it.
    if is_alone_below_0 and (counts[0] > 1 or (values[1] > 0.5 and (values % 1).any())):
        return Strays([float(values[0])], True)
    for n_strays in range(1, min(3, len(values) - _FEWEST_OTHERS) + 1):
        for order in (slice(None), slice(None, None, -1)):
            strays = values[order][:n_strays]
            rest = values[order][n_strays:]
            gap = abs(strays[-1] - rest[0])
            spread = abs(rest[0] - rest[-1])
            # On the log scale, a value near 0 can be far from the others.
            if gap < 0.4 * spread and not (is_logged and 5 * strays[-1] < rest[0]):
                continue
            n_cells = counts[order][:n_strays].sum()
            others = np.repeat(rest, counts[order][n_strays:])
            plain = gap / others.std()
            logged = _log_gap(strays[-1], others)
            if n_cells > n_strays and (n_strays == 1 or not (strays % 1).any()):
                # A long tail has wide gaps, which shrink on the log scale.
                if plain > _CODE_GAP and not logged < _CODE_GAP / 2:
                    return Strays(strays.tolist(), True)
            elif n_cells <= min(2, len(others) / 7):
                is_far = plain > _WILD_GAP and gap > spread and not logged < _WILD_GAP / 2
                is_far_in_logs = logged > _WILD_GAP and (is_logged or plain > 4)
                if is_far_in_logs or (is_far and not is_logged):
                    return Strays(strays.tolist(), False)
    return None


def _among_states(values: Floats) -> Strays | None:
    """A code such as 9 beside the states 0, 1 and 2."""
    for code, states in ((values[-1], values[:-1]), (values[0], values[1:])):
        are_states = len(states) > 1 and states[0] in (0, 1) and np.all(np.diff(states) == 1)
        if are_states and code.is_integer() and np.abs(states - code).min() > len(states) + 1:
            return Strays([float(code)], True)
    return None


def _log_gap(value: float, others: Floats) -> float:
    """The gap on the log scale, in sds. NaN where there are no logs."""
    if value <= 0 or others.min() < 0:
        return np.nan
    logs = np.log(others[others > 0])
    return float(np.abs(logs - np.log(value)).min() / (logs.std() or np.nan))


def stray_warning(numbers: NumberReader, column: int, values: Floats, is_logged: bool) -> str:
    """The warning that names a column's strays. Empty if it has none that the user has not seen."""
    table = numbers.table
    observed = values[~np.isnan(values)]
    found = find_strays(observed, is_logged)
    if not found or numbers.missing.of(column).real_numbers.issuperset(found.values):
        return ""
    rows = np.flatnonzero(np.isin(values, found.values))
    others = observed[~np.isin(observed, found.values)]
    shown = joined([f"{value:.15g}" for value in found.values])
    na, not_na = (
        " ".join(for_column(flag, table.header[column], value) for value in found.values)
        for flag in ("--na", "--not-na")
    )
    if found.are_codes:
        verdict = f"may be a code for missing ({counted(len(rows), 'cell')}). The other values"
        cure = "Pass"
    else:
        verdict = f"{'is' if len(rows) == 1 else 'are'} far from the other values, which"
        cure = "Look for a slip of unit or decimal point, or pass"
    return (
        f"Warning: {table.place(int(rows[0]), column)}: {shown} {verdict} run from "
        f"{others.min():.8g} to {others.max():.8g}. {cure} {na} to treat that as missing. If it "
        f"was measured, pass {not_na}."
    )
