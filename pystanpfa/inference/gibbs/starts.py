"""The parts of a chain's first state that both models have."""

import math
from itertools import pairwise

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...model import Model, Multipliers
from ...model.identification import orthogonalized
from ...moves.kernels.state import Levels, ShrinkageState
from ..draws import Mode


def levels_of(data: Data, model: Model, mode: Mode) -> Levels | None:
    """The discrete traits, if there are any, with the mode's cut points."""
    columns = np.flatnonzero(data.discrete)
    if not len(columns):
        return None
    which, rows = np.nonzero(data.observed[:, columns].T)
    n_cuts = [len(data.traits[j].levels) - 1 if j in data.cutpoint_slices else 0 for j in columns]
    binary = np.zeros(data.n_traits)
    binary[columns] = np.equal(n_cuts, 0)
    return Levels(
        binary,
        columns,
        np.searchsorted(which, np.arange(len(columns) + 1)),
        np.ascontiguousarray(rows),
        data.values[rows, columns[which]].astype(np.int64),
        np.cumsum([0, *n_cuts]),
        mode.cutpoints.copy(),
        model.cutpoint_sd**-2.0,
    )


def shrinkage_state(
    multipliers: Multipliers, spacing: float | None, precisions: Floats
) -> ShrinkageState:
    """The shrinkage prior, with the multipliers that give the scales these precisions."""
    spacing = math.inf if spacing is None else float(spacing)
    start = precisions / np.append(1.0, precisions[:-1])
    return ShrinkageState(start, multipliers.shapes, multipliers.rates, spacing)


def spaced(loadings: Floats, spacing: float) -> Floats:
    """The loadings made orthogonal, with each row shrunk until it is inside the spacing."""
    loadings = orthogonalized(loadings)
    for above, row in pairwise(loadings):
        row *= min(1.0, 0.95 * spacing * np.linalg.norm(above) / np.linalg.norm(row))
    return loadings
