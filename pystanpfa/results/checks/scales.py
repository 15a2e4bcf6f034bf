"""Scales that the loadings' prior sets, which it can where traits outnumber taxa."""

import numpy as np
from scipy.special import chdtr

from ...base.arrays import Floats
from ...data import Data
from ...likelihood.branches import Branches
from ...likelihood.contrasts import contrast_products, contrast_weights
from .completions import Completion
from .result import CheckResult

LIMIT = 2.0


class PriorScales:
    """The loadings' overall size, over the size that they have once the factors' rate is 1.

    The data fix only the product of factors and loadings. A prior that lengthens the loadings
    therefore shrinks the factors, until they evolve more slowly than the process says.
    """

    def __init__(self, data: Data) -> None:
        self._n_taxa = data.n_taxa

    def measure(self, state: Completion) -> Floats:
        """The sum of the squared loadings, and the same with each factor's weighted by its rate."""
        lengths = (state.gaussian.loadings**2).sum(axis=1)
        rates = np.array([self._rate(state, k) for k in range(len(lengths))])
        return np.array([lengths.sum(), lengths @ rates])

    def results(self, measures: list[Floats]) -> list[CheckResult]:
        """From `measure` of every draw."""
        fitted, realised = np.mean(measures, axis=0)[:, None]
        p_value = chdtr(self._n_taxa, self._n_taxa * realised / fitted)
        return [CheckResult("scale", LIMIT, [""], np.sqrt(fitted / realised), p_value)]

    def _rate(self, state: Completion, k: int) -> float:
        """The mean square of one factor's contrasts, given its value at the root."""
        on_tree = state.gaussian.branches
        one = Branches.from_zero(on_tree.parent, on_tree.variance[:, k:], on_tree.pull[:, k:])
        weights, count, _ = contrast_weights(one.parent, one.variance, one.pull, self._n_taxa)
        change = state.tip_factors[:, k, None] - state.factors[-1, k]
        squares = contrast_products(one.parent, weights, change, self._n_taxa, 1)
        return float(squares[0, 0]) / count if count else 1.0
