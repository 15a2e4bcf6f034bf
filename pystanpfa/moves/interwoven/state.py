"""What the kernels of these moves read and change, as tuples that Numba accepts."""

from typing import NamedTuple

from ...base.arrays import Floats


class TraitPriors(NamedTuple):
    """The priors of each trait's parameters, in the chain's units.

    The coefficients' have an entry for each column of `Cells.design`, so the intercept comes first.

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


class Cells(NamedTuple):
    """`Observations`, in the chain's units. A discrete trait's values are its liabilities.

    Attributes:
        weights: `observed`, over the multiplier of each cell's noise. Known errors are not in it.
        design: A column of ones, and then the covariates that belong to the taxon.
    """

    values: Floats
    observed: Floats
    counts: Floats
    weights: Floats
    design: Floats


class State(NamedTuple):
    """The parameters and latent values, in the chain's units. Moves change them in place.

    Attributes:
        coefficients: The intercepts, and then those of each covariate of `Cells.design`.
        factors: Taxa by factors.
        shared: The factors times the loadings, which no change of basis alters.
        own: Each trait's own evolution at the tips.
        means: That design times the coefficients, plus what any further terms add.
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

    @property
    def parameters(self) -> "Parameters":
        return Parameters(self.loadings, self.coefficients, self.own_sd, self.noise_sd)


class Parameters(NamedTuple):
    """The first arrays of a `State`, for the moves that have no latent value on the tree."""

    loadings: Floats
    coefficients: Floats
    own_sd: Floats
    noise_sd: Floats

    @classmethod
    def of_lines(cls, lines: Floats, n_factors: int) -> "Parameters":
        """Views of (..., line, trait), which has these arrays one below another."""
        loadings = lines[..., :n_factors, :]
        return cls(loadings, lines[..., n_factors:-2, :], lines[..., -2, :], lines[..., -1, :])
