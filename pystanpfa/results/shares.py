"""How much the factors vary over the tips, and what follows: shares and scaled loadings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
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
    """

    loadings: Floats
    noise: Floats
    covariance: Floats

    @classmethod
    def over_tips(cls, record: Record, tips: TipFactors) -> TipVariation:
        covariance = [np.atleast_2d(np.cov(f, rowvar=False)) for f in end_to_end(tips.values)]
        return cls(
            record.flat("loadings", tips.positions),
            1 / record.flat("precision", tips.positions),
            np.array(covariance),
        )

    def heritable_variance(self) -> Floats:
        """(draw, trait): the variance over the tips of the factors times the loadings."""
        return np.einsum("dkj,dkj->dj", self.covariance @ self.loadings, self.loadings)

    def scaled_loadings(self, scale: str) -> Floats:
        """The loadings times each factor's sd, over each trait's total sd, or both."""
        loadings = self.loadings
        if scale in ("factor", "both"):
            loadings = loadings * np.sqrt(np.einsum("dkk->dk", self.covariance))[:, :, None]
        if scale in ("trait", "both"):
            loadings = loadings / np.sqrt(self.heritable_variance() + self.noise)[:, None, :]
        return loadings


def shares_table(record: Record, spread: TipVariation) -> pd.DataFrame:
    """Each factor's three shares of variance, and the share of each trait that they explain."""
    k, traits = record.model.n_factors, record.data.trait_names
    heritable = spread.heritable_variance()
    own = np.einsum("dkk->dk", spread.covariance) * (spread.loadings**2).sum(axis=2)
    all_loadings = record.flat("loadings")
    rate = np.einsum("dkj,dkj->dk", all_loadings, all_loadings)
    draws = {
        "heritable": own / heritable.sum(axis=1, keepdims=True),
        "total": own / (heritable + spread.noise).sum(axis=1, keepdims=True),
        "rate": rate / rate.sum(axis=1, keepdims=True),
        "explained": heritable / (heritable + spread.noise),
    }
    labels = {
        "measure": [measure for measure, shares in draws.items() for _ in range(shares.shape[1])],
        "factor": pd.array([*range(1, k + 1)] * 3 + [None] * len(traits), dtype="Int64"),
        "trait": [None] * (3 * k) + list(traits),
    }
    return pd.DataFrame(labels | joined([of_draws(shares) for shares in draws.values()]))
