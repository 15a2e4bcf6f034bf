"""How much the factors vary over the tips, and what follows: shares and scaled loadings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.arrays import Bools, Floats, Ints
from ..base.streams import ResultStream
from ..likelihood.conditioning import cells_without_shared_noise
from ..likelihood.with_own_evolution import SampledConditional
from ..model.terms.own_evolution.term import own_variance
from ..storage.record import Record, TipFactors, end_to_end
from .conditionals import gaussians
from .estimates import PROB, joined, of_draws
from .trait_variances import mean_variance, noise_variance, signal

SCALES = ("raw", "factor", "trait", "both")


@dataclass(frozen=True, eq=False)
class TipVariation:
    """How the factors vary over the tips, in each of the draws that have tip factors.

    Attributes:
        loadings: (draw, factor, trait).
        noise: (draw, trait): the residual variances.
        covariance: (draw, factor, factor): the factors' sample covariance over the tips.
        is_shown: For each factor, whether it counts as explaining the traits.
        own: (draw, trait): the variance over the tips of own evolution together with the other
            factors; 0 where there is none.
        covariates: The same for the means, such as the effects of the taxon's own covariates.
        positions: Those draws' positions in each chain.
    """

    loadings: Floats
    noise: Floats
    covariance: Floats
    is_shown: Bools
    own: Floats
    covariates: Floats
    positions: Ints

    @classmethod
    def over_tips(cls, record: Record, tips: TipFactors, shown: Sequence[int]) -> TipVariation:
        is_shown = np.isin(np.arange(1, record.model.n_factors + 1), shown)
        factors = end_to_end(tips.values)
        if record.rotation:
            factors = factors @ end_to_end(record.rotation.of_factors(tips.positions))
        centered = (each - each.mean(axis=0) for each in factors)
        covariance = np.array([each.T @ each / (len(each) - 1) for each in centered])
        noise = noise_variance(record, tips.positions)
        loadings = end_to_end(record.reported["loadings"][:, tips.positions])
        own = np.zeros(noise.shape)
        if record.form.has_own_evolution:
            pairs = zip(factors, loadings, strict=True)
            surplus = (each[:, ~is_shown] @ on_traits[~is_shown] for each, on_traits in pairs)
            own = _own_variance(record, tips, surplus)
        explained = mean_variance(record, tips.positions)
        return cls(loadings, noise, covariance, is_shown, own, explained, tips.positions)

    def shared_variance(self, *, of_surplus: bool = False) -> Floats:
        """(draw, trait): the variance over the tips of the shown factors times their loadings."""
        loadings = self.loadings * (self.is_shown != of_surplus)[:, None]
        return np.einsum("dkj,dkj->dj", self.covariance @ loadings, loadings)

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


def _own_variance(record: Record, tips: TipFactors, surplus: Iterable[Floats]) -> Floats:
    """That of `surplus` plus a draw of the own evolution, given each draw of the tips' factors."""
    rng = record.rng(ResultStream.OWN_EVOLUTION)
    variances = []
    for gaussian, factors, added in zip(
        gaussians(record, tips.positions), end_to_end(tips.values), surplus, strict=True
    ):
        cells = cells_without_shared_noise(gaussian, factors, rng)
        own = SampledConditional(cells, gaussian, factors).own.draw(rng)
        variances.append((own[: len(factors)] + added).var(axis=0, ddof=1))
    return np.array(variances)


def shares_table(record: Record, spread: TipVariation, prob: float = PROB) -> pd.DataFrame:
    """Each shown factor's three shares of variance, and then how each trait's variance splits.

    Where the number of factors is learned, a last row has the share of all the other factors.
    """
    shared = spread.shared_variance()
    total = spread.total_variance()
    of_factor = np.einsum("dkk->dk", spread.covariance) * (spread.loadings**2).sum(axis=2)
    rates = end_to_end(record.reported["scale"]) ** 2
    all_rates = rates.sum(axis=1, keepdims=True)
    of_traits = {"explained": shared / total}
    if record.form.has_own_evolution:
        all_rates = all_rates + own_variance(record).sum(axis=1, keepdims=True)
        of_traits["own"] = spread.own / total
        of_traits["noise"] = spread.noise / total
        of_traits["signal"] = signal(record)
    if record.form.has_mean:
        of_traits["covariates"] = spread.covariates / total
    of_all = total.sum(axis=1, keepdims=True)
    of_factors = {
        "heritable": of_factor / (shared + spread.own).sum(axis=1, keepdims=True),
        "total": of_factor / of_all,
        "rate": rates / all_rates,
    }
    draws = {name: shares[:, spread.is_shown] for name, shares in of_factors.items()} | of_traits
    factors = (np.flatnonzero(spread.is_shown) + 1).tolist() * len(of_factors)
    traits: list[str | None] = [*record.data.trait_names] * len(of_traits)
    if record.model.learns_factors:
        surplus = spread.shared_variance(of_surplus=True)
        draws["surplus"] = surplus.sum(axis=1, keepdims=True) / of_all
        traits.append(None)
    labels = {
        "measure": [measure for measure, shares in draws.items() for _ in range(shares.shape[1])],
        "factor": pd.array(factors + [None] * len(traits), dtype="Int64"),
        "trait": [None] * len(factors) + traits,
    }
    return pd.DataFrame(labels | joined([of_draws(x, prob=prob) for x in draws.values()]))
