"""The gamma prior of the residual precisions."""

from dataclasses import dataclass

from ...stan_frames import PAPER_FRAME
from ...stan_parts import StanParts
from ...validation import check_positive
from ..discrete.term import CUTPOINTS_PRIOR

STAN_PRIOR = "continuous_precision ~ gamma(precision_shape, precision_rate);"


@dataclass(frozen=True)
class Gamma:
    """The prior of each continuous trait's residual precision."""

    shape: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        check_positive("the precision's shape", self.shape)
        check_positive("the precision's rate", self.rate)

    def stan_parts(self) -> StanParts:
        """The Stan code for `precision`, and for the cut points and liabilities that go with it."""
        return StanParts(model=STAN_PRIOR).then(CUTPOINTS_PRIOR).then(PAPER_FRAME.declarations)

    def stan_data(self) -> dict[str, float]:
        """The settings of this prior, as that code reads them."""
        return {"precision_shape": self.shape, "precision_rate": self.rate}
