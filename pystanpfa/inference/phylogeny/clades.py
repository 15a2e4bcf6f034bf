"""The clades of a sample of trees: their support, the chains' agreement, and a summary tree."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...base.arrays import Floats, Ints
from ...data.ancestry import matching_nodes
from ...data.tree import Tree
from ...errors import listed
from ..diagnostics import mcse_of_mean
from ..draws import latent_indices
from .time_tree import as_tree

SUMMARY = "maximum_clade_credibility"
_TREES_FOR_HEIGHTS = 400


class Clades:
    """Of binary trees, given as each node's parent (chain, draw, node), with children first.

    Attributes:
        keys: One number for each clade seen, sorted. It is the same in any sample of these tips.
        index: (chain, draw, inner node but the root): each node's clade, among `keys`.
        shares: (chain, clade): the share of each chain's draws that have it.
    """

    def __init__(self, parents: Ints) -> None:
        n_chains, n_draws, n_nodes = parents.shape
        self._parents = parents.reshape(-1, n_nodes)
        self._n_tips = (n_nodes + 1) // 2
        # A clade's key is the sum of its tips' random keys. Two sums all but never coincide.
        sums = np.zeros(self._parents.shape, np.uint64)
        every = np.arange(n_chains * n_draws)
        sums[:, : self._n_tips] = np.random.PCG64(0).random_raw(self._n_tips)
        for node in range(n_nodes - 1):
            sums[every, self._parents[:, node]] += sums[:, node]
        inner = sums[:, self._n_tips : -1].ravel()
        self.keys, self._first, index = np.unique(inner, return_index=True, return_inverse=True)
        self.index = index.reshape(n_chains, n_draws, -1)
        self.shares = self._shares_in(self.index)

    @cached_property
    def support(self) -> Floats:
        return np.asarray(self.shares.mean(axis=0))

    @cached_property
    def spread(self) -> Floats:
        """The sd of each clade's support between the chains, or between a lone chain's halves."""
        if len(self.shares) > 1:
            return np.asarray(self.shares.std(axis=0, ddof=1))
        half = max(self.index.shape[1] // 2, 1)
        halves = np.concatenate([self.index[:, :half], self.index[:, -half:]])
        return np.asarray(self._shares_in(halves).std(axis=0, ddof=1))

    def mcse(self, clade: int) -> float:
        """The Monte Carlo error of a clade's support."""
        return float(mcse_of_mean((self.index == clade).any(axis=2).astype(float)))

    def tips(self, clade: int) -> list[int]:
        tree, node = divmod(int(self._first[clade]), self._n_tips - 2)
        parent = self._parents[tree].tolist()
        inside = {self._n_tips + node}
        for below in reversed(range(self._n_tips + node)):
            if parent[below] in inside:
                inside.add(below)
        return sorted(tip for tip in inside if tip < self._n_tips)

    def most_credible(self) -> int:
        """The draw whose clades have the largest product of supports, counting chain by chain."""
        return int(np.log(self.support[self.index]).sum(axis=2).argmax())

    def _shares_in(self, index: Ints) -> Floats:
        counts = [np.bincount(part.ravel(), minlength=len(self.keys)) for part in index]
        return np.array(counts) / index.shape[1]


def clade_name(members: Sequence[str], taxa: Sequence[str]) -> str:
    """A clade by its taxa, or by those outside it if they are fewer."""
    inside = set(members)
    others = [name for name in taxa if name not in inside]
    return listed(members) if len(members) <= len(others) else f"all taxa but {listed(others)}"


def summary_tree(parents: Ints, heights: Floats, names: tuple[str, ...]) -> Tree:
    """The maximum clade credibility tree.

    A node's height is the mean height of its tips' common ancestor, so no branch is negative.
    """
    best = Clades(parents).most_credible()
    n_nodes = parents.shape[2]
    parents = parents.reshape(-1, n_nodes)
    heights = heights.reshape(-1, n_nodes)
    shown = Tree(parents[best], None, names)
    total = np.zeros(n_nodes)
    used = np.union1d(latent_indices(len(parents), _TREES_FOR_HEIGHTS), best)
    for draw in used:
        total += heights[draw, matching_nodes(shown, Tree(parents[draw], None, names))]
    return as_tree(parents[best], total / len(used), names, SUMMARY)
