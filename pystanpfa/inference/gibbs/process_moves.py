"""Metropolis moves on the process's parameter and on the tree, with the factors integrated out."""

import math

import numpy as np

from ...arrays import Floats
from ...data import Data
from ...likelihood.branches import Branches, branches
from ...likelihood.conditional import Conditional, Observations
from ...likelihood.contrasts import contrast_weights
from ...model import Model
from ..draws import Mode
from .state import Evolution

# How far the loadings follow a change in the contrasts' variance: fully suits factors that the
# data pin down, less suits those that noise hides.
_FOLLOWING = (1.0, 0.4)
_TREE_PROPOSALS = 4
_ACCEPTANCE = 0.44


class Evolving:
    """A chain's tree and process. It keeps its first tree for `held_moves` warm-up moves."""

    def __init__(
        self, data: Data, model: Model, mode: Mode, seen: Observations, rng: np.random.Generator
    ) -> None:
        self._trees, self._model, self._seen, self._rng = data.trees, model, seen, rng
        self.moves = bool(model.process.parameter) or len(data.trees) > 1
        self.tree, self._position = mode.tree, 0.0
        if model.process.parameter:
            self._position = model.process.unconstrained(mode.process_value)
            self._position += rng.normal(0, 4 / math.sqrt(data.n_taxa))
        self._log_steps = [math.log(8 / math.sqrt(data.n_taxa))] * len(_FOLLOWING)
        self._n_adapted = self.held_moves = 0
        self._tree_weights = np.full(len(data.trees), 1 / len(data.trees))
        self._branches = self._on(self.tree, self._position)
        self.evolution = self._evolution(self._branches)

    @property
    def value(self) -> float:
        return self._model.process.constrained(self._position)

    def factor_variance(self, loadings: Floats, precision: Floats) -> Floats:
        """Each factor's expected variance over the tips."""
        moments = Conditional(self._seen, self._branches, loadings, precision).moments()
        mean, covariance = (moment[: len(self._seen.values)] for moment in moments)
        return mean.var(axis=0) + np.minimum(np.diag(covariance.mean(axis=0)), 1.0)

    def move(
        self, loadings: Floats, precision: Floats, power: float, squares: float, *, adapt: bool
    ) -> None:
        """Move, and scale `loadings` in place. `power` and `squares` give that scale's prior."""
        self._n_adapted += adapt
        current = self._log_likelihood(self._branches, loadings, precision)
        if len(self._trees) > 1 and not (adapt and self._n_adapted <= self.held_moves):
            if adapt and self._n_adapted % 20 == 0:
                self._learn_tree_weights(loadings, precision)
            current = self._move_tree(current, loadings, precision)
        process = self._model.process
        for kind, following in enumerate(_FOLLOWING if process.parameter else ()):
            position = self._position + self._rng.normal(0, math.exp(self._log_steps[kind]))
            on_tree = self._on(self.tree, position)
            evolution = self._evolution(on_tree)
            log_scale = following * (self.evolution.mean_log_variance - evolution.mean_log_variance)
            scale = math.exp(log_scale / 2)
            tried = self._log_likelihood(on_tree, scale * loadings, precision)
            gain = tried - current + (power * log_scale - squares * (scale**2 - 1)) / 2
            gain += process.log_prior(position)
            gain -= process.log_prior(self._position)
            accepted = gain > -self._rng.standard_exponential()
            if accepted:
                self._position, self._branches, self.evolution = position, on_tree, evolution
                current, squares = tried, squares * scale**2
                loadings *= scale
            if adapt:
                self._log_steps[kind] += (accepted - _ACCEPTANCE) / math.sqrt(self._n_adapted)

    def _move_tree(self, current: float, loadings: Floats, precision: Floats) -> float:
        weights, before = self._tree_weights, self.tree
        for tree in self._rng.choice(len(weights), _TREE_PROPOSALS, p=weights).tolist():
            if tree != self.tree:
                on_tree = self._on(tree, self._position)
                tried = self._log_likelihood(on_tree, loadings, precision)
                gain = tried - current + math.log(weights[self.tree] / weights[tree])
                if gain > -self._rng.standard_exponential():
                    self.tree, self._branches, current = tree, on_tree, tried
        if self.tree != before:
            self.evolution = self._evolution(self._branches)
        return current

    def _learn_tree_weights(self, loadings: Floats, precision: Floats) -> None:
        """Propose the likely trees more often; the weight may fall on a few among thousands."""
        scores = np.array(
            [
                self._log_likelihood(self._on(tree, self._position), loadings, precision)
                for tree in range(len(self._trees))
            ]
        )
        likely = np.exp((scores - scores.max()) / 2)
        target = 0.8 * likely / likely.sum() + 0.2 / len(likely)
        self._tree_weights += 0.3 * (target - self._tree_weights)

    def _on(self, tree: int, position: float) -> Branches:
        value = self._model.process.constrained(position)
        return branches(self._trees[tree], self._model, value)

    def _evolution(self, on_tree: Branches) -> Evolution:
        arrays = on_tree.parent, on_tree.variance, on_tree.pull
        return Evolution(*arrays, *contrast_weights(*arrays, len(self._seen.values)))

    def _log_likelihood(self, on_tree: Branches, loadings: Floats, precision: Floats) -> float:
        return Conditional(self._seen, on_tree, loadings, precision).log_likelihood
