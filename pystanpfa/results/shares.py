"""How much the factors vary over the tips, and what follows: shares and scaled loadings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.arrays import Floats, Ints
from ..base.streams import ResultStream
from ..likelihood.conditioning import cells_without_shared_noise
from ..likelihood.with_own_evolution import SampledConditional
from ..model.terms.own_evolution.term import own_variance
from ..storage.record import Record, TipFactors, end_to_end
from .conditionals import gaussians
from .estimates import joined, of_draws
from .trait_variances import branch_rate, mean_variance, noise_variance

SCALES = ("raw", "factor", "trait", "both")


@dataclass(frozen=True, eq=False)
class TipVariation:
    """How the factors vary over the tips, in each of the draws that have tip factors.

    Attributes:
        loadings: (draw, factor, trait).
        noise: (draw, trait): the residual variances.
        covariance: (draw, factor, factor): the factors' sample covariance over the tips.
        own: (draw, trait): the variance over the tips of own evolution; 0 where there is none.
        covariates: The same for the means, such as the effects of the taxon's own covariates.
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
        noise = noise_variance(record, tips.positions)
        own = np.zeros(noise.shape)
        if record.form.has_own_evolution:
            own = _own_variance(record, tips)
        explained = mean_variance(record, tips.positions)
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


def _own_variance(record: Record, tips: TipFactors) -> Floats:
    """That of one draw of the own evolution, given each draw of the tips' factors."""
    rng = record.rng(ResultStream.OWN_EVOLUTION)
    variances = []
    for gaussian, factors in zip(
        gaussians(record, tips.positions), end_to_end(tips.values), strict=True
    ):
        cells = cells_without_shared_noise(gaussian, factors, rng)
        own = SampledConditional(cells, gaussian, factors).own.draw(rng)
        variances.append(own[: len(factors)].var(axis=0, ddof=1))
    return np.array(variances)


def shares_table(record: Record, spread: TipVariation) -> pd.DataFrame:
    """Each factor's three shares of variance, and then how each trait's variance splits."""
    k = record.model.n_factors
    traits = record.data.trait_names
    shared = spread.shared_variance()
    total = spread.total_variance()
    of_factor = np.einsum("dkk->dk", spread.covariance) * (spread.loadings**2).sum(axis=2)
    rates = end_to_end(record.reported["scale"]) ** 2
    all_rates = rates.sum(axis=1, keepdims=True)
    of_traits = {"explained": shared / total}
    if record.form.has_own_evolution:
        loadings = record.flat("loadings")
        own_rate = own_variance(record)
        all_rates = all_rates + own_rate.sum(axis=1, keepdims=True)
        rate = (np.einsum("dkj,dkj->dj", loadings, loadings) + own_rate) * branch_rate(record)
        signal = rate / (rate + noise_variance(record))
        of_traits |= {"own": spread.own / total, "noise": spread.noise / total, "signal": signal}
    if record.form.has_mean:
        of_traits["covariates"] = spread.covariates / total
    draws = {
        "heritable": of_factor / (shared + spread.own).sum(axis=1, keepdims=True),
        "total": of_factor / total.sum(axis=1, keepdims=True),
        "rate": rates / all_rates,
        **of_traits,
    }
    rows = list(traits) * len(of_traits)
    labels = {
        "measure": [measure for measure, shares in draws.items() for _ in range(shares.shape[1])],
        "factor": pd.array([*range(1, k + 1)] * 3 + [None] * len(rows), dtype="Int64"),
        "trait": [None] * (3 * k) + rows,
    }
    return pd.DataFrame(labels | joined([of_draws(shares) for shares in draws.values()]))
