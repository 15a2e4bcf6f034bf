"""Metropolis moves on the process's parameter and on the tree, with the factors integrated out."""

import math

import numpy as np

from ...arrays import Floats
from ...data import Data
from ...likelihood.conditional import Conditional, Observations
from ...likelihood.contrasts import contrast_weights
from ...likelihood.inputs import Likelihood
from ...model import Draw, Model
from ..draws import Mode
from .state import Evolution

# A move of the process also rescales the loadings, by these powers of the change in the contrasts'
# variance. The first suits factors that the data pin down, and the second those that noise hides.
_FOLLOWING = (1.0, 0.4)
_TREE_PROPOSALS = 4
_ACCEPTANCE = 0.44


class ProcessMoves:
    """A chain's tree and process. It keeps its first tree for `held_moves` warm-up moves."""

    def __init__(
        self, data: Data, model: Model, mode: Mode, seen: Observations, rng: np.random.Generator
    ) -> None:
        self._trees, self._model, self._seen, self._rng = data.trees, model, seen, rng
        self._likelihood = Likelihood(data, model, seen)
        self.moves = bool(model.process.parameter) or len(data.trees) > 1
        self.tree, self._position = mode.tree, 0.0
        if model.process.parameter:
            self._position = model.process.unconstrained(mode.process_value)
            self._position += rng.normal(0, 4 / math.sqrt(data.n_taxa))
        self._log_steps = [math.log(8 / math.sqrt(data.n_taxa))] * len(_FOLLOWING)
        self._n_adapted = self.held_moves = 0
        self._tree_weights = np.full(len(data.trees), 1 / len(data.trees))
        self.evolution = self._evolution(self._position)

    @property
    def values(self) -> dict[str, float]:
        """The present tree and process's parameter, by name."""
        return self._values(self.tree, self._position)

    def factor_variance(self, loadings: Floats, precision: Floats) -> Floats:
        """Each factor's expected variance over the tips."""
        moments = self._at(loadings, precision, self.tree, self._position).moments()
        mean, covariance = (moment[: len(self._seen.values)] for moment in moments)
        return mean.var(axis=0) + np.minimum(np.diag(covariance.mean(axis=0)), 1.0)

    def move(
        self, loadings: Floats, precision: Floats, power: float, squares: float, *, adapt: bool
    ) -> None:
        """Move, and scale `loadings` in place. `power` and `squares` give that scale's prior."""
        self._n_adapted += adapt
        current = self._at(loadings, precision, self.tree, self._position).log_likelihood
        if len(self._trees) > 1 and not (adapt and self._n_adapted <= self.held_moves):
            if adapt and self._n_adapted % 20 == 0:
                self._learn_tree_weights(loadings, precision)
            current = self._move_tree(current, loadings, precision)
        process = self._model.process
        for kind, following in enumerate(_FOLLOWING if process.parameter else ()):
            position = self._position + self._rng.normal(0, math.exp(self._log_steps[kind]))
            evolution = self._evolution(position)
            log_scale = following * (self.evolution.mean_log_variance - evolution.mean_log_variance)
            scale = math.exp(log_scale / 2)
            tried = self._at(scale * loadings, precision, self.tree, position).log_likelihood
            gain = tried - current + (power * log_scale - squares * (scale**2 - 1)) / 2
            gain += process.log_prior(position)
            gain -= process.log_prior(self._position)
            accepted = gain > -self._rng.standard_exponential()
            if accepted:
                self._position, self.evolution = position, evolution
                current, squares = tried, squares * scale**2
                loadings *= scale
            if adapt:
                self._log_steps[kind] += (accepted - _ACCEPTANCE) / math.sqrt(self._n_adapted)

    def _move_tree(self, current: float, loadings: Floats, precision: Floats) -> float:
        weights, before = self._tree_weights, self.tree
        for tree in self._rng.choice(len(weights), _TREE_PROPOSALS, p=weights).tolist():
            if tree != self.tree:
                tried = self._at(loadings, precision, tree, self._position).log_likelihood
                gain = tried - current + math.log(weights[self.tree] / weights[tree])
                if gain > -self._rng.standard_exponential():
                    self.tree, current = tree, tried
        if self.tree != before:
            self.evolution = self._evolution(self._position)
        return current

    def _learn_tree_weights(self, loadings: Floats, precision: Floats) -> None:
        """Propose the likely trees more often; the weight may fall on a few among thousands."""
        each = (self._at(loadings, precision, i, self._position) for i in range(len(self._trees)))
        scores = np.array([conditional.log_likelihood for conditional in each])
        likely = np.exp((scores - scores.max()) / 2)
        target = 0.8 * likely / likely.sum() + 0.2 / len(likely)
        self._tree_weights += 0.3 * (target - self._tree_weights)

    def _values(self, tree: int, position: float) -> dict[str, float]:
        process = self._model.process
        return {"tree": tree, process.parameter: process.constrained(position)}

    def _evolution(self, position: float) -> Evolution:
        on_tree = self._likelihood.branches(Draw(self._values(self.tree, position)))
        arrays = on_tree.parent, on_tree.variance, on_tree.pull
        return Evolution(*arrays, *contrast_weights(*arrays, len(self._seen.values)))

    def _at(self, loadings: Floats, precision: Floats, tree: int, position: float) -> Conditional:
        values = {"loadings": loadings, "precision": precision, **self._values(tree, position)}
        return self._likelihood.at(Draw(values))
