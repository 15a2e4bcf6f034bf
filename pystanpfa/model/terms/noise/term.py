"""Each trait's precision of noise, under either of two priors. A liability's is fixed."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ...distributions import HalfStudentT, Shape
from ...parameters import Parameter, trait_axis
from ...stan_parts import StanParts
from ...survey import Survey
from ...term import CoreTerm, Draw, Values
from ...units import trait_units
from .gamma import STAN_PRIOR, Gamma

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian

_LEAST_PRECISION = np.finfo(float).tiny


class SdDensity(NamedTuple):
    """An sd s has the density s^power exp(-floor / s²) times a half-Student-t of this scale.

    The kernels read both priors in this one form. A gamma prior's scale is infinite.
    """

    scale: Floats
    floor: Floats
    power: float


@dataclass(frozen=True, eq=False)
class _GammaPrecision:
    gamma: Gamma
    n_traits: int

    def logpdf(self, precision: Floats) -> Floats:
        shape = self.gamma.shape
        rate = self.gamma.rate
        constant = shape * math.log(rate) - math.lgamma(shape)
        return constant + (shape - 1) * np.log(precision) - rate * precision

    def rvs(self, size: Shape, random_state: np.random.Generator) -> Floats:
        drawn = random_state.gamma(self.gamma.shape, 1 / self.gamma.rate, size)
        return np.maximum(drawn, _LEAST_PRECISION)

    def of_sd(self) -> SdDensity:
        floor = np.full(self.n_traits, float(self.gamma.rate))
        return SdDensity(np.full(self.n_traits, np.inf), floor, -2.0 * self.gamma.shape - 1)


@dataclass(frozen=True, eq=False)
class _PrecisionOfSd:
    """A prior that is stated for the sd. Its density is the sd's too, with no Jacobian."""

    sd: HalfStudentT

    def logpdf(self, precision: Floats) -> Floats:
        return self.sd.logpdf(precision**-0.5)

    def rvs(self, size: Shape, random_state: np.random.Generator) -> Floats:
        return np.maximum(self.sd.rvs(size, random_state) ** -2, _LEAST_PRECISION)

    def of_sd(self) -> SdDensity:
        return SdDensity(self.sd.scales, self.sd.floors, 0.0)


@dataclass(frozen=True, eq=False)
class Noise(CoreTerm):
    """`shared` names the loadings of any noise that the traits share."""

    name = "noise"

    liability_precision: float
    shared: str | None = field(default=None, kw_only=True)

    def prior(self, data: Data) -> _GammaPrecision | _PrecisionOfSd:
        raise NotImplementedError

    def parameters(self, data: Data) -> list[Parameter]:
        precision = Parameter(
            "precision",
            trait_axis(data.trait_names),
            'the precision of "{trait}"',
            free=~data.discrete,
            prior=self.prior(data),
            fixed=float(self.liability_precision),
            completes=self.shared,
            is_precision=True,
            covariance_phrase="in the noise",
        )
        return [precision]

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        return {"precision": np.where(data.discrete, self.liability_precision, 4 / survey.variance)}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        gaussian.precision = draw.precision

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        precision = values["precision"][~data.discrete]
        # A user's program may declare either, and minimal.stan declares `precision` itself.
        return {
            "continuous_precision": precision,
            "noise_sd": precision**-0.5,
            "precision": values["precision"],
        }


@dataclass(frozen=True, eq=False)
class GammaNoise(Noise):
    """`is_declared` says that the program's frame declares the precisions, as the paper's does."""

    gamma: Gamma
    is_declared: bool = False

    def prior(self, data: Data) -> _GammaPrecision:
        return _GammaPrecision(self.gamma, data.n_traits)

    @property
    def code(self) -> StanParts:
        if self.is_declared:
            return StanParts(model=STAN_PRIOR)
        return StanParts(
            data="#include pfa/blocks/gamma_data.stan",
            parameters="vector<lower=0>[n_continuous] continuous_precision;",
            model=STAN_PRIOR,
        )

    def stan_data(self, data: Data) -> dict[str, Any]:
        return self.gamma.stan_data()

    def describe(self, data: Data) -> str:
        if data.discrete.all():
            return ""
        return (
            f"The residual precisions of continuous traits had Gamma(shape {self.gamma.shape:g}, "
            f"rate {self.gamma.rate:g}) priors."
        )


@dataclass(frozen=True, eq=False)
class StudentNoise(Noise):
    """`sd` is the prior of the noise's sd, in units of each trait's."""

    stan_helpers = ("noise_sd",)

    sd: HalfStudentT

    def prior(self, data: Data) -> _PrecisionOfSd:
        return _PrecisionOfSd(replace(self.sd, unit=trait_units(data)[1]))

    @property
    def code(self) -> StanParts:
        return StanParts(
            data="#include pfa/blocks/noise_data.stan",
            parameters="vector<lower=0>[n_continuous] noise_sd;",
            transformed="vector[n_continuous] continuous_precision = inv_square(noise_sd);",
            model="noise_sd ~ student_t(degrees, 0, noise_scale);\n"
            "target += -sum(noise_floor .* continuous_precision);",
        )

    def stan_data(self, data: Data) -> dict[str, Any]:
        sd = self.prior(data).sd
        return {"noise_scale": sd.scales[~data.discrete], "noise_floor": sd.floors[~data.discrete]}

    def describe(self, data: Data) -> str:
        if data.discrete.all():
            return ""
        return (
            f"The standard deviation of a continuous trait's noise had {self.sd.describe()}, in "
            "units of the trait's standard deviation."
        )
