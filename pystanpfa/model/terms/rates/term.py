"""Each branch has a rate, which multiplies all the variance that evolution adds along it.

    log rate = clade's part + branch's part

The clade's part is a Brownian motion on the tree, and the branch's is independent and normal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ....base.arrays import Floats
from ....data import Data
from ....likelihood.draw import LOG_RATES
from ...distributions import CutHalfNormal
from ...parameters import Parameter
from ...survey import Survey
from ...term import Draw, Term, Values
from .branches import length_shares, n_watched, watched_weights

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian
    from ....moves.interwoven.workspace import Workspace
    from ....moves.sweep import Move

_FIRST_SD = 0.3


@dataclass(frozen=True, eq=False)
class BranchRates(Term):
    """The priors are those of the two parts' sds, the clade's over the height of the tree."""

    name = "rates that vary"
    kept_latent = (LOG_RATES,)

    clade_sd: CutHalfNormal
    branch_sd: CutHalfNormal

    def parameters(self, data: Data) -> list[Parameter]:
        watched = {"watched": range(1, n_watched(data.tree) + 1)}
        return [
            Parameter("rate_clade_sd", {}, "the spread of clades' rates", prior=self.clade_sd),
            Parameter("rate_branch_sd", {}, "the spread of branches' rates", prior=self.branch_sd),
            Parameter("watched_log_rate", watched, "the rate of sampled clade {watched}"),
            Parameter("mean_rate", {}, "the mean rate", is_watched=False, is_judged=False),
        ]

    def draw_prior(self, data: Data, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        values = super().draw_prior(data, count, rng)
        tree = data.tree
        steps = rng.standard_normal((tree.n_nodes, count))
        steps *= np.sqrt(tree.branch_lengths / tree.height)[:, None]
        for node in range(tree.n_nodes - 2, -1, -1):
            steps[node] += steps[tree.parent[node]]
        jumps = rng.standard_normal(steps.shape)
        log_rates = values["rate_clade_sd"] * steps + values["rate_branch_sd"] * jumps
        return values | {LOG_RATES: log_rates.T}

    def start(self, data: Data, survey: Survey) -> dict[str, Floats]:
        return {
            "rate_clade_sd": np.array(min(_FIRST_SD, self.clade_sd.median())),
            "rate_branch_sd": np.array(min(_FIRST_SD, self.branch_sd.median())),
            "watched_log_rate": np.zeros(n_watched(data.tree)),
            "mean_rate": np.array(1.0),
            LOG_RATES: np.zeros(max(tree.n_nodes for tree in data.trees)),
        }

    def contribute(self, gaussian: Gaussian, draw: Draw) -> None:
        # Trees with fewer nodes than others in their sample are padded.
        gaussian.multiply_branches(np.exp(draw[LOG_RATES][: len(gaussian.branches.parent)]))

    def moves(self, chain: Workspace) -> list[Move]:
        from .moves import RatesMove

        return [RatesMove(chain, self.clade_sd, self.branch_sd)]

    def to_reported(self, data: Data, values: Values) -> dict[str, Any]:
        """The data fix only the rates times the covariance, so the mean rate is made 1."""
        tree = data.tree
        log_rates = values[LOG_RATES]
        mean = np.exp(log_rates) @ length_shares(tree)
        has_rate = tree.branch_lengths > 0
        return _with_rate_multiplied(values, mean) | {
            LOG_RATES: np.where(has_rate, log_rates - np.log(mean)[..., None], 0.0),
            "watched_log_rate": log_rates @ watched_weights(tree).T,
            "mean_rate": mean,
        }

    def to_sampled(self, data: Data, values: Values) -> dict[str, Any]:
        mean = np.asarray(values["mean_rate"])
        changed = _with_rate_multiplied(values, 1 / mean) | {"mean_rate": np.ones(mean.shape)}
        if LOG_RATES in values:
            changed[LOG_RATES] = values[LOG_RATES] + np.log(mean)[..., None]
        return changed

    def describe(self, data: Data) -> str:
        return (
            "Each branch had its own rate, which multiplied the variance of all evolution along "
            "it. The log rate was the sum of a Brownian motion on the tree, for clades that are "
            "fast or slow, and an independent normal part, for jumps on single branches. The "
            f"standard deviation of the first had {self.clade_sd.describe()}, and that of the "
            f"second {self.branch_sd.describe()}. Rates are reported relative to their mean over "
            "the tree, weighted by branch length, and all other estimates describe a branch with "
            "that mean rate."
        )


def _with_rate_multiplied(values: Values, by: Floats) -> dict[str, Any]:
    """What changes if the covariance of evolution is multiplied, and the taxa's values are not."""
    root = np.sqrt(by)[..., None]
    multipliers = {
        "loadings": root[..., None],
        "scale": root,
        "own_sd": root,
        "factors": 1 / root[..., None],
    }
    return {name: values[name] * x for name, x in multipliers.items() if name in values}
