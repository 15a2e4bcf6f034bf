"""What every check returns."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.arrays import Floats

# The chance that data from the fitted model fail any check, over all traits and checks together.
FALSE_ALARMS = 0.01
MISFIT = "misfit"
UNSURE = "though only a fit that has converged can settle that"


@dataclass(frozen=True, eq=False)
class CheckResult:
    """The rows of one check. A row fails if its value is above `limit` and is not due to chance.

    Attributes:
        traits: The trait of each row, or "" where the row is about all of them.
        values: How far the data are from the model, in the check's own measure.
        p_values: The chance of so great a departure under the model, for that row alone
            unless `is_adjusted`.
        places: The taxon or the clade of each row, if the check names any.
        is_adjusted: Whether the p-values already allow for the number of tests.
    """

    check: str
    limit: float
    traits: Sequence[str]
    values: Floats
    p_values: Floats
    places: Sequence[str] | None = None
    is_adjusted: bool = False
