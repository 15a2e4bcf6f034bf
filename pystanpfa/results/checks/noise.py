"""Noise that is larger than the residuals, because its prior holds it up."""

import numpy as np
from scipy.special import chdtr

from ...base.arrays import Floats
from ...data import Data
from .completions import Completion
from .result import CheckResult

LIMIT = 2.0


class HeldNoise:
    """Each continuous trait's noise variance, over the variance that its residuals show."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._seen = data.observed.astype(float)

    def measure(self, state: Completion) -> Floats:
        """The residuals' sum of squares in units of the noise, and what the model expects of it."""
        (mean, covariance) = state.tip_moments
        gaussian = state.gaussian
        # Drawn factors would add their own spread, which the prior has widened too.
        squares = state.cells.minus(mean @ gaussian.loadings).sum_squares
        summed = (self._seen.T @ covariance.reshape(len(mean), -1)).reshape(
            -1, *covariance.shape[1:]
        )
        absorbed = np.einsum("kj,jkl,lj->j", gaussian.loadings, summed, gaussian.loadings)
        return np.array(
            [gaussian.precision * squares, state.cells.counts - gaussian.precision * absorbed]
        )

    def results(self, measures: list[Floats]) -> list[CheckResult]:
        """From `measure` of every draw."""
        continuous = np.flatnonzero(~self._data.discrete)
        squares, degrees = np.maximum(np.mean(measures, axis=0)[:, continuous], 1e-12)
        names = [self._data.trait_names[j] for j in continuous]
        # Every prior moves the noise a little, so the test is of a ratio above the limit.
        return [
            CheckResult("noise", LIMIT, names, degrees / squares, chdtr(degrees, LIMIT * squares))
        ]
