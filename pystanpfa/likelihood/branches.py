"""A process on a tree, as what each branch does to each factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Floats, Ints
from ..data.tree import Tree
from ..model import Model


@dataclass(frozen=True, eq=False)
class Branches:
    """Along the branch above a node, a state becomes pull * state + Normal(0, variance).

    The root's branch starts from 0 and carries its prior. There is one state a factor, or two: a
    deviation and, `n_factors` columns later, the optimum that it deviates from.
    """

    parent: Ints
    variance: Floats
    pull: Floats
    n_factors: int

    def __post_init__(self) -> None:
        # Numba compiles anew for each layout, and for read-only arrays.
        for name, dtype in (("parent", np.int64), ("variance", float), ("pull", float)):
            object.__setattr__(self, name, np.require(getattr(self, name), dtype, ["C", "W"]))

    @classmethod
    def with_optimum(
        cls, parent: Ints, variance: Floats, pull: Floats, root_precision: float
    ) -> Branches:
        """Factors that start at an optimum with the root's prior, and are pulled towards it.

        The root's own row of `variance` and `pull` is ignored.
        """
        n_factors = variance.shape[1]
        if (pull[:-1] == 1).all():
            states, pulls = np.array(variance, dtype=float), np.ones(variance.shape)
        else:
            states = np.hstack([variance, np.zeros(variance.shape)])
            pulls = np.hstack([pull, np.ones(variance.shape)])
            states[-1], pulls[-1] = 0.0, 1.0
        states[-1, -n_factors:] = 1 / root_precision
        return cls(parent, states, pulls, n_factors)

    @classmethod
    def from_zero(cls, parent: Ints, variance: Floats, pull: Floats) -> Branches:
        """One state that is 0 at the root, as all are under the mixed model."""
        variance = np.array(variance[:, :1], dtype=float)
        variance[-1] = 0.0
        return cls(parent, variance, pull[:, :1], 1)

    def repeated(self, count: int) -> Branches:
        """This many independent copies of the one state."""
        variance, pull = (np.repeat(x, count, axis=1) for x in (self.variance, self.pull))
        return Branches(self.parent, variance, pull, count)

    @property
    def has_optimum(self) -> bool:
        return self.variance.shape[1] > self.n_factors


def branches(
    tree: Tree, model: Model, value: ArrayLike | None = None, *, height: float | None = None
) -> Branches:
    """The model's process at this value of its parameter, scaled to add variance 1 over `height`.

    `height` is the tree's own unless it is given.
    """
    height = tree.height if height is None else height
    length, depth = tree.branch_lengths[:, None] / height, tree.depths[:, None] / height
    value = np.asarray(value, dtype=float)
    variance = model.process.variance(length, depth, tree.n_tips, value)
    pull = model.process.pull(length, value)
    ones = np.ones((tree.n_nodes, model.n_branch_columns))
    return rooted(tree, model, variance * ones, pull * ones)


def rooted(tree: Tree, model: Model, variance: Floats, pull: Floats) -> Branches:
    """These branches below the model's root. The mixed model's states all share one column."""
    if model.mixed:
        return Branches.from_zero(tree.parent, variance, pull)
    return Branches.with_optimum(tree.parent, variance, pull, model.root_precision)
