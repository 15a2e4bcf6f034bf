"""The tree of a simulation, and evolution along it."""

import os
from numbers import Integral
from typing import Any

import numpy as np

from ..base.arrays import Floats
from ..base.limits import MAX_CELLS, MAX_TAXA, MAX_TRAITS, check_limit
from ..data.tree import Tree
from ..errors import InputError
from ..model import check_count


def checked_tree(tree: Any, n_traits: int, rng: np.random.Generator) -> Tree:
    """The tree given, the one in a file, or a random one with this number of taxa."""
    if isinstance(tree, str | os.PathLike):
        from ..io.trees.reader import read_trees

        trees = read_trees(tree)
        if len(trees) > 1:
            raise InputError(f"{tree} holds {len(trees):,} trees. Simulate on a file of one.")
        tree = trees[0]
    if not isinstance(tree, Tree | Integral):
        raise InputError(f"the tree is {tree!r}. Give a number of taxa, a Tree or a tree file.")
    n_taxa = tree.n_tips if isinstance(tree, Tree) else int(tree)
    check_count("the number of taxa", n_taxa, least=2)
    for size in (
        (n_taxa, MAX_TAXA, "taxa"),
        (n_traits, MAX_TRAITS, "traits"),
        (n_taxa * n_traits, MAX_CELLS, "cells"),
    ):
        check_limit(*size, "the simulation", "Ask for fewer.")
    if not isinstance(tree, Tree):
        return random_tree(n_taxa, rng)
    # Prune as `load` does, so that a branch above the tips' common ancestor adds nothing.
    pruned = tree.prune(tree.tip_names)
    if pruned.height <= 0:
        raise InputError("every branch of the tree has length 0. Use a tree with some depth.")
    return tree if pruned.n_nodes == tree.n_nodes else pruned


def random_tree(n_taxa: int, rng: np.random.Generator) -> Tree:
    """A pure-birth tree of height 1, built backwards by joining random pairs of lineages."""
    lineages = np.arange(n_taxa, 1, -1)
    ages = np.concatenate([np.zeros(n_taxa), np.cumsum(rng.exponential(1 / lineages))])
    parent = [-1] * (2 * n_taxa - 1)
    alive = list(range(n_taxa))
    pairs = zip(rng.integers(lineages).tolist(), rng.integers(lineages - 1).tolist(), strict=True)
    for node, (first, second) in enumerate(pairs, start=n_taxa):
        alive[first], alive[-1] = alive[-1], alive[first]
        parent[alive.pop()] = node
        parent[alive[second]] = node
        alive[second] = node
    tips = {f"taxon_{i + 1}": i for i in range(n_taxa)}
    return Tree.from_parents(parent, (ages[parent] - ages) / ages[-1], tips)


def evolve(tree: Tree, process: str, value: Floats, noise: Floats) -> Floats:
    """Values at every node, from a root at 0.

    The processes are written out here, not taken from `model`, so that recovering the truth
    from a simulation tests the likelihood against independent code.
    """
    length = (tree.branch_lengths / tree.height)[:, None]
    depth = (tree.depths / tree.height)[:, None]
    pull = np.ones_like(noise)
    variance = length
    if process == "ou":
        alpha = np.log(2) / value
        pull = pull * np.exp(-alpha * length)
        variance = np.expm1(-2 * alpha * length) / np.expm1(-2 * alpha)
    elif process == "eb" and value > 0:
        variance = np.exp(-value * (depth - length)) * np.expm1(-value * length) / np.expm1(-value)
    elif process == "lambda":
        is_tip = (np.arange(tree.n_nodes) < tree.n_tips)[:, None]
        variance = value * length + (1 - value) * depth * is_tip
    return _down_from_root(tree, noise * np.sqrt(variance), pull)


def brownian(tree: Tree, noise: Floats) -> Floats:
    """`evolve` under Brownian motion, which has no parameter."""
    length = (tree.branch_lengths / tree.height)[:, None]
    return _down_from_root(tree, noise * np.sqrt(length), np.ones_like(noise))


def _down_from_root(tree: Tree, changes: Floats, pull: Floats) -> Floats:
    """Add to each branch's change what its `pull` leaves of the parent's value, in place."""
    starts = np.searchsorted(tree.levels, np.arange(tree.levels[-1] + 1)).tolist()
    for level in range(len(starts) - 2, -1, -1):
        nodes = slice(starts[level], starts[level + 1])
        changes[nodes] += pull[nodes] * changes[tree.parent[nodes]]
    return changes
