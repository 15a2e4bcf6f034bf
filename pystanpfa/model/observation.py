"""What covariates, known errors and individuals add to the mixed model's Stan program."""

from typing import Any

import numpy as np

from ..data import Data
from ..data.individuals import first_rows
from .mixed import Mixed, trait_units
from .stan_parts import StanParts

_COVARIATES = StanParts(
    data="#include pfa/blocks/covariates_data.stan",
    parameters="vector[n_coefficients] coefficient_coordinates;",
    transformed="matrix[C, P] coefficients\n"
    "  = pfa_coefficients(coefficient_coordinates, coefficient_cells, C, trait_unit);",
    local="centered_y -= x * coefficients;",
    model="coefficient_coordinates ~ normal(0, coefficient_sd);",
)
_INDIVIDUALS = StanParts(
    functions="#include pfa/individuals.stan",
    data="#include pfa/blocks/individuals_data.stan",
    parameters="matrix[J, V] within_coordinates;\nvector<lower=0>[V] relative_within_sd;",
    transformed="#include pfa/blocks/individuals_derived.stan",
    local="matrix[R, V] centered_rows = row_y - rep_matrix(intercept[varying_traits]', R);",
    model="within_coordinates ~ pfa_within(wishart_scale);\n"
    "relative_within_sd ~ student_t(degrees, 0, within_scale);\n"
    "target += -within_floor * sum(inv_square(relative_within_sd));",
)
_COVARIATES_OF_ROWS = StanParts(
    data="matrix[R, C] row_x;                      // the covariates of each individual",
    local="centered_rows -= row_x * coefficients[:, varying_traits];",
)


def observation_parts(data: Data | None) -> StanParts:
    """The Stan code for these data's covariates and individuals, which precedes the likelihood."""
    parts = _COVARIATES if data and data.covariates else StanParts()
    if data and data.individuals:
        parts = parts.then(_INDIVIDUALS)
        return parts.then(_COVARIATES_OF_ROWS) if data.covariates else parts
    return parts


def observation_data(data: Data, mixed: Mixed) -> dict[str, Any]:
    """The data that this code reads, and the known errors."""
    found: dict[str, Any] = {"error_variance": data.error_variance}
    if data.covariates:
        cells = np.flatnonzero(mixed.free_coefficients(data).T)
        found |= {
            "C": len(data.design.names),
            "x": data.design.of_taxa,
            "n_coefficients": len(cells),
            "coefficient_cells": cells + 1,
            "coefficient_sd": mixed.coefficient_sd,
        }
    if data.individuals:
        varies = data.individuals.varies
        values = data.row_values[:, varies]
        found |= {
            "R": len(values),
            "V": int(varies.sum()),
            "J": mixed.n_within_factors(data),
            "varying_traits": np.flatnonzero(varies) + 1,
            "first_row": first_rows(data.row_taxon) + 1,
            "row_y": np.nan_to_num(values),
            "row_observed": (~np.isnan(values)).astype(np.int64),
            "row_error_variance": data.row_error_variance[:, varies],
            "taxon_observed": (data.observed & ~varies).astype(np.int64),
            "within_scale": mixed.noise_scale,
            "within_floor": mixed.noise_floor,
        }
    return found | ({"row_x": data.design.values} if data.covariates and data.individuals else {})


def observation_start(data: Data, mixed: Mixed, at: Any) -> dict[str, Any]:
    """The parameters that this code declares, at a pilot's mode."""
    unit, start = trait_units(data)[1], {}
    if at.coefficients is not None:
        free = mixed.free_coefficients(data)
        start["coefficient_coordinates"] = (at.coefficients / unit).T[free.T]
    if data.individuals and at.within_sd is not None:
        varies = data.individuals.varies
        start["within_coordinates"] = (at.within_loadings / unit)[:, varies]
        start["relative_within_sd"] = (at.within_sd / unit)[varies]
    return start
