"""The prior of the noise that the factors leave."""

from dataclasses import dataclass

from .validation import check_positive


@dataclass(frozen=True)
class Gamma:
    """The prior of each continuous trait's residual precision."""

    shape: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        check_positive("the precision's shape", self.shape)
        check_positive("the precision's rate", self.rate)
