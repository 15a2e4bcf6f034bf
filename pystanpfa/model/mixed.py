"""The mixed model's own terms: each trait's intercept, its own evolution, and its noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.prose import joined
from ..data import Data
from ..errors import unknown_name
from .parameters import Parameter
from .residuals import Gamma
from .stan_parts import StanParts
from .validation import check_count, check_positive

MODELS = ("paper", "mixed")

_STUDENT_NOISE = StanParts(
    data="#include pfa/blocks/noise_data.stan",
    parameters="vector<lower=0>[n_continuous] noise_sd;",
    transformed="vector[n_continuous] continuous_precision = inv_square(noise_sd);",
    model="noise_sd ~ student_t(degrees, 0, noise_scale);\n"
    "target += -sum(noise_floor .* continuous_precision);",
)
_GAMMA_NOISE = StanParts(
    data="#include pfa/blocks/gamma_data.stan",
    parameters="vector<lower=0>[n_continuous] continuous_precision;",
    model="continuous_precision ~ gamma(precision_shape, precision_rate);",
)
_INTERCEPT_AND_OWN = StanParts(
    title="// The mixed model: traits = intercept + factors * loadings + own evolution + noise.",
    functions="#include pfa/mixed.stan",
    parameters="vector<lower=0>[P] own_sd;\n#include pfa/blocks/mixed_parameters.stan",
    transformed="#include pfa/blocks/mixed_derived.stan",
    jacobian="#include pfa/blocks/mixed_jacobians.stan",
    model="own_sd ~ student_t(degrees, 0, own_scale);\n"
    "intercept[intercept_traits] ~ normal(intercept_mean, intercept_sd);\n"
    "cutpoints ~ normal(0, cutpoint_sd);",
)


@dataclass(frozen=True, kw_only=True)
class Mixed:
    """The model in which each trait also has an intercept and evolves on its own.

    The attributes set its priors, in units of each trait's sd.

    Attributes:
        intercept_sd: The sd of the normal prior of a continuous trait's intercept.
        threshold_sd: The same for a binary trait, whose intercept is on the liability's scale.
        own_scale: The scale of the half-Student-t prior of the sd of a trait's own evolution.
        noise_scale: The same for the sd of its noise, unless a `precision_prior` is given.
        noise_floor: That density is multiplied by exp(-noise_floor / sd²). Without this, two
            identical columns would make the posterior improper.
        row_scale: The scale of the half-Student-t prior of the sd of a factor's loadings, where a
            constraint keeps that factor from rotating.
        degrees: The degrees of freedom of those three priors.
        wishart_scale: Factors that rotate have loadings that are normal with a covariance Psi,
            whose prior is InverseWishart(K + 1, wishart_scale * I).
        coefficient_sd: The sd of the normal prior of each covariate's effect on each trait, per sd
            of a numeric covariate.
        within_factors: The number of factors in which the individuals of one taxon differ, such as
            their size. Their loadings have a Psi of their own, and their noise has the noise's
            prior.
    """

    name: ClassVar[str] = "mixed"

    intercept_sd: float = 10.0
    threshold_sd: float = 3.0
    own_scale: float = 1.0
    noise_scale: float = 1.0
    noise_floor: float = 1e-4
    row_scale: float = 1.0
    degrees: float = 3.0
    wishart_scale: float = 0.1
    coefficient_sd: float = 2.5
    within_factors: int = 1

    def __post_init__(self) -> None:
        check_count("the number of factors within taxa", self.within_factors, least=0)
        for name in (field.name for field in fields(self) if field.name != "within_factors"):
            check_positive(f"the mixed model's {name}", getattr(self, name))

    def parameters(self, data: Data) -> Iterator[Parameter]:
        """Cut points, or a threshold, take an intercept's place."""
        traits = {"trait": data.trait_names}
        free = np.array([not trait.has_cutpoints for trait in data.traits])
        yield Parameter("intercept", traits, 'the intercept of "{trait}"', free)
        yield Parameter("own_sd", traits, 'the own evolution of "{trait}"')
        if data.covariates:
            axes = {"covariate": data.design.names, **traits}
            phrase = 'the effect of "{covariate}" on "{trait}"'
            yield Parameter("coefficients", axes, phrase, self.free_coefficients(data))
        if data.individuals:
            varies, factors = data.individuals.varies, range(1, self.n_within_factors(data) + 1)
            phrase = 'the loading of "{trait}" on factor {within_factor} within taxa'
            yield Parameter("within_loadings", {"within_factor": factors, **traits}, phrase, varies)
            yield Parameter("within_sd", traits, 'the noise of "{trait}" within taxa', varies)

    def free_coefficients(self, data: Data) -> Bools:
        """Covariates by traits. What varies within taxa has no effect on the taxon's own traits."""
        varies = data.individuals.varies if data.individuals else np.ones(data.n_traits, bool)
        return ~data.design.varies[:, None] | varies

    def n_within_factors(self, data: Data) -> int:
        """`within_factors`, or fewer where so few traits vary that more would add nothing."""
        n_varying = int(data.individuals.varies.sum()) if data.individuals else 0
        return max(min(int(self.within_factors), n_varying - 1), 0)

    def describe(self, data: Data, has_noise_prior: bool) -> str:
        """The sentences on these priors in a methods paragraph."""
        sds = {"continuous": self.intercept_sd, "binary": self.threshold_sd}
        free = {data.traits[j].kind for j in range(data.n_traits) if j not in data.cutpoint_slices}
        priors = [f"Normal(0, {sds[kind]:g}²) for {kind} traits" for kind in sds if kind in free]
        text = f"The intercepts' prior was {joined(priors)}. " if priors else ""
        text += f"The standard deviation of a trait's own part had {self._half_t(self.own_scale)}"
        if has_noise_prior and not data.discrete.all():
            text += (
                f", and that of a continuous trait's noise {self._half_t(self.noise_scale)} "
                f"multiplied by exp(-{self.noise_floor:g} / sd²)"
            )
        return f"{text}, all in units of the trait's standard deviation."

    def describe_learning(self, n_factors: int, n_rotating: int) -> str:
        """The sentence on how the loadings' scales were learned."""
        parts = []
        if n_rotating < n_factors:
            whose = "factor 1's" if n_rotating else "each factor's"
            parts.append(
                f"standard deviation of {whose} loadings had {self._half_t(self.row_scale)}"
            )
        if n_rotating:
            whose = "a trait's" + " other" * (n_rotating < n_factors)
            parts.append(
                f"covariance of {whose} loadings had an inverse-Wishart({n_rotating + 1}, "
                f"{self.wishart_scale:g} I) prior"
            )
        return f"The {', and the '.join(parts)}."

    def _half_t(self, scale: float) -> str:
        return f"a half-Student-t({self.degrees:g}, 0, {scale:g}) prior"

    def intercept_prior(self, data: Data) -> tuple[Floats, Floats]:
        """The mean and the sd of each intercept's normal prior. Both are 0 beside cut points."""
        center, unit = trait_units(data)
        sd = np.where(data.discrete, self.threshold_sd, self.intercept_sd)
        return center, unit * np.where([trait.has_cutpoints for trait in data.traits], 0.0, sd)

    def stan_parts(self, precision_prior: Gamma | None) -> StanParts:
        """The Stan code for the noise, `own_sd`, `intercept`, the cut points and liabilities."""
        noise = _GAMMA_NOISE if precision_prior else _STUDENT_NOISE
        return noise.then(_INTERCEPT_AND_OWN)

    def stan_data(self, data: Data, precision_prior: Gamma | None) -> dict[str, Any]:
        """The settings of these priors in the units of `data.values`, as that code reads them."""
        (mean, sd), unit = self.intercept_prior(data), trait_units(data)[1]
        free = np.flatnonzero(sd)
        noise = {
            "noise_scale": self.noise_scale * unit[~data.discrete],
            "noise_floor": self.noise_floor * unit[~data.discrete] ** 2,
        }
        return {
            "trait_unit": unit,
            "n_intercepts": len(free),
            "intercept_traits": free + 1,
            "intercept_mean": mean[free],
            "intercept_sd": sd[free],
            "own_scale": self.own_scale * unit,
            "degrees": self.degrees,
            "row_scale": self.row_scale,
            "wishart_scale": self.wishart_scale,
            **(precision_prior.stan_data() if precision_prior else noise),
        }


def mixed_named(model: Mixed | str | None, data: Data | None = None) -> Mixed | None:
    """The mixed model's priors that the keyword `model` asks for, or None for the paper's.

    Left out, the model is the paper's unless the data have parts that it cannot use.
    """
    if model is None and data is not None and data.mixed_parts:
        return Mixed()
    if isinstance(model, Mixed | None):
        return model
    if not isinstance(model, str) or model not in MODELS:
        raise unknown_name("model", model, MODELS)
    return Mixed() if model == Mixed.name else None


def trait_units(data: Data) -> tuple[Floats, Floats]:
    """Each trait's centre and sd in `data.values`, which the mixed model's default priors follow.

    A trait's learned loadings, own sd and noise sd have the priors in `Mixed` after they are
    divided by this sd. A liability, and a trait that does not vary, have 0 and 1.
    """
    center, unit = np.zeros(data.n_traits), np.ones(data.n_traits)
    if data.standardize != "each":
        measured = ~data.discrete & data.observed.any(axis=0)
        center[measured] = np.nanmean(data.values[:, measured], axis=0)
        unit[measured] = np.nanstd(data.values[:, measured], axis=0)
    return center, np.where(unit > 1e-12 * np.abs(center), unit, 1.0)


def split_is_identified(n_traits: int, n_factors: int) -> bool:
    """Whether there are enough traits to tell shared factors from own evolution (Ledermann)."""
    return (n_traits - n_factors) ** 2 >= n_traits + n_factors
