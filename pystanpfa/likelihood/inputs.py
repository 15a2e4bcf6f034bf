"""From data, a model and a draw to the passes' inputs. All but the compiled sweeps come here."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..data import Data
from ..model import Draw, Model
from .branches import Branches, branches, rooted
from .conditional import Conditional, Observations
from .mixed import ExactConditional, SampledConditional

# Enough to keep a chain's present branches while it tries a few others.
_BRANCHES_KEPT = 8
# Up to this many factors and traits together, the mixed model's exact passes are quick enough.
MOST_EXACT_STATES = 20

AnyConditional = Conditional | ExactConditional | SampledConditional


def is_exact(data: Data, model: Model) -> bool:
    """Whether draws of this model are conditioned on without the factors that were sampled."""
    size = model.n_factors
    if not model.mixed or not size or size + data.n_traits <= MOST_EXACT_STATES:
        return True
    # Sampled factors are equal at tips that have no distance between them, and so would rule out
    # every tree in which other tips have none.
    joint = len(data.trees) > 1 and model.trees == "joint"
    return joint and any((tree.branch_lengths[: tree.n_tips] == 0).any() for tree in data.trees)


class Likelihood:
    """A model on some data, ready to be evaluated at any draw.

    Args:
        observations: What stands in for `data.values`. It may have further rows, for more tips.
        branches_of: Gives the branches for a tree's index and the process's value, in place of
            those of the data's own trees.
    """

    def __init__(
        self,
        data: Data,
        model: Model,
        observations: Observations | None = None,
        branches_of: Callable[[int, Any], Branches] | None = None,
    ) -> None:
        self.data, self.model = data, model
        self.observations = observations or Observations(data.values)
        self._liability_cells = np.nonzero(data.liability_cells)
        build = branches_of or (lambda tree, value: branches(data.trees[tree], model, value))
        self._branches_at = lru_cache(_BRANCHES_KEPT)(build)

    def at(self, draw: Draw) -> AnyConditional:
        """The log-likelihood, and the factors and traits at every node given the data."""
        cells, on_tree = self.cells(draw), self.branches(draw)
        if not self.model.mixed:
            return Conditional(cells, on_tree, draw.loadings, draw.precision)
        if not self.model.n_factors or draw.factors is not None:
            return SampledConditional(cells, on_tree, draw)
        return ExactConditional(cells, on_tree, draw)

    def cells(self, draw: Draw) -> Observations:
        """The observations, with the draw's liabilities in place of the discrete traits' levels."""
        return self.observations.with_cells(self._liability_cells, draw.liabilities)

    def branches(self, draw: Draw) -> Branches:
        """What the draw's process does along each branch of the draw's tree."""
        if draw.branches:
            tree = self.data.trees[draw.tree]
            # Trees with fewer nodes than others in their sample are padded.
            variance, pull = (draw.branches[x][: tree.n_nodes] for x in ("variance", "pull"))
            return rooted(tree, self.model, variance, pull)
        value: Any = np.asarray(draw.values.get(self.model.process.parameter))[()]
        return self._branches_at(draw.tree, tuple(np.ravel(value)) if np.ndim(value) else value)
