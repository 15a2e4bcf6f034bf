"""Exact conditional means and covariances at many nodes, for a few hundred draws."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints
from ..storage.record import Record
from .ancestry import matching_nodes
from .conditionals import affordable_positions, conditionals
from .estimates import BLOCK

_MOST_NUMBERS = 100_000_000
# Past this many numbers they are kept in single precision, far finer than Monte Carlo error.
_MOST_DOUBLES = 10_000_000
_TRAITS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class NodeMoments:
    """The normal distribution of each node's factors under each draw.

    Attributes:
        positions: The draws of each chain that were used.
        mean: (draw, node, factor).
        covariance: (draw, node, pair of factors): the upper triangle, row by row.
    """

    positions: Ints
    mean: NDArray[Any]
    covariance: NDArray[Any]

    @staticmethod
    def positions_for(record: Record, n_nodes: int) -> Ints:
        """The draws whose moments at this many nodes fit in memory."""
        k = record.model.n_factors
        return affordable_positions(record, n_nodes * k * (k + 3) // 2, _MOST_NUMBERS)

    @classmethod
    def collect(
        cls, record: Record, positions: Ints, n_nodes: int, moments: Iterable[tuple[Floats, Floats]]
    ) -> NodeMoments:
        """Keep a stream of means (node, K) and covariances (node, K, K), one of each a draw."""
        k, n_draws = record.model.n_factors, record.draws.n_chains * len(positions)
        first, second = np.triu_indices(k)
        small = n_draws * n_nodes * (k + len(first)) <= _MOST_DOUBLES
        dtype = np.float64 if small else np.float32
        means = np.empty((n_draws, n_nodes, k), dtype)
        covariances = np.empty((n_draws, n_nodes, len(first)), dtype)
        for draw, (mean, covariance) in enumerate(moments):
            means[draw], covariances[draw] = mean, covariance[:, first, second]
        return cls(positions, means, covariances)

    def factor_normals(self, nodes: Ints) -> Iterator[tuple[Floats, Floats]]:
        """Means and variances (draw, quantity) in blocks, node by node and factor by factor."""
        n_draws, _, k = self.mean.shape
        diagonal = np.equal(*np.triu_indices(k))
        step = max(BLOCK // (n_draws * k), 1)
        for start in range(0, max(len(nodes), 1), step):
            block = nodes[start : start + step]
            mean = self.mean[:, block].reshape(n_draws, -1)
            variance = self.covariance[:, block][:, :, diagonal].reshape(n_draws, -1)
            yield mean.astype(np.float64), np.maximum(variance, 0, dtype=np.float64)

    def trait_normals(
        self, record: Record, nodes: Ints, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """The factors times the loadings, for the wanted cells of (node, trait), in blocks.

        Yields the cells' rows and columns in `wanted`, and their means and variances (draw, cell).
        """
        n_draws, _, k = self.mean.shape
        first, second = np.triu_indices(k)
        all_traits = np.flatnonzero(wanted.any(axis=0))
        for start in range(0, len(all_traits), _TRAITS_AT_ONCE):
            traits = all_traits[start : start + _TRAITS_AT_ONCE]
            loadings = record.draws.values["loadings"][
                np.ix_(np.arange(record.draws.n_chains), self.positions, np.arange(k), traits)
            ].reshape(n_draws, k, -1)
            pairs = loadings[:, first] * loadings[:, second] * (1 + (first != second))[:, None]
            all_rows = np.flatnonzero(wanted[:, traits].any(axis=1))
            step = max(BLOCK // (n_draws * len(traits)), 1)
            for top in range(0, len(all_rows), step):
                rows = all_rows[top : top + step]
                cells = np.flatnonzero(wanted[np.ix_(rows, traits)])
                mean = self.mean[:, nodes[rows]].astype(np.float64) @ loadings
                variance = self.covariance[:, nodes[rows]].astype(np.float64) @ pairs
                yield (
                    rows[cells // len(traits)],
                    traits[cells % len(traits)],
                    mean.reshape(n_draws, -1).take(cells, axis=1),
                    np.maximum(variance.reshape(n_draws, -1).take(cells, axis=1), 0),
                )


def tree_moments(record: Record) -> NodeMoments:
    """The moments at every node of `data.tree`, whichever tree of a sample each draw is on."""
    data = record.data
    positions = NodeMoments.positions_for(record, data.tree.n_nodes)

    @lru_cache(maxsize=128)
    def nodes_in(tree: int) -> Ints | slice:
        return matching_nodes(data.tree, data.trees[tree]) if tree else slice(None)

    def each_draw() -> Iterator[tuple[Floats, Floats]]:
        for draw, conditional in conditionals(record, positions):
            mean, covariance = conditional.moments()
            yield mean[nodes_in(draw.tree)], covariance[nodes_in(draw.tree)]

    return NodeMoments.collect(record, positions, data.tree.n_nodes, each_draw())


def ancestor_moments(record: Record, tips: Sequence[str]) -> NodeMoments:
    """The moments at one node: the common ancestor of these tips in each draw's own tree."""
    positions = NodeMoments.positions_for(record, record.data.tree.n_nodes)

    def each_draw() -> Iterator[tuple[Floats, Floats]]:
        for draw, conditional in conditionals(record, positions):
            node = [record.data.trees[draw.tree].common_ancestor(tips)]
            mean, covariance = conditional.moments()
            yield mean[node], covariance[node]

    return NodeMoments.collect(record, positions, 1, each_draw())
