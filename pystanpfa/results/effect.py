"""Which factors are in effect. It is decided before any aligning, which flatters noise."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..inference.switching import mixing_groups
from ..inference.verdict import CLEAR_SDS
from ..model.identification import Identification
from ..storage.record import Record
from .conditionals import USUAL_DRAWS, thinned

# At this agreement between draws, a factor's typical loading is two sds from zero.
WELL_IDENTIFIED = 0.8
_MOST_ROWS = 800
_FEWEST_DRAWS = 16


def factors_in_effect(record: Record, raw_loadings: pd.DataFrame) -> tuple[int, ...]:
    """The factors with a clear loading, and those that lack one only because they mix."""
    found = _with_a_clear_loading(raw_loadings)
    free = Identification(record.data, record.model).groups
    for group in mixing_groups(record.switching):
        if not found.issuperset(group):
            rows = next([k for k in rows if k < group[-1]] for rows in free if group[0] - 1 in rows)
            found |= {k + 1 for k in rows[: _n_determined(_some_draws(record, rows))]}
    return tuple(sorted(found))


def _with_a_clear_loading(table: pd.DataFrame) -> set[int]:
    """The factors that have a loading whose 95% interval excludes zero."""
    # To fix a factor's sign, one of its loadings is made positive in every draw, even if it is
    # only noise. That loading counts if its interval would have excluded zero without this.
    only_folded = (table["p_positive"] == 1) & (table["mean"] < CLEAR_SDS * table["sd"])
    clear = ((table["lower"] > 0) | (table["upper"] < 0)) & ~only_folded
    return set(table["factor"][clear].tolist())


def _some_draws(record: Record, rows: list[int]) -> Floats:
    """(draw, row, trait) for the traits that are free, each in sds of what the factors leave."""
    data = record.data
    count = USUAL_DRAWS if data.n_traits <= _MOST_ROWS else _MOST_ROWS // len(rows)
    positions = thinned(record, np.arange(record.draws.n_draws), max(count, _FEWEST_DRAWS))
    left = 1 / record.flat("precision", positions)
    if record.model.mixed:
        left = left + record.flat("own_sd", positions) ** 2
    loadings = record.flat("loadings", positions)[:, rows] / np.sqrt(left.mean(axis=0))
    return loadings[:, :, record.model.free_loadings(data)[rows[0]]]


def _n_determined(loadings: Floats) -> int:
    """How many directions among the traits lie, in every draw, close to the span of its rows.

    No rotation changes that span. The eigenvalues of its mean projection are the mean squared
    cosines between it and fixed directions, which by chance alone are rows over traits.
    """
    count, size, n_traits = loadings.shape
    if size >= n_traits or count < _FEWEST_DRAWS:
        return 0
    axes = np.linalg.qr(loadings.swapaxes(1, 2))[0].swapaxes(1, 2).reshape(-1, n_traits)
    squares = np.linalg.eigvalsh(axes.T @ axes if n_traits < len(axes) else axes @ axes.T) / count
    chance = size / n_traits + 1 / count
    return min(int((squares - chance > WELL_IDENTIFIED * abs(1 - chance)).sum()), size)
