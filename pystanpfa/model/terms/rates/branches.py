"""Means of the rates over a tree and its clades. A branch counts in proportion to its length."""

import numpy as np

from ....base.arrays import Bools, Floats, Ints
from ....base.memo import once_for_each
from ....data.tree import Tree

_MOST_WATCHED = 50


def length_shares(tree: Tree) -> Floats:
    """Each branch's share of the tree's length. A branch of length 0 has no rate."""
    return tree.branch_lengths / tree.branch_lengths.sum()


def clade_members(tree: Tree, nodes: Ints) -> Bools:
    """(clade, node): the branches of each of these nodes' clades, with its stem."""
    members = np.arange(tree.n_nodes)[:, None] == nodes
    parent = tree.parent.tolist()
    for node in range(tree.n_nodes - 2, -1, -1):
        members[node] |= members[parent[node]]
    return members.T


def n_watched(tree: Tree) -> int:
    """It is the same for all trees of the same taxa."""
    return min(_MOST_WATCHED, tree.n_tips)


@once_for_each
def watched_weights(tree: Tree) -> Floats:
    """(watched, node): from log rates to those on which convergence is judged.

    Each is a clade's mean log rate less the tree's. A third are single tips, and the others are
    clades of every size, evenly apart on the log scale.
    """
    count = n_watched(tree)
    has_rate = np.flatnonzero(tree.branch_lengths > 0)
    by_size = has_rate[np.argsort(-tree.clade_sizes[has_rate], kind="stable")]
    n_clades = int((tree.clade_sizes[has_rate] > 1).sum())
    clades = by_size[:n_clades] if n_clades else by_size
    tips = by_size[n_clades:] if n_clades < len(by_size) else by_size
    n_of_clades = min(count - count // 3, len(clades))
    spare = np.geomspace(1, len(clades) - n_of_clades + 1, n_of_clades) - 1
    ranks = np.arange(n_of_clades) + spare.round().astype(np.int64)
    places = np.linspace(0, len(tips) - 1, count - n_of_clades).round().astype(np.int64)
    shares = length_shares(tree)
    weights = clade_members(tree, np.append(clades[ranks], tips[places])) * shares
    return weights / weights.sum(axis=1, keepdims=True) - shares
