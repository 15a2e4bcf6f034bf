"""Metropolis moves on the process's parameter and on the tree, with the factors integrated out."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from ....base.arrays import Floats
from ....data.tree import Tree
from ....likelihood.contrasts import contrast_weights
from ....likelihood.draw import Draw
from ....moves.kernels.state import Evolution
from ...likelihood import Likelihood
from ...mode import Mode

# A move of the process also rescales the loadings, by these powers of the change in the contrasts'
# variance. The first suits factors that the data pin down, and the second those that noise hides.
_FOLLOWING = (1.0, 0.4)
_TREE_PROPOSALS = 4
_ACCEPTANCE = 0.44

# Given a tree and a process's value by name, and a multiplier of the rates of evolution: the log
# density, with the prior of what is multiplied and the Jacobian of the multiplier's logarithm.
LogDensity = Callable[[dict[str, float], float], float]


class TreeAndProcess:
    """A chain's tree and process. It keeps its first tree for `held_moves` warm-up moves.

    Args:
        further: The further terms' parameters, which the branches may depend on. They are read
            anew each time.

    Attributes:
        moves: Whether there is anything to move.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        mode: Mode,
        rng: np.random.Generator,
        further: Mapping[str, Floats],
    ) -> None:
        self._further = further
        self._n_given_trees = 0
        data = likelihood.data
        self._process = likelihood.model.process
        self._likelihood = likelihood
        self._rng = rng
        self.moves = bool(self._process.parameter) or len(data.trees) > 1
        self.tree = mode.tree
        self._position = 0.0
        if self._process.parameter:
            self._position = self._process.unconstrained(mode.process_value)
            self._position += rng.normal(0, 4 / math.sqrt(data.n_taxa))
        self._log_steps = [math.log(8 / math.sqrt(data.n_taxa))] * len(_FOLLOWING)
        self._n_adapted = self.held_moves = 0
        self._tree_weights = np.full(len(data.trees), 1 / len(data.trees))
        self.evolution = self.evolution_at(self.values)

    @property
    def values(self) -> dict[str, float]:
        """The present tree and process's parameter, by name."""
        return self._values(self.tree, self._position)

    @property
    def tree_key(self) -> tuple[int, int]:
        """It is the same at two times only if the tree is."""
        return self.tree, self._n_given_trees

    def evolution_at(self, values: dict[str, float]) -> Evolution:
        on_tree = self._likelihood.branches(Draw({**self._further, **values}))
        arrays = on_tree.parent, on_tree.variance, on_tree.pull
        return Evolution(*arrays, *contrast_weights(*arrays, self._likelihood.data.n_taxa))

    def move_to(self, tree: Tree) -> None:
        """Take a tree that was sampled from outside."""
        self._likelihood.move_to(tree)
        self._n_given_trees += 1
        self.refresh()

    def refresh(self) -> None:
        self.evolution = self.evolution_at(self.values)

    def move(self, log_density: LogDensity, *, adapt: bool) -> float:
        """Move the tree and the process. Returns what the caller must multiply its rates by."""
        self._n_adapted += adapt
        current = log_density(self.values, 1.0)
        scale = 1.0
        if len(self._tree_weights) > 1 and not (adapt and self._n_adapted <= self.held_moves):
            if adapt and self._n_adapted % 20 == 0:
                self._learn_tree_weights(log_density)
            current = self._move_tree(current, log_density)
        if not self._process.parameter:
            return scale
        for kind, following in enumerate(_FOLLOWING):
            position = self._position + self._rng.normal(0, math.exp(self._log_steps[kind]))
            values = self._values(self.tree, position)
            evolution = self.evolution_at(values)
            change = following * (self.evolution.mean_log_variance - evolution.mean_log_variance)
            tried_scale = scale * math.exp(change / 2)
            tried = log_density(values, tried_scale)
            gain = tried - current
            gain += self._process.log_prior(position) - self._process.log_prior(self._position)
            accepted = gain > -self._rng.standard_exponential()
            if accepted:
                self._position = position
                self.evolution = evolution
                current = tried
                scale = tried_scale
            if adapt:
                self._log_steps[kind] += (accepted - _ACCEPTANCE) / math.sqrt(self._n_adapted)
        return scale

    def _move_tree(self, current: float, log_density: LogDensity) -> float:
        weights = self._tree_weights
        before = self.tree
        for tree in self._rng.choice(len(weights), _TREE_PROPOSALS, p=weights).tolist():
            if tree != self.tree:
                tried = log_density(self._values(tree, self._position), 1.0)
                gain = tried - current + math.log(weights[self.tree] / weights[tree])
                if gain > -self._rng.standard_exponential():
                    self.tree = tree
                    current = tried
        if self.tree != before:
            self.evolution = self.evolution_at(self.values)
        return current

    def _learn_tree_weights(self, log_density: LogDensity) -> None:
        """Propose the likely trees more often; the weight may fall on a few among thousands."""
        trees = range(len(self._tree_weights))
        scores = np.array([log_density(self._values(i, self._position), 1.0) for i in trees])
        likely = np.exp((scores - scores.max()) / 2)
        target = 0.8 * likely / likely.sum() + 0.2 / len(likely)
        self._tree_weights += 0.3 * (target - self._tree_weights)

    def _values(self, tree: int, position: float) -> dict[str, float]:
        return {"tree": tree, self._process.parameter: self._process.constrained(position)}
