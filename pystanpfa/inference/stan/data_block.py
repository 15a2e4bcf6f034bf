"""A program's data: the blocks in `pfa/blocks/`, and what a user's program adds."""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...base.arrays import Floats, Ints
from ...data import Data
from ...data.tree import Tree
from ...errors import InputError, listed
from ...model import Model
from ...model.likelihood import form_of

StanData = dict[str, Any]


def pack(data: Data, model: Model) -> StanData:
    """The traits, the trees, and the settings that each term gives."""
    packed = {
        "N": data.n_taxa,
        "P": data.n_traits,
        "K": model.n_factors,
        "y": np.where(data.observed & ~data.discrete, data.values, 0.0),
        "observed": data.observed.astype(np.int64),
        **pack_trees(data.trees),
        **model.preset.frame.data(data),
        "save_branches": 0,
    }
    if model.further_terms:
        packed["n_tip_factors"] = form_of(data, model).n_tip_factors
        packed["n_states"] = data.n_traits + packed["n_tip_factors"]
    for term in model.terms_on(data):
        own = term.stan_data(data)
        if taken := sorted(packed.keys() & own.keys()):
            raise InputError(
                f'the term "{term.name}" passes {listed(taken)} to Stan, which the program has '
                "already. Choose other names."
            )
        packed |= own
    return packed


@dataclass(frozen=True, eq=False)
class BinaryTree:
    """A tree in which every inner node has two children. Nodes are numbered by level from 0.

    Attributes:
        children: (node, 2); -1 at a tip.
        level: Each node's level.
        node: The node of the `Tree` that each node is, or is a part of.
        owns_branch: False at the nodes added to resolve a polytomy.
        length: The branch above each node, in tree heights.
        depth: Each node's distance from the root, in tree heights.
    """

    children: Ints
    level: Ints
    node: Ints
    owns_branch: Any
    length: Floats
    depth: Floats

    @classmethod
    def of(cls, tree: Tree) -> Self:
        """Resolve polytomies into as few levels as possible, and join one-child nodes' branches."""
        node = list(range(tree.n_tips))
        children = [(-1, -1)] * tree.n_tips
        level = [0] * tree.n_tips
        length = tree.branch_lengths[: tree.n_tips].tolist()
        owns_branch = [True] * tree.n_tips
        top = node.copy()
        for parent in range(tree.n_tips, tree.n_nodes):
            waiting = sorted((level[top[child]], top[child]) for child in tree.children[parent])
            while len(waiting) > 1:
                (_, left) = heapq.heappop(waiting)
                (below, right) = heapq.heappop(waiting)
                heapq.heappush(waiting, (below + 1, len(node)))
                node.append(parent)
                children.append((left, right))
                level.append(below + 1)
                length.append(0.0)
                owns_branch.append(len(waiting) == 1)
            top.append(waiting[0][1])
            length[top[-1]] += tree.branch_lengths[parent]
        order = np.argsort(level, kind="stable")
        number = np.append(np.argsort(order), -1)
        nodes = np.array(node)[order]
        return cls(
            number[np.array(children)[order]],
            np.array(level)[order],
            nodes,
            np.array(owns_branch)[order],
            np.array(length)[order] / tree.height,
            tree.depths[nodes] / tree.height,
        )


def pack_trees(trees: Sequence[Tree]) -> StanData:
    """The trees one after another, numbered from 1 as Stan counts."""
    binary = [BinaryTree.of(tree) for tree in trees]
    n_levels = max(int(tree.level[-1]) for tree in binary) + 1
    children, level, node, length, depth = (
        np.concatenate([getattr(tree, name) for tree in binary])
        for name in ("children", "level", "node", "length", "depth")
    )
    levels = np.arange(n_levels + 1)
    return {
        "n_trees": len(trees),
        "n_nodes": len(node),
        "n_levels": n_levels,
        "level_start": np.array([np.searchsorted(tree.level, levels) + 1 for tree in binary]),
        "left_child": children[:, 0] + 1,
        "right_child": children[:, 1] + 1,
        "branch_length": length,
        "branch_start": np.maximum(depth - length, 0.0),
        "is_tip": (level == 0).astype(np.int64),
        "node_taxon": np.where(level == 0, node + 1, 0),
        "tree_node": node + 1,
    }


def pack_complete(data: Data, model: Model) -> StanData:
    """For the shortcut: the traits rotated by the eigenvectors of the tips' covariance."""
    tree = data.tree
    shared = np.diag(tree.depths[: tree.n_tips])
    below = [[tip] for tip in range(tree.n_tips)]
    for node in range(tree.n_tips, tree.n_nodes):
        tips: list[int] = []
        for child in tree.children[node]:
            shared[np.ix_(tips, below[child])] = tree.depths[node]
            shared[np.ix_(below[child], tips)] = tree.depths[node]
            tips += below[child]
        below.append(tips)
    values, vectors = np.linalg.eigh(shared / tree.height + model.root.variance)
    rotated = {"tree_eigenvalues": np.maximum(values, 0.0), "rotated_y": vectors.T @ data.values}
    table = model.parameters(data)
    if "coefficients" in table:
        rotated["x"] = vectors.T @ data.design.of_taxa
    if "intercept" in table:
        rotated["rotated_ones"] = vectors.sum(axis=0)
    return rotated


def extra_arrays(data: Data, extra_data: Mapping[str, Any]) -> dict[str, Any]:
    """Each value as an array or a tuple. Those labelled by taxon take the order of `data.taxa`."""
    if not isinstance(extra_data, Mapping):
        raise InputError(
            f"extra_data is a {type(extra_data).__name__}. Give a dict from the names in your "
            "program's data block to their values."
        )
    return {name: _stan_value(data, name, value) for name, value in extra_data.items()}


def _stan_value(data: Data, name: str, value: Any) -> Any:
    if isinstance(value, Mapping) and value:
        # Stan's JSON writes a tuple as {"1": ..., "2": ...}. Tips may have such names too.
        places = [str(place) for place in range(1, len(value) + 1)]
        if list(value) == places and not set(data.taxa) <= set(places):
            return tuple(_stan_value(data, name, part) for part in value.values())
    return _numbers(name, _in_taxon_order(data, name, value))


def _in_taxon_order(data: Data, name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        labels = list(value)
        rows = list(value.values())
    elif hasattr(value, "iloc") and _names_taxa(data, value.index):
        labels = list(value.index)
        rows = value.to_numpy().tolist()
    else:
        return value
    by_taxon = dict(zip(map(str, labels), rows, strict=True))
    if len(by_taxon) < len(labels):
        raise InputError(f'extra_data["{name}"] names a taxon twice. Give each one value.')
    if absent := [taxon for taxon in data.taxa if taxon not in by_taxon]:
        raise InputError(
            f'extra_data["{name}"] is labelled by taxon, but has no value for {listed(absent)}. '
            "Give one for each name in data.taxa or, if it is not about taxa, a plain list."
        )
    return [by_taxon[taxon] for taxon in data.taxa]


def _names_taxa(data: Data, index: Any) -> bool:
    # Row numbers are no labels, even where the tips have numbers for names.
    return index.dtype.kind == "O" and not data.tree.tip_index.keys().isdisjoint(index)


def _numbers(name: str, value: Any) -> NDArray[Any]:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f'extra_data["{name}"] is not a number or a rectangular array of numbers, which is '
            "all that Stan reads. Code text as numbers, and fill any gaps."
        )
    if np.isnan(array).any():
        raise InputError(
            f'extra_data["{name}"] has a missing value (NaN). Put a number in its place, and '
            "pass a second variable that marks it."
        )
    return array.astype(np.int64) if array.dtype.kind == "b" else array
