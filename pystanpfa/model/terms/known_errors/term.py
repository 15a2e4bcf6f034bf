"""Each measurement's known error adds to the variance of its cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ....data import Data
from ...term import CoreTerm, Draw

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian


class KnownErrors(CoreTerm):
    """It has no parameter. The Stan blocks read `error_variance` whether or not there are any."""

    name = "known errors"

    def applies(self, data: Data) -> bool:
        return data.errors is not None

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        if gaussian.data.error_variance.any():
            gaussian.error_variance = gaussian.data.error_variance

    def describe(self, data: Data) -> str:
        text = "The square of each value's known standard error was added to the variance of its "
        text += "noise"
        if any(trait.log for trait in data.traits):
            text += "; for a logarithm we used the error divided by the value"
        return (
            f"{text}. Values without an error were given the pooled error of their trait, if it "
            "had any."
        )

    describe_in_a_users_program = describe
