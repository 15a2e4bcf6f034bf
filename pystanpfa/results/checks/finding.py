"""What every check returns."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...base.arrays import Floats

# The chance that data from the fitted model fail any check, over all traits and checks together.
FALSE_ALARMS = 0.01


@dataclass(frozen=True, eq=False)
class Findings:
    """The rows of one check. A row fails if its value is above `limit` and is not due to chance.

    Attributes:
        traits: The trait of each row, or "" where the row is about all of them.
        values: How far the data are from the model, in the check's own measure.
        p_values: The chance of so great a departure under the model, for that row alone.
        places: The taxon or the clade of each row, if the check names any.
    """

    check: str
    limit: float
    traits: Sequence[str]
    values: Floats
    p_values: Floats
    places: Sequence[str] | None = None
