"""Finding the nodes of one tree in another."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Bools, Ints
from .tree import Tree


def matching_nodes(shown: Tree, other: Tree) -> Ints:
    """For each node of `shown`, the common ancestor in `other` of the tips below it.

    Both trees number their tips alike.
    """
    if np.array_equal(shown.parent, other.parent):
        return np.arange(shown.n_nodes)
    above = other.parent.tolist()
    match = list(range(shown.n_tips)) + [-1] * (shown.n_nodes - shown.n_tips)
    for node, parent in enumerate(shown.parent[:-1].tolist()):
        a = match[node]
        b = match[parent]
        # Parents come after their children, so the lower of two nodes cannot be their ancestor.
        while b >= 0 and a != b:
            if a > b:
                a, b = b, a
            a = above[a]
        match[parent] = a
    return np.array(match)


def shared_clades(shown: Tree, other: Tree) -> Bools:
    """Which nodes of `shown` have exactly the tips of a node of `other` below them."""
    return shown.clade_sizes == other.clade_sizes[matching_nodes(shown, other)]


def is_clade(tree: Tree, tips: Sequence[str]) -> bool:
    """Whether these tips are all that descend from their common ancestor."""
    return bool(tree.clade_sizes[tree.common_ancestor(tips)] == len(set(tips)))
