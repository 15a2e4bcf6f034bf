"""The factors and their loadings, under any of the priors in `priors.py`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Bools, Floats
from ....data import Data
from ....errors import InputError
from ...distributions import Normal
from ...identification import same_zeros
from ...parameters import Parameter
from ...stan_parts import StanParts
from ...term import CoreTerm, Draw, Values
from ...units import trait_units
from .learning import Learning
from .priors import Prior

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class Loadings(CoreTerm):
    """The pilot searches over the loadings, so the term gives no single start.

    Attributes:
        learning: How their scales are learned, if the model can do that.
    """

    name = "loadings"

    n_factors: int
    prior: Prior
    learning: Learning | None = None

    @property
    def stan_helpers(self) -> tuple[str, ...]:  # type: ignore[override]
        if self.prior.shrinks:
            return ("directions", "scale_coordinates", "multipliers", "sigma")
        return ("coordinates", "row_sd") if self.learning else ("coordinates",)

    def free(self, data: Data) -> Bools:
        """Factors by traits: false where the constraint holds a loading at zero."""
        return self.prior.free_loadings(self.n_factors, data)

    def check(self, data: Data) -> None:
        self.free(data)
        self.prior.multipliers(self.n_factors, data)

    def parameters(self, data: Data) -> list[Parameter]:
        of_prior = self.prior.hyperparameters(self.n_factors, data)
        return [
            *self.prior.parameters(self.n_factors, data),
            *(replace(each, is_hyperparameter=True, is_watched=False) for each in of_prior),
        ]

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        if not self.n_factors:
            return {}
        if multipliers := self.prior.multipliers(self.n_factors, data):
            from . import shrinkage_density

            return shrinkage_density.log_density(multipliers, self.prior.spacing, values)
        free = self.free(data)
        if not self.prior.is_learned:
            return {"loadings": self._normal.logpdf(values["loadings"][..., free]).sum(axis=-1)}
        assert self.learning
        if any(factors[0] < self._n_alone for factors in same_zeros(free)):
            raise InputError(
                "the log prior is not known, because factors with the same row of the mask each "
                "had their own scale and were then rotated together. Give the loadings' prior an "
                "sd, or leave out log_prior=True."
            )
        relative = values["loadings"] / trait_units(data)[1]
        return {"loadings": self.learning.log_density(relative, free, self._n_alone)}

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        shape = (count, self.n_factors, data.n_traits)
        if multipliers := self.prior.multipliers(self.n_factors, data):
            from . import shrinkage_density

            return shrinkage_density.draw(multipliers, self.prior.spacing, shape, rng)
        if self.prior.is_learned:
            assert self.learning
            drawn = self.learning.draw(shape, self._n_alone, rng) * trait_units(data)[1]
        else:
            drawn = self._normal.rvs(shape, rng)
        return {"loadings": drawn * self.free(data)}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        gaussian.loadings = draw.loadings

    @property
    def code(self) -> StanParts:
        return self.prior.stan_parts()

    def stan_data(self, data: Data) -> dict[str, Any]:
        found = self.prior.stan_data(self.n_factors, data)
        if self.learning:
            found |= self.learning.stan_data()
        return found

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        """For a program with no coordinates, such as minimal.stan. See `coordinates.py`."""
        return {"loadings": values["loadings"]}

    def describe(self, data: Data) -> str:
        if not self.n_factors:
            return ""
        text = self.prior.describe(self.n_factors, data)
        if self.learning and self.prior.is_learned:
            n_rotating = self.prior.n_rotating(self.n_factors)
            text += f" {self.learning.describe(self.n_factors, n_rotating)}"
        return text

    @property
    def _normal(self) -> Normal:
        return Normal(0.0, self.prior.loadings_precision**-0.5)

    @property
    def _n_alone(self) -> int:
        """How many of the first factors the constraint keeps from rotating."""
        return self.n_factors - self.prior.n_rotating(self.n_factors)
