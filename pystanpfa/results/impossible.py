"""The finding on imputed values that the observed ones make impossible or absurd."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..base.arrays import Floats
from ..base.findings import CAUTION, Finding
from ..base.prose import counted
from ..data import Data
from ..errors import listed
from ..storage.record import Record
from .conditionals import conditionals, spread_positions

IMPOSSIBLE_VALUES = "impossible_values"
_SCREENING_DRAWS = 12
# Fewer observed values than this say little of what a trait can be.
_FEWEST_OBSERVED = 8
_TRAITS_NAMED = 3


def impossible_finding(record: Record, imputed: Callable[[], pd.DataFrame]) -> Finding | None:
    """The finding, if any. `imputed` is costly, so it is called only if a few draws raise doubt."""
    data = record.data
    low, high = _limits(data)
    if np.isinf(low).all() or not _in_doubt(record, low, high):
        return None
    table = imputed()
    column = pd.Index(data.trait_names).get_indexer(pd.Index(table["trait"]))
    # A logged trait's mean grows with its uncertainty, so it is judged by its median.
    logged = np.array([trait.log for trait in data.traits])[column]
    value = np.where(logged, table["median"], table["mean"])
    outside = (value < low[column]) | (value > high[column])
    if not outside.any():
        return None
    counts = np.bincount(column[outside], minlength=data.n_traits)
    worst_first = [j for j in np.argsort(-counts, kind="stable").tolist() if counts[j]]
    sentences = ["Some imputed values may be impossible."]
    for j in worst_first[:_TRAITS_NAMED]:
        rows = np.flatnonzero(outside & (column == j))
        row = rows[np.maximum(low[j] - value[rows], value[rows] - high[j]).argmax()]
        seen = data.measured[data.observed[:, j], j]
        total = counted(int((column == j).sum()), "imputed value")
        sentences.append(
            f'In "{data.trait_names[j]}", whose observed values run from {seen.min():.4g} to '
            f"{seen.max():.4g}, {len(rows):,} of {total} "
            f"{'is' if len(rows) == 1 else 'are'} out of bounds, such as {value[row]:.4g} for "
            f'"{table["taxon"].iloc[row]}".'
        )
    if rest := [data.trait_names[j] for j in worst_first[_TRAITS_NAMED:]]:
        sentences.append(f"So are some in {listed(rest, _TRAITS_NAMED)}.")
    negative = set(column[value < 0].tolist())
    cures = _cures(data, worst_first, negative, low, high)
    return Finding(
        kind=IMPOSSIBLE_VALUES,
        severity=CAUTION,
        figures={"out_of_bounds": {data.trait_names[j]: counts[j] for j in worst_first}},
        cures=tuple(cures),
        text=" ".join([*sentences, *cures.values()]),
    )


def _cures(
    data: Data, traits: list[int], negative: set[int], low: Floats, high: Floats
) -> dict[str, str]:
    """The words for each cure, by its name. The traits in `negative` were imputed below 0."""
    cures = {}
    positive = [j for j in traits if low[j] == 0 < np.nanmin(data.measured[:, j])]
    to_log = [j for j in positive if j in negative]
    if to_log:
        names = ",".join(data.trait_names[j] for j in to_log)
        flag = f'--log "{names}"' if len(to_log) <= 2 * _TRAITS_NAMED else "--log"
        cures["log"] = f"If a trait cannot be negative, fit its logarithm ({flag})."
    for j in traits:
        if j in to_log:
            continue
        if {0, 1, 100} & {low[j], high[j]} and not data.traits[j].log:
            cures["transform"] = (
                "If a trait has a bound, transform it before fitting: a count as log(1 + x), and "
                "a proportion by its logit."
            )
        else:
            cures["check_data"] = (
                "Look for mistakes in the other traits of those taxa, and in their branches."
            )
    return cures


def _limits(data: Data) -> tuple[Floats, Floats]:
    """For each continuous trait with missing cells, the values beyond which a warning is due.

    They lie a whole range beyond the observed range, or at 0, 1 or 100 where that is nearer and
    the observed values suggest such a bound.
    """
    low = np.full(data.n_traits, -np.inf)
    high = np.full(data.n_traits, np.inf)
    counts = data.observed.sum(axis=0)
    for j in np.flatnonzero(~data.discrete & (counts >= _FEWEST_OBSERVED) & (counts < data.n_taxa)):
        trait = data.traits[j]
        seen = data.measured[data.observed[:, j], j]
        least = seen.min()
        most = seen.max()
        if trait.log:
            low[j] = least * (least / most)
            high[j] = most * (most / least)
            continue
        low[j] = 2 * least - most
        high[j] = 2 * most - least
        if least >= 0:
            is_percent = most == 100 or re.search(r"%|percent|pct", trait.name, re.IGNORECASE)
            ceiling = 1 if most <= 1 else 100 if most <= 100 and is_percent else np.inf
            low[j] = max(low[j], 0)
            high[j] = min(high[j], ceiling)
        elif most <= 0:
            high[j] = min(high[j], 0)
    return low, high


def _in_doubt(record: Record, low: Floats, high: Floats) -> bool:
    """Whether any of a few draws expects a missing cell to lie beyond the limits."""
    data = record.data
    center, scale, logged = np.array([(x.center, x.scale, x.log) for x in data.traits]).T
    rows, columns = np.nonzero(~data.observed & np.isfinite(low))
    for _, given in conditionals(record, spread_positions(record, _SCREENING_DRAWS)):
        value = given.tip_moments()[0][rows, columns] * scale[columns] + center[columns]
        with np.errstate(over="ignore"):
            value = np.where(logged[columns], np.exp(value), value)
        if ((value < low[columns]) | (value > high[columns])).any():
            return True
    return False
