"""A process on a tree, as what each branch does to each factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Ints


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
            states = np.array(variance, dtype=float)
            pulls = np.ones(variance.shape)
        else:
            states = np.hstack([variance, np.zeros(variance.shape)])
            pulls = np.hstack([pull, np.ones(variance.shape)])
            states[-1] = 0.0
            pulls[-1] = 1.0
        states[-1, -n_factors:] = 1 / root_precision
        return cls(parent, states, pulls, n_factors)

    @classmethod
    def from_zero(cls, parent: Ints, variance: Floats, pull: Floats) -> Branches:
        """One state that is 0 at the root, as all are where the traits have intercepts."""
        variance = np.array(variance[:, :1], dtype=float)
        variance[-1] = 0.0
        return cls(parent, variance, pull[:, :1], 1)

    def repeated(self, count: int) -> Branches:
        """This many independent copies of the one state."""
        variance, pull = (np.repeat(x, count, axis=1) for x in (self.variance, self.pull))
        return Branches(self.parent, variance, pull, count)

    def multiplied(self, multiplier: Floats) -> Branches:
        """With the variance of each branch, but not the root's prior, times its multiplier."""
        variance = self.variance * multiplier[:, None]
        variance[-1] = self.variance[-1]
        return Branches(self.parent, variance, self.pull, self.n_factors)

    def with_tip_states(self, count: int, n_tips: int) -> Branches:
        """With this many further states, which are standard normal at the tips and 0 elsewhere."""
        variance = np.zeros((len(self.parent), count))
        variance[:n_tips] = 1.0
        return Branches(
            self.parent,
            np.hstack([self.variance, variance]),
            np.hstack([self.pull, np.ones(variance.shape)]),
            self.n_factors + count,
        )

    @property
    def has_optimum(self) -> bool:
        return self.variance.shape[1] > self.n_factors
