"""Each trait has an independent copy of the process, times its `own_sd`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Floats, Ints
from ....data import Data
from ...distributions import HalfStudentT
from ...parameters import Parameter, trait_axis
from ...stan_parts import StanParts
from ...survey import Survey
from ...term import CoreTerm, Draw, Draws, Values
from ...units import trait_units

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class OwnEvolution(CoreTerm):
    """`sd` is the prior of `own_sd`, in units of each trait's sd."""

    name = "own evolution"

    sd: HalfStudentT

    def prior(self, data: Data) -> HalfStudentT:
        return replace(self.sd, unit=trait_units(data)[1])

    def parameters(self, data: Data) -> list[Parameter]:
        sd = Parameter(
            "own_sd",
            trait_axis(data.trait_names),
            'the own evolution of "{trait}"',
            prior=self.prior(data),
            completes="loadings",
            covariance_phrase="in evolution",
        )
        return [sd]

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        return {"own_sd": np.sqrt(survey.variance / 2)}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        gaussian.own_sd = draw["own_sd"]

    @property
    def code(self) -> StanParts:
        return StanParts(
            parameters="vector<lower=0>[P] own_sd;",
            model="own_sd ~ student_t(degrees, 0, own_scale);",
        )

    def stan_data(self, data: Data) -> dict[str, Any]:
        return {"own_scale": self.prior(data).scales, "degrees": self.sd.degrees}

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        return {"own_sd": values["own_sd"]}

    def describe(self, data: Data) -> str:
        return (
            f"The standard deviation of a trait's own part had {self.sd.describe()}, in units of "
            "the trait's standard deviation."
        )


def own_variance(draws: Draws, positions: Ints | slice = slice(None)) -> Floats:
    """(draw, trait): the rate of each trait's own evolution, which is 0 without this term."""
    if "own_sd" in draws.reported:
        return draws.flat("own_sd", positions) ** 2
    return np.zeros(draws.flat("precision", positions).shape)


def split_is_identified(n_traits: int, n_factors: int) -> bool:
    """Whether there are enough traits to tell shared factors from own evolution (Ledermann)."""
    return (n_traits - n_factors) ** 2 >= n_traits + n_factors
