"""Moves under a relaxed clock that keep the lengths, and let all the heights follow the topology.

The sequences do not say where the root is, and its likely places may be far apart. No change of a
few heights leads from one to another, since short branches tie their nodes together. So every node
is shifted by as much as its expected height changes. That expectation depends on the lengths and
the topology alone, so the shift has no Jacobian and the way back undoes it.
"""

import math

import numpy as np

from ...base.arrays import Floats
from ...likelihood.compiled import kernel
from .time_tree import CLOCK_SD, TimeTree, put, sibling

# The chance that the root's walk goes on to a further branch.
_ONWARDS = 0.75


@kernel
def interchange(before: TimeTree, tree: TimeTree, node: int, is_second: bool) -> float:
    """One of an inner node's children trades places with that node's sibling, however old."""
    if tree.parent[node] < 0:
        return -math.inf
    _trade(tree, node, tree.children[node, int(is_second)])
    _follow(before, tree)
    return 0.0


@kernel
def move_root(before: TimeTree, tree: TimeTree, is_near: bool, rng: np.random.Generator) -> float:
    """The root goes to a uniform point of another branch: a few steps away, or any at all."""
    root = tree.order[-1]
    if is_near:
        onto = tree.children[root, int(rng.random() < 0.5)]
        while rng.random() < _ONWARDS:
            onto = tree.children[onto, int(rng.random() < 0.5)]
            if onto < 0:
                return -math.inf
    else:
        onto = int(rng.random() * len(tree.parent))
        if onto == root:
            return -math.inf
    while tree.parent[onto] != root:
        rising = onto
        while tree.parent[tree.parent[rising]] != root:
            rising = tree.parent[rising]
        crossed = tree.parent[rising]
        tree.length[sibling(tree, crossed)] += tree.length[crossed]
        tree.length[crossed] = 0.0
        _trade(tree, crossed, rising)
    other = sibling(tree, onto)
    total = tree.length[onto] + tree.length[other]
    share = rng.random()
    tree.length[onto] = share * total
    tree.length[other] = (1 - share) * total
    _follow(before, tree)
    # The root's own height is drawn anew, from the rate of its shorter branch.
    shorter = _shorter(tree, root)
    log_sd = math.sqrt(math.log1p(tree.scalars[CLOCK_SD] ** 2))
    duration = tree.length[shorter] * math.exp(log_sd * rng.standard_normal())
    tree.height[root] = tree.height[shorter] + duration
    return _log_root_density(before, root, log_sd) - _log_root_density(tree, root, log_sd)


@kernel
def _shorter(tree: TimeTree, root: int) -> int:
    left = tree.children[root, 0]
    right = tree.children[root, 1]
    return int(left if tree.length[left] < tree.length[right] else right)


@kernel
def _log_root_density(tree: TimeTree, root: int, log_sd: float) -> float:
    """Of the root's point on its branch and of its height, as `move_root` draws them."""
    shorter = _shorter(tree, root)
    duration = tree.height[root] - tree.height[shorter]
    length = tree.length[shorter]
    total = length + tree.length[sibling(tree, shorter)]
    return -math.log(total * duration) - (math.log(duration / length) / log_sd) ** 2 / 2


@kernel
def _trade(tree: TimeTree, node: int, rising: int) -> None:
    sinking = sibling(tree, node)
    put(tree, rising, tree.parent[node], sinking)
    put(tree, sinking, node, rising)


@kernel
def _follow(before: TimeTree, tree: TimeTree) -> None:
    then = _expected_heights(before)
    now = _expected_heights(tree)
    for node in tree.order:
        tree.height[node] += now[node] - then[node]


@kernel
def _expected_heights(tree: TimeTree) -> Floats:
    """If each duration were normal about its branch's length, with an sd in proportion to it."""
    n_nodes = len(tree.parent)
    n_inner = len(tree.order)
    downwards = np.empty(n_inner, np.int64)
    found = 1
    downwards[0] = tree.order[-1]
    for i in range(n_inner):
        for side in range(2):
            child = tree.children[downwards[i], side]
            if child > n_inner:
                downwards[found] = child
                found += 1
    mean = np.zeros(n_nodes)
    variance = np.zeros(n_nodes)
    length = tree.length
    for node in downwards[::-1]:
        left = tree.children[node, 0]
        right = tree.children[node, 1]
        a = variance[left] + length[left] ** 2
        b = variance[right] + length[right] ** 2
        mean[node] = (b * (mean[left] + length[left]) + a * (mean[right] + length[right])) / (a + b)
        variance[node] = a * b / (a + b)
    for node in downwards[1:]:
        gap = mean[tree.parent[node]] - length[node] - mean[node]
        mean[node] += gap * variance[node] / (variance[node] + length[node] ** 2)
    return mean
