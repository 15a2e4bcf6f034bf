"""Where a tree's nodes and branches go, before any colour or projection."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...base.arrays import Floats, Ints
from ...data.tree import Tree


def rows(tree: Tree) -> Floats:
    """Each node's row. Tips take 0 to N - 1, small clades first, and parents are centred."""
    size = tree.clade_sizes.tolist()
    row = [0.0] * tree.n_nodes
    inner = range(tree.n_tips, tree.n_nodes)
    for node in reversed(inner):
        start = row[node]
        for child in sorted(tree.children[node], key=size.__getitem__):
            row[child] = start
            start += size[child]
    for node in inner:
        below = [row[child] for child in tree.children[node]]
        row[node] = (min(below) + max(below)) / 2
    return np.array(row)


@dataclass(frozen=True, eq=False)
class BranchPieces:
    """Short straight pieces of the branches, each to be drawn in one colour.

    Attributes:
        depth: The depth of each piece's two ends, as a share of the tree's height.
        row: The row of each piece's two ends.
        node: The node below each piece.
        along: How far a piece's middle is from the parent (0) towards that node (1).
    """

    depth: Floats
    row: Floats
    node: Ints
    along: Floats

    @classmethod
    def of(cls, tree: Tree, row: Floats, *, longest: float, widest: float) -> Self:
        """Cut branches into pieces at most `longest` in depth and `widest` in rows."""
        depth = tree.depths / (tree.height or 1.0)
        parent = tree.parent[:-1]
        length = depth[:-1] - depth[parent]
        turn = row[:-1] - row[parent]
        out, out_ends = _cut(length / longest)
        across, across_ends = _cut(np.abs(turn) / widest)
        # Each branch runs across the rows at its parent's depth, and then out along its own row.
        across_depth = depth[parent[across], None] + 0 * across_ends
        across_row = row[parent[across], None] + turn[across, None] * across_ends
        out_depth = depth[parent[out], None] + length[out, None] * out_ends
        out_row = row[out, None] + 0 * out_ends
        return cls(
            np.vstack([across_depth, out_depth]),
            np.vstack([across_row, out_row]),
            np.concatenate([across, out]),
            np.concatenate([np.zeros(len(across)), out_ends.mean(axis=1)]),
        )

    def interpolate(self, tree: Tree, values: Floats) -> Floats:
        """Each piece's value, between those of its branch's two nodes."""
        return (1 - self.along) * values[tree.parent[self.node]] + self.along * values[self.node]


def _cut(sizes: Floats) -> tuple[Ints, Floats]:
    """Split each item into ceil(size) parts. Return each part's item and its ends, from 0 to 1."""
    counts = np.maximum(np.ceil(sizes), 1).astype(np.int64)
    item = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(item)) - (np.cumsum(counts) - counts)[item]
    return item, np.column_stack([part, part + 1]) / counts[item, None]


def runs(values: Ints) -> tuple[Ints, Ints]:
    """The starts and stops of the stretches in which a value repeats."""
    starts = np.flatnonzero(np.append(True, np.diff(values) != 0))
    return starts, np.append(starts[1:], len(values))
