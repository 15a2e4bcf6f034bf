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
from ...stan_parts import StanParts
from ...survey import Survey
from ...term import Draw, Term, Values
from .branches import length_shares, n_watched, watched_weights

if TYPE_CHECKING:
    from ....likelihood.gaussian import Gaussian
    from ....moves.interwoven.workspace import Workspace
    from ....moves.sweep import Move

_FIRST_SD = 0.3
# The parameters that `to_reported` computes, so that no Stan program needs to write them.
FROM_LOG_RATES = ("watched_log_rate", "mean_rate")
# A start at either bound of an sd would be at infinity for Stan. These are shares of the upper.
_INSIDE_BOUNDS = (0.02, 0.98)
_STAN_PARTS = StanParts(
    title="// Rates vary: the variance that a branch adds is multiplied by exp(log_rates).",
    functions="#include pfa/rates.stan",
    data="#include pfa/blocks/rates_data.stan",
    parameters="real<lower=0, upper=most_rate_sd> rate_clade_sd;\n"
    "real<lower=0, upper=most_rate_sd> rate_branch_sd;\n"
    "vector[n_rates] clade_steps;  // as multiples of their sds, as are the jumps\n"
    "vector[n_rates] branch_jumps;",
    transformed="// Fast or slow clades, plus jumps. A fit divides the rates by their mean.\n"
    "vector[n_rates] log_rates\n"
    "  = has_rate .* (rate_clade_sd * pfa_motion(clade_steps, rate_length, rate_parent)\n"
    "                 + rate_branch_sd * branch_jumps);",
    local="branch_multiplier = branch_multiplier .* exp(log_rates[tree_node]);",
    model="rate_clade_sd ~ normal(0, clade_rate_scale);\n"
    "rate_branch_sd ~ normal(0, branch_rate_scale);\n"
    "clade_steps ~ std_normal();\n"
    "branch_jumps ~ std_normal();",
)


@dataclass(frozen=True, eq=False)
class BranchRates(Term):
    """The priors are those of the two parts' sds, the clade's over the height of the tree."""

    name = "rates that vary"
    kept_latent = (LOG_RATES,)
    stan_helpers = ("clade_steps", "branch_jumps")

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

    def stan_parts(self, data: Data) -> StanParts:
        return _STAN_PARTS

    def stan_data(self, data: Data) -> dict[str, Any]:
        tree = data.tree
        # Stan's trees join the branches through such a node. Fits and exports have done so too.
        assert 1 not in map(len, tree.children)
        return {
            "n_rates": tree.n_nodes,
            "rate_parent": tree.parent + 1,
            "rate_length": tree.branch_lengths / tree.height,
            "has_rate": (tree.branch_lengths > 0).astype(np.int64),
            "clade_rate_scale": self.clade_sd.scale,
            "branch_rate_scale": self.branch_sd.scale,
            "most_rate_sd": self.clade_sd.most,
        }

    def stan_start(self, data: Data, values: Values) -> dict[str, Any]:
        """A chain keeps only the sum of the two parts, so they are drawn given that."""
        if LOG_RATES not in values:
            return {}
        from . import clades

        tree = data.tree
        bounds = self.clade_sd.most * np.array(_INSIDE_BOUNDS)
        clade_sd = float(np.clip(values["rate_clade_sd"], *bounds))
        branch_sd = float(np.clip(values["rate_branch_sd"], *bounds))
        has_rate = tree.branch_lengths > 0
        lengths = tree.branch_lengths / tree.height
        log_rates = np.array(values[LOG_RATES][: tree.n_nodes])
        motion = clades.Motion(np.array(tree.parent), lengths, *np.empty((2, tree.n_nodes)))
        clades.log_density(motion, clade_sd, log_rates, has_rate.astype(np.float64), branch_sd**-2)
        of_clades = clades.draw(motion, clade_sd, np.random.default_rng(0))
        step_sd = clade_sd * np.sqrt(np.where(has_rate, lengths, 1.0))
        return {
            "rate_clade_sd": np.array(clade_sd),
            "rate_branch_sd": np.array(branch_sd),
            "clade_steps": has_rate * (of_clades - of_clades[tree.parent]) / step_sd,
            "branch_jumps": has_rate * (log_rates - of_clades) / branch_sd,
        }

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
