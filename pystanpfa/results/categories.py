"""Probabilities for the levels of a categorical column, of which a taxon has exactly one."""

from collections.abc import Mapping

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..data import Data

# Keeps a sum above zero where every level's chance has been rounded away.
_LEAST = np.finfo(np.float64).tiny


def shared_out(
    data: Data, chances: Mapping[int, Floats], nodes: Ints, wanted: Bools
) -> dict[int, Floats]:
    """The chances of the categories' traits, scaled so that each column's levels sum to 1.

    `chances[j]` holds the chances of 0 and 1 at the nodes where trait j is wanted.
    """
    scaled = {}
    for traits in map(list, data.categories.values()):
        asked = wanted[:, traits]
        present = np.zeros(asked.shape)
        for level, j in enumerate(traits):
            present[asked[:, level], level] = np.maximum(chances[j][:, 1], _LEAST)
        present /= np.maximum(present.sum(axis=1, keepdims=True), _LEAST)
        # `Data.hide` can leave a taxon some of its levels. If it has one, it has no other.
        partly = np.flatnonzero(asked.any(axis=1) & ~asked.all(axis=1))
        present[partly[(data.measured[nodes[partly]][:, traits] == 1).any(axis=1)]] = 0.0
        for level, j in enumerate(traits):
            share = present[asked[:, level], level]
            scaled[j] = np.column_stack([1 - share, share])
    return scaled
