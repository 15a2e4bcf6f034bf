"""The options of rates that vary among branches."""

from ....base.option import HOW, NUMBER, Option
from ...options import of_full

BRANCH_RATES = Option(
    "branch_rates",
    HOW,
    "The rates of evolution: vary or constant.",
    unset="they vary only in the full model",
)
# Those that mean nothing where rates are constant.
SETTINGS = (
    of_full("clade_rate_scale", NUMBER, "Rates: the prior scale of clades' sd in log rate.", 1),
    of_full("branch_rate_scale", NUMBER, "Rates: the same for single branches.", 1),
    of_full("most_rate_sd", NUMBER, "Rates: the largest that either sd can be.", 2),
)
OPTIONS = (BRANCH_RATES, *SETTINGS)
