"""How much the factors vary over the tips, and what follows: shares and scaled loadings."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..base.streams import ResultStream
from ..likelihood.mixed import SampledConditional
from ..model.likelihood import Likelihood
from ..storage.record import Record, TipFactors, end_to_end
from .estimates import joined, of_draws

SCALES = ("raw", "factor", "trait", "both")


@dataclass(frozen=True, eq=False)
class TipVariation:
    """How the factors vary over the tips, in each of the draws that have tip factors.

    Attributes:
        loadings: (draw, factor, trait).
        noise: (draw, trait): the residual variances.
        covariance: (draw, factor, factor): the factors' sample covariance over the tips.
        own: (draw, trait): the variance over the tips of own evolution; 0 under the paper's model.
        covariates: The same for the effects of the covariates that belong to the taxon.
        positions: Those draws' positions in each chain.
    """

    loadings: Floats
    noise: Floats
    covariance: Floats
    own: Floats
    covariates: Floats
    positions: Ints

    @classmethod
    def over_tips(cls, record: Record, tips: TipFactors) -> TipVariation:
        factors = end_to_end(tips.values)
        if record.rotation:
            factors = factors @ end_to_end(record.rotation.of_factors(tips.positions))
        centered = (each - each.mean(axis=0) for each in factors)
        covariance = np.array([each.T @ each / (len(each) - 1) for each in centered])
        noise = 1 / record.flat("precision", tips.positions)
        own = _own_variance(record, tips) if record.model.mixed else 0 * noise
        explained = (
            _covariate_variance(record, tips.positions) if record.data.covariates else 0 * noise
        )
        loadings = end_to_end(record.reported["loadings"][:, tips.positions])
        return cls(loadings, noise, covariance, own, explained, tips.positions)

    def shared_variance(self) -> Floats:
        """(draw, trait): the variance over the tips of the factors times the loadings."""
        return np.einsum("dkj,dkj->dj", self.covariance @ self.loadings, self.loadings)

    def unexplained(self) -> Floats:
        """(draw, trait): the variance over the tips that the covariates leave."""
        return self.shared_variance() + self.own + self.noise

    def total_variance(self) -> Floats:
        """(draw, trait): the sum of the parts, which leaves out their chance covariances."""
        return self.unexplained() + self.covariates

    def scaled_loadings(self, scale: str) -> Floats:
        """The loadings times each factor's sd, over each trait's total sd, or both."""
        loadings = self.loadings
        if scale in ("factor", "both"):
            loadings = loadings * np.sqrt(np.einsum("dkk->dk", self.covariance))[:, :, None]
        if scale in ("trait", "both"):
            loadings = loadings / np.sqrt(self.total_variance())[:, None, :]
        return loadings


def _covariate_variance(record: Record, positions: Ints) -> Floats:
    design, effects = record.data.design, record.flat("coefficients", positions)
    covariance = np.atleast_2d(np.cov(design.of_taxa * ~design.varies, rowvar=False))
    return (effects * (covariance @ effects)).sum(axis=1)


def _own_variance(record: Record, tips: TipFactors) -> Floats:
    """That of one draw of the own evolution, given each draw of the tips' factors."""
    likelihood, rng = Likelihood(record.data, record.model), record.rng(ResultStream.OWN_EVOLUTION)
    variances = []
    for draw, factors in zip(
        record.draws.each(tips.positions), end_to_end(tips.values), strict=True
    ):
        given = SampledConditional(
            likelihood.cells(draw), likelihood.branches(draw), replace(draw, factors=factors)
        )
        variances.append(given.own.draw(rng)[: len(factors)].var(axis=0, ddof=1))
    return np.array(variances)


def shares_table(record: Record, spread: TipVariation) -> pd.DataFrame:
    """Each factor's three shares of variance, and then how each trait's variance splits."""
    k, traits = record.model.n_factors, record.data.trait_names
    shared, total = spread.shared_variance(), spread.total_variance()
    of_factor = np.einsum("dkk->dk", spread.covariance) * (spread.loadings**2).sum(axis=2)
    of_rows = end_to_end(record.reported["scale"]) ** 2
    all_rates = of_rows.sum(axis=1, keepdims=True)
    of_traits = {"explained": shared / total}
    if record.model.mixed:
        loadings, own_rate = record.flat("loadings"), record.flat("own_sd") ** 2
        all_rates = all_rates + own_rate.sum(axis=1, keepdims=True)
        rate = np.einsum("dkj,dkj->dj", loadings, loadings) + own_rate
        signal = rate / (rate + 1 / record.flat("precision"))
        of_traits |= {"own": spread.own / total, "noise": spread.noise / total, "signal": signal}
    if record.data.covariates:
        of_traits["covariates"] = spread.covariates / total
    draws = {
        "heritable": of_factor / (shared + spread.own).sum(axis=1, keepdims=True),
        "total": of_factor / total.sum(axis=1, keepdims=True),
        "rate": of_rows / all_rates,
        **of_traits,
    }
    rows = list(traits) * len(of_traits)
    labels = {
        "measure": [measure for measure, shares in draws.items() for _ in range(shares.shape[1])],
        "factor": pd.array([*range(1, k + 1)] * 3 + [None] * len(rows), dtype="Int64"),
        "trait": [None] * (3 * k) + rows,
    }
    return pd.DataFrame(labels | joined([of_draws(shares) for shares in draws.values()]))
