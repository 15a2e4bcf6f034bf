"""What the covariates do: to each trait, to each factor, and to the variance."""

import numpy as np
import pandas as pd

from ..base.arrays import Floats
from ..errors import InputError
from ..storage.record import Record, end_to_end
from .estimates import of_draws
from .individuals import within_variance
from .latent import names_at
from .shares import TipVariation


def coefficients_table(record: Record) -> pd.DataFrame:
    """Each effect in its trait's units after any log, per unit of the covariate."""
    data, design = record.data, record.data.design
    units = np.array([trait.scale for trait in data.traits]) / design.scales[:, None]
    draws = _draws(record) * units
    covariate, trait = np.nonzero(np.asarray(record.model.parameters(data)["coefficients"].free))
    labels = {
        "covariate": names_at(design.names, covariate),
        "trait": names_at(data.trait_names, trait),
    }
    return pd.DataFrame(labels | of_draws(draws[:, covariate, trait], signs=True))


def factor_effects_table(record: Record) -> pd.DataFrame:
    """The part of each covariate's effects that lies along the loadings.

    In each draw they are regressed on the loadings, weighing each trait by the inverse of the
    variance that the factors leave.
    """
    coefficients, design = _draws(record), record.data.design
    loadings = end_to_end(record.reported["loadings"])
    weighted = loadings / (record.flat("own_sd") ** 2 + 1 / record.flat("precision"))[:, None]
    inverse = np.linalg.pinv(weighted @ loadings.swapaxes(1, 2), hermitian=True)
    effects = coefficients @ weighted.swapaxes(1, 2) @ inverse / design.scales[:, None]
    covariate, factor = np.indices(effects.shape[1:]).reshape(2, -1)
    labels = {"covariate": names_at(design.names, covariate), "factor": factor + 1}
    return pd.DataFrame(labels | of_draws(effects, signs=True))


def covariate_shares_table(record: Record, spread: TipVariation) -> pd.DataFrame:
    """Each covariate's share of the variance of all traits together, over the rows."""
    coefficients, design = _draws(record, spread.positions), record.data.design
    covariance = np.atleast_2d(np.cov(design.values, rowvar=False))

    def variance(columns: np.ndarray) -> Floats:
        effects = coefficients[:, columns]
        return (effects * (covariance[np.ix_(columns, columns)] @ effects)).sum(axis=(1, 2))

    terms = list(dict.fromkeys(design.terms))
    of_terms = [variance(np.array([x == term for x in design.terms])) for term in terms]
    total = variance(np.ones(len(design.names), bool)) + spread.unexplained().sum(axis=1)
    if record.data.individuals:
        total += within_variance(record, spread.positions).sum(axis=1)
    return pd.DataFrame({"covariate": terms} | of_draws((np.array(of_terms) / total).T))


def _draws(record: Record, positions: np.ndarray | slice = slice(None)) -> Floats:
    if not record.data.covariates:
        raise InputError("this fit has no covariates. Name them with covariates= in load.")
    return record.flat("coefficients", positions)
