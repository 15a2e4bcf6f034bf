"""The page's tables on the branches' rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..results.posterior import Posterior
from ..results.rates import rates_table
from ..results.rates_findings import named_clades, rows_to_check, times
from ..results.rates_ties import SDS
from .page_tables import Cell, Table
from .phrases import fixed, percent

_MOST_BRANCHES = 12
_MOST_TAXA = 40


def spread(fit: Posterior) -> str:
    """The two sds of the log rates."""
    quantiles = (np.quantile(fit._record.flat(name), [0.5, 0.025, 0.975]) for name in SDS)
    clades, branches = ("{} ({} to {})".format(*map(fixed, each)) for each in quantiles)
    return (
        f"Over the height of the tree, clades' log rates drift with an sd of {clades}. Single "
        f"branches differ from their clade with an sd of {branches}. An sd of 0.7 is a factor of "
        "2 in rate. All other estimates describe a branch with the mean rate."
    )


def tables(fit: Posterior) -> dict[str, Table]:
    """By name. The page leaves out one that has no rows."""
    return {
        "clade-rates": _clades(fit),
        "rows-to-check": _rows(fit),
        "fastest-branches": _fastest(fit),
    }


def _place(row: Mapping[Any, Any]) -> list[str | Cell]:
    ends = row["tip_a"] if row["tip_a"] == row["tip_b"] else f"{row['tip_a']} and {row['tip_b']}"
    return [ends, Cell(f"{row['n_tips']:,}")]


def _ratio(median: float, lower: float, upper: float) -> Cell:
    return Cell(times(median), f"{times(lower)} to {times(upper)}")


def _clades(fit: Posterior) -> Table:
    return Table(
        "Fast and slow clades",
        "Each clade's rate over that of the rest of the tree, as medians and central 95% "
        "intervals. The typical ratio is of geometric means. The other is of plain means, which "
        "one jump or wrong row can dominate.",
        ["Last common ancestor of", "Tips", "Is", "Typical ratio", "Ratio of means"],
        [
            [
                *_place(row),
                "fast" if row["is_fast"] else "slow",
                _ratio(row["typical"], row["typical_lower"], row["typical_upper"]),
                _ratio(row["median"], row["lower"], row["upper"]),
            ]
            for row in named_clades(fit)
        ],
    )


def _rows(fit: Posterior) -> Table:
    rows = rows_to_check(fit)
    rest = f" These are the first {_MOST_TAXA} of {len(rows):,}." if len(rows) > _MOST_TAXA else ""
    return Table(
        "Rows to check",
        f"The rate of the branch to each of these taxa, over that of the branches nearby.{rest}",
        ["Taxon", "Times as fast"],
        [[row["taxon"], Cell(times(row["ratio"]))] for row in rows[:_MOST_TAXA]],
    )


def _fastest(fit: Posterior) -> Table:
    table = rates_table(fit._record).dropna(subset="lower").nlargest(_MOST_BRANCHES, "lower")
    return Table(
        "The fastest branches",
        "Those whose central 95% intervals lie highest, with rates over the mean rate. The "
        "intervals do not allow for picking these out of so many. All are in rates.csv.",
        ["Branch to the last common ancestor of", "Tips", "Rate", "Chance that it is above 1"],
        [
            [
                *_place(row),
                _ratio(row["median"], row["lower"], row["upper"]),
                Cell(percent(row["p_faster"]) if row["p_faster"] < 1 else ">99%"),
            ]
            for row in table.to_dict("records")
        ],
    )
