"""Exact conditional means and covariances at many nodes, for a few hundred draws."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..base.arrays import Bools, Floats, Ints
from ..data.ancestry import matching_nodes
from ..likelihood.conditioning import condition
from ..likelihood.gaussian import Gaussian
from ..storage.record import Record, end_to_end
from .conditionals import affordable_positions, gaussians
from .estimates import BLOCK

_MOST_NUMBERS = 100_000_000
# Past this many numbers they are kept in single precision, far finer than Monte Carlo error.
_MOST_DOUBLES = 10_000_000
_TRAITS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class NodeMoments:
    """The normal distribution of each node's factors under each draw.

    Where the traits do not follow from the factors alone, theirs are kept too, for the cells that
    were asked for.

    Attributes:
        positions: The draws of each chain that were used.
        factors: The indices of the factors that are kept. No rotation mixes them with others.
        mean: (draw, node, factor).
        covariance: (draw, node, pair of factors): the upper triangle, row by row.
        cells: The kept cells of (node, trait), by their flat indices in order.
        traits: Their means and variances: (2, draw, cell).
        noise: (draw, cell): the variance of their noise, unless the traits' precisions give it.
    """

    positions: Ints
    factors: Ints
    mean: NDArray[Any]
    covariance: NDArray[Any]
    cells: Ints
    traits: NDArray[Any]
    noise: NDArray[Any] | None

    @classmethod
    def collect(
        cls,
        record: Record,
        wanted: Bools,
        conditioned: Callable[[Ints], Iterable[tuple[Gaussian, Any]]],
        factors: Sequence[int] | None = None,
    ) -> NodeMoments:
        """The moments for as many draws as fit in memory.

        Args:
            wanted: (node, trait): the cells that `trait_normals` may be asked for.
            conditioned: Given positions, yields each draw's description and its index of the nodes.
            factors: Those to keep, numbered from 1, if not all.
        """
        k = record.model.n_factors
        kept = np.arange(k) if factors is None else np.array(factors, dtype=np.int64) - 1
        n_nodes = len(wanted)
        first, second = (kept[each] for each in np.triu_indices(len(kept)))
        form = record.form
        cells = np.flatnonzero(wanted & (not form.traits_follow_factors))
        per_cell = 3 if form.has_uneven_noise else 2
        # Factors that are not kept count too, since they take as much time.
        per_draw = n_nodes * (k * (k + 3) // 2) + per_cell * len(cells)
        positions = affordable_positions(record, per_draw, _MOST_NUMBERS)
        n_draws = record.draws.n_chains * len(positions)
        dtype = np.float64 if n_draws * per_draw <= _MOST_DOUBLES else np.float32
        means = np.empty((n_draws, n_nodes, len(kept)), dtype)
        covariances = np.empty((n_draws, n_nodes, len(first)), dtype)
        traits = np.empty((2, n_draws, len(cells)), dtype)
        noise = np.empty((n_draws, len(cells)), dtype) if form.has_uneven_noise else None
        for draw, (gaussian, nodes) in enumerate(conditioned(positions)):
            conditional = condition(gaussian)
            mean, covariance = conditional.moments()
            means[draw] = mean[nodes].take(kept, axis=1)
            entries = covariance[nodes].reshape(n_nodes, -1)
            covariances[draw] = entries.take(k * first + second, axis=1)
            if len(cells):
                traits[:, draw] = [x[nodes].take(cells) for x in conditional.trait_moments()]
            if noise is not None:
                noise[draw] = gaussian.noise_at_nodes()[nodes].take(cells)
        return cls(positions, kept, means, covariances, cells, traits, noise)

    def factor_normals(self, record: Record, nodes: Ints) -> Iterator[tuple[Floats, Floats]]:
        """Means and variances (draw, quantity) in blocks, node by node and factor by factor.

        They follow the record's rotation.
        """
        n_draws, _, k = self.mean.shape
        first, second = np.triu_indices(k)
        if record.rotation:
            turn = end_to_end(record.rotation.of_factors(self.positions))
            turn = turn.take(self.factors, 1).take(self.factors, 2)
            pairs = turn[:, first] * turn[:, second] * (1 + (first != second))[:, None]
        step = max(BLOCK // (n_draws * max(k, 1)), 1)
        for start in range(0, max(len(nodes), 1), step):
            block = nodes[start : start + step]
            mean = self.mean.take(block, 1)
            covariance = self.covariance.take(block, 1)
            if record.rotation:
                mean = mean @ turn
                variance = covariance @ pairs
            else:
                variance = covariance.compress(first == second, axis=2)
            mean = mean.reshape(n_draws, -1)
            variance = variance.reshape(n_draws, -1)
            yield mean.astype(np.float64), np.maximum(variance, 0, dtype=np.float64)

    def trait_normals(
        self, record: Record, nodes: Ints, wanted: Bools, *, with_noise: bool = False
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """The traits, for the wanted cells of (node, trait), in blocks.

        Yields the cells' rows and columns in `wanted`, and their means and variances (draw, cell).
        """
        blocks = self._implied if record.form.traits_follow_factors else self._kept
        of_traits = 1 / record.flat("precision", self.positions)
        for rows, traits, mean, variance in blocks(record, nodes, wanted):
            if with_noise and self.noise is None:
                variance += of_traits[:, traits]
            elif with_noise and self.noise is not None:
                variance += self.noise[:, self._places(nodes[rows], traits, wanted.shape[1])]
            yield rows, traits, mean, variance

    def _places(self, nodes: Ints, traits: Ints, n_traits: int) -> Ints:
        """Where these cells are among the kept ones."""
        return np.searchsorted(self.cells, nodes * n_traits + traits)

    def _kept(
        self, record: Record, nodes: Ints, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        rows, traits = np.nonzero(wanted)
        places = self._places(nodes[rows], traits, wanted.shape[1])
        step = max(BLOCK // len(self.mean), 1)
        for start in range(0, len(places), step):
            block = slice(start, start + step)
            mean, variance = self.traits[:, :, places[block]].astype(np.float64)
            yield rows[block], traits[block], mean, variance

    def _implied(
        self, record: Record, nodes: Ints, wanted: Bools
    ) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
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


def tree_moments(
    record: Record, factors: Sequence[int] | None = None, *, for_ancestors: bool = False
) -> NodeMoments:
    """The moments at every node of `data.tree`, whichever tree of a sample each draw is on.

    The traits that can be asked for are the missing cells or, `for_ancestors`, the inner nodes'.
    """
    data = record.data
    wanted = np.full((data.tree.n_nodes, data.n_traits), for_ancestors)
    wanted[: data.n_taxa] = ~data.observed & (not for_ancestors)

    @lru_cache(maxsize=128)
    def nodes_in(tree: int) -> Ints | slice:
        return matching_nodes(data.tree, data.trees[tree]) if tree else slice(None)

    def conditioned(positions: Ints) -> Iterator[tuple[Gaussian, Any]]:
        return ((each, nodes_in(each.draw.tree)) for each in gaussians(record, positions))

    return NodeMoments.collect(record, wanted, conditioned, factors)


def ancestor_moments(
    record: Record, tips: Sequence[str], factors: Sequence[int] | None = None
) -> NodeMoments:
    """The moments at one node: the common ancestor of these tips in each draw's own tree."""

    def conditioned(positions: Ints) -> Iterator[tuple[Gaussian, Any]]:
        return ((each, [each.tree.common_ancestor(tips)]) for each in gaussians(record, positions))

    wanted = np.ones((1, record.data.n_traits), bool)
    return NodeMoments.collect(record, wanted, conditioned, factors)
