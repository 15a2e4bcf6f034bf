"""An individual differs from its taxon by factors of its own, and by noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Floats
from ....base.prose import counted
from ....data import Data
from ....data.individuals import first_rows
from ....likelihood.observations import Observations
from ...distributions import HalfStudentT, LearnedCovariance
from ...parameters import Parameter, trait_axis
from ...stan_parts import StanParts
from ...survey import Survey, principal_loadings, random_loadings, trait_variances
from ...term import CoreTerm, Draw, Values
from ...units import trait_units

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian
    from ....moves.interwoven.workspace import Workspace
    from ....moves.sweep import Move

_STAN_PARTS = StanParts(
    functions="#include pfa/individuals.stan",
    data="#include pfa/blocks/individuals_data.stan",
    parameters="matrix[J, V] within_coordinates;\nvector<lower=0>[V] relative_within_sd;",
    transformed="#include pfa/blocks/individuals_derived.stan",
    local="matrix[R, V] centered_rows = row_y - rep_matrix(intercept[varying_traits]', R);",
    model="within_coordinates ~ pfa_within(wishart_scale);\n"
    "relative_within_sd ~ student_t(degrees, 0, within_scale);\n"
    "target += -within_floor * sum(inv_square(relative_within_sd));",
)
_THEIR_COVARIATES = StanParts(
    data="matrix[R, C] row_x;                      // the covariates of each individual",
    local="centered_rows -= row_x * coefficients[:, varying_traits];",
)


@dataclass(frozen=True, eq=False)
class Individuals(CoreTerm):
    """The priors are in units of each trait's sd.

    Attributes:
        most_factors: The number of factors in which individuals differ, if enough traits vary.
        loadings: The prior of those factors' loadings.
        sd: That of the noise within taxa.
    """

    name = "individuals"
    stan_helpers = ("within_coordinates", "relative_within_sd")

    most_factors: int
    loadings: LearnedCovariance
    sd: HalfStudentT

    def applies(self, data: Data) -> bool:
        return data.individuals is not None

    def n_factors(self, data: Data) -> int:
        """`most_factors`, or fewer where so few traits vary that more would add nothing."""
        n_varying = int(data.individuals.varies.sum()) if data.individuals else 0
        return max(min(int(self.most_factors), n_varying - 1), 0)

    def parameters(self, data: Data) -> list[Parameter]:
        assert data.individuals
        traits = trait_axis(data.trait_names)
        loadings = Parameter(
            "within_loadings",
            {"within_factor": range(1, self.n_factors(data) + 1), **traits},
            'the loading of "{trait}" on factor {within_factor} within taxa',
            data.individuals.varies,
            rotates=True,
        )
        sd = Parameter(
            "within_sd",
            traits,
            'the noise of "{trait}" within taxa',
            data.individuals.varies,
            prior=replace(self.sd, unit=trait_units(data)[1]),
            completes=loadings.name,
            covariance_phrase="within taxa",
        )
        return [loadings, sd]

    def log_prior(self, data: Data, values: Values) -> dict[str, Floats]:
        assert data.individuals
        densities = super().log_prior(data, values)
        if self.n_factors(data):
            relative = values["within_loadings"] / trait_units(data)[1]
            varying = relative[..., data.individuals.varies]
            densities["within_loadings"] = self.loadings.logpdf(varying)
        return densities

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        assert data.individuals
        relative = self.loadings.rvs((count, self.n_factors(data), data.n_traits), rng)
        loadings = relative * trait_units(data)[1] * data.individuals.varies
        return {"within_loadings": loadings, **super().draw_prior(data, count, rng)}

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        assert data.individuals
        varies = data.individuals.varies
        deviations = Observations((data.row_values - data.values[data.row_taxon]) * varies)
        variance = np.maximum(trait_variances(deviations), 1e-3 * trait_units(data)[1] ** 2)
        loadings = random_loadings(variance, self.n_factors(data), survey.rng)
        if len(loadings):
            loadings = principal_loadings(deviations, loadings, variance)
        return {"within_loadings": loadings * varies, "within_sd": np.sqrt(variance / 2) * varies}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        gaussian.add_individuals(draw["within_loadings"], draw["within_sd"])

    def moves(self, chain: Workspace) -> list[Move]:
        from .moves import moves_within_taxa

        return moves_within_taxa(chain, self.loadings)

    def stan_parts(self, data: Data) -> StanParts:
        return _STAN_PARTS.then(_THEIR_COVARIATES) if data.covariates else _STAN_PARTS

    def stan_data(self, data: Data) -> dict[str, Any]:
        assert data.individuals
        varies = data.individuals.varies
        values = data.row_values[:, varies]
        found = {
            "R": len(values),
            "V": int(varies.sum()),
            "J": self.n_factors(data),
            "varying_traits": np.flatnonzero(varies) + 1,
            "first_row": first_rows(data.row_taxon) + 1,
            "row_y": np.nan_to_num(values),
            "row_observed": (~np.isnan(values)).astype(np.int64),
            "row_error_variance": data.row_error_variance[:, varies],
            "taxon_observed": (data.observed & ~varies).astype(np.int64),
            "within_scale": self.sd.scale,
            "within_floor": self.sd.floor,
        }
        if data.covariates:
            found["row_x"] = data.design.values
        return found

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        assert data.individuals
        if "within_sd" not in values:
            return {}
        unit = trait_units(data)[1]
        varies = data.individuals.varies
        return {
            "within_coordinates": (values["within_loadings"] / unit)[:, varies],
            "relative_within_sd": (values["within_sd"] / unit)[varies],
        }

    def describe(self, data: Data) -> str:
        return f"{self._sources(data)}, with priors of the same forms as between taxa."

    def describe_in_a_users_program(self, data: Data) -> str:
        return f"{self._sources(data)}."

    def _sources(self, data: Data) -> str:
        sources = "independent noise"
        if size := self.n_factors(data):
            sources = f"{counted(size, 'factor')} shared by the traits and {sources}"
        count = len(data.row_taxon)
        return f"The {count:,} individuals differed from their taxon's value by {sources}"
