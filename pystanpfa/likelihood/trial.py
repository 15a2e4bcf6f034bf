"""One small kernel that uses all of `instructions`. If it compiles and is right, they are used."""

from types import ModuleType
from typing import Any

import numba
import numpy as np

from ..base.arrays import Floats, Ints
from ..base.collector import collector_paused
from .instructions import FUNCTIONS, INLINED_OPTIONS, KERNEL_OPTIONS

# Numba finds a function in a module, but not in a dictionary.
_lanes: Any = ModuleType("lanes")
vars(_lanes).update(FUNCTIONS)

# The kernel's result and a weighted sum of what it writes, by the NumPy in `lanes`.
_EXPECTED = (12.776416885845276, 15486.967863795991)


def _mixed(pair: Any) -> Any:
    x, y = pair
    x += y * 2.0
    return x / y - 1.0, 3.0 * y


_inlined = numba.njit(**INLINED_OPTIONS)(_mixed)


def _use_all(table: Floats, order: Ints, out: Floats) -> float:
    _lanes.keep_loops_plain()
    table = _lanes.borrowed(table)
    _lanes.prefer_huge_pages(out)
    _lanes.prefetch(table, 9, 0)
    rows = _lanes.picked(order, _lanes.consecutive(0, 5))
    x, y = _inlined((_lanes.load_part(table, 1, 3), _lanes.load(table, 2, 0)))
    _lanes.store_row(out, 0, _lanes.polynomial(x, (1.0, 0.5, 0.25)))
    _lanes.store(out, 1, 0, _lanes.two_to(_lanes.binary_exponent(y)))
    _lanes.store_part(out, 2, 5, _lanes.nearest_whole(_lanes.square_root(y)))
    _lanes.scatter(out, rows, 4, _lanes.maximum(_lanes.gather(table, rows, 1), 42.0))
    drawn = _lanes.uniform(7, 9)
    chosen = _lanes.where_above(drawn, 0.5, _lanes.load_row(out, 0), _lanes.first_lanes(3))
    return _lanes.total(chosen + drawn) + _lanes.any_above(drawn, 0.5)


def run() -> None:
    """Raise an exception unless the instructions work."""
    table = np.arange(64.0).reshape(8, 8)
    out = np.zeros((8, 8))
    with collector_paused():
        compiled = numba.njit(error_model="numpy", **KERNEL_OPTIONS)(_use_all)
        summed = compiled(table, np.arange(7, -1, -1, dtype=np.int64), out)
    found = summed, float((out * (table + 1)).sum())
    if not np.allclose(found, _EXPECTED, rtol=1e-12, atol=0):
        raise ArithmeticError(f"the result was {found}, not {_EXPECTED}")
