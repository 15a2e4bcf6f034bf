"""Phylogenetic signal in a trait's residuals, which the paper's model takes to be independent."""

import numpy as np
from scipy.special import ndtr

from ...base.arrays import Floats
from ...data import Data
from ...likelihood.scalar_passes import Edges, log_terms
from .completions import Completion
from .result import CheckResult

LIMIT = 0.1
_LAMBDAS = np.array([0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 0.98])


class ResidualSignal:
    """Pagel's lambda of each trait's residuals, and the likelihood ratio test that it is 0."""

    def __init__(self, data: Data) -> None:
        self._data = data
        # A mean residual is shared by all relatives. It counts unless another check measures it.
        self._centred = data.discrete | (data.standardize != "none")

    def measure(self, state: Completion) -> Floats:
        """The likeliest lambda, and twice its gain in log-likelihood, as two rows."""
        left = state.residuals
        tree = state.gaussian.tree
        means = self._centred * left.values.sum(axis=0) / np.maximum(left.counts, 1)
        values = np.multiply(left.values - means, left.observed, order="C")
        lengths = tree.branch_lengths / tree.height
        edges = Edges(state.gaussian.branches.parent, lengths, np.ones(tree.n_nodes))
        ratios = np.outer(_LAMBDAS / (1 - _LAMBDAS), np.ones(len(means)))
        terms = [log_terms(edges, left.observed, values, ratio)[:2] for ratio in ratios]
        log_det, unexplained = np.swapaxes(terms, 0, 1)
        squares = np.einsum("ij,ij->j", values, values)
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = -left.counts * np.log(unexplained / squares) - log_det
        # On a star tree every lambda is as likely as 0, to within rounding.
        gains = np.where((left.counts > 2) & (gains > 1e-6), gains, 0.0)
        best = gains.max(axis=0)
        return np.array([_LAMBDAS[gains.argmax(axis=0)] * (best > 0), best])

    def results(self, measures: list[Floats]) -> list[CheckResult]:
        """From `measure` of every draw."""
        share, gain = np.mean(measures, axis=0)
        return [CheckResult("signal", LIMIT, self._data.trait_names, share, ndtr(-np.sqrt(gain)))]
