"""A binary time tree that moves can change in place. All its tips are of the present."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Floats, Ints
from ...data.tree import Tree
from ...likelihood.compiled import kernel

# The places in `TimeTree.scalars`.
CLOCK_SD = 0
EXPOSURE = 1


class TimeTree(NamedTuple):
    """Tips come first. The other nodes keep their numbers when they move, so any may be the root.

    Attributes:
        parent: -1 for the root.
        children: (node, 2); -1 for a tip.
        order: The inner nodes from the youngest to the root.
        height: Each node's age.
        length: The expected substitutions on the branch above each node: its rate times its
            duration. The sequences depend on these alone, and the traits on the heights alone.
        scalars: The sd of the rates, and the tree prior's rate times its `waiting` time. Moves hold
            that product fixed, so the rate follows the tree and does not hold it back.
    """

    parent: Ints
    children: Ints
    order: Ints
    height: Floats
    length: Floats
    scalars: Floats

    @classmethod
    def of(cls, tree: Tree, clock_sd: float) -> "TimeTree":
        """From a tree that is binary and ultrametric. Every rate is 1."""
        children = np.array([pair or (-1, -1) for pair in tree.children])
        height = tree.height - tree.depths
        height[: tree.n_tips] = 0.0
        length = np.maximum(height[tree.parent] - height, 0.0)
        order = tree.n_tips + np.argsort(height[tree.n_tips :])
        scalars = np.array([clock_sd, tree.n_tips - 1.0])
        return cls(tree.parent.copy(), children, order, height, length, scalars)

    def copy(self) -> "TimeTree":
        return TimeTree._make(np.array(array) for array in self)


@kernel
def assign(target: TimeTree, source: TimeTree) -> None:
    for node in range(len(source.parent)):
        target.parent[node] = source.parent[node]
        target.children[node, 0] = source.children[node, 0]
        target.children[node, 1] = source.children[node, 1]
        target.height[node] = source.height[node]
        target.length[node] = source.length[node]
    for i in range(len(source.order)):
        target.order[i] = source.order[i]
    for i in range(len(source.scalars)):
        target.scalars[i] = source.scalars[i]


@kernel
def sibling(tree: TimeTree, node: int) -> int:
    above = tree.parent[node]
    return int(tree.children[above, 0] + tree.children[above, 1] - node)


@kernel
def put(tree: TimeTree, node: int, above: int, in_place_of: int) -> None:
    tree.parent[node] = above
    if above >= 0:
        tree.children[above, int(tree.children[above, 1] == in_place_of)] = node


@kernel
def restore_order(tree: TimeTree) -> bool:
    """Sort the nodes again after a move. False if any is not younger than its parent."""
    order = tree.order
    height = tree.height
    parent = tree.parent
    for node in range(len(parent)):
        if parent[node] >= 0 and not height[node] < height[parent[node]]:
            return False
    for i in range(1, len(order)):
        node = order[i]
        at = i
        while at and height[order[at - 1]] > height[node]:
            order[at] = order[at - 1]
            at -= 1
        order[at] = node
    return True


@kernel
def in_order(tree: TimeTree) -> tuple[Ints, Floats]:
    """The parents and the heights, with the inner nodes numbered by age, as the passes need."""
    n_nodes = len(tree.parent)
    n_tips = n_nodes - len(tree.order)
    number = np.arange(n_nodes)
    for i, node in enumerate(tree.order):
        number[node] = n_tips + i
    parent = np.empty(n_nodes, np.int64)
    height = np.empty(n_nodes)
    for node in range(n_nodes):
        parent[number[node]] = number[tree.parent[node]]
        height[number[node]] = tree.height[node]
    parent[-1] = -1
    return parent, height


def as_tree(parent: Ints, height: Floats, names: tuple[str, ...], name: str = "") -> Tree:
    """The tree that `in_order` describes."""
    tips = {tip: node for node, tip in enumerate(names)}
    return Tree.from_parents(parent, height[parent] - height, tips, name)
