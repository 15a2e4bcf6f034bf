"""What the moves of the mixed model's chain read and change."""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...model import Model
from ...model.mixed import trait_units


class TraitPriors(NamedTuple):
    """The priors of each trait's parameters, in the chain's units.

    The coefficients' have a row for each column of `Cells.design`, so the intercept comes first.

    A noise sd s has the density s^noise_power exp(-noise_rate / s²) times a half-Student-t. A gamma
    prior of the precision is the case in which the half-Student-t's scale is infinite.

    An ordinal trait has no intercept, but the chain draws one for it and subtracts that from its
    liabilities and cut points, so that they shift together. Its prior follows from the cut points'.
    """

    coefficient_mean: Floats
    coefficient_precision: Floats
    own_scale: Floats
    noise_scale: Floats
    noise_rate: Floats
    noise_power: float
    degrees: float
    estimated: Floats  # 1 where the noise's sd is free

    @classmethod
    def of(cls, data: Data, model: Model, scale: Floats) -> "TraitPriors":
        """The priors of traits that have been centred and divided by `scale`."""
        assert model.mixed
        mixed, unit = model.mixed, trait_units(data)[1] / scale
        sd = mixed.intercept_prior(data)[1] / scale
        for j, cuts in data.cutpoint_slices.items():
            sd[j] = model.cutpoint_sd / np.sqrt(cuts.stop - cuts.start)
        noise = (unit * mixed.noise_scale, unit**2 * mixed.noise_floor, 0.0)
        if gamma := model.precision_prior:
            noise = (unit * np.inf, gamma.rate / scale**2, -2.0 * gamma.shape - 1)
        sds = np.vstack([sd, *[unit * mixed.coefficient_sd] * int((~data.design.varies).sum())])
        return cls(
            np.zeros(sds.shape),
            sds**-2.0,
            unit * mixed.own_scale,
            *noise,
            float(mixed.degrees),
            (~data.discrete).astype(float),
        )


class Cells(NamedTuple):
    """`Observations`, in the chain's units. A discrete trait's values are its liabilities.

    Attributes:
        errors: It has no rows if no cell has a known error.
        design: A column of ones, and then the covariates that belong to the taxon.
    """

    values: Floats
    observed: Floats
    counts: Floats
    errors: Floats
    design: Floats


class State(NamedTuple):
    """The parameters and latent values, in the chain's units. Moves change them in place.

    Attributes:
        coefficients: The intercepts, and then a row for each covariate of `Cells.design`.
        means: That design times the coefficients.
        factors: Taxa by factors. It is out of date between a change of basis and its next draw.
        shared: The factors times the loadings, which no change of basis alters.
        own: Each trait's own evolution at the tips.
    """

    loadings: Floats
    coefficients: Floats
    own_sd: Floats
    noise_sd: Floats
    factors: Floats
    shared: Floats
    own: Floats
    means: Floats

    @property
    def intercept(self) -> Floats:
        return self.coefficients[0]

    def parameters(self, of_loadings: float = 1.0, of_own: float = 1.0) -> dict[str, Any]:
        """As a `Draw` names them, with the loadings and the own sds times these numbers."""
        return {
            "loadings": self.loadings * of_loadings,
            "own_sd": self.own_sd * of_own,
            "precision": self.noise_sd**-2,
            "intercept": self.intercept,
        }
