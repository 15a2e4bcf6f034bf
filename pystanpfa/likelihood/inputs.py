"""From data, a model and a draw to the passes' inputs. All but the compiled sweeps come here."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..data import Data
from ..model import Draw, Model
from .branches import Branches, branches
from .conditional import Conditional, Observations

# Enough to keep a chain's present branches while it tries a few others.
_BRANCHES_KEPT = 8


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

    def at(self, draw: Draw) -> Conditional:
        """The log-likelihood, and the factors given the data."""
        return Conditional(self.cells(draw), self.branches(draw), draw.loadings, draw.precision)

    def cells(self, draw: Draw) -> Observations:
        """The observations, with the draw's liabilities in place of the discrete traits' levels."""
        return self.observations.with_cells(self._liability_cells, draw.liabilities)

    def branches(self, draw: Draw) -> Branches:
        """What the draw's process does along each branch of the draw's tree."""
        if draw.branches:
            parent = self.data.trees[draw.tree].parent
            # Trees with fewer nodes than others in their sample are padded.
            variance, pull = (draw.branches[x][: len(parent)] for x in ("variance", "pull"))
            return Branches.with_optimum(parent, variance, pull, self.model.root_precision)
        value: Any = np.asarray(draw.values.get(self.model.process.parameter))[()]
        return self._branches_at(draw.tree, tuple(np.ravel(value)) if np.ndim(value) else value)
