"""A rooted tree as flat, read-only arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..base.arrays import Floats, Ints, frozen
from ..errors import InputError, unknown_name


@dataclass(frozen=True, eq=False)
class Tree:
    """A rooted tree, numbered by level: the tips first, children before parents, the root last.

    Attributes:
        parent: Each node's parent; -1 for the root. A node may have any number of children.
        lengths: The branch above each node, 0 for the root. None if the file had no lengths.
        tip_names: The names of nodes 0 to N - 1.
        name: The tree's name in its file, if it had one.
    """

    parent: Ints
    lengths: Floats | None
    tip_names: tuple[str, ...]
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "parent", frozen(self.parent, np.int64))
        if self.lengths is not None:
            object.__setattr__(self, "lengths", frozen(self.lengths, np.float64))

    @classmethod
    def from_parents(
        cls,
        parent: Sequence[int] | Ints,
        lengths: Sequence[float] | Floats | None,
        tips: dict[str, int],
        name: str = "",
    ) -> Self:
        """Build a tree from nodes in any order. `tips` maps names to nodes, in the order wanted."""
        parents = np.asarray(parent, dtype=np.int64)
        within_level = np.arange(len(parents))
        within_level[list(tips.values())] = np.arange(len(tips))
        order = np.lexsort((within_level, _levels(parents)))
        number = np.empty_like(order)
        number[order] = np.arange(len(order))
        new_parent = number[parents[order]]
        new_parent[-1] = -1
        new_lengths = None
        if lengths is not None:
            new_lengths = np.asarray(lengths, dtype=np.float64)[order]
            new_lengths[-1] = 0.0
        return cls(new_parent, new_lengths, tuple(tips), name)

    @property
    def n_tips(self) -> int:
        return len(self.tip_names)

    @property
    def n_nodes(self) -> int:
        return len(self.parent)

    @property
    def total_length(self) -> float | None:
        """The sum of the branch lengths, without a root edge. None where there are no lengths."""
        return None if self.lengths is None else float(self.lengths.sum())

    @property
    def branch_lengths(self) -> Floats:
        """`lengths`, for code that cannot do without them."""
        if self.lengths is None:
            raise InputError("the tree has no branch lengths. Use a tree that has them.")
        return self.lengths

    @cached_property
    def levels(self) -> Ints:
        """The greatest number of branches between each node and a tip below it."""
        return frozen(_levels(self.parent), np.int64)

    @cached_property
    def depths(self) -> Floats:
        """Each node's distance from the root."""
        parent = self.parent.tolist()
        depth = self.branch_lengths.tolist()
        for node in range(self.n_nodes - 2, -1, -1):
            depth[node] += depth[parent[node]]
        return frozen(depth, np.float64)

    @cached_property
    def height(self) -> float:
        """The greatest distance from the root to a tip."""
        return float(self.depths.max())

    @cached_property
    def children(self) -> tuple[tuple[int, ...], ...]:
        """Each node's children, ordered by the first tip below them: the order of the file."""
        first_tip = list(range(self.n_nodes))
        children: list[list[int]] = [[] for _ in first_tip]
        for node, parent in enumerate(self.parent[:-1].tolist()):
            first_tip[parent] = min(first_tip[parent], first_tip[node])
            children[parent].append(node)
        return tuple(tuple(sorted(nodes, key=first_tip.__getitem__)) for nodes in children)

    @cached_property
    def clade_sizes(self) -> Ints:
        """The number of tips at or below each node."""
        return frozen(self._count_below(range(self.n_tips)), np.int64)

    @cached_property
    def tip_index(self) -> dict[str, int]:
        """Each tip's node, by name."""
        return {name: node for node, name in enumerate(self.tip_names)}

    def common_ancestor(self, tips: Iterable[str]) -> int:
        """The node that is the most recent common ancestor of the named tips."""
        nodes = self._tip_nodes(tips)
        if not nodes:
            raise InputError("a common ancestor needs at least one tip. Name some.")
        return int(np.argmax(self._count_below(nodes) == len(nodes)))

    def prune(self, keep: Sequence[str]) -> Self:
        """The tree of these tips alone, numbered in this order and rooted at their ancestor.

        Nodes left with one child are joined into the branch through them.
        """
        tips = self._tip_nodes(keep)
        used = self._count_below(tips) > 0
        stays = np.bincount(self.parent[:-1][used[:-1]], minlength=self.n_nodes) > 1
        stays[tips] = True
        parent = self.parent.tolist()
        lengths = [0.0] * self.n_nodes if self.lengths is None else self.lengths.tolist()
        for node in range(self.n_nodes - 2, -1, -1):
            above = parent[node]
            if not stays[above]:
                parent[node] = parent[above]
                lengths[node] += lengths[above]
        number = np.append(np.cumsum(stays) - 1, -1)
        return self.from_parents(
            number[np.array(parent)[stays]],
            None if self.lengths is None else np.array(lengths)[stays],
            {name: int(number[node]) for name, node in zip(keep, tips, strict=True)},
            self.name,
        )

    def to_biopython(self) -> Any:
        """The tree as a `Bio.Phylo` tree."""
        from Bio.Phylo import Newick

        clades: list[Any] = []
        for node, children in enumerate(self.children):
            has_length = self.lengths is not None and node < self.n_nodes - 1
            clades.append(
                Newick.Clade(
                    branch_length=float(self.branch_lengths[node]) if has_length else None,
                    name=self.tip_names[node] if node < self.n_tips else None,
                    clades=[clades[child] for child in children],
                )
            )
        return Newick.Tree(root=clades[-1], rooted=True, name=self.name or None)

    def __repr__(self) -> str:
        return f"<Tree {self.name!r}: {self.n_tips:,} tips>"

    def _tip_nodes(self, names: Iterable[str]) -> list[int]:
        try:
            return list(dict.fromkeys(self.tip_index[name] for name in names))
        except KeyError as missing:
            raise unknown_name("tip", missing.args[0], self.tip_names) from None

    def _count_below(self, tips: Iterable[int]) -> Ints:
        count = [0] * self.n_nodes
        for tip in tips:
            count[tip] = 1
        for node, parent in enumerate(self.parent[:-1].tolist()):
            count[parent] += count[node]
        return np.array(count)


def _levels(parent: Ints) -> Ints:
    """The level of each node. It uses no recursion, because a tree may be 50,000 nodes deep."""
    parents = parent.tolist()
    waiting = np.bincount(parent[parent >= 0], minlength=len(parent)).tolist()
    level = [0] * len(parents)
    ready = [node for node, n_children in enumerate(waiting) if not n_children]
    for node in ready:
        above = parents[node]
        if above >= 0:
            level[above] = max(level[above], level[node] + 1)
            waiting[above] -= 1
            if not waiting[above]:
                ready.append(above)
    return np.array(level)
