"""What the factors leave: the noise, and the cut points that turn liabilities into levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from ..data import Data
from .parameters import Parameter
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
            transformed="#include pfa/blocks/transformed.stan",
            jacobian="#include pfa/blocks/jacobians.stan",
            model="continuous_precision ~ gamma(precision_shape, precision_rate);\n"
            "cutpoints ~ normal(0, cutpoint_sd);",
        )

    def stan_data(self) -> dict[str, float]:
        """The settings of this prior, as that code reads them."""
        return {"precision_shape": self.shape, "precision_rate": self.rate}


def residual_parameters(data: Data) -> Iterator[Parameter]:
    """Each trait's precision, which is fixed for a liability, and any cut points."""
    traits = {"trait": data.trait_names}
    yield Parameter("precision", traits, 'the precision of "{trait}"', free=~data.discrete)
    cut = [data.traits[j] for j in data.cutpoint_slices]
    if cuts := [f"{x.name}: {low} | {high}" for x in cut for low, high in pairwise(x.levels)]:
        yield Parameter("cutpoints", {"cutpoint": cuts})
