"""What the covariates do: to each trait, to each factor, and to the variance."""

from collections.abc import Sequence

import numpy as np

from ....base.arrays import Bools, Floats, Ints
from ....errors import InputError
from ...term import Draws, Quantities
from ..own_evolution.term import own_variance


def coefficients(draws: Draws) -> Quantities:
    """Each effect in its trait's units after any log, per unit of the covariate."""
    data = draws.data
    units = np.array([trait.scale for trait in data.traits]) / data.design.scales[:, None]
    effects = _coefficients(draws) * units
    covariate, trait = np.nonzero(np.asarray(draws.model.parameters(data)["coefficients"].free))
    labels = {
        "covariate": [data.design.names[c] for c in covariate],
        "trait": [data.trait_names[j] for j in trait],
    }
    return Quantities(labels, effects[:, covariate, trait])


def factor_effects(draws: Draws, factors: Sequence[int] | None = None) -> Quantities:
    """The part of each covariate's effects that lies along the loadings of these factors, or all.

    In each draw they are regressed on those loadings, weighing each trait by the inverse of the
    variance that those factors leave.
    """
    on_traits = _coefficients(draws)
    design = draws.data.design
    reported = draws.reported["loadings"]
    loadings = np.ascontiguousarray(reported).reshape(len(on_traits), *reported.shape[2:])
    numbers = np.arange(1, loadings.shape[1] + 1)
    left = own_variance(draws) + 1 / draws.flat("precision")
    if draws.model.shared_noise:
        left += (draws.flat("noise_loadings") ** 2).sum(axis=1)
    if factors is not None:
        is_chosen = np.isin(numbers, factors)
        left += (loadings[:, ~is_chosen] ** 2).sum(axis=1)
        loadings = loadings.compress(is_chosen, axis=1)
        numbers = numbers[is_chosen]
    weighted = loadings / left[:, None]
    inverse = np.linalg.pinv(weighted @ loadings.swapaxes(1, 2), hermitian=True)
    effects = on_traits @ weighted.swapaxes(1, 2) @ inverse / design.scales[:, None]
    covariate, factor = np.indices(effects.shape[1:]).reshape(2, -1)
    labels = {"covariate": [design.names[c] for c in covariate], "factor": numbers[factor]}
    return Quantities(labels, effects.reshape(len(effects), len(factor)))


def shares(draws: Draws, positions: Ints, unexplained: Floats) -> Quantities:
    """Each covariate's share of the variance of all traits together, over the table's rows.

    `unexplained` is the variance (draw, trait) that they leave, at these positions of each chain.
    """
    on_traits = _coefficients(draws, positions)
    design = draws.data.design
    covariance = np.atleast_2d(np.cov(design.values, rowvar=False))

    def variance(columns: Bools) -> Floats:
        effects = on_traits[:, columns]
        return (effects * (covariance[np.ix_(columns, columns)] @ effects)).sum(axis=(1, 2))

    names = list(dict.fromkeys(design.terms))
    each = [variance(np.array([x == name for x in design.terms])) for name in names]
    total = variance(np.ones(len(design.names), bool)) + unexplained.sum(axis=1)
    return Quantities({"covariate": names}, (np.array(each) / total).T)


def _coefficients(draws: Draws, positions: Ints | slice = slice(None)) -> Floats:
    if not draws.data.covariates:
        raise InputError("this fit has no covariates. Name them with covariates= in load.")
    return draws.flat("coefficients", positions)
