"""The two ways to start the tree. Every model has one of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Floats, Ints
from ....base.prose import joined
from ....data import Data
from ....likelihood.branches import Branches
from ...distributions import Normal
from ...parameters import Parameter, trait_axis
from ...stan_parts import StanParts
from ...survey import Survey
from ...term import CoreTerm, Draw, Values
from ...units import trait_units

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian


class Root(CoreTerm):
    name = "root"

    @property
    def variance(self) -> float:
        """That of each factor at the root."""
        raise NotImplementedError

    def n_columns(self, n_factors: int) -> int:
        """How many variances a branch has."""
        raise NotImplementedError

    def above(self, parent: Ints, variance: Floats, pull: Floats) -> Branches:
        """These branches, with this root above them."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class RootPrior(Root):
    """Each factor is normal at the root, and the traits have no intercepts."""

    precision: float

    @property
    def variance(self) -> float:
        return 1 / self.precision

    def n_columns(self, n_factors: int) -> int:
        return n_factors

    def above(self, parent: Ints, variance: Floats, pull: Floats) -> Branches:
        return Branches.with_optimum(parent, variance, pull, self.precision)

    def stan_data(self, data: Data) -> dict[str, Any]:
        return {"root_precision": self.precision}

    def describe(self, data: Data) -> str:
        return f"The factors' root prior was normal with mean 0 and precision {self.precision:g}."


@dataclass(frozen=True, eq=False)
class Intercept(Root):
    """All evolution starts at 0, and each trait has an intercept unless it has cut points.

    Attributes:
        sd: That of a continuous trait's prior, in units of the trait's.
        threshold_sd: The same for a binary trait.
    """

    stan_helpers = ("intercept_coordinates",)

    sd: float
    threshold_sd: float

    @property
    def variance(self) -> float:
        return 0.0

    def n_columns(self, n_factors: int) -> int:
        return 1

    def above(self, parent: Ints, variance: Floats, pull: Floats) -> Branches:
        return Branches.from_zero(parent, variance, pull)

    def prior(self, data: Data) -> Normal:
        """Its mean and sd are both 0 beside cut points."""
        center, unit = trait_units(data)
        sd = np.where(data.discrete, self.threshold_sd, self.sd)
        return Normal(center, unit * np.where(_has_intercept(data), sd, 0.0))

    def parameters(self, data: Data) -> list[Parameter]:
        intercept = Parameter(
            "intercept",
            trait_axis(data.trait_names),
            'the intercept of "{trait}"',
            _has_intercept(data),
            prior=self.prior(data),
        )
        return [intercept]

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        return {"intercept": survey.center}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        gaussian.intercept = draw["intercept"]

    @property
    def code(self) -> StanParts:
        return StanParts(
            model="intercept[intercept_traits] ~ normal(intercept_mean, intercept_sd);"
        )

    def stan_data(self, data: Data) -> dict[str, Any]:
        prior = self.prior(data)
        free = np.flatnonzero(_has_intercept(data))
        return {
            "n_intercepts": len(free),
            "intercept_traits": free + 1,
            "intercept_mean": prior.mean[free],
            "intercept_sd": prior.sd[free],
        }

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        center, unit = trait_units(data)
        relative = (values["intercept"] - center) / unit
        return {"intercept_coordinates": relative[_has_intercept(data)]}

    def describe(self, data: Data) -> str:
        sds = {"continuous": self.sd, "binary": self.threshold_sd}
        kinds = {trait.kind for trait in data.traits if not trait.has_cutpoints}
        priors = [f"Normal(0, {sds[kind]:g}²) for {kind} traits" for kind in sds if kind in kinds]
        if not priors:
            return ""
        return (
            f"The intercepts' prior was {joined(priors)}, in units of the trait's standard "
            "deviation."
        )


def _has_intercept(data: Data) -> np.ndarray:
    return np.array([not trait.has_cutpoints for trait in data.traits])
