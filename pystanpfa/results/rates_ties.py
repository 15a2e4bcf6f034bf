"""Equal values in sister taxa, which the model can only take for a rate near 0."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats
from ..data import Data
from ..storage.record import Record
from .rates_draws import rate_draws
from .rates_search import ERROR_RATE

SDS = ("rate_clade_sd", "rate_branch_sd")
# An sd is at its limit if most of its draws are above this share of it.
_NEAR_THE_CUT = 0.95
_FEWEST_TIES = 3
# Fewer ties than this share cannot be what takes an sd to its limit.
_MANY_TIES = 0.05
_MOST_RATE_OF_TIED = 0.5


@dataclass(frozen=True)
class Ties:
    """How often sister tips are equal in a continuous trait, and what that does to the rates.

    Attributes:
        share: Of all the comparisons between sisters, those that are ties.
        traits: Those that have ties, the most first.
        rate: The typical rate of the tips that tie in most traits, over that of other sisters.
            It is None unless it is clearly low.
        at_cut: The sds that are at their limit.
    """

    n_tied: int
    share: float
    traits: list[str]
    rate: float | None
    at_cut: list[str]

    @property
    def drive_rates(self) -> bool:
        is_pushed = bool(self.at_cut) and self.share >= _MANY_TIES
        return self.n_tied >= _FEWEST_TIES and (self.rate is not None or is_pushed)


def sds_at_cut(record: Record) -> list[str]:
    assert record.model.mixed
    near = _NEAR_THE_CUT * record.model.mixed.most_rate_sd
    return [name for name in SDS if np.median(record.flat(name)) > near]


def ties_of(record: Record) -> Ties:
    data = record.data
    pairs = _sisters(data)
    first, second = data.measured[pairs.T]
    compared = ~np.isnan(first + second) & ~data.discrete
    tied = compared & (first == second)
    by_trait = tied.sum(axis=0)
    most_first = np.argsort(-by_trait, kind="stable")[: np.count_nonzero(by_trait)]
    n_compared = compared.sum(axis=1)
    mostly = (2 * tied.sum(axis=1) >= n_compared) & (n_compared > 0)
    return Ties(
        n_tied=int(tied.sum()),
        share=float(tied.sum() / max(compared.sum(), 1)),
        traits=[data.trait_names[j] for j in most_first],
        rate=_low_rate(record, pairs[mostly], pairs[~mostly & (n_compared > 0)]),
        at_cut=sds_at_cut(record),
    )


def _sisters(data: Data) -> np.ndarray:
    """(pair, 2). In a polytomy each tip meets only the next, so that its size does not matter."""
    parent = data.tree.parent[: data.n_taxa]
    tips = np.argsort(parent, kind="stable")
    pairs = np.column_stack([tips[:-1], tips[1:]])
    return pairs[parent[pairs[:, 0]] == parent[pairs[:, 1]]]


def _low_rate(record: Record, tied: np.ndarray, others: np.ndarray) -> float | None:
    log_rates = rate_draws(record).of_branches()
    has_rate = ~np.isnan(log_rates.sum(axis=1))
    sides: list[Floats] = []
    for pairs in (tied, np.setdiff1d(others, tied)):
        tips = np.unique(pairs)
        if not has_rate[tips].any():
            return None
        sides.append(log_rates[tips[has_rate[tips]]].mean(axis=0))
    ratios = np.exp(sides[0] - sides[1])
    is_low = np.quantile(ratios, 1 - ERROR_RATE) < _MOST_RATE_OF_TIED
    return float(np.median(ratios)) if is_low else None
