"""The prior along a line on which the whole covariance of evolution is multiplied."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import keep_loops_plain, kernel


class ScalePrior(NamedTuple):
    """For a multiplier m of variances, the density of log m is the product of three parts:

    m^(power / 2), exp(-m squares / 2), and (1 + m sizes)^(-degrees / 2) for each of those pairs.
    """

    power: float
    squares: float
    sizes: Floats
    degrees: Floats

    def with_half_t(self, sd: Floats, scale: Floats, degrees: float) -> "ScalePrior":
        """With these sds multiplied too."""
        return ScalePrior(
            self.power + len(sd),
            self.squares,
            np.concatenate([self.sizes, (sd / scale) ** 2 / degrees]),
            np.concatenate([self.degrees, np.full(len(sd), degrees + 1)]),
        )


NO_SCALE = ScalePrior(0.0, 0.0, np.empty(0), np.empty(0))


@kernel
def log_scale_prior(prior: ScalePrior, log_multiplier: float) -> float:
    keep_loops_plain()
    multiplier = math.exp(log_multiplier)
    total = prior.power * log_multiplier - multiplier * prior.squares
    for i in range(len(prior.sizes)):
        total -= prior.degrees[i] * math.log(1 + multiplier * prior.sizes[i])
    return total / 2
