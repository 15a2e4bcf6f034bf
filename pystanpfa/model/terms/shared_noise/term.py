"""A taxon's noise is standard normal scores times `noise_loadings`, plus the independent part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Floats
from ....base.prose import counted
from ....data import Data
from ....errors import InputError
from ...distributions import LearnedCovariance
from ...factor_counts import usual_noise_factors
from ...parameters import Parameter, trait_axis
from ...stan_parts import StanParts
from ...survey import Survey, random_loadings
from ...term import Draw, Term, Values
from ...units import trait_units

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian
    from ....moves.interwoven.workspace import Workspace
    from ....moves.sweep import Move

NOISE_LOADINGS = "noise_loadings"
# Those that end in an axis of traits, and are in each trait's own units.
_IN_TRAIT_UNITS = ("loadings", NOISE_LOADINGS, "own_sd", "intercept", "coefficients")
_STAN_PARTS = StanParts(
    title="// Traits share noise, of covariance crossprod(noise_loadings) + diag(1 / precision).",
    functions="#include pfa/shared_noise.stan",
    data="#include pfa/blocks/shared_noise_data.stan",
    parameters="matrix[n_noise_factors, P] noise_coordinates;  // in the traits' sds",
    transformed="matrix[n_noise_factors, P] noise_loadings\n"
    "  = noise_coordinates .* rep_matrix(trait_unit', n_noise_factors);",
    local="if (n_noise_factors > 0) {\n  tip_loadings[1:n_noise_factors] = noise_loadings;\n}",
    model="noise_coordinates ~ pfa_shared_noise(noise_wishart_scale);",
)


@dataclass(frozen=True, eq=False)
class SharedNoise(Term):
    """The prior is in units of each trait's sd.

    Attributes:
        size: The number of scores, if not the usual one for the data.
    """

    name = "shared noise"
    stan_helpers = ("noise_coordinates",)

    size: int | None
    loadings: LearnedCovariance
    liability_precision: float

    def n_factors(self, data: Data) -> int:
        return usual_noise_factors(data) if self.size is None else self.size

    def check(self, data: Data) -> None:
        if self.n_factors(data) >= data.n_traits:
            raise InputError(
                f"{counted(self.n_factors(data), 'factor')} of noise were asked for, but with "
                f"{counted(data.n_traits, 'trait')}, {data.n_traits - 1} already allow any "
                f"correlations. Ask for at most {data.n_traits - 1} (--noise-factors)."
            )

    def parameters(self, data: Data) -> list[Parameter]:
        axes = {"noise_factor": range(1, self.n_factors(data) + 1), **trait_axis(data.trait_names)}
        phrase = 'the loading of "{trait}" on factor {noise_factor} of the noise'
        return [Parameter(NOISE_LOADINGS, axes, phrase, rotates=True)]

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        if not self.n_factors(data):
            return {}
        return {NOISE_LOADINGS: self.loadings.logpdf(values[NOISE_LOADINGS] / trait_units(data)[1])}

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        relative = self.loadings.rvs((count, self.n_factors(data), data.n_traits), rng)
        return {NOISE_LOADINGS: relative * trait_units(data)[1]}

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        size = self.n_factors(data)
        return {NOISE_LOADINGS: random_loadings(survey.variance / 50, size, survey.rng)}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        if self.n_factors(gaussian.data):
            gaussian.add_tip_loadings(draw[NOISE_LOADINGS])

    def moves(self, chain: Workspace) -> list[Move]:
        if not self.n_factors(chain.data):
            return []
        from .moves import moves_of_shared_noise

        return moves_of_shared_noise(chain, self.loadings)

    def to_reported(self, data: Data, values: Values) -> dict[str, Any]:
        """Shared noise frees a liability's scale, so all its noise is given the fixed variance."""
        if not data.discrete.any():
            return {}
        variance = 1 / values["precision"] + (values[NOISE_LOADINGS] ** 2).sum(axis=-2)
        return _with_liabilities_multiplied(
            data, values, (variance * self.liability_precision) ** -0.5
        )

    def to_sampled(self, data: Data, values: Values) -> dict[str, Any]:
        if not data.discrete.any():
            return {}
        by = np.sqrt(values["precision"] / self.liability_precision)
        return _with_liabilities_multiplied(data, values, by)

    def stan_parts(self, data: Data) -> StanParts:
        return _STAN_PARTS

    def stan_data(self, data: Data) -> dict[str, Any]:
        return {"n_noise_factors": self.n_factors(data), "noise_wishart_scale": self.loadings.scale}

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        if NOISE_LOADINGS not in values:
            return {}
        return {"noise_coordinates": values[NOISE_LOADINGS] / trait_units(data)[1]}

    def describe(self, data: Data) -> str:
        size = self.n_factors(data)
        if not size:
            return ""
        text = (
            f"The traits of one taxon also shared noise, through {counted(size, 'factor')} that "
            "no taxon inherited. The covariance of a trait's loadings on those had "
            f"{self.loadings.describe(size)}."
        )
        if data.discrete.any():
            text += (
                " Each liability is reported on the scale on which all its noise, shared or not, "
                f"has the precision {self.liability_precision:g}."
            )
        return text


def _with_liabilities_multiplied(data: Data, values: Values, by: Floats) -> dict[str, Any]:
    """What changes if each liability is multiplied by its entry of (..., trait)."""
    by = np.where(data.discrete, by, 1.0)
    changed = {"precision": values["precision"] / by**2}
    for name in _IN_TRAIT_UNITS:
        if name in values:
            is_matrix = np.ndim(values[name]) > by.ndim
            changed[name] = values[name] * (by[..., None, :] if is_matrix else by)
    if data.n_cutpoints:
        changed["cutpoints"] = np.array(values["cutpoints"])
        for j, where in data.cutpoint_slices.items():
            changed["cutpoints"][..., where] *= by[..., j, None]
    if "liabilities" in values:
        traits = np.nonzero(data.liability_cells)[1]
        changed["liabilities"] = values["liabilities"] * by[..., traits]
    return changed
