"""The move of the branches' rates. It sees the data as independent columns, in one of two ways."""

import math

import numpy as np

from ....base.arrays import Floats, Ints
from ....data.tree import Tree
from ....likelihood import complete, scalar_passes
from ....likelihood.draw import LOG_RATES
from ....moves.interwoven import regression
from ....moves.interwoven.collapsed import TableMove
from ....moves.interwoven.pools import has_pull
from ....moves.interwoven.workspace import Workspace
from ....moves.sweep import Latent, Stage
from ...distributions import CutHalfNormal
from . import kernels
from .clades import Motion
from .kernels import BRANCH, CLADE, SCALE, Rates
from .passes import Columns, Habits, Messages

# A factor is a column with so little noise that it no longer matters, nor rounding yet.
_NOISE_OF_FACTORS = 1e-7
# On a table with fewer cells, the rest of a sweep costs more than a round does.
_CELLS_FOR_ONE_ROUND = 6000
_MOST_ROUNDS = 4


class RatesMove(TableMove):
    """The rates and their two sds. The loadings and own sds are multiplied along with them."""

    stage = Stage.REGRESSIONS
    updates = ("rate_clade_sd", "rate_branch_sd", "watched_log_rate", "mean_rate")
    needs = (Latent.FACTORS, Latent.SHARED, Latent.TIP_SCORES)
    integrates_out = (Latent.OWN,)

    def __init__(self, chain: Workspace, clade_sd: CutHalfNormal, branch_sd: CutHalfNormal) -> None:
        self._chain = chain
        tree = chain.data.tree
        has_rate = 1.0 * (tree.branch_lengths > 0)
        log_rates = chain.further[LOG_RATES][: tree.n_nodes]
        log_rates *= has_rate
        chain.refresh()
        self._rates = Rates(
            log_rates=log_rates,
            spreads=np.zeros(3),
            has_rate=has_rate,
            scales=np.array([clade_sd.scale, branch_sd.scale], float),
            most=np.array([clade_sd.most, branch_sd.most], float),
            habits=Habits(has_rate * chain.data.n_traits / 20, np.zeros(tree.n_nodes)),
            mirror=np.array([math.log(chain.further["rate_branch_sd"]), 0.0]),
            log_steps=np.zeros(kernels.N_STEPS),
            motion=Motion(
                np.array(tree.parent),
                tree.branch_lengths / tree.height,
                *np.empty((2, tree.n_nodes)),
            ),
            tour=tour_of(tree),
        )
        self._messages: Messages | None = None
        self._n_rounds = int(
            np.clip(_CELLS_FOR_ONE_ROUND / chain.data.values.size, 1, _MOST_ROUNDS)
        )
        self._n_adapted = 0

    def run(self, adapt: bool) -> None:
        """Given the factors, each trait's own evolution is one column, and so is each factor."""
        chain = self._chain
        state = chain.state
        weights = chain.weights()
        size = len(state.loadings)
        left = regression.residuals(chain.cells, state) / state.noise_sd
        root = np.zeros((2, len(state.own_sd) + size))
        # With many traits, the intercepts would pin the rates of the branches at the root.
        frees_root = not has_pull(chain.edges)
        if frees_root:
            priors = chain.priors
            of_traits = root[:, : len(state.own_sd)]
            of_traits[0] = (priors.coefficient_mean[0] - state.intercept) / state.noise_sd
            of_traits[1] = 1 / (priors.coefficient_precision[0] * state.noise_sd**2)
        columns = Columns(
            regression.side_by_side(weights, np.ones((len(weights), size))),
            regression.side_by_side(left, state.factors / _NOISE_OF_FACTORS),
            np.append(regression.ratios(state), np.full(size, _NOISE_OF_FACTORS**-2)),
            root,
        )
        multiplier = self._move(columns, adapt)
        state.factors[:] /= multiplier
        if frees_root:
            self._draw_intercepts(columns._replace(ratios=multiplier**2 * columns.ratios))

    def _draw_intercepts(self, columns: Columns) -> None:
        chain = self._chain
        state = chain.state
        count = len(state.own_sd)
        q, h = scalar_passes.log_terms(chain.edges, *columns[:3])[2:, :count]
        mean, variance = columns.root[:, :count]
        precision = q + 1 / variance
        change = h + mean / variance + np.sqrt(precision) * chain.rng.standard_normal(count)
        state.intercept[:] += change / precision * state.noise_sd
        chain.update_means()

    def run_on(self, centered: Floats, adapt: bool) -> None:
        """One rotation makes the traits independent, with all latent values integrated out."""
        chain = self._chain
        state = chain.state
        ratios, basis, _ = complete.diagonalized_with_shared_noise(
            state.loadings, state.own_sd, chain.noise_loadings, state.noise_sd
        )
        everywhere = np.ones((1, len(ratios)))
        at_zero = np.zeros((2, len(ratios)))
        self._move(Columns(everywhere, centered @ basis, ratios, at_zero), adapt)

    def _move(self, columns: Columns, adapt: bool) -> float:
        """Returns what the loadings and own sds were multiplied by."""
        chain = self._chain
        state = chain.state
        spreads = self._rates.spreads
        spreads[CLADE] = chain.further["rate_clade_sd"]
        spreads[BRANCH] = chain.further["rate_branch_sd"]
        spreads[SCALE] = 0.0
        if self._messages is None:
            self._messages = Messages.empty(len(chain.edges.parent), len(columns.ratios))
        of_scale = chain.loadings.scale_prior(state.loadings)
        of_scale = of_scale.with_half_t(state.own_sd, chain.priors.own_scale, chain.priors.degrees)
        for _ in range(self._n_rounds):
            self._n_adapted += adapt
            adaptation = adapt / math.sqrt(self._n_adapted + 4)
            kernels.move_rates(
                self._rates, chain.edges, columns, self._messages, of_scale, adaptation, chain.rng
            )
        chain.further["rate_clade_sd"][...] = spreads[CLADE]
        chain.further["rate_branch_sd"][...] = spreads[BRANCH]
        multiplier = math.exp(spreads[SCALE] / 2)
        state.loadings[:] *= multiplier
        state.own_sd[:] *= multiplier
        chain.refresh()
        return multiplier


def tour_of(tree: Tree) -> Ints:
    """The walk around the tree: a node where its branch is entered, and ~node where it is left."""
    steps = []
    waiting = list(tree.children[-1])
    while waiting:
        steps.append(waiting.pop())
        if steps[-1] >= 0:
            waiting += [~steps[-1], *tree.children[steps[-1]]]
    return np.array(steps)
