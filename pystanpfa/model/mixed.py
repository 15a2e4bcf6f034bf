"""The settings of the mixed model's priors, and the terms that they give."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, ClassVar

from ..base.arrays import Bools, Floats
from ..base.codec import fields_to_json
from ..data import Data
from .distributions import CutHalfNormal, HalfStudentT, LearnedCovariance
from .parameters import Parameter
from .stan_frames import MIXED_FRAME
from .stan_parts import StanParts
from .term import CoreTerm
from .terms.covariates.term import Covariates, free_coefficients
from .terms.discrete.term import CUTPOINTS_PRIOR
from .terms.individuals.term import Individuals
from .terms.loadings.learning import Learning
from .terms.noise.gamma import Gamma
from .terms.noise.term import GammaNoise, Noise, StudentNoise
from .terms.own_evolution.term import OwnEvolution
from .terms.rates.term import BranchRates
from .terms.root.term import Intercept
from .terms.shared_noise.term import SharedNoise
from .validation import check_count, check_positive

_SINCE_FORMAT_3 = ("noise_wishart_scale", "clade_rate_scale", "branch_rate_scale", "most_rate_sd")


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
        noise_wishart_scale: `wishart_scale` for the loadings of noise that traits share.
        clade_rate_scale: Where rates vary, the scale of the half-normal prior of `rate_clade_sd`.
        branch_rate_scale: The same for `rate_branch_sd`.
        most_rate_sd: Both are cut off here. Sister taxa with equal values pull rates to 0, and
            would else carry the sds away.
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
    noise_wishart_scale: float = 0.01
    clade_rate_scale: float = 1.0
    branch_rate_scale: float = 1.0
    most_rate_sd: float = 2.0

    def __post_init__(self) -> None:
        check_count("the number of factors within taxa", self.within_factors, least=0)
        for name in (field.name for field in fields(self) if field.name != "within_factors"):
            check_positive(f"the mixed model's {name}", getattr(self, name))

    def to_dict(self) -> dict[str, Any]:
        """As JSON values, without the defaults that earlier formats do not know."""
        usual = [name for name in _SINCE_FORMAT_3 if getattr(self, name) == getattr(Mixed, name)]
        return fields_to_json(self, without=usual)

    @property
    def needs_third_format(self) -> bool:
        return not self.to_dict().keys().isdisjoint(_SINCE_FORMAT_3)

    # The methods below are public, so they stay. Each asks the term that has the answer.

    def parameters(self, data: Data) -> Iterator[Parameter]:
        """The parameters that the paper's model lacks."""
        terms = MixedTerms(self)
        for term in (terms.intercept, terms.own_evolution, terms.covariates, terms.individuals):
            if term.applies(data):
                yield from term.parameters(data)

    def free_coefficients(self, data: Data) -> Bools:
        """Covariates by traits. What varies within taxa has no effect on the taxon's own traits."""
        return free_coefficients(data)

    def n_within_factors(self, data: Data) -> int:
        """`within_factors`, or fewer where so few traits vary that more would add nothing."""
        return MixedTerms(self).individuals.n_factors(data)

    def describe(self, data: Data, has_noise_prior: bool) -> str:
        """The sentences on these priors in a methods paragraph."""
        terms = MixedTerms(self)
        described: list[CoreTerm] = [terms.intercept, terms.own_evolution]
        if has_noise_prior:
            described.append(terms.noise(None))
        return " ".join(filter(None, (term.describe(data) for term in described)))

    def describe_learning(self, n_factors: int, n_rotating: int) -> str:
        """The sentence on how the loadings' scales were learned."""
        return MixedTerms(self).learning.describe(n_factors, n_rotating)

    def intercept_prior(self, data: Data) -> tuple[Floats, Floats]:
        """The mean and the sd of each intercept's normal prior. Both are 0 beside cut points."""
        prior = MixedTerms(self).intercept.prior(data)
        return prior.mean, prior.sd

    def stan_parts(self, precision_prior: Gamma | None) -> StanParts:
        """The Stan code for the noise, `own_sd`, `intercept`, the cut points and liabilities."""
        terms = MixedTerms(self)
        parts = [
            terms.noise(precision_prior).code,
            CUTPOINTS_PRIOR,
            terms.intercept.code,
            terms.own_evolution.code,
            MIXED_FRAME.declarations,
        ]
        return reduce(StanParts.then, parts)

    def stan_data(self, data: Data, precision_prior: Gamma | None) -> dict[str, Any]:
        """The settings of these priors in the units of `data.values`, as that code reads them."""
        terms = MixedTerms(self)
        return {
            "trait_unit": MIXED_FRAME.data(data)["trait_unit"],
            **terms.intercept.stan_data(data),
            **terms.own_evolution.stan_data(data),
            **terms.learning.stan_data(),
            **terms.noise(precision_prior).stan_data(data),
        }


@dataclass(frozen=True, kw_only=True)
class Full(Mixed):
    """The mixed model with noise that traits share and rates that vary.

    Its priors are set by the keywords of `Mixed`.

    Examples:
        >>> import pystanpfa as pfa
        >>> pfa.Full(most_rate_sd=1).own_scale
        1.0
    """

    name: ClassVar[str] = "full"


class MixedTerms:
    """The terms that take their priors from a `Mixed`."""

    def __init__(self, mixed: Mixed) -> None:
        covariance = LearnedCovariance(mixed.wishart_scale)
        self._noise_sd = HalfStudentT(mixed.degrees, mixed.noise_scale, floor=mixed.noise_floor)
        self.learning = Learning(covariance, HalfStudentT(mixed.degrees, mixed.row_scale))
        self.intercept = Intercept(mixed.intercept_sd, mixed.threshold_sd)
        self.own_evolution = OwnEvolution(HalfStudentT(mixed.degrees, mixed.own_scale))
        self.covariates = Covariates(mixed.coefficient_sd)
        self.individuals = Individuals(mixed.within_factors, covariance, self._noise_sd)
        self._of_shared_noise = LearnedCovariance(mixed.noise_wishart_scale)
        self.rates = BranchRates(
            CutHalfNormal(mixed.clade_rate_scale, mixed.most_rate_sd),
            CutHalfNormal(mixed.branch_rate_scale, mixed.most_rate_sd),
        )

    def shared_noise(self, size: int | None, liability_precision: float) -> SharedNoise:
        return SharedNoise(size, self._of_shared_noise, liability_precision)

    def noise(
        self,
        precision_prior: Gamma | None,
        liability_precision: float = 1.0,
        shared: str | None = None,
    ) -> Noise:
        if precision_prior:
            return GammaNoise(liability_precision, precision_prior, shared=shared)
        return StudentNoise(liability_precision, self._noise_sd, shared=shared)
