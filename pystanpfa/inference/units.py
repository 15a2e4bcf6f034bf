"""Whether the priors suit the traits' units. The defaults are meant for an sd of about 1."""

from collections.abc import Iterator

import numpy as np

from ..data import Data
from ..errors import listed
from ..model import Model

# The share of a trait's variance that the prior alone may force into its residual.
_FORCED_NOISE = 0.25
_MOST_PRIOR_SDS = 10
_STANDARDIZE = "Standardise the traits (--standardize each or largest)"


def unit_warnings(data: Data, model: Model) -> Iterator[str]:
    """A warning for traits that were left in units at which the priors overrule the data."""
    if data.standardize in ("each", "largest", "landmarks"):
        return
    counts = data.observed.sum(axis=0)
    judged = ~data.discrete & (counts > 1)
    names, variance = np.array(data.trait_names)[judged], np.nanvar(data.values[:, judged], axis=0)
    # Even with no residual at all, a precision stays near (shape + n / 2) / rate.
    prior = model.precision_prior  # None for the mixed model's own, which follows the units.
    least_noise = prior.rate / (prior.shape + counts[judged] / 2) if prior else 0.0
    small = (variance < 0.1) & (least_noise > _FORCED_NOISE * variance)
    if small.any():
        yield (
            f"The priors do not suit the units of {listed(names[small])}: they vary so little that "
            f"the precisions' prior takes much of it for noise. {_STANDARDIZE}, or lower "
            "--precision-rate."
        )
    large = variance * model.prior.loadings_precision > _MOST_PRIOR_SDS**2
    if large.any():
        yield (
            f"The priors do not suit the units of {listed(names[large])}: they vary far more "
            f"than the loadings' prior lets the factors explain. {_STANDARDIZE}, or raise "
            "--loadings-sd."
        )
