"""The options of the covariates' effects."""

from ....base.option import NAMES, NUMBER, Option
from ...options import of_mixed

OPTIONS = (
    Option("use_covariates", NAMES, "The covariates to use, or none.", unset="all"),
    of_mixed("coefficient_sd", NUMBER, "Mixed: the prior sd of a covariate's effect.", 2.5),
)
