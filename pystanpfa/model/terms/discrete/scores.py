"""Numbers that stand in for the levels, until liabilities are drawn."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ...mode import Mode


def normal_scores(data: Data, liability_precision: float) -> tuple[Floats, Floats]:
    """The values with each level replaced by its mean liability, and cut points to match.

    A liability is taken to owe half of its variance to the factors.
    """
    values = data.values.copy()
    cutpoints = np.zeros(data.n_cutpoints)
    sd = np.sqrt(2 / liability_precision)
    normal = NormalDist()
    for j in np.flatnonzero(data.discrete).tolist():
        seen = data.observed[:, j]
        codes = values[seen, j].astype(int)
        shares = np.bincount(codes, minlength=len(data.traits[j].levels)) + 0.5
        shares /= shares.sum()
        edges = np.array([normal.inv_cdf(below) for below in np.cumsum(shares)[:-1]])
        scores = -np.diff([0, *map(normal.pdf, edges), 0]) / shares
        if j in data.cutpoint_slices:
            cutpoints[data.cutpoint_slices[j]] = sd * edges
        else:
            scores -= edges[0]
        values[seen, j] = sd * scores[codes]
    return values, cutpoints


def with_scored_traits(data: Data) -> Data:
    """The normal scores of an ordinal trait need an intercept, as those of a binary one do."""
    traits = (replace(x, kind="binary", category=None) if x.levels else x for x in data.traits)
    return replace(data, traits=tuple(traits))


def with_cutpoints(data: Data, mode: Mode, of_scores: Floats) -> Mode:
    """For a mode of the scores: an ordinal trait's intercept goes into its cut points."""
    cutpoints = of_scores.copy()
    intercept = np.array(mode["intercept"])
    for j, where in data.cutpoint_slices.items():
        cutpoints[where] -= intercept[j]
        intercept[j] = 0.0
    return mode.with_values(cutpoints=cutpoints, intercept=intercept)
