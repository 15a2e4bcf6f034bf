"""A factor that does not follow the tree, because it stands in for noise that traits share."""

import numpy as np
from scipy.special import ndtr

from ...base.arrays import Floats
from ...data import Data
from ...likelihood.scalar_passes import Edges, log_terms
from .completions import Completion
from .result import CheckResult

FACTOR_NOISE = "factor_noise"
LIMIT = 0.1
# The first stands for none. Tips at no distance apart would make exactly 0 singular.
_SHARES = np.array([1e-9, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.999])


class FactorNoise:
    """The share of each factor that is not inherited, and the likelihood ratio test of none."""

    def __init__(self, data: Data) -> None:
        """It needs nothing of the data."""

    def measure(self, state: Completion) -> Floats:
        """The likeliest share, and twice its gain in log-likelihood, as two rows."""
        factors = np.ascontiguousarray(state.tip_factors)
        n_taxa, size = factors.shape
        edges = Edges.of(state.gaussian.branches)
        seen = np.ones((1, size))
        terms = [log_terms(edges, seen, factors, np.full(size, 1 / x - 1))[:2] for x in _SHARES]
        log_det, squares = np.swapaxes(terms, 0, 1)
        deviances = log_det + n_taxa * np.log(np.maximum(squares, 1e-300))
        gains = deviances[0] - deviances.min(axis=0)
        # On a star tree every share is as likely as 0, to within rounding.
        return np.array([_SHARES[deviances.argmin(axis=0)], gains]) * (gains > 1e-3)

    def results(self, measures: list[Floats]) -> list[CheckResult]:
        """From `measure` of every draw."""
        share, gain = np.mean(measures, axis=0)
        places = [f"factor {k + 1}" for k in range(len(share))]
        p_values = ndtr(-np.sqrt(gain))
        return [CheckResult(FACTOR_NOISE, LIMIT, [""] * len(share), share, p_values, places)]
