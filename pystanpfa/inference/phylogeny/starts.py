"""The trees from which the chains start."""

import numpy as np

from ...base.arrays import Floats
from ...data import Data
from ...data.sequences import distance_tree
from ...data.tree import Tree

# The sd of the logarithm of what each distance is multiplied by, so that the starts differ.
_JITTER = 0.15


def starting_tree(data: Data, clades: list[list[int]], rng: np.random.Generator | None) -> Tree:
    """The user's tree or else the distances' own, made binary and ultrametric with these clades.

    Its height is in substitutions. With `rng`, it is disturbed.
    """
    assert data.sequences
    distances = data.sequences.distances
    if data.sequences.has_tree:
        given = _path_lengths(data.tree)
        distances = given * (distances.sum() / given.sum() or 1.0)
    if rng:
        noise = np.triu(rng.normal(0, _JITTER, distances.shape), 1)
        distances = distances * np.exp(noise + noise.T)
    return distance_tree(distances, data.taxa, clades)


def _path_lengths(tree: Tree) -> Floats:
    shared = np.zeros((tree.n_tips, tree.n_tips))
    below = [[tip] for tip in range(tree.n_tips)]
    for node in range(tree.n_tips, tree.n_nodes):
        below.append([])
        for child in tree.children[node]:
            shared[np.ix_(below[node], below[child])] = tree.depths[node]
            below[node] += below[child]
    depths = tree.depths[: tree.n_tips]
    lengths = depths[:, None] + depths - 2 * (shared + shared.T)
    return lengths * (1 - np.eye(tree.n_tips))
