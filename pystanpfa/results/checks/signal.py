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
# So many traits at a time keep the messages in the processor's cache.
_BLOCK = 64


class ResidualSignal:
    """Pagel's lambda of each trait's residuals, and the likelihood ratio test that it is 0."""

    def __init__(self, data: Data) -> None:
        self._data = data
        # A mean residual is shared by all relatives. It counts unless another check measures it.
        self._centred = data.discrete | (data.standardize != "none")

    def measure(self, state: Completion) -> Floats:
        """The likeliest lambda, and twice its gain in log-likelihood, as two rows."""
        left, tree = state.residuals, self._data.trees[state.draw.tree]
        means = self._centred * left.values.sum(axis=0) / np.maximum(left.counts, 1)
        variances = np.outer(_LAMBDAS / (1 - _LAMBDAS), tree.branch_lengths / tree.height)
        blocks = []
        for start in range(0, len(means), _BLOCK):
            block = slice(start, start + _BLOCK)
            seen = self._data.observed[:, block].astype(float, order="C")
            values = np.multiply(left.values[:, block] - means[block], seen, order="C")
            blocks.append(_terms(state.branches.parent, variances, seen, values))
        log_det, explained = np.concatenate(blocks, axis=2)
        squares = left.sum_squares - left.counts * means**2
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = -left.counts * np.log1p(-explained / squares) - log_det
        # On a star tree every lambda is as likely as 0, to within rounding.
        gains = np.where((left.counts > 2) & (gains > 1e-6), gains, 0.0)
        best = gains.max(axis=0)
        return np.array([_LAMBDAS[gains.argmax(axis=0)] * (best > 0), best])

    def findings(self, measures: Floats) -> list[Findings]:
        """From `measure` of every draw."""
        share, gain = measures.mean(axis=0)
        return [Findings("signal", LIMIT, self._data.trait_names, share, ndtr(-np.sqrt(gain)))]


@kernel
def _terms(parent: Ints, variances: Floats, seen: Floats, values: Floats) -> Floats:
    """log det A and y' y - y' A^-1 y, for each row of `variances` and each trait.

    A is the identity plus the covariance that those branches give. `scalar_passes` has the same
    pass, but it cannot run uncompiled, as a fit of the paper's model can.
    """
    (n_tips, n_traits), n_nodes = values.shape, len(parent)
    terms = np.zeros((2, len(variances), n_traits))
    q, h = np.zeros((n_nodes - n_tips, n_traits)), np.zeros((n_nodes - n_tips, n_traits))
    up_q, up_h, product = np.zeros(n_traits), np.zeros(n_traits), np.ones(n_traits)
    explained = np.zeros(n_traits)
    for row in range(len(variances)):
        for node in range(n_nodes - 1):
            above, added = np.uint64(parent[node] - n_tips), variances[row, node]
            if node < n_tips:
                tip, kept = np.uint64(node), 1 / (1 + added)
                for j in range(n_traits):
                    q[above, j] += kept * seen[tip, j]
                    h[above, j] += kept * values[tip, j]
                    explained[j] += added * kept * values[tip, j] * values[tip, j]
                    product[j] *= 1 + added * seen[tip, j]
            else:
                own = np.uint64(node - n_tips)
                # Two loops become vector instructions. One that read and wrote q would not.
                for j in range(n_traits):
                    spread = 1 + added * q[own, j]
                    up_q[j], up_h[j] = q[own, j] / spread, h[own, j] / spread
                    explained[j] += added * up_h[j] * h[own, j]
                    product[j] *= spread
                    q[own, j], h[own, j] = 0.0, 0.0
                for j in range(n_traits):
                    q[above, j] += up_q[j]
                    h[above, j] += up_h[j]
            # One logarithm for many branches: it costs more than the rest of a crossing.
            if node % 32 == 31 or node == n_nodes - 2:
                for j in range(n_traits):
                    terms[0, row, j] += math.log(product[j])
                    terms[1, row, j] += explained[j]
                    product[j], explained[j] = 1.0, 0.0
    return terms
