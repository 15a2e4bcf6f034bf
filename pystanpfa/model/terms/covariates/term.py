"""Each trait's regression on the covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Bools, Floats
from ....base.prose import joined
from ....data import Data
from ....data.covariates import WITHIN, Variable
from ...distributions import Normal
from ...parameters import Parameter, trait_axis
from ...stan_parts import StanParts
from ...survey import Survey
from ...term import CoreTerm, Draw, Draws, Quantities, Values
from ...units import trait_units
from . import tables

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian

_OF_TAXA = StanParts(
    data="#include pfa/blocks/covariates_data.stan",
    parameters="vector[n_coefficients] coefficient_coordinates;",
    transformed="matrix[C, P] coefficients\n"
    "  = pfa_coefficients(coefficient_coordinates, coefficient_cells, C, trait_unit);",
    local="centered_y -= x * coefficients;",
    model="coefficient_coordinates ~ normal(0, coefficient_sd);",
)


@dataclass(frozen=True, eq=False)
class Covariates(CoreTerm):
    """`sd` is that of each coefficient's prior, in sds of the trait and of the covariate."""

    name = "covariates"
    stan_helpers = ("coefficient_coordinates",)

    sd: float

    def applies(self, data: Data) -> bool:
        return data.covariates is not None

    def parameters(self, data: Data) -> list[Parameter]:
        coefficients = Parameter(
            "coefficients",
            {"covariate": data.design.names, **trait_axis(data.trait_names)},
            'the effect of "{covariate}" on "{trait}"',
            free_coefficients(data),
            prior=Normal(0.0, self.sd, trait_units(data)[1]),
        )
        return [coefficients]

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        design = data.design
        columns = (design.of_taxa - design.of_taxa.mean(axis=0)) * ~design.varies
        gram = columns.T @ columns + np.eye(len(design.names))
        return {"coefficients": np.linalg.solve(gram, columns.T @ survey.centered.values)}

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        data = gaussian.data
        gaussian.add_mean(data.design.of_taxa @ draw["coefficients"])
        if data.design.varies.any():
            deviations = data.design.values - data.design.of_taxa[data.row_taxon]
            gaussian.individual_mean = deviations @ draw["coefficients"]

    @property
    def code(self) -> StanParts:
        return _OF_TAXA

    def stan_data(self, data: Data) -> dict[str, Any]:
        cells = np.flatnonzero(free_coefficients(data).T)
        return {
            "C": len(data.design.names),
            "x": data.design.of_taxa,
            "n_coefficients": len(cells),
            "coefficient_cells": cells + 1,
            "coefficient_sd": self.sd,
        }

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        if "coefficients" not in values:
            return {}
        relative = values["coefficients"] / trait_units(data)[1]
        return {"coefficient_coordinates": relative.T[free_coefficients(data).T]}

    def tables(self, draws: Draws) -> dict[str, Quantities]:
        found = {"coefficients": tables.coefficients(draws)}
        if draws.model.n_factors:
            found["factor_effects"] = tables.factor_effects(draws)
        return found

    def describe(self, data: Data) -> str:
        prior = (
            f", with Normal(0, {self.sd:g}²) priors on the coefficients, in standard deviations of "
            "the trait and of any numeric covariate"
        )
        return self._sentences(data, prior)

    def describe_in_a_users_program(self, data: Data) -> str:
        return self._sentences(data, "")

    def _sentences(self, data: Data, prior: str) -> str:
        assert data.covariates
        variables = data.covariates.variables
        interactions = list(data.covariates.terms)[len(variables) :]
        names = joined([*map(_named, variables), *interactions])
        text = f"Each trait was also regressed on {names}{prior}."
        text += " Rows that lacked a covariate were left out."
        if any(WITHIN in name for name in data.design.names):
            text += (
                " A covariate that varied within taxa had separate slopes within and between them."
            )
        return text


def free_coefficients(data: Data) -> Bools:
    """Covariates by traits. What varies within taxa has no effect on the taxon's own traits."""
    varies = data.individuals.varies if data.individuals else np.ones(data.n_traits, bool)
    return ~data.design.varies[:, None] | varies


def _named(variable: Variable) -> str:
    if variable.levels:
        return f"{variable.name} (against {variable.levels[0]})"
    return f"log {variable.name}" if variable.log else variable.name
