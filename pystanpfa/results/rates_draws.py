"""The draws of the branches' rates, as they bear on the nodes of the first tree.

Arrays are (node, draw). They hold NaN where a draw's tree lacks the node's clade, and where there
is no length to have a rate. All the work is linear in the number of nodes.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.memo import once_for_each
from ..data.ancestry import matching_nodes
from ..data.tree import Tree
from ..errors import InputError
from ..storage.record import Record, end_to_end


@dataclass(frozen=True, eq=False)
class Spans:
    """An order of the nodes in which each clade is one stretch, from `start` up to `stop`."""

    start: Ints
    stop: Ints
    order: Ints

    def clade(self, node: int) -> Bools:
        """The node and all that descend from it."""
        return (self.start >= self.start[node]) & (self.start < self.stop[node])

    def sums(self, values: Floats, nodes: Ints) -> tuple[Floats, Floats]:
        """The sums of (node, ...) over each of these nodes' clades, and over the rest."""
        running = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values[self.order], axis=0, out=running[1:])
        inside = running[self.stop[nodes]] - running[self.start[nodes]]
        return inside, running[-1] - inside


@once_for_each
def spans_of(tree: Tree) -> Spans:
    parent = tree.parent.tolist()
    size = [1] * tree.n_nodes
    for node in range(tree.n_nodes - 1):
        size[parent[node]] += size[node]
    start = [0] * tree.n_nodes
    taken = [1] * tree.n_nodes
    for node in range(tree.n_nodes - 2, -1, -1):
        start[node] = start[parent[node]] + taken[parent[node]]
        taken[parent[node]] += size[node]
    return Spans(np.array(start), np.add(start, size), np.argsort(start))


@once_for_each
def naming_tips(tree: Tree) -> Ints:
    """(node, 2): two tips whose last common ancestor is the node. A tip is named by itself."""
    first = list(range(tree.n_nodes))
    last = list(first)
    for node in range(tree.n_tips, tree.n_nodes):
        first[node] = first[tree.children[node][0]]
        last[node] = last[tree.children[node][-1]]
    return np.column_stack([first, last])


@dataclass(frozen=True, eq=False)
class OnTree:
    """The draws on one tree. `log_rates` is (node of that tree, draw)."""

    shown: Tree
    tree: Tree
    log_rates: Floats

    @cached_property
    def matches(self) -> Ints:
        """For each node of the first tree, the common ancestor of its tips in this one."""
        return matching_nodes(self.shown, self.tree)

    @cached_property
    def has_clade(self) -> Bools:
        return self.shown.clade_sizes == self.tree.clade_sizes[self.matches]

    @cached_property
    def _in_shown(self) -> Ints:
        return matching_nodes(self.tree, self.shown)

    def of_branches(self) -> Floats:
        has_rate = self.has_clade & (self.tree.branch_lengths[self.matches] > 0)
        return np.where(has_rate[:, None], self.log_rates[self.matches], np.nan)

    def against_rest(self, nodes: Ints, among: Bools) -> Floats:
        # A branch that the first tree lacks goes with the least clade there that holds its tips.
        weights = self.tree.branch_lengths * among[self._in_shown]
        spans = spans_of(self.tree)
        lengths = spans.sums(weights, self.matches[nodes])
        sums = spans.sums(weights[:, None] * self.log_rates, self.matches[nodes])
        inside, outside = map(_means, sums, lengths)
        return np.where(self.has_clade[nodes, None], inside - outside, np.nan)

    def against_neighbours(self, around: Ints) -> Floats:
        weights = self.tree.branch_lengths
        weighted = weights[:, None] * self.log_rates
        spans = spans_of(self.tree)
        length = spans.sums(weights, self.matches[around])[0] - weights[self.matches]
        total = spans.sums(weighted, self.matches[around])[0] - weighted[self.matches]
        return self.of_branches() - _means(total, length, least=1e-9 * weights.sum())


def _means(sums: Floats, lengths: Floats, least: float = 0.0) -> Floats:
    return sums / np.where(lengths > least, lengths, np.nan)[:, None]


@dataclass(frozen=True, eq=False)
class RateDraws:
    """All the kept draws, tree by tree. `tree` is the first tree."""

    tree: Tree
    parts: tuple[OnTree, ...]

    @cached_property
    def n_draws(self) -> int:
        return sum(part.log_rates.shape[1] for part in self.parts)

    @cached_property
    def support(self) -> Floats:
        """For each node, the share of these draws whose tree has its clade."""
        return sum(x.has_clade * x.log_rates.shape[1] for x in self.parts) / np.array(self.n_draws)

    def of_branches(self) -> Floats:
        """The log rate of the branch above each node."""
        return _side_by_side(part.of_branches() for part in self.parts)

    def against_rest(self, nodes: Ints, among: Bools | None = None) -> Floats:
        """The mean log rate of each of these clades less that of the rest, weighted by length.

        Only the branches `among` count, on either side.
        """
        among = np.ones(self.tree.n_nodes, dtype=bool) if among is None else among
        return _side_by_side(part.against_rest(nodes, among) for part in self.parts)

    def against_neighbours(self, around: Ints) -> Floats:
        """Each branch's log rate less the mean of the others in its clade of `around`."""
        return _side_by_side(part.against_neighbours(around) for part in self.parts)

    def ratios(self, node: int) -> tuple[Floats, Floats]:
        """One clade's rate over the rest's, by arithmetic and by geometric means.

        They leave out the draws in which it is no clade, or either side has no length.
        """
        arithmetic = [np.empty(0)]
        geometric = [np.empty(0)]
        for part in self.parts:
            if not part.has_clade[node]:
                continue
            inside = spans_of(part.tree).clade(part.matches[node])
            weights = part.tree.branch_lengths * np.array([inside, ~inside])
            if weights.sum(axis=1).all():
                weights /= weights.sum(axis=1, keepdims=True)
                arithmetic.append(np.divide(*(weights @ np.exp(part.log_rates))))
                geometric.append(np.exp((weights[0] - weights[1]) @ part.log_rates))
        return np.concatenate(arithmetic), np.concatenate(geometric)


def _side_by_side(parts: Iterable[Floats]) -> Floats:
    return np.concatenate(list(parts), axis=1)


@once_for_each
def rate_draws(record: Record) -> RateDraws:
    """Those of a fit. It refuses one whose rates are constant."""
    if not record.model.has_rates or record.draws.log_rates is None:
        raise InputError(_why_constant(record))
    data = record.data
    log_rates = end_to_end(record.draws.log_rates)
    on_tree = record.trees_at(record.draws.latent_draws)
    parts = []
    for index in np.unique(on_tree).tolist():
        tree = data.trees[index]
        own = np.ascontiguousarray(log_rates[on_tree == index, : tree.n_nodes].T, np.float64)
        parts.append(OnTree(data.tree, tree, own))
    return RateDraws(data.tree, tuple(parts))


def _why_constant(record: Record) -> str:
    model = record.model
    start = "this fit has one rate on every branch"
    if model.phylogeny:
        return (
            f"{start}, because its tree was inferred from sequences. For rates that vary, fit the "
            "full model to its trees.nex as a sample of trees."
        )
    if model.trees == "joint":
        return (
            f"{start}, because its chains moved between trees. For rates that vary, fit the full "
            'model with the trees pooled (trees="pooled", or --trees pooled).'
        )
    if model.has_rates:
        return "the draws of this fit do not hold the branches' rates. Fit it again."
    return (
        f'{start}. For rates that vary, use the full model (model="full", or --model full), or add '
        'them to the mixed model (branch_rates="vary", or --branch-rates vary).'
    )
