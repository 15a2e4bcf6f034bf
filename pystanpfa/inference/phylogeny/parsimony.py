"""Fitch's count of changes, 64 sites at a time. It tells cheaply that a tree is far worse."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ...data.sequences import UNKNOWN, Sequences
from ...likelihood.compiled import kernel
from .time_tree import TimeTree


def base_sets(sequences: Sequences) -> NDArray[np.uint64]:
    """(node, base, word): a bit for each variable site, set where a tip may have that base."""
    states = sequences.states[:, sequences.variable]
    states = np.pad(states, ((0, 0), (0, -states.shape[1] % 64)), constant_values=UNKNOWN)
    bits = np.packbits((states[:, None] >> np.arange(4)[:, None]) & 1, axis=2)
    sets = np.zeros((2 * len(states) - 1, 4, bits.shape[2]), np.uint8)
    sets[: len(states)] = bits
    return sets.view(np.uint64)


def _count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, words: builder.ctpop(words[0])


_bits_in: Any = intrinsic(_count_bits)


@kernel
def n_changes(sets: NDArray[np.uint64], tree: TimeTree) -> int:
    """The fewest substitutions that the tree needs. The inner nodes' sets are scratch space."""
    count = 0
    for node in tree.order:
        left = np.uint64(tree.children[node, 0])
        right = np.uint64(tree.children[node, 1])
        for word in range(sets.shape[2]):
            shared = np.uint64(0)
            for base in range(4):
                shared |= sets[left, base, word] & sets[right, base, word]
            count += _bits_in(~shared)
            for base in range(4):
                a = sets[left, base, word]
                b = sets[right, base, word]
                sets[np.uint64(node), base, word] = (a & b) | (~shared & (a | b))
    return count
