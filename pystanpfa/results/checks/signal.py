"""Phylogenetic signal in a trait's residuals, which the paper's model takes to be independent."""

import math

import numpy as np
from scipy.special import ndtr

from ...arrays import Floats, Ints
from ...data import Data
from ...likelihood.compiled import kernel
from .completions import Completion
from .finding import Findings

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
        left, tree = state.residuals, self._data.trees[state.draw.tree]
        left = left.minus(self._centred * left.values.sum(axis=0) / np.maximum(left.counts, 1))
        log_det, explained = terms = np.zeros((2, len(_LAMBDAS), self._data.n_traits))
        variances = np.outer(_LAMBDAS / (1 - _LAMBDAS), tree.branch_lengths / tree.height)
        messages = np.empty((2, tree.n_nodes + 1, self._data.n_traits))
        _add_terms(tree.parent, variances, left.observed, left.values, messages, terms)
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = -left.counts * np.log1p(-explained / left.sum_squares) - log_det
        # On a star tree every lambda is as likely as 0, to within rounding.
        gains = np.where((left.counts > 2) & (gains > 1e-6), gains, 0.0)
        best = gains.max(axis=0)
        return np.array([_LAMBDAS[gains.argmax(axis=0)] * (best > 0), best])

    def findings(self, measures: Floats) -> list[Findings]:
        """From `measure` of every draw."""
        share, gain = measures.mean(axis=0)
        return [Findings("signal", LIMIT, self._data.trait_names, share, ndtr(-np.sqrt(gain)))]


@kernel
def _add_terms(
    parent: Ints, variances: Floats, seen: Floats, values: Floats, messages: Floats, terms: Floats
) -> None:
    """Add log det A and y' y - y' A^-1 y to `terms`, for each row of `variances` and each trait.

    A is the identity plus the covariance that those branches give. `scalar_passes` has the same
    pass, but is slower to compile, and a fit of the paper's model does not otherwise need it.
    """
    (n_tips, n_traits), q, h = values.shape, messages[0], messages[1]
    product = q[len(parent)]  # The spare row.
    for row in range(len(variances)):
        for node in range(len(parent)):
            for j in range(n_traits):
                q[node, j] = seen[min(node, len(seen) - 1), j] if node < n_tips else 0.0
                h[node, j] = values[node, j] if node < n_tips else 0.0
                product[j] = 1.0
        for node in range(len(parent) - 1):
            above, added = parent[node], variances[row, node]
            for j in range(n_traits):
                kept = 1 / (1 + added * q[node, j])
                q[above, j] += kept * q[node, j]
                h[above, j] += kept * h[node, j]
                terms[1, row, j] += added * kept * h[node, j] * h[node, j]
                product[j] *= kept
            # One logarithm for many branches: it costs more than the rest of a crossing.
            if node % 16 == 15 or node == len(parent) - 2:
                for j in range(n_traits):
                    terms[0, row, j] -= math.log(product[j])
                    product[j] = 1.0
