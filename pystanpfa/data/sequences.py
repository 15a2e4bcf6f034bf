"""Aligned DNA, and the tree that its distances give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Bools, Floats, frozen
from .tree import Tree

BASES = "ACGT"
UNKNOWN = 15
# Unrelated sequences differ at three sites in four, where the distance is infinite.
_MOST_DIFFERENT = 0.72
# Of the tree's height. A start needs a little time on every branch.
_SHORTEST = 1e-3


@dataclass(frozen=True, eq=False)
class Sequences:
    """An alignment whose row i belongs to tip i.

    Attributes:
        states: Taxa by sites: the sum of the bases that each may be, with 1, 2, 4 and 8 for A, C,
            G and T. A gap is `UNKNOWN`.
        has_tree: Whether the user gave a tree too. If not, the data's tree comes from distances.
    """

    states: NDArray[Any]
    has_tree: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "states", frozen(self.states, np.uint8))

    @property
    def n_sites(self) -> int:
        return int(self.states.shape[1])

    @cached_property
    def patterns(self) -> tuple[NDArray[np.uint8], Floats]:
        """The distinct columns (taxon, pattern), and how many sites have each."""
        columns, counts = np.unique(self.states, axis=1, return_counts=True)
        return columns, counts.astype(float)

    @property
    def variable(self) -> Bools:
        """The sites that no single base explains."""
        return np.asarray(np.bitwise_and.reduce(self.states, axis=0) == 0)

    @property
    def n_variable(self) -> int:
        return int(self.variable.sum())

    @cached_property
    def distances(self) -> Floats:
        """Jukes and Cantor's, over the sites known in both. A pair with none gets the median."""
        columns, counts = self.patterns
        bases = [(columns == 1 << base).astype(float) for base in range(len(BASES))]
        known = np.sum(bases, axis=0)
        shared = (known * counts) @ known.T
        same = sum((x * counts) @ x.T for x in bases)
        differing = np.minimum((shared - same) / np.maximum(shared, 1), _MOST_DIFFERENT)
        distances = -0.75 * np.log1p(-differing / 0.75)
        is_pair = ~np.eye(len(shared), dtype=bool)
        compared = distances[(shared > 0) & is_pair]
        usual = np.median(compared) if compared.size else 0.0
        return np.where(shared > 0, distances, usual) * is_pair


def distance_tree(
    distances: Floats, names: Sequence[str], clades: Sequence[Sequence[int]] = ()
) -> Tree:
    """The UPGMA tree that has these clades, which must be nested or apart. No branch is 0."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    n_tips = len(names)
    largest = float(distances.max()) or 1.0
    # Taxa that a clade divides are put so far apart that they are joined only once it is whole.
    apart = distances / largest
    for clade in clades:
        inside = np.isin(np.arange(n_tips), clade)
        apart = apart + 2.0 * (inside[:, None] != inside)
    merges = linkage(squareform(apart, checks=False), "average")[:, :2].astype(int).tolist()
    parent = np.full(2 * n_tips - 1, -1)
    height = np.zeros(2 * n_tips - 1)
    tips = [[tip] for tip in range(n_tips)]
    for node, (a, b) in enumerate(merges, n_tips):
        half = distances[np.ix_(tips[a], tips[b])].mean() / 2
        parent[[a, b]] = node
        height[node] = max(half, height[[a, b]].max() + _SHORTEST * largest / 2)
        tips.append(tips[a] + tips[b])
    numbers = {name: tip for tip, name in enumerate(names)}
    return Tree.from_parents(parent, height[parent] - height, numbers)
