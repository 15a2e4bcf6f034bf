"""The prior of the noise that the factors leave."""

from dataclasses import dataclass

from .stan_parts import StanParts
from .validation import check_positive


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
        return StanParts(
            parameters="#include pfa/blocks/parameters.stan",
            transformed="#include pfa/blocks/derived.stan",
            model="continuous_precision ~ gamma(precision_shape, precision_rate);\n"
            "cutpoints ~ normal(0, cutpoint_sd);",
        )

    def stan_data(self) -> dict[str, float]:
        """The settings of this prior, as that code reads them."""
        return {"precision_shape": self.shape, "precision_rate": self.rate}
