"""Whether the priors suit the traits' units. The defaults are meant for an sd of about 1."""

from collections.abc import Iterator

import numpy as np

from ..base.findings import CAUTION, Finding
from ..data import Data
from ..errors import listed
from ..model import Model

# The share of a trait's variance that the prior alone may force into its residual.
_FORCED_NOISE = 0.25
_MOST_PRIOR_SDS = 10
_STANDARDIZE = "Standardise the traits (--standardize each or largest)"


def unit_findings(data: Data, model: Model) -> Iterator[Finding]:
    """Finds traits that were left in units at which the priors overrule the data."""
    if data.standardize in ("each", "largest", "landmarks"):
        return
    counts = data.observed.sum(axis=0)
    judged = ~data.discrete & (counts > 1)
    names = np.array(data.trait_names)[judged]
    variance = np.nanvar(data.values[:, judged], axis=0)
    # Even with no residual at all, a precision stays near (shape + n / 2) / rate.
    prior = model.precision_prior  # None for the mixed model's own, which follows the units.
    least_noise = prior.rate / (prior.shape + counts[judged] / 2) if prior else 0.0
    small = (variance < 0.1) & (least_noise > _FORCED_NOISE * variance)
    if small.any():
        yield Finding(
            kind="small_units",
            severity=CAUTION,
            figures={"traits": names[small]},
            cures=("standardize", "other_prior"),
            text=f"The priors do not suit the units of {listed(names[small])}: they vary so "
            f"little that the precisions' prior takes much of it for noise. {_STANDARDIZE}, or "
            "lower --precision-rate.",
        )
    large = variance * model.prior.loadings_precision > _MOST_PRIOR_SDS**2
    if large.any():
        yield Finding(
            kind="large_units",
            severity=CAUTION,
            figures={"traits": names[large]},
            cures=("standardize", "other_prior"),
            text=f"The priors do not suit the units of {listed(names[large])}: they vary far more "
            f"than the loadings' prior lets the factors explain. {_STANDARDIZE}, or raise "
            "--loadings-sd.",
        )
