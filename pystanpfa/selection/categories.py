"""The hidden cells that stand for levels of categorical columns, which are scored together."""

import numpy as np
from scipy.special import log_ndtr

from ..base.arrays import Bools, Floats
from ..data import Data


class HiddenCategories:
    """Groups a fold's hidden discrete cells, listed row by row, by taxon and categorical column.

    Attributes:
        cells: Which of those cells are levels of such a column.
    """

    def __init__(self, data: Data, hidden_discrete: Bools) -> None:
        column_of = np.full(data.n_traits, -1)
        for column, traits in enumerate(data.categories.values()):
            column_of[list(traits)] = column
        taxon, trait = np.nonzero(hidden_discrete)
        self.cells = column_of[trait] >= 0
        pairs = (taxon * data.n_traits + column_of[trait])[self.cells]
        self._group = np.unique(pairs, return_inverse=True)[1]

    def log_shares(self, z: Floats) -> Floats:
        """The log probability of each of `cells`' levels, with each group's summing to 1.

        `z` has every hidden discrete cell's first threshold, as a z-score of its liability.
        """
        present = log_ndtr(-z[self.cells])
        totals = np.full(len(present), -np.inf)
        np.logaddexp.at(totals, self._group, present)
        return present - totals[self._group]
