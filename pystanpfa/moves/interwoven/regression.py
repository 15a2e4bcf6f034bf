"""Given the factors, each trait is a regression on the tree, with its own evolution as error."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...base.arrays import Floats, Ints
from ...likelihood import scalar_passes
from ...likelihood.compiled import helper, inlined, keep_loops_plain, kernel
from ...likelihood.lanes import WIDTH, aligned, load_part, prefer_huge_pages, prefetch, store_part
from ...likelihood.scalar_passes import Edges
from ..kernels.state import Sums
from .state import Cells, State, TraitPriors

# A row that is asked for so many rows ahead arrives in time.
_ROWS_AHEAD = 8


@kernel
def residuals(cells: Cells, state: State) -> Floats:
    """What the means and the factors leave. The passes ignore what missing cells hold."""
    left = np.empty(cells.values.shape)
    prefer_huge_pages(left)
    for tip in range(len(left)):
        for j in range(len(state.own_sd)):
            left[tip, j] = cells.values[tip, j] - state.means[tip, j] - state.shared[tip, j]
    return left


@kernel
def ratios(state: State) -> Floats:
    """Each trait's variance of own evolution, over that of its noise."""
    ratio = np.empty(len(state.own_sd))
    for j in range(len(ratio)):
        ratio[j] = (state.own_sd[j] / state.noise_sd[j]) ** 2
    return ratio


@kernel
def with_errors(weights: Floats, errors: Floats, noise_sd: Floats) -> Floats:
    """`Cells.weights`, lowered by known errors of these variances."""
    keep_loops_plain()
    shares = np.empty(errors.shape)
    for tip in range(len(shares)):
        for start in range(0, len(noise_sd), WIDTH):
            sd = load_part(noise_sd, 0, start)
            weight = load_part(weights, min(tip, len(weights) - 1), start)
            share = weight * sd * sd / (sd * sd + weight * load_part(errors, tip, start))
            store_part(shares, tip, start, share)
    return shares


@helper
def pairs_of(matrix: Floats) -> Floats:
    """The products of each two lines, in the order of a lower triangle."""
    keep_loops_plain()
    size, length = matrix.shape
    pairs = np.empty((size * (size + 1) // 2, length))
    slot = 0
    for k in range(size):
        for m in range(k + 1):
            for start in range(0, length, WIDTH):
                store_part(
                    pairs, slot, start, load_part(matrix, k, start) * load_part(matrix, m, start)
                )
            slot += 1
    return pairs


@kernel
def side_by_side(left: Floats, right: Floats) -> Floats:
    both = np.empty((len(left), left.shape[1] + right.shape[1]))
    for tip in range(len(left)):
        for k in range(left.shape[1]):
            both[tip, k] = left[tip, k]
        for k in range(right.shape[1]):
            both[tip, left.shape[1] + k] = right[tip, k]
    return both


@kernel
def sums_given_factors(
    edges: Edges, values: Floats, weights: Floats, design: Floats, priors: TraitPriors, state: State
) -> tuple[Sums, Floats]:
    """The sums that the loadings are drawn from, and the table for `draw_coefficients`."""
    predictors = side_by_side(state.factors, design)
    table = scalar_passes.regression_sums(edges, weights, values, predictors, ratios(state))
    for slot in range(len(table)):
        for j in range(table.shape[1]):
            table[slot, j] /= state.noise_sd[j] * state.noise_sd[j]
    size = len(state.loadings)
    return integrate(table, size, priors.coefficient_mean, priors.coefficient_precision), table


@kernel
def integrate(table: Floats, size: int, prior_mean: Floats, prior_precision: Floats) -> Sums:
    """Integrate the coefficients out of regressions on `size` factors and then on covariates.

    `table` has each trait's weighted cross-products of those predictors and then of its values,
    laid out as by `regression_sums`. Each covariate's row of it is left as its distribution given
    the predictors before it.
    """
    last = size + len(prior_mean)
    n_traits = table.shape[1]
    values = last * (last + 1) // 2
    for c in range(last - 1, size - 1, -1):
        offset = c * (c + 1) // 2
        for j in range(n_traits):
            table[offset + c, j] += prior_precision[c - size, j]
            table[values + c, j] += prior_precision[c - size, j] * prior_mean[c - size, j]
        for k in range(c):
            for j in range(n_traits):
                table[values + k, j] -= (
                    table[offset + k, j] * table[values + c, j] / table[offset + c, j]
                )
            for m in range(k + 1):
                slot = k * (k + 1) // 2 + m
                for j in range(n_traits):
                    table[slot, j] -= (
                        table[offset + k, j] * table[offset + m, j] / table[offset + c, j]
                    )
    return Sums(table[values : values + size], table[: size * (size + 1) // 2])


@kernel
def draw_coefficients(
    table: Floats, loadings: Floats, coefficients: Floats, rng: np.random.Generator
) -> None:
    """Given the table that `integrate` left, and loadings in the basis of its factors."""
    size = len(loadings)
    last = len(loadings) + len(coefficients)
    for c in range(size, last):
        offset = c * (c + 1) // 2
        for j in range(table.shape[1]):
            total = table[last * (last + 1) // 2 + c, j]
            total += math.sqrt(table[offset + c, j]) * rng.standard_normal()
            for k in range(c):
                earlier = loadings[k, j] if k < size else coefficients[k - size, j]
                total -= table[offset + k, j] * earlier
            coefficients[c - size, j] = total / table[offset + c, j]


@kernel
def draw_own(
    edges: Edges, cells: Cells, weights: Floats, state: State, rng: np.random.Generator
) -> None:
    """Each trait's own evolution at the tips."""
    left = residuals(cells, state)
    scalar_passes.draw(edges, weights, left, ratios(state), state.noise_sd, state.own, rng)


class Clade(NamedTuple):
    """A clade with the branch above it, as a tree of its own, and its place in `Clades.tips`."""

    edges: Edges
    rows: slice


class Clades(NamedTuple):
    """A large tree as clades that fit in the processor's cache, and the trunk that joins them.

    A pass over the whole tree fetches each node's parent from memory, for every eight traits. Here
    each clade is passed over with 0 above it. Its message exp(h x - q x² / 2) is then a tip of the
    trunk, with the value h / q and the weight q. The methods equal their namesakes in
    `scalar_passes`, but take tables whose rows are `in_order`.

    Attributes:
        tips: Their numbers in the whole tree, clade by clade.
        reach: (tip, 1): how much each of those inherits of the value above its clade.
    """

    clades: list[Clade]
    trunk: Edges
    tips: Ints
    reach: Floats

    @classmethod
    def of(cls, edges: Edges, n_tips: int, most_tips: int, most_clades: int) -> Self | None:
        """None if the tree is one clade, or falls into too many, as a ladder does."""
        parent, variance, pull = edges
        top, reach = _tops(edges, n_tips, most_tips)
        tops = np.flatnonzero(top == np.arange(len(top)))
        if not 1 < len(tops) <= most_clades:
            return None
        order = np.argsort(top, kind="stable")
        in_trunk, *in_clades = np.split(order, top[order].searchsorted(tops))
        place = np.empty_like(order)
        place[in_trunk] = len(tops) + np.arange(len(in_trunk))
        trunk = Edges(
            np.append(place[parent[np.append(tops, in_trunk[:-1])]], -1),
            np.append(np.zeros(len(tops)), variance[in_trunk]),
            np.append(np.ones(len(tops)), pull[in_trunk]),
        )
        clades = []
        rows = slice(0, 0)
        for nodes in in_clades:
            place[nodes] = np.arange(len(nodes))
            above = np.append(place[parent[nodes[:-1]]], [len(nodes), -1])
            within = Edges(above, np.append(variance[nodes], 0.0), np.append(pull[nodes], 1.0))
            rows = slice(rows.stop, rows.stop + int(nodes.searchsorted(n_tips)))
            clades.append(Clade(within, rows))
        tips = order[order < n_tips]
        return cls(clades, trunk, tips, reach[tips, None])

    def in_order(self, table: Floats) -> Floats:
        """A table of one row serves every tip, and stays as it is."""
        return _taken(table, self.tips) if len(table) > 1 else table

    def residuals(self, cells: Cells, state: State) -> Floats:
        return _residuals_of(cells, state, self.tips)

    def log_terms(self, observed: Floats, values: Floats, ratio: Floats) -> Floats:
        """Only the first two rows."""
        log_det, squares, q, h = self._terms(observed, values, ratio)
        means, of_trunk = self._on_trunk(q, h, ratio)
        return np.array([log_det.sum(axis=0) + of_trunk, (squares - h * means).sum(axis=0)])

    def regression_sums(
        self, observed: Floats, values: Floats, predictors: Floats, ratio: Floats
    ) -> Floats:
        # With the reach as the first predictor, its sums are the clade's q and each column's h.
        predictors = side_by_side(self.reach, predictors)
        each = np.array(
            [
                scalar_passes.regression_sums(
                    edges, _part(observed, rows), values[rows], predictors[rows], ratio
                )
                for edges, rows in self.clades
            ]
        )
        first, second = np.tril_indices(predictors.shape[1] + 1)
        q, *h = each[:, second == 0].swapaxes(0, 1)
        means = [self._on_trunk(q, column, ratio)[0] for column in h]
        pairs = zip(first[second > 0] - 1, second[second > 0] - 1, strict=True)
        of_trunk = [(h[k] * means[m]).sum(axis=0) for k, m in pairs]
        return np.ascontiguousarray(each[:, second > 0].sum(axis=0) - of_trunk)

    def draw(
        self,
        observed: Floats,
        values: Floats,
        ratio: Floats,
        noise_sd: Floats,
        drawn: Floats,
        rng: np.random.Generator,
    ) -> None:
        """`drawn` has the tips alone, in the tree's own order. `values` is overwritten."""
        _, _, q, h = self._terms(observed, values, ratio)
        above = np.empty(q.shape)
        scalar_passes.draw(self.trunk, *_as_tips(q, h), ratio, noise_sd, above, rng)
        for (edges, rows), top in zip(self.clades, above, strict=True):
            left = values[rows]
            _inherit(left, self.reach[rows], -top, left, np.arange(len(left)))
            added = np.empty(left.shape)
            scalar_passes.draw(edges, _part(observed, rows), left, ratio, noise_sd, added, rng)
            _inherit(added, self.reach[rows], top, drawn, self.tips[rows])

    def _terms(self, observed: Floats, values: Floats, ratio: Floats) -> Floats:
        """(row of `log_terms`, clade, trait)."""
        each = [
            scalar_passes.log_terms(edges, _part(observed, rows), values[rows], ratio)
            for edges, rows in self.clades
        ]
        return np.stack(each, axis=1)

    def _on_trunk(self, q: Floats, h: Floats, ratio: Floats) -> tuple[Floats, Floats]:
        """The mean above each clade, and what the trunk adds to each log determinant."""
        means, _, terms = scalar_passes.moments(self.trunk, *_as_tips(q, h), ratio, True)
        return means[: len(q)], terms[0]


def sums_by_clades(
    clades: Clades,
    values: Floats,
    weights: Floats,
    design: Floats,
    priors: TraitPriors,
    state: State,
) -> tuple[Sums, Floats]:
    """`sums_given_factors` on a large tree."""
    weights, values, predictors = map(
        clades.in_order, (weights, values, side_by_side(state.factors, design))
    )
    table = clades.regression_sums(weights, values, predictors, ratios(state)) / state.noise_sd**2
    size = len(state.loadings)
    return integrate(table, size, priors.coefficient_mean, priors.coefficient_precision), table


def draw_own_by_clades(
    clades: Clades, cells: Cells, weights: Floats, state: State, rng: np.random.Generator
) -> None:
    """`draw_own` on a large tree."""
    left = clades.residuals(cells, state)
    clades.draw(clades.in_order(weights), left, ratios(state), state.noise_sd, state.own, rng)


def _part(observed: Floats, rows: slice) -> Floats:
    return observed[rows] if len(observed) > 1 else observed


def _as_tips(q: Floats, h: Floats) -> tuple[Floats, Floats]:
    return np.ascontiguousarray(q), np.divide(h, q, out=np.zeros(q.shape), where=q > 0)


@kernel
def _tops(edges: Edges, n_tips: int, most_tips: int) -> tuple[Ints, Floats]:
    """Each node's largest clade that has no more tips, or -1, and the pull from above that."""
    parent = edges.parent
    sizes = np.zeros(len(parent), np.int64)
    for node in range(len(parent) - 1):
        sizes[node] += node < n_tips
        sizes[parent[node]] += sizes[node]
    top = np.full(len(parent), -1)
    reach = np.ones(len(parent))
    for node in range(len(parent) - 2, -1, -1):
        if sizes[node] <= most_tips:
            top[node] = node if top[parent[node]] < 0 else top[parent[node]]
            reach[node] = edges.pull[node] * reach[parent[node]]
    return top, reach


@inlined
def _fetch(table: Floats, rows: Ints, at: int) -> None:
    row = rows[min(at + _ROWS_AHEAD, len(rows) - 1)]
    for start in range(0, table.shape[1] + WIDTH - 1, WIDTH):
        prefetch(table, row, start)


@kernel
def _taken(table: Floats, rows: Ints) -> Floats:
    """table[rows], without waiting for memory at each."""
    keep_loops_plain()
    taken = aligned(len(rows), table.shape[1])
    for at, row in enumerate(rows):
        _fetch(table, rows, at)
        for start in range(0, table.shape[1], WIDTH):
            store_part(taken, at, start, load_part(table, row, start))
    return taken


@kernel
def _residuals_of(cells: Cells, state: State, rows: Ints) -> Floats:
    """The same for `residuals`."""
    keep_loops_plain()
    left = aligned(len(rows), len(state.own_sd))
    for at, row in enumerate(rows):
        _fetch(cells.values, rows, at)
        _fetch(state.means, rows, at)
        _fetch(state.shared, rows, at)
        for start in range(0, left.shape[1], WIDTH):
            explained = load_part(state.means, row, start) + load_part(state.shared, row, start)
            store_part(left, at, start, load_part(cells.values, row, start) - explained)
    return left


@kernel
def _inherit(values: Floats, reach: Floats, top: Floats, out: Floats, rows: Ints) -> None:
    """out[rows] = values + reach top."""
    keep_loops_plain()
    for at, row in enumerate(rows):
        _fetch(out, rows, at)
        for start in range(0, len(top), WIDTH):
            inherited = reach[at, 0] * load_part(top, 0, start)
            store_part(out, row, start, load_part(values, at, start) + inherited)
