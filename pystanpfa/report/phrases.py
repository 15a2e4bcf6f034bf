"""Names and numbers as the page and the figures put them."""

import math
from typing import Any

import pandas as pd

from ..data import Data
from ..model import PROCESSES
from ..model.presets import PRESETS

STATISTIC_NAMES = {"clpd": "held-out log predictive density", "mse": "held-out mean squared error"}


def number(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, with a true minus sign; a dash for NaN."""
    if math.isnan(value):
        return "\N{EN DASH}"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0:.{digits}g}"
    return text.replace("-", "\N{MINUS SIGN}")


def fixed(value: float, decimals: int = 2) -> str:
    """A number to these decimals, for a column whose numbers should line up."""
    if math.isnan(value):
        return "\N{EN DASH}"
    return f"{value:z,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def estimate_texts(mean: float, lower: float, upper: float) -> tuple[str, str]:
    """An estimate and its interval, to as many decimals as give the interval's width two digits."""
    decimals = max(1 - math.floor(math.log10(upper - lower)), 0) if upper > lower else 3
    show = number if decimals > 6 or abs(mean) >= 1e9 else lambda x: fixed(x, decimals)
    return show(mean), f"{show(lower)} to {show(upper)}"


def percent(share: float) -> str:
    """A share as a percentage. It shows 0% or 100% only if the share is exactly that."""
    if 0 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def tree_name(data: Data) -> str:
    """Which tree of a sample the figures show."""
    if data.sequences:
        return "the summary tree"
    return f'tree "{data.tree.name}"' if data.tree.name else "the first tree"


def plain_levels_notes(data: Data) -> list[str]:
    """What to know of a fit whose categorical columns are modelled as in the first release."""
    note = (
        "This fit treats the levels of a categorical column as unrelated binary traits, as the "
        "first release did. Their probabilities need not sum to 1, and under the paper's model "
        "they can rise together on a false factor. To give them thresholds, fit again from the "
        "table, without --plain-levels."
    )
    return [note] if data.has_plain_levels else []


def candidate_columns(table: pd.DataFrame) -> list[str]:
    """The columns of a selection's table that say what each candidate is."""
    names = ("n_factors", "strength", "process", "model", "covariates")
    return [name for name in names if name in table and table[name].notna().any()]


def with_learning_shown(table: pd.DataFrame) -> pd.DataFrame:
    """A selection's table, in which a number of factors that is only a bound is infinite."""
    if "learned" not in table:
        return table
    return table.assign(n_factors=table["n_factors"].mask(table["learned"].astype(bool), math.inf))


def candidate_value(column: str, value: Any) -> str:
    """A value from one of the `candidate_columns`, as text."""
    if column == "model":
        return PRESETS[value].title
    if column == "covariates":
        return str(value)
    if column == "n_factors" and value == math.inf:
        return "learned"
    if column != "process":
        return f"{value:.4g}"
    name = value.removesuffix("-per-factor")
    title = PROCESSES[name].title if name in PROCESSES else ""
    if not title:
        return value
    return title if name == value else f"{title} per factor"
