"""The moves on a time tree. Each changes it in place, and returns the log of its Hastings ratio.

A move that cannot be made returns -inf. One that changes heights or the topology either keeps each
branch's length, so that the sequences may not notice, or keeps its rate, as BEAST's moves do.
"""

import math
from enum import IntEnum

import numpy as np

from ...likelihood.compiled import kernel
from .time_tree import CLOCK_SD, TimeTree, put, restore_order, sibling
from .unrooted import interchange, move_root


class Move(IntEnum):
    """In order, so that the sweep can tell which have a step and what each may change."""

    NARROW_EXCHANGE = 0
    WIDE_EXCHANGE = 1
    WILSON_BALDING = 2
    INTERCHANGE = 3
    ROOT_WALK = 4
    ROOT_JUMP = 5
    SUBTREE_SLIDE = 6  # The first with a step, and the last to change the topology.
    NODE_HEIGHT = 7
    SCALE_CLADE = 8
    SCALE_TREE = 9
    BEND_TIME = 10  # The last to change heights.
    BRANCH_LENGTH = 11
    ROOT_SPLIT = 12
    CLOCK_SD = 13
    SPREAD_RATES = 14


@kernel
def propose(
    move: int,
    node: int,
    step: float,
    keeps_rates: bool,
    is_relaxed: bool,
    before: TimeTree,
    tree: TimeTree,
    rng: np.random.Generator,
) -> float:
    """Make one move at a node of `tree`, which begins as a copy of `before`."""
    change = step * rng.standard_normal()
    root = tree.order[-1]
    if move == Move.NARROW_EXCHANGE:
        ratio = _narrow_exchange(tree, node, rng.random() < 0.5)
    elif move == Move.WIDE_EXCHANGE:
        ratio = _exchange(tree, node, int(rng.random() * len(tree.parent)))
    elif move == Move.WILSON_BALDING:
        ratio = _wilson_balding(tree, node, rng)
    elif move == Move.INTERCHANGE:
        ratio = interchange(before, tree, node, rng.random() < 0.5)
    elif move in (Move.ROOT_WALK, Move.ROOT_JUMP):
        ratio = move_root(before, tree, move == Move.ROOT_WALK, rng)
    elif move == Move.SUBTREE_SLIDE:
        ratio = _subtree_slide(tree, node, change, rng)
    elif move == Move.NODE_HEIGHT:
        ratio = _node_height(tree, node, change)
    elif move in (Move.SCALE_CLADE, Move.SCALE_TREE):
        ratio = _scale_clade(tree, node if move == Move.SCALE_CLADE else root, change)
    elif move == Move.BEND_TIME:
        ratio = _bend_time(tree, change)
    elif move == Move.BRANCH_LENGTH:
        tree.length[node] *= math.exp(change)
        ratio = -math.inf if node == root else change
    elif move == Move.ROOT_SPLIT:
        ratio = _root_split(tree, change)
    elif move == Move.CLOCK_SD:
        tree.scalars[CLOCK_SD] *= math.exp(change)
        ratio = change
    else:
        # A step that is added, and not multiplied, can leave an sd that has fallen close to 0.
        tree.scalars[CLOCK_SD] = abs(tree.scalars[CLOCK_SD] + change)
        ratio = _spread_rates(before, tree)
    if not ratio > -math.inf or not restore_order(tree):
        return -math.inf
    return ratio + (_keep_rates(before, tree, is_relaxed) if keeps_rates else 0.0)


@kernel
def scale_tree(before: TimeTree, tree: TimeTree, change: float, is_relaxed: bool) -> float:
    """All heights and lengths are multiplied by exp(change)."""
    return _scale_clade(tree, tree.order[-1], change) + _keep_rates(before, tree, is_relaxed)


@kernel
def _keep_rates(before: TimeTree, tree: TimeTree, is_relaxed: bool) -> float:
    """Stretch each length as its branch was. A root that is displaced takes the new root's rate."""
    log_jacobian = 0.0
    root = tree.order[-1]
    for node in range(len(tree.parent)):
        if node == root:
            tree.length[node] = 0.0
            continue
        donor = node if before.parent[node] >= 0 else root
        now = tree.height[tree.parent[node]] - tree.height[node]
        then = before.height[before.parent[donor]] - before.height[donor]
        if not is_relaxed:
            tree.length[node] = now
        elif now != then or donor != node:
            tree.length[node] = before.length[donor] * (now / then)
            log_jacobian += math.log(now / then)
    return log_jacobian


@kernel
def _exchange(tree: TimeTree, one: int, other: int) -> float:
    """Two subtrees trade parents, if each is younger than the other's."""
    a = tree.parent[one]
    b = tree.parent[other]
    if min(a, b) < 0 or a == b:
        return -math.inf
    if tree.height[one] >= tree.height[b] or tree.height[other] >= tree.height[a]:
        return -math.inf
    put(tree, one, b, other)
    put(tree, other, a, one)
    return 0.0


@kernel
def _narrow_exchange(tree: TimeTree, node: int, is_second: bool) -> float:
    """One of an inner node's children trades places with that node's sibling."""
    if tree.parent[node] < 0:
        return -math.inf
    return _exchange(tree, tree.children[node, int(is_second)], sibling(tree, node))


@kernel
def _cut(tree: TimeTree, node: int) -> int:
    """Take a node out with its parent, and return its sibling, which closes the gap."""
    other = sibling(tree, node)
    joint = tree.parent[node]
    put(tree, other, tree.parent[joint], joint)
    return other


@kernel
def _graft(tree: TimeTree, node: int, onto: int, height: float) -> None:
    joint = tree.parent[node]
    put(tree, joint, tree.parent[onto], onto)
    put(tree, onto, joint, sibling(tree, node))
    tree.height[joint] = height


@kernel
def _subtree_slide(tree: TimeTree, node: int, change: float, rng: np.random.Generator) -> float:
    """A node's branch stretches, and its upper end slides past any nodes on its way."""
    if tree.parent[node] < 0:
        return -math.inf
    low = tree.height[node]
    height = low + (tree.height[tree.parent[node]] - low) * math.exp(change)
    onto = _cut(tree, node)
    ratio = change
    # On the way down a coin is tossed at each fork, and the way up has no choice.
    while tree.parent[onto] >= 0 and tree.height[tree.parent[onto]] < height:
        onto = tree.parent[onto]
        ratio = ratio - math.log(2)
    while tree.height[onto] > height:
        onto = tree.children[onto, int(rng.random() < 0.5)]
        ratio = ratio + math.log(2)
    _graft(tree, node, onto, height)
    return ratio


@kernel
def _wilson_balding(tree: TimeTree, node: int, rng: np.random.Generator) -> float:
    """A subtree joins any other branch at a uniform height, or an exponential one over the root."""
    onto = int(rng.random() * len(tree.parent))
    joint = tree.parent[node]
    if joint < 0 or onto in (node, joint):
        return -math.inf
    back = _log_graft_density(tree, node, _cut(tree, node), tree.height[joint])
    low = max(tree.height[node], tree.height[onto])
    above = tree.parent[onto]
    if above >= 0 and tree.height[above] <= low:
        return -math.inf
    if above < 0:
        height = low * (1 + rng.standard_exponential())
    else:
        height = low + (tree.height[above] - low) * rng.random()
    there = _log_graft_density(tree, node, onto, height)
    _graft(tree, node, onto, height)
    return back - there


@kernel
def _log_graft_density(tree: TimeTree, node: int, onto: int, height: float) -> float:
    low = max(tree.height[node], tree.height[onto])
    above = tree.parent[onto]
    return 1 - height / low - math.log(low) if above < 0 else -math.log(tree.height[above] - low)


@kernel
def _shifted_share(share: float, change: float) -> tuple[float, float]:
    """A share whose log odds have changed by this much, and the log of that map's slope."""
    total = 1 + share * math.expm1(change)
    return share * math.exp(change) / total, change - 2 * math.log(total)


@kernel
def _node_height(tree: TimeTree, node: int, change: float) -> float:
    """An inner node moves between its older child and its parent."""
    low = max(tree.height[tree.children[node, 0]], tree.height[tree.children[node, 1]])
    if tree.parent[node] < 0:
        tree.height[node] = low + (tree.height[node] - low) * math.exp(change)
        return change
    room = tree.height[tree.parent[node]] - low
    share, ratio = _shifted_share((tree.height[node] - low) / room, change)
    tree.height[node] = low + share * room
    return ratio


@kernel
def _scale_clade(tree: TimeTree, node: int, change: float) -> float:
    """The heights of an inner node, and of all below it, are multiplied by one number."""
    inside = np.zeros(len(tree.parent), np.bool_)
    count = 0
    factor = math.exp(change)
    for each in tree.order[::-1]:
        if each == node or (tree.parent[each] >= 0 and inside[tree.parent[each]]):
            inside[each] = True
            tree.height[each] *= factor
            count += 1
    return count * change


@kernel
def _bend_time(tree: TimeTree, change: float) -> float:
    """All heights, as shares of the root's, are raised to one power."""
    top = tree.height[tree.order[-1]]
    ratio = 0.0
    for node in tree.order[:-1]:
        stretch = math.expm1(change) * math.log(tree.height[node] / top)
        tree.height[node] *= math.exp(stretch)
        ratio += change + stretch
    return ratio


@kernel
def _root_split(tree: TimeTree, change: float) -> float:
    """The root's two branches share their length anew. The sequences know only its sum."""
    left = tree.children[tree.order[-1], 0]
    right = tree.children[tree.order[-1], 1]
    total = tree.length[left] + tree.length[right]
    share, ratio = _shifted_share(tree.length[left] / total, change)
    tree.length[left] = share * total
    tree.length[right] = (1 - share) * total
    return ratio


@kernel
def _spread_rates(before: TimeTree, tree: TimeTree) -> float:
    """After the clock's sd has changed, each rate keeps its quantile."""
    then = math.log1p(before.scalars[CLOCK_SD] ** 2)
    now = math.log1p(tree.scalars[CLOCK_SD] ** 2)
    factor = math.sqrt(now / then)
    log_jacobian = 0.0
    for node in range(len(tree.parent)):
        if tree.parent[node] >= 0:
            duration = tree.height[tree.parent[node]] - tree.height[node]
            log_rate = math.log(tree.length[node] / duration)
            stretch = factor * (log_rate + then / 2) - now / 2 - log_rate
            tree.length[node] *= math.exp(stretch)
            log_jacobian += stretch + math.log(factor)
    return log_jacobian
